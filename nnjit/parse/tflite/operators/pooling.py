"""Pools and reductions."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from nnjit.ir import sizes
from nnjit.ir.graph import functions
from nnjit.ir.graph.builder import Value, Values
from nnjit.ir.graph.control_flow import loop
from nnjit.ir.graph.functions import iota, maximum, minimum, reduce, take, where
from nnjit.ir.graph.primitives import Rounding, Scan, Window
from nnjit.ir.graph.types import BOOL, F32, I8, I16, I32, I64, U8, DType, require
from nnjit.ir.quantise import integers
from nnjit.ir.sizes import Dim, Size, product
from nnjit.parse.tflite import requantise
from nnjit.parse.tflite.operators.windows import slid
from nnjit.parse.tflite.registry import NUMERIC, STORED, Declared, Operand, operator


def _average(x: Value, windows: tuple[Window, ...]) -> Value:
    if x.dtype == F32:
        return functions.average_pool(x, windows)
    total = integers.window_sums(x, windows)
    if Dim in map(type, x.shape[1:-1]):
        count = functions.window_divisor(x, windows, None, I32)
        half = count >> 1
    else:
        counts = functions.window_counts(x, windows)
        count, half = integers.table(x, counts, I32), integers.table(x, counts // 2, I32)
    return where(total > 0, total + half, total - half) / count


def _register_pool(
    kind: str, combine: Callable[[Value, tuple[Window, ...]], Value], *dtypes: DType
) -> None:
    """As in the reference, it pools the stored values, whatever scale the result declares."""

    @operator(kind, dtypes=(F32, *dtypes), keeps_type=True)
    def pool(
        out: Declared,
        x: Operand,
        *,
        padding: int,
        stride_h: int,
        stride_w: int,
        filter_height: int,
        filter_width: int,
        fused_activation_function: int,
    ) -> Value:
        image = x.with_rank(4)
        windows = slid(image, padding, (filter_height, filter_width), (stride_h, stride_w))
        return requantise.activated(combine(image, windows), out, fused_activation_function)


_register_pool("AVERAGE_POOL_2D", _average, *STORED)
_register_pool("MAX_POOL_2D", lambda x, windows: functions.pool(x, "maximum", windows), *STORED)
_register_pool("L2_POOL_2D", lambda x, windows: _average(x * x, windows).apply("sqrt"))


def _axes(x: Operand, axes: Operand) -> set[int]:
    """The reference lets a scalar have any."""
    return set(map(x.value.axis, axes.numbers())) if x.value.rank else set()


def _total(out: Declared, x: Operand, axes: set[int], keep: bool, divisor: Size) -> Value:
    """The division goes into the multiplier, which may lose its leading bit to it."""
    out.expect(x.dtype)
    # A mean that is always near 0, as within a group norm, has a very fine scale.
    limit = min(requantise.LARGEST_SCALE * sizes.least(divisor), 2**30)
    scale = requantise.checked(float(x.scale) / float(out.scale), out, limit)
    multiplier, shift = map(int, integers.fixed_point(scale))
    total = reduce(x.centred, "add", axes, keep=keep)
    if isinstance(divisor, Dim):
        return requantise.activated(_share(total, divisor, multiplier, shift) + out.zero_point, out)
    places = max(0, min(divisor.bit_length() - 1, 31 - shift))
    multipliers, shifts = np.array((multiplier << places) // divisor), np.array(shift + places)
    scaled = integers.rescale(total, multipliers, shifts, Rounding.TWICE, out.zero_point)
    return requantise.activated(scaled, out)


def _share(total: Value, divisor: Dim, multiplier: int, shift: int) -> Value:
    """The rescaling of `_total`, with its multiplier and shift worked out as the code runs."""
    count = total.builder.extents([divisor], shape=())
    bits = total.builder.literal(range(1, min(sizes.most(divisor).bit_length(), 32 - shift)), I64)
    places = reduce(minimum(count >> bits, 1), "add", [0], keep=False)
    shifts = places.cast(I32) + shift
    fraction = (count.like(multiplier) << places) / count
    scaled = integers.multiply_fraction(total << maximum(-shifts, 0), fraction)
    return integers.shift_rounding(scaled, maximum(shifts, 0))


@operator("MEAN", dtypes=NUMERIC)
def mean(out: Declared, x: Operand, axes: Operand, *, keep_dims: bool = False) -> Value:
    reduced = _axes(x, axes)
    if x.dtype == F32:
        return functions.mean(x.value, reduced, keep=keep_dims)
    count = sizes.maximum(product(x.value.shape[axis] for axis in reduced), 1)
    if not x.is_quantised:
        return (reduce(x.value.cast(I64), "add", reduced, keep=keep_dims) / count).cast(x.dtype)
    return _total(out, x, reduced, keep_dims, count)


@operator("SUM", dtypes=NUMERIC)
def total(out: Declared, x: Operand, axes: Operand, *, keep_dims: bool = False) -> Value:
    if x.is_quantised:
        return _total(out, x, _axes(x, axes), keep_dims, 1)
    return reduce(x.value, "add", _axes(x, axes), keep=keep_dims)


@operator("REDUCE_PROD", dtypes=(F32, I8, I16, I32, I64), keeps_type=True)
def multiplied(out: Declared, x: Operand, axes: Operand, *, keep_dims: bool = False) -> Value:
    """Quantised, each factor brings its share of the change of scale, and is rounded."""
    reduced = sorted(_axes(x, axes))
    if not x.is_quantised:
        return reduce(x.value, "multiply", reduced, keep=keep_dims)
    shape = reduce(x.value, "maximum", reduced, keep=keep_dims).shape
    count = int(product(x.value.shape[axis] for axis in reduced))
    require(count, "a quantised product needs a factor")
    kept = [axis for axis in range(x.value.rank) if axis not in reduced]
    factors = x.centred.transpose([*reduced, *kept]).reshape((count, *shape))
    share = float(x.scale) / float(out.scale) ** (1 / count)
    scale, true = requantise.checked(float(np.float32(share)), out), x.builder.literal(True)

    def step(turn: Value, total: Value) -> Values:
        wide = total.cast(I64) * take(factors, turn + 1, 0).cast(I64)
        return true, requantise.scaled_wide(wide, scale)

    (total,) = loop(true, count - 1, [factors.slice(0, 0, 1).reshape(shape)], step)
    return requantise.rounded_wide(total.cast(I64), scale, out)


@operator("REDUCE_ANY", dtypes=(BOOL,))
def any_of(out: Declared, x: Operand, axes: Operand, *, keep_dims: bool = False) -> Value:
    return reduce(x.value, "maximum", _axes(x, axes), keep=keep_dims)


@operator("REDUCE_ALL", dtypes=(BOOL,))
def all_of(out: Declared, x: Operand, axes: Operand, *, keep_dims: bool = False) -> Value:
    return reduce(x.value, "minimum", _axes(x, axes), keep=keep_dims)


@operator("CUMSUM", dtypes=(F32, I32, I64))
def running_sum(
    out: Declared, x: Operand, axis: Operand, *, exclusive: bool = False, reverse: bool = False
) -> Value:
    along, step = x.value.axis(axis.number()), -1 if reverse else 1
    y = x.value.slice(along, None, None, step)
    y = functions.pad_axis(y, along, 1, 0).slice(along, 0, -1) if exclusive else y
    return x.builder.add(Scan("add", along), y).slice(along, None, None, step)


def _register_extreme(suffix: str, combiner: str, worst: float) -> None:
    @operator(f"REDUCE_{suffix}", dtypes=(*NUMERIC, BOOL), keeps_type=True)
    def extreme(out: Declared, x: Operand, axes: Operand, *, keep_dims: bool = False) -> Value:
        return reduce(x.value, combiner, _axes(x, axes), keep=keep_dims)

    @operator(f"ARG_{suffix}", dtypes=(F32, I8, U8, I32, BOOL))
    def position(out: Declared, x: Operand, axis: Operand) -> Value:
        out.expect(I32, I64)
        value, along = x.value, x.value.axis(axis.number())
        size = value.shape[along]

        def first_extreme(numbers: Value, otherwise: Size) -> Value:
            is_extreme = value.equals(reduce(numbers, combiner, [along]))
            places = where(is_extreme, iota(value, along).cast(I32), otherwise)
            return reduce(places, "minimum", [along], keep=False)

        if x.dtype != F32 or not x.builder.correction():
            return first_extreme(value, size - 1).cast(out.dtype)
        # A NaN is passed over, and a row with nothing else gives 0.
        first = first_extreme(where(value.equals(value), value, worst), size)
        # The minimum changes nothing, but lets `check` see that the result is within the axis.
        return minimum(where(first < size, first, 0), size - 1).cast(out.dtype)


_register_extreme("MAX", "maximum", -math.inf)
_register_extreme("MIN", "minimum", math.inf)
