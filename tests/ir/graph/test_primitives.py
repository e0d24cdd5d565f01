"""Each type rule refuses what it should, and each meaning agrees with plain Python loops."""

import math
from fractions import Fraction

import numpy as np
import pytest

from nnjit.ir.graph import primitives as p
from nnjit.ir.graph.types import BOOL, F16, F32, F64, I8, I32, I64, U8, IllTyped, TensorType

RANDOM = np.random.default_rng(0)


def of(*shape, dtype=F32):
    return TensorType(dtype, shape)


def run(op, *operands):
    """The meaning, held to the type rule."""
    with np.errstate(all="ignore"):
        result = np.asarray(op.evaluate(*operands))
    assert TensorType.of(result) == op.infer(*map(TensorType.of, operands))
    return result


WINDOW = (p.Window(3),)
REFUSED = [
    ("do not broadcast", p.Apply("add"), of(2, 3), of(2)),
    ("cannot add float32 and float64", p.Apply("add"), of(2), of(2, dtype=F64)),
    ("takes 2 operands", p.Apply("add"), of(2)),
    ("not defined on float16", p.Apply("negate"), of(2, dtype=F16)),
    ("not defined on int32", p.Apply("exp"), of(2, dtype=I32)),
    ("bool condition", p.Select(), of(2), of(2), of(2)),
    ("cannot choose", p.Select(), of(2, dtype=BOOL), of(2), of(2, dtype=I32)),
    ("cannot read the bits", p.Bitcast(I64), of(2)),
    ("cannot read the bits", p.Bitcast(BOOL), of(2, dtype=U8)),
    ("cannot rescale", p.Rescale(p.Rounding.ONCE), *[of(dtype=I32)] * 3),
    ("cannot reshape", p.Reshape((5,)), of(2, 3)),
    ("cannot reshape", p.Reshape((-2, -3)), of(2, 3)),
    ("not an order", p.Transpose((0, 0)), of(2, 3)),
    ("cannot broadcast", p.Broadcast((1, 3)), of(2, 3)),
    ("outside an axis", p.Slice((range(1, 4),)), of(3)),
    ("a range for each axis", p.Slice((range(1),)), of(3, 3)),
    ("cannot be negative", p.Pad(((-1, 0),)), of(3), of()),
    ("cannot pad", p.Pad(((1, 0),)), of(3), of(1)),
    ("cannot join", p.Concat(0), of(2, 3), of(2, 4)),
    ("cannot join", p.Concat(1), of(2, 3), of(2)),
    ("cannot join", p.Concat(0), of(2), of(2, dtype=I32)),
    ("int64 indices", p.Gather(0), of(3), of(2)),
    ("differ in rank", p.Gather(0), of(3, 2), of(2, dtype=I32)),
    ("empty axis", p.Gather(0), of(0), of(2, dtype=I32)),
    ("do not fit", p.Scatter(0), of(3, 2), of(1, 3, dtype=I32), of(1, 3)),
    ("cannot sort", p.Sort(0), of(3, dtype=BOOL)),
    ("cannot multiply matrices", p.MatMul(), of(2, 3), of(2, 3)),
    ("cannot multiply matrices", p.MatMul(), of(3), of(3, 2)),
    ("cannot multiply float32 by int8", p.MatMul(), of(2, 3), of(3, 2, dtype=I8)),
    ("expected 3 channels", p.Conv(WINDOW), of(1, 5, 2), of(3, 3, 4)),
    ("do not fit a window", p.Conv(WINDOW), of(1, 5, 2), of(2, 2, 4)),
    ("cannot share", p.Conv(WINDOW, 2), of(1, 5, 2), of(3, 1, 3)),
    ("does not fit an axis", p.Pool("add", WINDOW), of(1, 2, 2)),
    ("must be positive", p.Pool("add", (p.Window(1, 0),)), of(1, 2, 2)),
    ("spatial axes", p.Pool("add", WINDOW), of(1, 5, 5, 2)),
    ("not distinct axes", p.Reduce("add", (1, 1)), of(2, 3)),
    ("not distinct axes", p.Scan("add", 2), of(2, 3)),
    ("not defined on int32", p.Softmax((0,)), of(2, dtype=I32)),
]


@pytest.mark.parametrize("row", REFUSED, ids=lambda row: type(row[1]).__name__)
def test_refused(row):
    message, op, *operands = row
    with pytest.raises(IllTyped, match=message):
        op.infer(*operands)


def random_windows():
    draws = RANDOM.integers([1, 1, 1, 0, 0], [4, 4, 3, 3, 3], (2, 5)).tolist()
    return tuple(p.Window(*draw) for draw in draws)


def under(x, windows, batch, position, fill):
    """Each place in the window, with the pixel there."""
    for tap in np.ndindex(*(w.size for w in windows)):
        steps = zip(windows, position, tap, strict=True)
        at = [start * w.stride + step * w.dilation - w.before for w, start, step in steps]
        is_inside = all(0 <= i < n for i, n in zip(at, x.shape[1:-1], strict=True))
        yield tap, x[batch, *at].tolist() if is_inside else [fill] * x.shape[-1]


