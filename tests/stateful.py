"""Small ONNX models whose outputs can be fed back, and ONNX Runtime doing so."""

import re

import numpy as np

from tests.artifacts import onnx_model

WORDS = 150
CACHE = {"present.*": "past.*"}


def _decoder():
    """One layer of grouped-query attention, whose embeddings are tied, as PyTorch writes it."""
    random = np.random.default_rng(0)
    shapes = {"words": (WORDS, 64), "wq": (64, 64), "wk": (64, 32), "wv": (64, 32)}
    weights = {name: np.float32(random.standard_normal(x) / 6) for name, x in shapes.items()}
    numbers = {"heads": [1, -1, 4, 16], "groups": [1, -1, 2, 16], "repeated": [1, 4, -1, 16]}
    numbers |= {"twice": [1, 1, 2, 1, 1], "flat": [1, -1, 64], "two": [2]}
    lines = []
    for part, name in (("k", "key"), ("v", "value")):
        lines += [
            f"{part}0 = MatMul(x, w{part})",
            f"{part}1 = Reshape({part}0, groups)",
            f"{part}2 = Transpose<perm = [0, 2, 1, 3]>({part}1)",
            f'"present.{name}" = Concat<axis = 2>("past.{name}", {part}2)',
            f'{part}3 = Unsqueeze("present.{name}", two)',
            f"{part}4 = Expand({part}3, twice)",
            f"{part} = Reshape({part}4, repeated)",
        ]
    caches = 'float[1, 2, {1}, 16] "{0}.key", float[1, 2, {1}, 16] "{0}.value"'
    return onnx_model(
        f"""decoder (int64[1, length] tokens, {caches.format("past", "past")})
            => (float[1, length, {WORDS}] logits, {caches.format("present", "total")}) {{
            x = Gather(words, tokens)
            {" ".join(lines)}
            q0 = MatMul(x, wq)
            q1 = Reshape(q0, heads)
            q2 = Transpose<perm = [0, 2, 1, 3]>(q1)
            q = Mul(q2, half)
            turned = Transpose<perm = [0, 1, 3, 2]>(k)
            scaled = Mul(turned, half)
            scores = MatMul(q, scaled)
            shares = Softmax(scores)
            mixed = MatMul(shares, v)
            back = Transpose<perm = [0, 2, 1, 3]>(mixed)
            joined = Reshape(back, flat)
            last = Transpose(words)
            logits = MatMul(joined, last)
        }}""",
        half=np.float32(0.5),
        **weights,
        **{name: np.array(value) for name, value in numbers.items()},
    )


DECODER = _decoder()
COUNTER = onnx_model(
    """counter (float[batch, 3] x, float[batch, 3] sum, int64 at)
        => (float[batch] y, float[batch, 3] total) {
        total = Add(sum, x)
        y = Gather<axis = 1>(total, at)
    }"""
)
SWAP = onnx_model(
    """swap (float[2] x, float[2] a, float[2] b) => (float[2] y, float[2] a_next, float[2] b_next) {
        a_next = Add(b, x)
        b_next = Sub(a, b)
        y = Mul(a, x)
    }"""
)


def fed_back(session, state, frames):
    """The other outputs for each frame, of a model with one other input."""
    ((output, input),) = state.items()
    names = [x.name for x in session.get_outputs()]
    matches = (re.fullmatch(re.escape(output).replace(r"\*", "(.*)"), name) for name in names)
    pairs = {x[0]: input.replace("*", "".join(x.groups())) for x in matches if x}
    first, *others = session.get_inputs()
    feeds = {
        x.name: np.zeros([n if isinstance(n, int) else 0 for n in x.shape], "f") for x in others
    }
    for frame in frames:
        results = dict(zip(names, session.run(None, {first.name: frame, **feeds}), strict=True))
        feeds = {name: results.pop(source) for source, name in pairs.items()}
        yield list(results.values())
