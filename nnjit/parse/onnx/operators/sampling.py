"""Operators that read an image at coordinates that are data."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Literal, TypeAlias, Unpack

from nnjit import limits
from nnjit.ir.graph.builder import Value, Values
from nnjit.ir.graph.control_flow import loop
from nnjit.ir.graph.functions import along, arange, clip, fitted, maximum, reduce, take, where
from nnjit.ir.graph.primitives import Gather
from nnjit.ir.graph.primitives.control import ENDLESS
from nnjit.ir.graph.types import I32, I64, require, require_equal, with_size
from nnjit.ir.sizes import Size
from nnjit.parse.onnx.operators.arithmetic import as_float
from nnjit.parse.onnx.operators.resize import cubic
from nnjit.parse.onnx.operators.windows import Sliding, filter_windows, per_channel
from nnjit.parse.onnx.registry import Ints, operator

# The positions that one axis contributes, each with its weight.
Taps: TypeAlias = Sequence[tuple[Value, Value]]


def _linear(at: Value) -> Taps:
    below = at.apply("floor")
    return [(below, 1 - (at - below)), (below + 1, at - below)]


def _weighted(x: Value, axes: Sequence[Taps], images: Value | None = None) -> Iterator[Value]:
    """The terms of an interpolation, with zeros around the image.

    x is [batch, channels, *space], a tap [batch, 1, points] and a term [batch, channels, points].
    With `images`, each row of the taps reads the image that this list names.
    """
    limits.WINDOW.check(math.prod(map(len, axes)), "an interpolation", x.builder.origin.place)
    flat = x.reshape((*x.shape[:2], math.prod(x.shape[2:])))
    first, true = x.builder.literal(0, I64), x.builder.literal(True)
    if images is not None:
        flat = flat.move_axis(1, 0).reshape((1, x.shape[1], flat.shape[0] * flat.shape[2]))
        first = along(images.cast(I64), 0, 3)

    @functools.cache
    def located(places: tuple[Value, ...]) -> tuple[Value, Value]:
        """The flat position that the first axes give, and whether it is inside the image."""
        if not places:
            return first, true
        (index, inside), place, size = located(places[:-1]), places[-1], x.shape[1 + len(places)]
        inside &= (place >= 0) & (place < size)
        return index * size + clip(place.cast(I32), 0, size - 1).cast(I64), inside

    for taps in itertools.product(*axes):
        index, inside = located(tuple(place for place, _ in taps))
        weight = functools.reduce(Value.__mul__, (weight for _, weight in taps)).cast(x.dtype)
        yield where(inside, x.builder.add(Gather(2), flat, index), 0) * weight


def _total(terms: Iterator[Value]) -> Value:
    return functools.reduce(Value.__add__, terms)


def _reflected(at: Value, size: Size, margin: float) -> Value:
    """Into the image, and so much beyond the centre of each last pixel."""
    high, span = at.like(size - 1) + margin, at.like(size - 1) + 2 * margin
    if span.scalar == 0:
        return at * 0 + -margin
    folded = high - abs(abs(at - -margin).apply("remainder", 2 * span) - span)
    return folded if span.scalar else where(span.equals(0), 0, folded)


@operator("GridSample")
def grid_sample(
    x: Value,
    grid: Value,
    *,
    align_corners: bool = False,
    mode: Literal["linear", "bilinear", "nearest", "cubic", "bicubic"] = "linear",
    padding_mode: Literal["zeros", "border", "reflection"] = "zeros",
) -> Value:
    message = f"the grid {grid.type} does not fit {x.type}"
    require(x.rank == grid.rank > 2, message)
    grid = fitted(grid, (x.shape[0], *grid.shape[1:-1], x.rank - 2), message)
    points = (x.shape[0], 1, math.prod(grid.shape[1:-1]))

    def taps(column: int, size: Size) -> Taps:
        def padded(at: Value) -> Value:
            if padding_mode == "reflection":
                at = _reflected(at, size, 0 if align_corners else 0.5)
            return at if padding_mode == "zeros" else clip(at, 0, size - 1)

        unit = grid.slice(-1, column, column + 1).reshape(points) + 1
        at = unit / 2 * (size - 1) if align_corners else (unit * size - 1) / 2
        if mode == "nearest":
            return [(padded(at.apply("round_even")), at.like(1))]
        if mode.endswith("linear"):
            return _linear(padded(at))
        places = [at.apply("floor") + step for step in range(-1, 3)]
        return [(padded(place), cubic(place - at)) for place in places]

    axes = [taps(x.rank - 3 - axis, size) for axis, size in enumerate(x.shape[2:])]
    return _total(_weighted(as_float(x), axes)).reshape((*x.shape[:2], *grid.shape[1:-1]))


@operator("DeformConv")
def deformable_conv(
    x: Value,
    weights: Value,
    offsets: Value,
    bias: Value | None = None,
    mask: Value | None = None,
    *,
    group: int = 1,
    offset_group: int = 1,
    **sliding: Unpack[Sliding],
) -> Value:
    windows, sizes = filter_windows(x, weights, sliding), weights.shape[2:]
    batch, channels, *space = x.shape
    slid = [window.positions(extent) for window, extent in zip(windows, space, strict=True)]
    require_equal(offsets.shape[2:], tuple(slid), f"the offsets {offsets.type} do not fit {slid}")
    rank, images, count = len(windows), batch * offset_group, math.prod(sizes)
    offsets = offsets.reshape((images, count, rank, *slid))
    points = (images, 1, count * math.prod(slid))

    def counting(axis: int, size: Size) -> Value:
        return along(arange(x.builder, size), axis, 2 * rank)

    axes = []
    for axis, window in enumerate(windows):
        plain = counting(axis, window.size) * window.dilation - window.before
        plain += counting(rank + axis, slid[axis]) * window.stride
        moved = offsets.slice(2, axis, axis + 1).reshape((images, *sizes, *slid))
        axes.append(_linear((moved + plain.cast(x.dtype)).reshape(points)))
    columns = _total(_weighted(x.reshape((images, channels // offset_group, *space)), axes))
    columns = columns if mask is None else columns * mask.reshape(points)
    depth, filters = channels // group * count, weights.shape[0]
    y = weights.reshape((group, filters // group, depth))
    y = y @ columns.reshape((batch, group, depth, math.prod(slid)))
    y = y.reshape((batch, filters, *slid))
    return y if bias is None else y + per_channel(bias, y)


def _columns(boxes: Value, count: int) -> list[Value]:
    message = f"expected rows of {count} numbers, found {boxes.type}"
    boxes = fitted(boxes, (*boxes.shape[:1], count), message)
    return [boxes.slice(1, at, at + 1).reshape((boxes.shape[0], 1, 1)) for at in range(count)]


def _register_roi_align(since: int, default: Literal["half_pixel", "output_half_pixel"]) -> None:
    @operator("RoiAlign", since=since)
    def roi_align(
        x: Value,
        boxes: Value,
        images: Value,
        *,
        coordinate_transformation_mode: Literal["half_pixel", "output_half_pixel"] = default,
        mode: Literal["avg", "max"] = "avg",
        output_height: int = 1,
        output_width: int = 1,
        sampling_ratio: int = 0,
        spatial_scale: float = 1.0,
    ) -> Value:
        is_shifted = coordinate_transformation_mode == "half_pixel"
        left, top, right, bottom = _columns(boxes * spatial_scale - 0.5 * is_shifted, 4)
        bins, starts, steps, counts = (output_height, output_width), [], [], []
        for axis, (first, last) in enumerate([(top, bottom), (left, right)]):
            extent = (last - first if is_shifted else maximum(last - first, 1)) / bins[axis]
            count = extent.like(sampling_ratio) if sampling_ratio > 0 else extent.apply("ceil")
            places = arange(x.builder, bins[axis]).cast(x.dtype)
            starts.append(first + along(places, axis, 2) * extent)
            steps.append(extent / count)
            counts.append(maximum(count.cast(I32), 0).cast(I64).with_rank(3))
        images = fitted(images, boxes.shape[:1], f"{images.type} does not fit {boxes.type}")
        y = _sampled_bins(x, images, starts, steps, counts, mode)
        return y.reshape((*y.shape[:2], *bins))


_register_roi_align(10, "output_half_pixel")
_register_roi_align(16, "half_pixel")


def _sampled_bins(
    x: Value, images: Value, starts: Values, steps: Values, counts: Values, mode: str
) -> Value:
    """Each box has its own number of samples in a bin, so the loop runs as the greatest asks."""
    # At the bounds of sizes that vary, an image for each box could be over the limit of a tensor.
    x, chosen = (
        (take(x, images, 0), None) if x.type.is_fixed and images.type.is_fixed else (x, images)
    )
    bins = (images.size, starts[0].shape[1], starts[1].shape[2])
    points, samples = (bins[0], 1, bins[1] * bins[2]), counts[0] * counts[1]
    most = reduce(samples, "maximum", range(3), keep=False)

    def step(iteration: Value, total: Value) -> Values:
        row, column = iteration / counts[1], iteration.apply("remainder", counts[1])
        axes, indices = [], (row, column)
        for start, stride, index, size in zip(starts, steps, indices, x.shape[2:], strict=True):
            at = (start + (index.cast(x.dtype) + 0.5) * stride).broadcast(bins).reshape(points)
            axes.append(_linear(where((at < -1) | (at > size), -2, clip(at, 0, size - 1))))
        terms = _weighted(x, axes, chosen)
        if mode == "avg":
            combined = total + _total(terms)
        else:
            largest = functools.reduce(maximum, terms)
            combined = where(iteration.equals(0), largest, maximum(total, largest))
        return [
            iteration + 1 < most,
            where(iteration < samples, combined, total).reshape(total.shape),
        ]

    zeros = x.like(0).broadcast(with_size(points, 1, x.shape[1]))
    (total,) = loop(most > 0, ENDLESS, [zeros], step)
    return total / maximum(samples, 1).cast(x.dtype) if mode == "avg" else total


@operator("MaxRoiPool")
def max_roi_pool(
    x: Value, boxes: Value, *, pooled_shape: Ints, spatial_scale: float = 1.0
) -> Value:
    images, *corners = _columns(boxes, 5)
    left, top, right, bottom = (
        where(at < 0, (at - 0.5).apply("ceil"), (at + 0.5).apply("floor"))
        for at in (corner * spatial_scale for corner in corners)
    )
    y = take(x, images.reshape(boxes.shape[:1]).cast(I32), 0)
    for first, last, bins in zip((top, left), (bottom, right), pooled_shape, strict=True):
        extent = maximum(last - first + 1, 1) / bins
        edges = arange(x.builder, bins + 1).cast(x.dtype).reshape((bins + 1, 1)) * extent
        low, high = edges.slice(1, 0, -1).apply("floor"), edges.slice(1, 1, None).apply("ceil")
        places = arange(x.builder, y.shape[2]).cast(x.dtype) - first
        inside = ((places >= low) & (places < high)).reshape((y.shape[0], 1, 1, bins, y.shape[2]))
        y = y.move_axis(2, 3)
        y = where(inside, y.reshape((*y.shape[:3], 1, y.shape[3])), -math.inf)
        y = reduce(y, "maximum", [-1], keep=False)
    return where(y.equals(-math.inf), 0, y)
