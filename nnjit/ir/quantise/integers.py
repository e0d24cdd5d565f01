"""Quantised arithmetic that front ends and passes share, composed of primitives.

A stored integer stands for scale × (stored − zero point).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nnjit.ir.graph.builder import Operand, Value
from nnjit.ir.graph.functions import clip, pad, reduce, repeat, take, where
from nnjit.ir.graph.primitives import Conv, MatMul, Rescale, Rounding, Window
from nnjit.ir.graph.types import I8, I32, I64, U8, Array, DType, require

LEAST_MULTIPLIER = 2**30
# With this shift every product rounds to 0.
MOST_SHIFT = 32


def product(
    op: Conv | MatMul,
    x: Value,
    weights: Value,
    zero: Value | None = None,
    weights_zero: Value | None = None,
    bias: Value | None = None,
) -> Value:
    """(x − zero) ∗ (weights − weights_zero) + bias in int32, by a product of the stored values.

    Σ(x − p)(w − q) = Σxw − qΣx − pΣ(w − q). The last term joins the bias, ahead of time if it
    can. No zero point varies along the axes that are summed.
    """
    if isinstance(op, Conv) and zero is not None:
        op, x = _padded_with(op, x, zero)
    total = whole = x.builder.add(op, x, weights)
    centred = weights.cast(I32)
    if weights_zero is not None and weights_zero.scalar != 0:
        total -= _sums(op, x, weights) * weights_zero.cast(I32)
        centred -= weights_zero.cast(I32)
    if zero is not None and zero.scalar != 0:
        share = reduce(centred, "add", summed_axes(op, weights)) * -zero.cast(I32)
        bias = share if bias is None else share + bias
    total = total if bias is None else total + bias
    require(total.shape == whole.shape, "a zero point does not fit its tensor")
    return total


def summed_axes(op: Conv | MatMul, weights: Value) -> Sequence[int]:
    return [-2] if isinstance(op, MatMul) else range(weights.rank - 1)


def _sums(op: Conv | MatMul, x: Value, weights: Value) -> Value:
    """Of the elements of x that go into each result."""
    if isinstance(op, MatMul):
        return reduce(x.cast(I32), "add", [-1])
    ones = x.builder.literal(1, I8).broadcast((*weights.shape[:-1], op.groups))
    sums = x.builder.add(op, x, ones)
    return sums if op.groups == 1 else repeat(sums, -1, weights.shape[-1] // op.groups)


def _padded_with(op: Conv, x: Value, zero: Value) -> tuple[Conv, Value]:
    widths = [(0, 0), *((window.before, window.after) for window in op.windows), (0, 0)]
    if not any(map(any, widths)):
        return op, x
    if zero.scalar is not None:
        return replace(op, fill=int(zero.scalar)), x
    op = replace(op, windows=tuple(replace(window, before=0, after=0) for window in op.windows))
    if zero.size == 1:
        return op, pad(x, widths, zero.reshape(()))
    is_inside = pad(x.builder.literal(True).broadcast((1, *x.shape[1:-1], 1)), widths, False)
    return op, where(is_inside, pad(x, widths), zero)


def saturate(x: Value, dtype: DType, low: float = -np.inf, high: float = np.inf) -> Value:
    """Whole numbers as `dtype`, kept within its range and the given bounds."""
    limits = np.iinfo(dtype)
    return clip(x, max(low, limits.min), min(high, limits.max)).cast(dtype)


def nearest(x: Value, zero: Value | None, dtype: DType) -> Value:
    """A float32 as an 8-bit integer: rounded, ties to even, plus the zero point, and saturated."""
    low, high = (x.like(limit) for limit in (np.iinfo(dtype).min, np.iinfo(dtype).max))
    if zero is None:
        return clip(x, low, high).apply("nearest_integer").cast(dtype)
    bounded = clip(x, low - zero.cast(x.dtype), high - zero.cast(x.dtype))
    return (bounded.apply("nearest_integer") + zero.cast(I32)).cast(dtype)


def look_up(x: Value, entries: Value) -> Value:
    """There is an entry for each value of an 8-bit x, in the order of their bits."""
    return take(entries, x.bitcast(U8).cast(I32), 0)


def fixed_point(scales: Array | float) -> tuple[Array, Array]:
    """The nearest multiplier of 31 bits to each scale, and its shift to the right, as int64."""
    fractions, exponents = np.frexp(np.asarray(scales, np.float64))
    multipliers = np.floor(fractions * 2**31 + 0.5).astype(I64)
    carries = multipliers >> 31
    multipliers, shifts = multipliers >> carries, -exponents - carries
    vanishes = (shifts >= MOST_SHIFT) | (multipliers == 0)
    return np.where(vanishes, LEAST_MULTIPLIER, multipliers), np.where(vanishes, MOST_SHIFT, shifts)


def table(x: Value, numbers: Array | int, dtype: DType) -> Value:
    """A literal for each channel of x, or just one if they are all alike."""
    array = np.asarray(numbers)
    return x.builder.literal(array.flat[0] if (array == array.flat[0]).all() else array, dtype)


def multiply_fraction(x: Value, fraction: Operand) -> Value:
    """x × fraction / 2³¹ in int32, ties upwards."""
    return (x.cast(I64) * x.like(fraction).cast(I64) + 2**30 >> 31).cast(I32)


def shift_rounding(x: Value, shift: Operand) -> Value:
    """x / 2^shift, ties away from zero."""
    shift = x.like(shift)
    return where(shift.equals(0), x, (x + (x >> 31) >> shift - 1) + 1 >> 1)


def rescale(
    x: Value, multipliers: Array, shifts: Array, rounding: Rounding, offset: int = 0
) -> Value:
    """As the primitive, for any multiplier and shift. x must have room for a shift to the left."""
    multiplier = table(x, multipliers, I32)
    if np.min(shifts) > 0 and np.min(multipliers) >= LEAST_MULTIPLIER:
        return x.builder.add(Rescale(rounding, offset), x, multiplier, table(x, shifts, I8))
    if rounding is Rounding.ONCE:
        places = table(x, shifts + 30, I64)
        halves = x.cast(I64) * multiplier.cast(I64) >> places
        return saturate((halves + 1 >> 1) + offset, I32)
    scaled = multiply_fraction(x << table(x, np.maximum(-shifts, 0), I32), multiplier)
    return shift_rounding(scaled, table(x, np.maximum(shifts, 0), I32)) + offset


def window_sums(x: Value, windows: Sequence[Window], fill: int = 0) -> Value:
    """Each channel's sum under each window, in int32, with no wider copy of the image."""
    pairs = zip(windows, x.shape[1:-1], strict=True)
    if all(w == Window(w.size, w.stride) and w.size == extent for w, extent in pairs):
        return reduce(x.cast(I32), "add", range(1, x.rank - 1))
    ones = x.builder.literal(1, I8).broadcast((*(w.size for w in windows), 1, x.shape[-1]))
    return x.builder.add(Conv(tuple(windows), int(x.shape[-1]), fill), x, ones)
