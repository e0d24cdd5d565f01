"""Operators that rearrange or resample the pixels of an image."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import along, arange, clip, maximum, pad_axis, repeat, take, where
from nnjit.ir.graph.types import F32, I16, I32, I64, U8, Array, require
from nnjit.ir.sizes import Size, at_most, exact_quotient, is_below
from nnjit.parse.tflite.registry import Declared, Operand, movement, operator
from nnjit.parse.tflite.requantise import round_away

# Of a position between pixels, in int8.
_FRACTION_BITS = 10


def spread_channels(x: Value, *block: int) -> Value:
    """Each pixel's channels become a block of pixels."""
    (batch, *space, _), rank = x.shape, len(block)
    order = [at for axis in range(1, rank + 1) for at in (axis, axis + rank)]
    blocks = x.reshape((batch, *space, *block, -1)).transpose((0, *order, 2 * rank + 1))
    return blocks.reshape((batch, *(a * b for a, b in zip(space, block, strict=True)), -1))


@movement("DEPTH_TO_SPACE")
def depth_to_space(out: Declared, x: Operand, *, block_size: int) -> Value:
    require(block_size > 0, "a block's size must be positive")
    return spread_channels(x.with_rank(4), block_size, block_size)


@movement("SPACE_TO_DEPTH")
def space_to_depth(out: Declared, x: Operand, *, block_size: int) -> Value:
    require(block_size > 0, "a block's size must be positive")
    batch, height, width, channels = x.with_rank(4).shape
    rows, columns = height // block_size, width // block_size
    blocks = x.value.reshape((batch, rows, block_size, columns, block_size, channels))
    return blocks.transpose((0, 1, 3, 2, 4, 5)).reshape((batch, rows, columns, -1))


def _blocks(x: Operand, block: Operand, edges: Operand) -> list[tuple[int, Size, Size]]:
    """For each spatial axis: the block's size, and the widths before and after."""
    require(x.value.rank in (3, 4), f"expected 3 or 4 axes, found {list(x.value.shape)}")
    sizes, widths = [*map(int, block.sizes(x.value.rank - 2))], edges.sizes(2 * x.value.rank - 4)
    require(min(sizes) > 0, "a block's size must be positive")
    return list(zip(sizes, widths[::2], widths[1::2], strict=True))


@movement("SPACE_TO_BATCH_ND")
def space_to_batch(out: Declared, x: Operand, block: Operand, widths: Operand) -> Value:
    y = x.value
    for axis, (size, before, after) in reversed(list(enumerate(_blocks(x, block, widths), 1))):
        y = pad_axis(y, axis, before, after, out.zero)
        y = y.reshape((*y.shape[:axis], -1, size, *y.shape[axis + 1 :])).move_axis(axis + 1, 0)
        y = y.reshape((-1, *y.shape[2:]))
    return y


@movement("BATCH_TO_SPACE_ND")
def batch_to_space(out: Declared, x: Operand, block: Operand, crops: Operand) -> Value:
    y = x.value
    for axis, (size, before, after) in enumerate(_blocks(x, block, crops), 1):
        y = y.reshape((size, -1, *y.shape[1:])).move_axis(0, axis + 1)
        y = y.reshape((*y.shape[:axis], -1, *y.shape[axis + 2 :]))
        require(at_most(before + after, y.shape[axis]), f"axis {axis} is shorter than its crops")
        y = y.slice(axis, before, y.shape[axis] - after)
    return y


def _new_sizes(x: Operand, sizes: Operand) -> list[Size]:
    old, new = x.with_rank(4).shape[1:3], sizes.sizes(2)
    for size in (*old, *new):
        require(at_most(1, size), "an image cannot be empty")
    fixed = (size for size in (*old, *new) if isinstance(size, int))
    x.builder.spend_on_table(max(fixed, default=0), "the resizing")
    return new


def _places(old: int, new: int, aligns_corners: bool, is_centred: bool) -> Array:
    """Of the new pixels along the old axis, rounded in float32 as the reference has them."""
    ends = aligns_corners and new > 1
    step = np.float32(old - ends) / np.float32(new - ends)
    return np.asarray((np.arange(new, dtype=F32) + is_centred / 2) * step)


