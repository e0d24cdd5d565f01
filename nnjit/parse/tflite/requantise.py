"""From int32 sums to stored results, rounded and clamped exactly as the reference kernels do."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from nnjit.errors import Code
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import clip, maximum, minimum, where
from nnjit.ir.graph.primitives import Rounding
from nnjit.ir.graph.types import F32, F64, I16, I32, I64, INTEGERS, Array
from nnjit.ir.quantise import integers
from nnjit.parse.tflite.registry import Declared

# The real bounds of each fused activation, by its number in the schema. 256 is beyond those.
_BOUNDS = {0: (-math.inf, math.inf), 1: (0, math.inf), 2: (-1, 1), 3: (0, 6), 256: (0, 1)}
ACTIVATIONS = {"RELU": 1, "RELU_N1_TO_1": 2, "RELU6": 3, "RELU_0_TO_1": 256}
LARGEST_SCALE, _LARGEST_WIDE_SCALE = 2**22, 2**13


def round_away(x: Value) -> Value:
    # The float just under a half, with which no sum rounds across an integer that it should not.
    whole = (abs(x) + float(np.nextafter(0.5, 0, dtype=x.dtype))).apply("floor")
    return where(x < 0, -whole, whole)


def bounds(out: Declared, activation: int) -> tuple[float, float]:
    """Of the stored result."""
    if activation not in _BOUNDS:
        raise out.builder.error(Code.UNSUPPORTED, f"nnjit lacks fused activation {activation}")
    if not out.is_quantised:
        return _BOUNDS[activation]
    steps = (np.array(_BOUNDS[activation], F32) / out.scale).astype(np.float64)
    stored = np.trunc(steps + np.sign(steps) / 2) + out.zero_point
    low, high = np.clip(stored, np.iinfo(out.dtype).min, np.iinfo(out.dtype).max)
    return int(low), int(high)


def activated(x: Value, out: Declared, activation: int = 0) -> Value:
    """x is the stored result but for its bounds, and may be of a wider type."""
    low, high = bounds(out, activation)
    least, most = -math.inf, math.inf
    if x.dtype in INTEGERS:
        least, most = np.iinfo(x.dtype).min, np.iinfo(x.dtype).max
    x = maximum(x, low) if low > least else x
    x = minimum(x, high) if high < most else x
    return x.cast(out.dtype) if out.is_quantised else x


def checked(scales: Array | float, out: Declared, limit: float = LARGEST_SCALE) -> Array:
    if not np.all(np.less(scales, limit)):
        raise out.unsupported(f"has a scale {np.max(scales):.3g} times finer than its operands'")
    return np.asarray(scales, np.float64)


def rounded_twice(x: Value, scales: Array | float, out: Declared, activation: int = 0) -> Value:
    """The rule of convolutions and elementwise operators."""
    keeps_negatives = bounds(out, activation)[0] < out.zero_point
    rounding = Rounding.TWICE if keeps_negatives else Rounding.TWICE_UP
    multipliers, shifts = integers.fixed_point(checked(scales, out))
    scaled = integers.rescale(x, multipliers, shifts, rounding, out.zero_point)
    return activated(scaled, out, activation)


def scaled_wide(x: Value, scales: Array) -> Value:
    """The rule for int64 sums: a multiplier of 15 bits, and one rounding, ties upwards."""
    multipliers, shifts = integers.fixed_point(scales)
    short = np.minimum(multipliers + 2**15 >> 16, 2**15 - 1) * (shifts < integers.MOST_SHIFT)
    places = np.maximum(shifts + 15, 1)
    factor, half, count = (integers.table(x, y, I64) for y in (short, 1 << places - 1, places))
    return (x * factor + half >> count).cast(I32)


def rounded_wide(x: Value, scales: Array | float, out: Declared, activation: int = 0) -> Value:
    scaled = scaled_wide(x, checked(scales, out, _LARGEST_WIDE_SCALE))
    return activated(scaled + out.zero_point, out, activation)


def _rounded_in_float64(x: Value, scales: Array, out: Declared, activation: int) -> Value:
    steps = round_away(x.cast(F64) * integers.table(x, scales, F64))
    return clip(steps + out.zero_point, *bounds(out, activation)).cast(out.dtype)


def rounded_once(x: Value, scales: Array, out: Declared, activation: int = 0) -> Value:
    """The rule of FULLY_CONNECTED: a product in float64, ties away from zero.

    That is a staircase, and so is a product in fixed point. This finds the multiplier whose steps
    all lie in the same places, which nearly always fits in 31 bits. A result in int16
    has too many steps for that.
    """
    low, high = bounds(out, activation)
    steps = int(max(high - out.zero_point, out.zero_point - low, 1))
    scales = checked(scales, out)
    if out.dtype == I16 or x.dtype == I64:
        return _rounded_in_float64(x, scales, out, activation)
    shifts = integers.fixed_point(scales)[1]
    edges = [_edges(scale, steps) for scale in scales]
    narrow = [_multiplier(x, 31 + int(shift)) for x, shift in zip(edges, shifts, strict=True)]
    fitting = [x for x in narrow if x and integers.LEAST_MULTIPLIER <= x < 2**31]
    if len(fitting) == len(narrow):
        scaled = integers.rescale(x, np.array(fitting), shifts, Rounding.ONCE, out.zero_point)
        return activated(scaled, out, activation)

    wide = [_multiplier(x, 61 + int(shift)) for x, shift in zip(edges, shifts, strict=True)]
    if None in wide:
        return _rounded_in_float64(x, scales, out, activation)
    upper, lower = (integers.table(x, part, I64) for part in np.divmod(np.array(wide), 2**30))
    x = x.cast(I64)
    halves = x * upper + (x * lower >> 30) >> integers.table(x, shifts + 30, I64)
    return clip((halves + 1 >> 1) + out.zero_point, low, high).cast(out.dtype)


def _edges(scale: float, steps: int) -> Array:
    """The least sum that rounds to 1, to 2 and so on, as far as int32 reaches and one more."""
    halves = np.arange(steps) + 0.5
    edges = np.ceil(np.minimum(halves / scale, 2.0**32))
    edges -= (edges - 1) * scale >= halves
    edges += edges * scale < halves
    # One that was cut off is no true edge, and would contradict a true one before it.
    edges = edges[edges < 2**32] if edges[0] <= 2**31 else edges
    return np.asarray(edges[: np.searchsorted(edges, -np.iinfo(I32).min, "right") + 1], I64)


def _multiplier(edges: Array, places: int) -> int | None:
    """A numerator over 2^places that gives these edges and no ties, if there is one."""
    odd = 2 * np.arange(len(edges)) + 1

    def extreme(sums: Array, sign: int) -> Fraction:
        ratios = sign * odd / sums
        rivals = np.flatnonzero(ratios == ratios.max())
        return sign * max(Fraction(sign * int(odd[at]), 2 * int(sums[at])) for at in rivals)

    least = max(math.floor(extreme(edges, 1) * 2**places) + 1, integers.LEAST_MULTIPLIER)
    below = np.minimum(edges - 1, 2**31)
    odd, below = odd[below > 0], below[below > 0]
    return least if not below.size or least < extreme(below, -1) * 2**places else None