@pytest.mark.parametrize("groups", [1, 2, 4] * 3)
def test_convolution(groups):
    windows, channels = random_windows(), 4 // groups
    x = RANDOM.integers(256, size=(2, 5, 6, 4), dtype=U8)
    weights = RANDOM.integers(-128, 128, (*(w.size for w in windows), channels, 4), I8)
    found = run(p.Conv(windows, groups, fill=7), x, weights)
    for (batch, *position, output), total in np.ndenumerate(found):
        first = output // channels * channels
        assert total == sum(
            pixel[first + channel] * int(weights[*tap, channel, output])
            for tap, pixel in under(x, windows, batch, position, 7)
            for channel in range(channels)
        )


@pytest.mark.parametrize("combiner, combine, fill", [("add", sum, 0), ("maximum", max, -math.inf)])
def test_pool(combiner, combine, fill):
    x = RANDOM.integers(-50, 0, (2, 5, 6, 2)).astype(F32)
    for windows in (random_windows() for _ in range(5)):
        found = run(p.Pool(combiner, windows), x)
        for (batch, *position, channel), result in np.ndenumerate(found):
            pixels = under(x, windows, batch, position, fill)
            assert result == combine(pixel[channel] for _, pixel in pixels)


def half_up(x):
    return math.floor(x + Fraction(1, 2))


def half_away(x):
    return half_up(x) if x >= 0 else -half_up(-x)


RESCALED = {
    p.Rounding.ONCE: lambda product, unit: half_up(product / unit),
    p.Rounding.TWICE: lambda product, unit: half_away(Fraction(half_up(product), unit)),
    p.Rounding.TWICE_UP: lambda product, unit: half_up(Fraction(half_up(product), unit)),
}


@pytest.mark.parametrize("rounding", p.Rounding)
def test_rescale(rounding):
    # Small numbers times a half give many ties.
    x = np.concatenate([np.arange(-100, 100), RANDOM.integers(-(2**30), 2**30, 200)]).astype(I32)
    multipliers = np.where(abs(x) <= 100, 2**30, RANDOM.integers(2**30, 2**31, 400)).astype(I32)
    shifts = RANDOM.integers(1, np.where(abs(x) <= 100, 4, 33)).astype(I8)
    expected = [
        RESCALED[rounding](Fraction(number * multiplier, 2**31), 2**shift) - 3
        for number, multiplier, shift in np.stack([x, multipliers, shifts], 1).tolist()
    ]
    assert run(p.Rescale(rounding, -3), x, multipliers, shifts).tolist() == expected


NAN, INF = math.nan, math.inf
CASES = [
    (p.Apply("divide"), I32, [[7, -7, 7, 7], [2, 2, -2, 0]], [3, -3, -3, 0]),
    (p.Apply("remainder"), I32, [[7, -7, 7, 7], [2, 2, -2, 0]], [1, -1, 1, 0]),
    (p.Apply("add"), I8, [[127], [1]], [-128]),
    (p.Apply("shift_right"), I8, [[-4, 4, -4], [1, 8, -1]], [-2, 0, -1]),
    (p.Apply("maximum"), F32, [[NAN, 1], [1, NAN]], [NAN, NAN]),
    (p.Apply("nearest_integer"), F32, [[0.5, 1.5, -2.5, -2.6]], [0, 2, -2, -3]),
    (p.Apply("sigmoid"), F32, [[-INF, 0, INF]], [0, 0.5, 1]),
    (p.Cast(I8), F32, [[-1.9, 300, -INF, NAN]], [-1, 127, -128, 0]),
    (p.Cast(I64), F32, [[2.0**63, -(2.0**63)]], [2**63 - 1, -(2**63)]),
    (p.Cast(U8), I32, [[-1, 257]], [255, 1]),
    (p.Slice((range(2, -1, -1),)), I32, [[1, 2, 3, 4]], [3, 2, 1]),
    (p.Pad(((1, 2),)), I32, [[1, 2], 9], [9, 1, 2, 9, 9]),
    (p.Gather(0), I32, [[5, 6, 7], [-3, 2, -1]], [5, 7, 7]),
    (p.Scatter(0), I32, [[5, 6, 7], [0, -3], [1, 2]], [2, 6, 7]),
    (p.Scatter(0, "add"), I32, [[5, 6, 7], [0, -3], [1, 2]], [8, 6, 7]),
    (p.Sort(0), F32, [[2, NAN, 1, 2]], [2, 0, 3, 1]),
    (p.Sort(0, descending=True), F32, [[2, NAN, 1, 2]], [1, 0, 3, 2]),
    (p.Reduce("maximum", (0,)), F32, [[]], [-INF]),
    (p.Reduce("add", (0,)), I8, [[100, 100]], [-56]),
    (p.Scan("multiply", 0), I32, [[2, 3, 4]], [2, 6, 24]),
    (p.Softmax((0,)), F32, [[1000, -INF, 1000]], [0.5, 0, 0.5]),
    (p.Normalise((0,), 12), F32, [[1, 5]], [-0.5, 0.5]),
    (p.Normalise((0,), 3, centred=False), F32, [[1, 5]], [0.25, 1.25]),
]


@pytest.mark.parametrize("op, dtype, operands, expected", CASES, ids=lambda x: type(x).__name__)
def test_meaning(op, dtype, operands, expected):
    found = run(op, *(np.array(operand, dtype) for operand in operands))
    np.testing.assert_array_equal(found, expected)