def _picked(x: Value, places: Array, axis: int) -> Value:
    old = int(x.shape[axis])
    places, times = np.clip(places, 0, old - 1), max(1, len(places) // old)
    if np.array_equal(places, np.arange(old).repeat(times)):
        return repeat(x, axis, times)
    return take(x, x.builder.literal(places, I32), axis)


def _varying_places(
    x: Value, old: Size, new: Size, aligns_corners: bool, is_centred: bool, one: int = 1
) -> Value:
    """As `_places`, worked out as the code runs. In integers, `one` stands for a whole pixel."""
    ends, dtype = is_below(1, new) * aligns_corners, F32 if one == 1 else I32
    span, count = (x.builder.extents([size - ends]).cast(dtype) for size in (old, new))
    numbers = arange(x.builder, new).cast(dtype)
    if dtype == F32:
        return (numbers + is_centred / 2) * (span / count)
    step = ((span << _FRACTION_BITS) + (count >> 1)) / count
    return numbers * step + ((step >> 1) - one // 2) * int(is_centred)


def _taken(x: Value, places: Value, axis: int) -> Value:
    return take(x, clip(places.cast(I32), 0, x.shape[axis] - 1), axis)


def _nearest(y: Value, axis: int, new: Size, aligns_corners: bool, is_centred: bool) -> Value:
    if isinstance(old := y.shape[axis], int) and isinstance(new, int):
        places = _places(old, new, aligns_corners, is_centred)
        return _picked(y, np.floor(places.astype(float) + aligns_corners / 2), axis)
    # The reciprocal of a power of two is exact in float32.
    times = exact_quotient(new, old)
    if not aligns_corners and isinstance(times, int) and times.bit_count() == 1:
        return repeat(y, axis, times)
    found = _varying_places(y, old, new, aligns_corners, is_centred)
    return _taken(y, round_away(found) if aligns_corners else found, axis)


def _linear(y: Value, axis: int, new: Size, aligns_corners: bool, is_centred: bool) -> Value:
    old, one = y.shape[axis], 1 if y.dtype == F32 else 2**_FRACTION_BITS
    if not isinstance(old, int) or not isinstance(new, int):
        found = _varying_places(y, old, new, aligns_corners, is_centred, one)
        return _blended(y, axis, found - is_centred / 2 if y.dtype == F32 else found, one)
    if y.dtype == F32:
        places = _places(old, new, aligns_corners, is_centred) - is_centred / 2
    else:
        ends = aligns_corners and new > 1
        step = (one * (old - ends) + (new - ends) // 2) // (new - ends)
        places = np.arange(new) * step + is_centred * (step // 2 - one // 2)
    below, above = np.maximum(places // one, 0), -(-places // one)
    share = y.builder.literal((places - below * one).reshape(-1, *(1,) * (3 - axis)), y.dtype)
    return _picked(y, below, axis) * (one - share) + _picked(y, above, axis) * share


def _blended(y: Value, axis: int, places: Value, one: int) -> Value:
    """As the end of `_linear`, for places that are worked out as the code runs."""
    if y.dtype == F32:
        below, above = maximum(places.apply("floor"), 0), places.apply("ceil")
    else:
        below, above = maximum(places >> _FRACTION_BITS, 0), -(-places >> _FRACTION_BITS)
    share = along(places - below * one, axis, y.rank).cast(y.dtype)
    return _taken(y, below, axis) * (one - share) + _taken(y, above, axis) * share


def _blended_bytes(x: Value, sizes: list[Size], aligns_corners: bool, is_centred: bool) -> Value:
    """For uint8 the reference weighs the four corners in float32, and this rounds as it does."""
    sides = []
    for axis, new in enumerate(sizes, 1):
        found = _varying_places(x, x.shape[axis], new, aligns_corners, is_centred)
        places = found - is_centred / 2
        below, above = maximum(places.apply("floor"), 0), places.apply("ceil")
        share = along(places - below, axis, x.rank)
        sides.append([(below, 1 - share), (above, share)])
    terms = (
        _taken(_taken(x, row, 1), column, 2).cast(F32) * down * across
        for column, across in sides[1]
        for row, down in sides[0]
    )
    return (functools.reduce(Value.__add__, terms) + 0.5).cast(U8)


def _resize(along_axis: Callable[[Value, int, Size, bool, bool], Value]) -> Callable[..., Value]:
    def resize(
        out: Declared,
        x: Operand,
        sizes: Operand,
        *,
        align_corners: bool = False,
        half_pixel_centers: bool = False,
    ) -> Value:
        is_fixed_point = along_axis is _linear and x.dtype != F32
        if is_fixed_point and x.dtype == U8:
            return _blended_bytes(x.value, _new_sizes(x, sizes), align_corners, half_pixel_centers)
        y = x.value.cast(I64 if x.dtype == I16 else I32) if is_fixed_point else x.value
        for axis, new in enumerate(_new_sizes(x, sizes), 1):
            y = along_axis(y, axis, new, align_corners, half_pixel_centers)
        if not is_fixed_point:
            return y
        whole = 1 << 2 * _FRACTION_BITS
        return ((y + where(y > 0, y.like(whole // 2), -whole // 2)) / whole).cast(x.dtype)

    return resize


movement("RESIZE_NEAREST_NEIGHBOR")(_resize(_nearest))
operator("RESIZE_BILINEAR", keeps_type=True)(_resize(_linear))
