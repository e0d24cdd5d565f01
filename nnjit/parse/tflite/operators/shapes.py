"""Operators that move elements without changing them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from nnjit import limits
from nnjit.ir.graph import functions
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import concat, without_axes
from nnjit.ir.graph.types import F32, I32, I64, U8, broadcast_shapes, require
from nnjit.ir.quantise.integers import saturate
from nnjit.ir.sizes import Condition, Size, Undecided, at_most, ceil_divide, equal, maximum
from nnjit.parse.tflite import requantise
from nnjit.parse.tflite.registry import Declared, Operand, movement, operator
from nnjit.parse.tflite.tables import tabulated


@operator("RESHAPE", dtypes=())
def reshape(
    out: Declared, x: Operand, shape: Operand | None = None, *, new_shape: Sequence[int] = ()
) -> Value:
    if shape and shape.value.rank == 1 and shape.dtype == I32:
        return x.value.reshape(shape.formulas())
    # Old converters wrote a scalar's shape as [0].
    return x.value.reshape(() if list(new_shape) == [0] else new_shape)


@operator("SQUEEZE", dtypes=())
def squeeze(out: Declared, x: Operand, *, squeeze_dims: Sequence[int] = ()) -> Value:
    for size in () if squeeze_dims else x.value.shape:
        if isinstance(equal(size, 1), Condition):
            raise Undecided(size)
    ones = {axis for axis, size in enumerate(x.value.shape) if size == 1}
    return without_axes(x.value, set(map(x.value.axis, squeeze_dims)) or ones)


def _with_axis(x: Value, axis: int) -> Value:
    axis = x.with_rank(x.rank + 1).axis(axis)
    return x.reshape((*x.shape[:axis], 1, *x.shape[axis:]))


@operator("EXPAND_DIMS", dtypes=())
def expand_dims(out: Declared, x: Operand, axis: Operand) -> Value:
    return _with_axis(x.value, axis.number())


@movement("TRANSPOSE")
def transpose(out: Declared, x: Operand, order: Operand) -> Value:
    return x.value.transpose(map(x.value.axis, order.numbers()))


@movement("REVERSE_V2")
def reverse(out: Declared, x: Operand, axes: Operand) -> Value:
    y = x.value
    for axis in sorted(set(map(y.axis, axes.numbers()))):
        y = y.slice(axis, None, None, -1)
    return y


@operator("SHAPE", dtypes=())
def shape_of(out: Declared, x: Operand) -> Value:
    out.expect(I32, I64)
    return x.builder.extents(x.value.shape).cast(out.dtype)


@operator("RANK", dtypes=())
def rank_of(out: Declared, x: Operand) -> Value:
    return x.builder.literal(x.value.rank, I32)


@operator("BROADCAST_ARGS", dtypes=(I32, I64))
def common_shape(out: Declared, first: Operand, second: Operand) -> Value:
    for shape in (first, second):
        limits.RANK.check(int(shape.value.size), "the shape", out.builder.origin.place)
    sizes = broadcast_shapes(tuple(first.sizes()), tuple(second.sizes()))
    return out.builder.extents(sizes).cast(first.dtype)


@movement("ZEROS_LIKE")
def zeros_like(out: Declared, x: Operand) -> Value:
    return x.builder.literal(0, x.dtype).broadcast(x.value.shape)


@operator("RANGE", dtypes=(F32, I32, I64))
def steps_between(out: Declared, start: Operand, stop: Operand, step: Operand) -> Value:
    if start.dtype != F32:
        (first,), (last,), stride = start.formulas(1), stop.formulas(1), step.number()
        require(stride, "a range's step cannot be 0")
        span = last - first if stride > 0 else first - last
        count = maximum(ceil_divide(span, abs(stride)), 0)
        return (functions.arange(out.builder, count) * stride + first).cast(start.dtype)
    low, high, gap = (x.constant().ravel()[:1] for x in (start, stop, step))
    require(
        (length := np.ceil((high - low) / gap)).size and 0 <= length[0] < np.inf,
        "a range's step must lead to its end",
    )
    out.builder.spend_on_table(count := int(length[0]), "the range")
    # Each is the one before and a step, with the rounding of all those sums.
    return out.builder.literal(np.cumsum(np.append(low, gap.repeat(count)))[:count], F32)


@movement("BROADCAST_TO")
def broadcast_to(out: Declared, x: Operand, shape: Operand) -> Value:
    return x.value.broadcast(shape.sizes())


@operator("FILL", dtypes=(I32, I64))
def fill(out: Declared, shape: Operand, x: Operand) -> Value:
    return x.value.reshape(()).broadcast(shape.sizes())


@movement("TILE")
def tile(out: Declared, x: Operand, times: Operand) -> Value:
    return functions.tile(x.value, times.sizes(x.value.rank))


def _recoded(x: Operand, out: Declared) -> Value:
    """Only in uint8 may the parts of a whole have scales of their own."""
    if x.dtype != U8 or x.is_alike(out):
        x.expect_alike(out)
        return x.value

    def stored(x: Operand) -> Value:
        scale = x.scale * (1 / out.scale)
        steps = x.value.cast(F32) * float(scale) + float(-x.zero_point * scale)
        return saturate(requantise.round_away(steps) + out.zero_point, U8)

    return tabulated(x, stored)


@operator("CONCATENATION", dtypes=())
def concatenation(
    out: Declared, *parts: Operand, axis: int = 0, fused_activation_function: int = 0
) -> Value:
    whole = concat([_recoded(part, out) for part in parts], axis)
    return requantise.activated(whole, out, fused_activation_function)


@operator("PACK", dtypes=())
def pack(out: Declared, *parts: Operand, axis: int = 0) -> Value:
    for part in parts:
        part.expect_alike(out)
    return concat([_with_axis(part.value, axis) for part in parts], axis)


def _cut(x: Value, axis: int, sizes: Sequence[Size]) -> list[Value]:
    for fits in (*(at_most(0, size) for size in sizes), equal(sum(sizes), x.shape[x.axis(axis)])):
        require(fits, f"cannot split axis {axis} of {list(x.shape)} into {len(sizes)} such parts")
    ends = itertools.pairwise(itertools.accumulate([0, *sizes]))
    return [x.slice(axis, start, stop) for start, stop in ends]


def _evenly(x: Value, axis: int, count: int) -> list[Value]:
    limits.LAYERS.check(count, "the operator's outputs", x.builder.origin.place)
    return _cut(x, axis, [x.shape[x.axis(axis)] // max(count, 1)] * count)


@movement("UNPACK")
def unpack(out: Declared, x: Operand, *, axis: int = 0) -> list[Value]:
    axis = x.value.axis(axis)
    parts = _evenly(x.value, axis, int(x.value.shape[axis]))
    return [without_axes(part, [axis]) for part in parts]


@operator("SPLIT", dtypes=(I32,))
def split(out: Declared, axis: Operand, x: Operand, *, num_splits: int) -> list[Value]:
    return _evenly(x.value, axis.number(), num_splits)


@movement("SPLIT_V")
def split_by_sizes(out: Declared, x: Operand, sizes: Operand, axis: Operand) -> list[Value]:
    along, given = x.value.axis(axis.number()), sizes.formulas()
    rest = x.value.shape[along] - sum(given) - 1
    return _cut(x.value, along, [rest if size == -1 else size for size in given])


@movement("SLICE")
def slice_(out: Declared, x: Operand, starts: Operand, sizes: Operand) -> Value:
    y, rank = x.value, x.value.rank
    for axis, start, size in zip(
        range(rank), starts.sizes(rank), sizes.formulas(rank), strict=True
    ):
        stop = y.shape[axis] if size == -1 else start + size
        for fits in (at_most(start, stop), at_most(stop, y.shape[axis])):
            require(fits, f"axis {axis} has no elements {start} to {stop}")
        y = y.slice(axis, start, stop)
    return y


@movement("STRIDED_SLICE")
def strided_slice(
    out: Declared,
    x: Operand,
    starts: Operand,
    stops: Operand,
    steps: Operand,
    *,
    begin_mask: int = 0,
    end_mask: int = 0,
    ellipsis_mask: int = 0,
    new_axis_mask: int = 0,
    shrink_axis_mask: int = 0,
    offset: bool = False,
) -> Value:
    """Python's indexing, with a bit in a mask for each item that is not a whole slice."""
    count, y, axis = int(starts.value.size), x.value, 0
    limits.RANK.check(count, "the index", x.builder.origin.place)
    items = zip(starts.formulas(), stops.formulas(count), steps.numbers(count), strict=True)
    for at, (start, stop, step) in enumerate(items):
        if ellipsis_mask >> at & 1:
            later = sum(not new_axis_mask >> other & 1 for other in range(at + 1, count))
            axis = max(axis, y.rank - later)
            continue
        if new_axis_mask >> at & 1:
            y, axis = _with_axis(y, axis), axis + 1
            continue
        require(step, "a slice's step cannot be 0")
        first = None if begin_mask >> at & 1 else start
        if shrink_axis_mask >> at & 1:
            y = without_axes(y.slice(axis, first, None).slice(axis, 0, 1), [axis])
        else:
            last = None if end_mask >> at & 1 else stop + start * offset
            y, axis = y.slice(axis, first, last, step), axis + 1
    return y


def _widths(x: Operand, widths: Operand) -> list[tuple[Size, Size]]:
    sizes = widths.sizes(2 * x.value.rank)
    return list(zip(sizes[::2], sizes[1::2], strict=True))


@movement("PAD", "PADV2")
def pad(out: Declared, x: Operand, widths: Operand, filler: Operand | None = None) -> Value:
    if filler:
        filler.expect_alike(out)
    pairs = _widths(x, widths)
    return functions.pad(x.value, pairs, filler.value.reshape(()) if filler else out.zero)


@movement("MIRROR_PAD")
def mirror_pad(out: Declared, x: Operand, widths: Operand, *, mode: int = 0) -> Value:
    """Mode 0 reflects about the edge's elements, and mode 1 repeats them."""
    y, skipped = x.value, int(mode == 0)
    for axis, (before, after) in enumerate(_widths(x, widths)):
        end = y.shape[axis] - skipped
        fits = at_most(maximum(before, after), maximum(end, 0))
        require(fits, f"axis {axis} is shorter than its reflection")
        sides = y.slice(axis, skipped, skipped + before), y.slice(axis, end - after, end)
        first, last = (side.slice(axis, None, None, -1) for side in sides)
        y = concat([first, y, last], axis) if before or after else y
    return y
