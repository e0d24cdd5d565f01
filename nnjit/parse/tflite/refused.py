"""Why nnjit lacks the operators that it lacks."""

from __future__ import annotations

_REASONS = {
    "it works on strings": "SKIP_GRAM",
    "it works on a hash table": (
        "HASHTABLE HASHTABLE_FIND HASHTABLE_IMPORT HASHTABLE_SIZE HASHTABLE_LOOKUP"
    ),
    "it follows LiteRT's own hash function": "LSH_PROJECTION",
    "it follows LiteRT's own random generator": "RANDOM_UNIFORM RANDOM_STANDARD_NORMAL MULTINOMIAL",
    "LiteRT has no kernel for it either": (
        "CALL CONCAT_EMBEDDINGS DELEGATE PLACEHOLDER_FOR_GREATER_OP_CODES"
    ),
    "its operands are the parts of a sparse tensor": "EMBEDDING_LOOKUP_SPARSE",
}
_BY_KIND = {kind: reason for reason, kinds in _REASONS.items() for kind in kinds.split()}
_STABLEHLO = "it is one of StableHLO's, which are an operator set of their own"
# The first that fits.
_BY_PREFIX = {
    "STABLEHLO_": _STABLEHLO,
    "REDUCE_WINDOW": _STABLEHLO,
    "DILATE": _STABLEHLO,
    "CUSTOM Flex": "it is an operator of TensorFlow's, which needs TensorFlow to run",
    "CUSTOM edgetpu": "it holds code that was compiled for an Edge TPU",
    "CUSTOM": "it is a custom one, whose code is not in the file",
    "number": "it is newer than the schema that nnjit reads",
}


def refusal(kind: str) -> str:
    found = (reason for prefix, reason in _BY_PREFIX.items() if kind.startswith(prefix))
    reason = _BY_KIND.get(kind) or next(found, "")
    return "nnjit lacks this operator" + (f": {reason}" if reason else "")
