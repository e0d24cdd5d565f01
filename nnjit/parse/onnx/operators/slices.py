"""Operators that cut axes or pad them. Ends that are known only at run time make a gather."""

from __future__ import annotations

import itertools
from typing import Literal, TypeAlias

import numpy as np

from nnjit.ir import sizes
from nnjit.ir.graph import functions
from nnjit.ir.graph.builder import Operand, Value
from nnjit.ir.graph.functions import arange, clip, maximum, minimum, pad_axis, part, take, where
from nnjit.ir.graph.primitives import Apply
from nnjit.ir.graph.types import I32, require
from nnjit.ir.sizes import UNBOUNDED, Dim, Size, at_most, ceil_divide, equal, least, most
from nnjit.parse.onnx.entries import Entry, as_value, size_of
from nnjit.parse.onnx.intervals import interval
from nnjit.parse.onnx.operators.arithmetic import modulo
from nnjit.parse.onnx.registry import Entries, Ints, Site, operator

Mode: TypeAlias = Literal["constant", "edge", "reflect", "wrap"]


@operator("Split", widens=False)
def split(
    x: Value, split: Entries | None = None, *, axis: int = 0, num_outputs: int = 0, site: Site
) -> list[Value]:
    size, count = x.shape[x.axis(axis)], num_outputs or site.outputs
    if not split:
        require(count >= site.outputs, f"has {site.outputs} outputs, expected {count}")
        fits = num_outputs or equal(size % count, 0)
        require(fits, f"cannot split {size} into {count} equal parts")
        each = ceil_divide(size, count)
        if not num_outputs:
            return [part(x, axis, at * (size // count), size // count) for at in range(count)]
        return [x.slice(axis, at * each, (at + 1) * each) for at in range(site.outputs)]
    return cut_into(x, axis, split)


def cut_into(x: Value, axis: int, lengths: Entries) -> list[Value]:
    size = x.shape[x.axis(axis)]
    counts = [size_of(entry, most(size), str(at)) for at, entry in enumerate(lengths)]
    require(equal(sum(counts), size), f"cannot split {size} into {counts}")
    starts = itertools.accumulate(counts, initial=0)
    return [part(x, axis, start, count) for start, count in zip(starts, counts, strict=False)]


@operator("Slice", widens=False)
def slice_of(
    x: Value, starts: Entries, ends: Entries, axes: Ints | None = None, steps: Entries | None = None
) -> Value:
    axes, steps = axes or range(len(starts)), steps or [1] * len(starts)
    require(len(starts) == len(ends) == len(axes) == len(steps), "its lists differ in length")
    require(len(set(map(x.axis, axes))) == len(axes), f"the axes {list(axes)} repeat")
    require(0 not in steps, "a step is 0")
    for axis, start, end, step in zip(map(x.axis, axes), starts, ends, steps, strict=True):
        if isinstance(start, Value) or isinstance(end, Value) or not isinstance(step, int):
            x = _found_slice(x, axis, *(as_value(x.builder, each) for each in (start, end, step)))
            continue
        # Going backwards from before the first element, Python takes nothing and ONNX takes that.
        x = x.slice(axis, start if step > 0 else sizes.maximum(start, -x.shape[axis]), end, step)
    return x


def _found_slice(x: Value, axis: int, start: Value, end: Value, step: Value) -> Value:
    size, step = x.shape[axis], clip(step, -UNBOUNDED, UNBOUNDED)
    if size == 0:
        return x
    # A window such as x[i : i + 4] is no longer for being placed at run time.
    widths = [w for at, w in itertools.permutations(_terms(end)) if at.node is start.node]
    high = min([most(size), *(max(map(abs, interval(width))) for width in widths)])
    back = (step < 0).cast(step.dtype)
    start, end = (where(each < 0, each + size, each) for each in (start, end))
    start, end = clip(start, 0, size - back), clip(end, -back, size - back)
    distance = where(step < 0, start - end, end - start)
    count = where(step.equals(0), -1, maximum(distance + abs(step) - 1, 0) / abs(step))
    found = size_of(count, ceil_divide(int(high), int(abs(step.scalar or 1))))
    return take(x, start + arange(x.builder, found) * step, axis)


def _terms(value: Value) -> tuple[Value, ...]:
    return value.operands if value.op == Apply("add") else (value, value.like(0))


@operator("Pad", widens=False)
def pad(
    x: Value,
    pads: Entries,
    fill: Value | None = None,
    axes: Ints | None = None,
    *,
    mode: Mode = "constant",
    value: float = 0.0,
) -> Value:
    axes = range(x.rank) if axes is None else axes
    require(len(pads) == 2 * len(axes), f"has {len(pads)} pads, expected {2 * len(axes)}")
    filler = value if fill is None or not fill.size else fill.reshape(())
    widths: list[tuple[Size, Size]] = [(0, 0)] * x.rank
    for axis, before, after in zip(map(x.axis, axes), pads, pads[len(axes) :], strict=False):
        if plain := _cut_and_widths(x, axis, before, after, mode):
            x, widths[axis] = plain
        else:
            x = _gathered_pad(x, axis, before, after, mode, filler)
    if mode == "constant":
        return functions.pad(x, widths, filler)
    for axis, width in enumerate(widths):
        if any(width):
            x.builder.spend_on_table(x.shape[axis] + sum(width), "a padded axis")
            sources = np.pad(np.arange(int(x.shape[axis])), np.array(width, int), mode)
            x = take(x, x.builder.literal(sources, I32), axis)
    return x


def _cut_and_widths(
    x: Value, axis: int, before: Entry, after: Entry, mode: Mode
) -> tuple[Value, tuple[Size, Size]] | None:
    """What negative pads leave, and what is then added to it. None if that takes a gather."""
    if isinstance(before, Value) or isinstance(after, Value):
        return None
    old = x.shape[axis]
    message = f"cannot pad an axis of {old} by {before} and {after}"
    require(at_most(0, old + before + after), message)
    size = sizes.maximum(old + before + after, 0)
    x = x.slice(axis, sizes.maximum(-before, 0), sizes.maximum(old + sizes.minimum(after, 0), 0))
    # What is removed at one end may reach into what is added at the other.
    before = sizes.minimum(sizes.maximum(before, 0), size)
    widths = before, size - before - x.shape[axis]
    lacks_table = mode != "constant" and any(widths) and Dim in map(type, (x.shape[axis], *widths))
    return None if lacks_table or min(map(least, widths)) < 0 else (x, widths)


def _gathered_pad(
    x: Value, axis: int, before: Entry, after: Entry, mode: Mode, fill: Operand
) -> Value:
    old, before, after = (as_value(x.builder, each) for each in (x.shape[axis], before, after))
    places = arange(x.builder, size_of(old + before + after, role=str(axis)))
    if mode == "constant":
        places -= before
        sources = where((places >= 0) & (places < old), places, old)
        return take(pad_axis(x, axis, 0, 1, fill), sources, axis)
    places, last = places - maximum(before, 0), old + minimum(before, 0) + minimum(after, 0) - 1
    if mode == "reflect":
        places = last - abs(abs(places).apply("remainder", 2 * last) - last)
    else:
        places = clip(places, 0, last) if mode == "edge" else modulo(places, last + 1)
    # With nothing to repeat, the index is out of range.
    return take(x, where(last < 0, old, places - minimum(before, 0)), axis)
