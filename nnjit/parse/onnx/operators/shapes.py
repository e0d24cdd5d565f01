"""Operators that move elements without changing them."""

from __future__ import annotations

import itertools
import math
from typing import Literal

import numpy as np

from nnjit.ir.graph import functions
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import iota, where
from nnjit.ir.graph.types import I32, broadcast_shapes, require
from nnjit.ir.sizes import maximum
from nnjit.parse.onnx.registry import Ints, Site, Sizes, operator


@operator("Identity", "OptionalGetElement", widens=False)
def identity(x: Value) -> Value:
    return x


@operator("Reshape", widens=False)
def reshape(x: Value, shape: Sizes, *, allowzero: bool = False) -> Value:
    copies = [axis for axis, size in enumerate(shape) if size == 0 and not allowzero]
    require(max(copies, default=-1) < x.rank, f"cannot reshape {list(x.shape)} to {shape}")
    return x.reshape(x.shape[axis] if axis in copies else size for axis, size in enumerate(shape))


@operator("Flatten", widens=False)
def flatten(x: Value, *, axis: int = 1) -> Value:
    require(abs(axis) <= x.rank, f"{list(x.shape)} has no axis {axis}")
    return x.reshape((math.prod(x.shape[:axis]), math.prod(x.shape[axis:])))


@operator("Squeeze", widens=False)
def squeeze(x: Value, axes: Ints | None = None) -> Value:
    ones = {axis for axis, size in enumerate(x.shape) if size == 1}
    dropped = ones if axes is None else set(map(x.axis, axes))
    require(dropped <= ones, f"the axes {axes} of {list(x.shape)} are not all of size 1")
    return functions.without_axes(x, dropped)


@operator("Unsqueeze", widens=False)
def unsqueeze(x: Value, axes: Ints) -> Value:
    rank = x.rank + len(axes)
    added = {axis % rank for axis in axes if -rank <= axis < rank}
    require(len(added) == len(axes), f"{axes} are not distinct axes of a tensor of rank {rank}")
    sizes = iter(x.shape)
    return x.reshape(1 if axis in added else next(sizes) for axis in range(rank))


@operator("Transpose", widens=False)
def transpose(x: Value, *, perm: Ints | None = None) -> Value:
    return x.transpose(reversed(range(x.rank)) if perm is None else perm)


@operator("Expand", widens=False)
def expand(x: Value, shape: Sizes) -> Value:
    return x.broadcast(broadcast_shapes(x.shape, tuple(shape)))


@operator("Tile", widens=False)
def tile(x: Value, repeats: Sizes) -> Value:
    require(len(repeats) == x.rank, f"has {len(repeats)} repeats for the axes of {list(x.shape)}")
    return functions.tile(x, repeats)


@operator("Concat", widens=False)
def concat(*parts: Value, axis: int) -> Value:
    return functions.concat(parts, axis)


@operator("Split", widens=False)
def split(
    x: Value, split: Ints | None = None, *, axis: int = 0, num_outputs: int = 0, site: Site
) -> list[Value]:
    size, count = x.shape[x.axis(axis)], num_outputs or site.outputs
    if not split:
        require(count >= site.outputs, f"has {site.outputs} outputs, expected {count}")
        require(num_outputs or size % count == 0, f"cannot split {size} into {count} equal parts")
        part = -(-size // count)
        return [x.slice(axis, at * part, (at + 1) * part) for at in range(site.outputs)]
    require(sum(split) == size and min(split) >= 0, f"cannot split {size} into {split}")
    ends = itertools.accumulate(split, initial=0)
    return [x.slice(axis, start, stop) for start, stop in itertools.pairwise(ends)]


@operator("Slice", widens=False)
def slice_of(
    x: Value, starts: Sizes, ends: Sizes, axes: Ints | None = None, steps: Ints | None = None
) -> Value:
    axes, steps = axes or range(len(starts)), steps or [1] * len(starts)
    require(len(starts) == len(ends) == len(axes) == len(steps), "its lists differ in length")
    require(len(set(map(x.axis, axes))) == len(axes), f"the axes {list(axes)} repeat")
    require(all(steps), "a step is 0")
    for axis, start, end, step in zip(axes, starts, ends, steps, strict=True):
        # Going backwards from before the first element, Python takes nothing and ONNX takes that.
        x = x.slice(axis, start if step > 0 else maximum(start, -x.shape[axis]), end, step)
    return x


@operator("Pad", widens=False)
def pad(
    x: Value,
    pads: Ints,
    fill: Value | None = None,
    axes: Ints | None = None,
    *,
    mode: Literal["constant", "edge", "reflect", "wrap"] = "constant",
    value: float = 0.0,
) -> Value:
    axes = range(x.rank) if axes is None else axes
    require(len(pads) == 2 * len(axes), f"has {len(pads)} pads, expected {2 * len(axes)}")
    widths = [(0, 0)] * x.rank
    for axis, before, after in zip(map(x.axis, axes), pads, pads[len(axes) :], strict=False):
        size = x.shape[axis] + before + after
        require(size >= 0, f"cannot pad an axis of {x.shape[axis]} by {before} and {after}")
        x = x.slice(axis, max(-before, 0), max(x.shape[axis] + min(after, 0), 0))
        # What is removed at one end may reach into what is added at the other.
        before = min(max(before, 0), size)
        widths[axis] = before, size - before - x.shape[axis]
    if mode == "constant":
        filler = value if fill is None or not fill.size else fill.reshape(())
        return functions.pad(x, widths, filler)
    for axis, width in enumerate(widths):
        if any(width):
            x.builder.spend_on_table(x.shape[axis] + sum(width), "a padded axis")
            sources = np.pad(np.arange(x.shape[axis]), width, mode)
            x = functions.take(x, x.builder.literal(sources, I32), axis)
    return x


@operator("DepthToSpace", widens=False)
def depth_to_space(x: Value, *, blocksize: int, mode: Literal["DCR", "CRD"] = "DCR") -> Value:
    batch, channels, height, width = x.shape
    depth, block = channels // blocksize**2, (blocksize, blocksize)
    if mode == "DCR":
        x = x.reshape((batch, *block, depth, height, width)).transpose((0, 3, 4, 1, 5, 2))
    else:
        x = x.reshape((batch, depth, *block, height, width)).transpose((0, 1, 4, 2, 5, 3))
    return x.reshape((batch, depth, height * blocksize, width * blocksize))


@operator("SpaceToDepth", widens=False)
def space_to_depth(x: Value, *, blocksize: int, mode: Literal["DCR", "CRD"] = "DCR") -> Value:
    batch, channels, height, width = x.shape
    rows, columns = height // blocksize, width // blocksize
    x = x.reshape((batch, channels, rows, blocksize, columns, blocksize))
    x = x.transpose((0, 3, 5, 1, 2, 4) if mode == "DCR" else (0, 1, 3, 5, 2, 4))
    return x.reshape((batch, channels * blocksize**2, rows, columns))


@operator("Trilu", widens=False)
def triangle(x: Value, k: Value | None = None, *, upper: bool = True) -> Value:
    diagonal, first = iota(x, -1) - iota(x, -2), 0 if k is None else k.reshape(())
    return where(diagonal >= first if upper else diagonal <= first, x, 0)
