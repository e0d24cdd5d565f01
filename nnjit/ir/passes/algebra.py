"""Rules that move arithmetic out of the run: into weights, into padding and behind pools."""

from __future__ import annotations

import math
from dataclasses import replace

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.coded import are_wide_weights
from nnjit.ir.graph.primitives import Apply, Conv, MatMul, Pad, Pool
from nnjit.ir.graph.rewrite import is_shared
from nnjit.ir.graph.types import FLOATS

_IDENTITIES = {"multiply": 1, "divide": 1, "subtract": 0}


def drop_identity(value: Value) -> Value | None:
    """Adding 0 stays, since it turns -0 into 0."""
    if isinstance(value.op, Apply) and value.op.function in _IDENTITIES:
        x, other = value.operands
        number = other.scalar
        if number == _IDENTITIES[value.op.function] and math.copysign(1, number) > 0:
            return x.reshape(value.shape)
    return None


def _with_channel_constant(value: Value, *functions: str) -> tuple[Value, Value] | None:
    """(x, c) if the value is x combined with a constant that varies along the last axis at most."""
    if not isinstance(value.op, Apply) or value.op.function not in functions or not value.rank:
        return None
    x, constant = value.operands
    if x.is_constant and value.op.function not in ("subtract", "divide"):
        x, constant = constant, x
    per_channel = constant.is_constant and math.prod(constant.shape[:-1]) == 1
    if per_channel and x.shape == value.shape and not x.is_constant and not is_shared(x):
        return x, constant.reshape((constant.size,))
    return None


def _has_weights(value: Value) -> bool:
    return isinstance(value.op, Conv | MatMul) and value.operands[1].is_constant


def _as_biased_product(value: Value) -> tuple[Value, Value] | None:
    parts = _with_channel_constant(value, "add")
    return parts if parts and _has_weights(parts[0]) else None


def fold_scale(value: Value) -> Value | None:
    """(x ∗ w + b) × c → x ∗ (w × c) + b × c"""
    parts = _with_channel_constant(value, "multiply", "divide")
    if not parts or value.dtype not in FLOATS:
        return None
    x, scale = parts
    # A literal that is 0, infinite or extreme could change what overflows.
    if (numbers := scale.literal) is not None and not all(1e-6 < abs(c) < 1e6 for c in numbers):
        return None
    add = value.builder.add
    if _has_weights(x):
        if not are_wide_weights(x.node.operands[1]):
            return None
        weights = add(value.op, x.operands[1], scale)
        with value.builder.at(x.node.origin):
            return add(x.op, x.operands[0], weights)
    if biased := _as_biased_product(x):
        return add(value.op, biased[0], scale) + add(value.op, biased[1], scale)
    return None


def multiply_scores(value: Value) -> Value | None:
    """Attention divides each of its short sums by √d, which costs a fifth of the product."""
    if value.op != Apply("divide") or value.dtype not in FLOATS:
        return None
    x, divisor = value.operands[0], value.operands[1].scalar or 0
    is_scores = isinstance(x.op, MatMul) and not _has_weights(x) and x.shape == value.shape
    return x * (1 / divisor) if is_scores and 1e-6 < abs(divisor) < 1e6 else None


def fold_shift(value: Value) -> Value | None:
    """(x ∗ w + b) + c → x ∗ w + (b + c)"""
    parts = _with_channel_constant(value, "add", "subtract")
    if parts and (biased := _as_biased_product(parts[0])):
        return biased[0] + value.builder.add(value.op, biased[1], parts[1])
    return None


def absorb_padding(value: Value) -> Value | None:
    if not isinstance(conv := value.op, Conv):
        return None
    padded, weights = value.operands
    if not isinstance(padded.op, Pad) or padded.operands[1].scalar != conv.fill:
        return None
    batch, *space, channels = padded.op.widths
    if any(batch) or any(channels):
        return None
    windows = tuple(
        replace(window, before=window.before + before, after=window.after + after)
        for window, (before, after) in zip(conv.windows, space, strict=True)
    )
    return value.builder.add(replace(conv, windows=windows), padded.operands[0], weights)


def pool_first(value: Value) -> Value | None:
    """A maximum commutes with ReLU and its kin, which then have fewer elements to work on."""
    if not isinstance(pool := value.op, Pool) or pool.combiner != "maximum":
        return None
    (x,) = value.operands
    parts = _with_channel_constant(x, "maximum", "minimum")
    if not parts or is_shared(x) or any(window.may_miss for window in pool.windows):
        return None
    bound = parts[1].reshape(()) if parts[1].size == 1 else parts[1]
    pooled = value.builder.add(pool, parts[0])
    with value.builder.at(x.node.origin):
        return value.builder.add(x.op, pooled, bound)


RULES = (fold_scale, multiply_scores, fold_shift, absorb_padding, pool_first)
