"""Pools, and the operators that put pooled or unfolded elements back."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Literal, Unpack

import numpy as np

from nnjit import limits
from nnjit.ir.graph import functions
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import arange, part, where
from nnjit.ir.graph.primitives import Window
from nnjit.ir.graph.types import FLOATS, require_equal
from nnjit.ir.sizes import Dim, least, maximum, minimum, most, product
from nnjit.parse.onnx.entries import size_of
from nnjit.parse.onnx.operators.arithmetic import power
from nnjit.parse.onnx.operators.indexing import scatter_elements
from nnjit.parse.onnx.operators.windows import Sliding, channels_first, channels_last, windows_of
from nnjit.parse.onnx.registry import Ints, Site, Sizes, Unsupported, operator


def _rounded_up(x: Value, windows: list[Window], ceil_mode: bool) -> list[Window]:
    """Pads for a last, partial window, unless that would start in the padding."""
    rounded = []
    for window, extent in zip(windows, x.shape[2:], strict=True):
        taps = window.size * least(window.positions(extent))
        limits.TABLE.check(taps, "a pool", x.builder.origin.place)
        if ceil_mode:
            # Padding that serves every extent, and then no more than a fixed one needs.
            ample = minimum(window.after + window.stride, window.reach)
            window = replace(window, after=maximum(ample, window.after) - 1)
            if not isinstance(extent, Dim):
                missing = window.missing(extent, window.positions(extent))
                window = replace(window, after=maximum(missing, 0))
        rounded.append(window)
    return rounded


@operator("MaxPool")
def max_pool(
    x: Value,
    *,
    ceil_mode: bool = False,
    storage_order: Literal[0, 1] = 0,
    site: Site,
    **sliding: Unpack[Sliding],
) -> list[Value]:
    windows = windows_of(x.shape[2:], **sliding)
    windows = _rounded_up(x, windows, ceil_mode)
    y = channels_first(functions.pool(channels_last(x), "maximum", windows))
    return [y, _sources(x, y, windows, storage_order)] if site.outputs > 1 else [y]


def _sources(x: Value, maxima: Value, windows: list[Window], storage_order: int) -> Value:
    """For each window, the flat position of the first element that is its maximum."""
    limits.WINDOW.check(math.prod(w.size for w in windows), "a pool", x.builder.origin.place)
    order = (0, 1, *range(2, x.rank)[:: -1 if storage_order else 1])
    positions = arange(x.builder, x.size).reshape(x.shape[axis] for axis in order).transpose(order)
    widths = [(0, 0), (0, 0), *((window.before, window.after) for window in windows)]
    padded = functions.pad(x, widths), functions.pad(positions, widths, -1)
    found = positions.like(-1)
    for tap in np.ndindex(*(window.size for window in windows)):
        under, at = padded
        for axis, (offset, window) in enumerate(zip(tap, windows, strict=True), 2):
            span = offset * window.dilation, maxima.shape[axis], window.stride
            under, at = (part(each, axis, *span) for each in (under, at))
        wins = under.equals(maxima)
        if x.dtype in FLOATS:
            # A NaN is the maximum of its window, but equals nothing.
            wins |= ~under.equals(under)
        found = where(wins & (found < 0), at, found)
    return found


@operator("AveragePool")
def average_pool(
    x: Value,
    *,
    ceil_mode: bool = False,
    count_include_pad: bool = False,
    **sliding: Unpack[Sliding],
) -> Value:
    windows = windows_of(x.shape[2:], **sliding)
    counted = [(window.before, window.after) for window in windows] if count_include_pad else None
    rounded = _rounded_up(x, windows, ceil_mode)
    # The part of a last window beyond the padding does not count in PyTorch, which has no dilation,
    # and does in ONNX's test of a dilated pool.
    overhangs = any(
        most(new.after - old.after) > 0 for old, new in zip(windows, rounded, strict=True)
    )
    if counted and overhangs and any(window.dilation > 1 for window in windows):
        raise Unsupported("runtimes differ on `count_include_pad` with `ceil_mode` and dilations")
    return channels_first(functions.average_pool(channels_last(x), rounded, counted))


@operator("LpPool")
def lp_pool(x: Value, *, ceil_mode: bool = False, p: int = 2, **sliding: Unpack[Sliding]) -> Value:
    windows = windows_of(x.shape[2:], **sliding)
    powers = channels_last(power(abs(x), x.like(p)))
    total = functions.pool(powers, "add", _rounded_up(x, windows, ceil_mode))
    return channels_first(power(total, x.like(1 / p)))


@operator("GlobalAveragePool")
def global_average_pool(x: Value) -> Value:
    return functions.mean(x, range(2, x.rank))


@operator("GlobalMaxPool")
def global_max_pool(x: Value) -> Value:
    return functions.reduce(x, "maximum", range(2, x.rank))


@operator("GlobalLpPool")
def global_lp_pool(x: Value, *, p: int = 2) -> Value:
    return power(functions.reduce(power(abs(x), x.like(p)), "add", range(2, x.rank)), x.like(1 / p))


@operator("MaxUnpool")
def max_unpool(
    x: Value, indices: Value, output_shape: Sizes | None = None, **sliding: Unpack[Sliding]
) -> Value:
    windows = windows_of(x.shape[2:], **sliding)
    pairs = zip(windows, x.shape[2:], strict=True)
    shape = (*x.shape[:2], *((n - 1) * w.stride + w.size - w.before - w.after for w, n in pairs))
    require_equal(indices.shape, x.shape, f"indices {indices.type} do not fit {x.type}")
    shape = tuple(map(size_of, output_shape or shape))
    zeros = x.like(0).broadcast((math.prod(shape),))
    return scatter_elements(zeros, indices.reshape((x.size,)), x.reshape((x.size,))).reshape(shape)


@operator("Col2Im")
def columns_to_image(
    x: Value, image_shape: Sizes, block_shape: Ints, **sliding: Unpack[Sliding]
) -> Value:
    windows = windows_of(tuple(image_shape), **sliding | {"kernel_shape": block_shape})
    rank, batch = len(windows), x.shape[0]
    channels = x.shape[1] // math.prod(block_shape)
    blocks = list(map(Window.positions, windows, image_shape))
    require_equal(x.shape[2:], (product(blocks),), f"expected {blocks} blocks, found {x.type}")
    # Each element goes to its place in the padded image, one axis after another.
    x = x.reshape((batch, channels, *block_shape, *blocks))
    for done, (window, extent) in enumerate(zip(windows, image_shape, strict=True)):
        x = x.move_axis(2, -1).move_axis(1 + rank - done, -1)
        taps, count = x.shape[-2:]
        places = (arange(x.builder, taps) * window.dilation).reshape((taps, 1))
        places = (places + arange(x.builder, count) * window.stride).reshape((taps * count,))
        x = x.reshape((*x.shape[:-2], taps * count))
        zeros = x.like(0).broadcast((*x.shape[:-1], window.before + extent + window.after))
        x = scatter_elements(zeros, places.with_rank(x.rank), x, axis=-1, reduction="add")
        x = part(x, -1, window.before, extent)
    return x
