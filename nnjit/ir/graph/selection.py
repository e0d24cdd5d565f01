"""Keeps some elements of a list: those that a mask marks, or boxes that no better one overlaps."""

from __future__ import annotations

import math

from nnjit.ir.graph.builder import Value, Values
from nnjit.ir.graph.control_flow import loop
from nnjit.ir.graph.functions import arange, concat, maximum, minimum, reduce, take, where
from nnjit.ir.graph.primitives import Scan, Scatter
from nnjit.ir.graph.types import I32, I64, Shape, dense_strides
from nnjit.ir.sizes import Size, most


def selected(values: Value, mask: Value, role: str = "") -> Value:
    """The entries of a list where the mask holds. `role` goes into the name of their number."""
    builder, ones = values.builder, mask.cast(I32)
    if mask.size == 0:
        return values
    count = builder.measure(reduce(ones, "add", [0]), most(mask.size), role=role)
    # All the others land on a spare place at the end.
    places = where(mask, builder.add(Scan("add", 0), ones), 0) - 1
    room = values.like(0).broadcast([count + 1])
    return builder.add(Scatter(0), room, places, values).slice(0, 0, count)


def true_positions(mask: Value, role: str = "") -> Value:
    return selected(arange(mask.builder, mask.size).cast(I32), mask.reshape([mask.size]), role)


def coordinates(positions: Value, shape: Shape, axis: int) -> Value:
    """Flat positions as a matrix, with their coordinates along `axis`."""
    digits = []
    for stride, size in zip(dense_strides(shape), shape, strict=True):
        digit = (positions / stride).apply("remainder", size).cast(I64)
        digits.append(digit.reshape((positions.size, 1)).move_axis(1, axis))
    return concat(digits, axis)


def _meeting(one: Value, others: Value) -> tuple[Value, Value]:
    """Whether each of the others meets the one, and if so the intersection over the union."""

    def lengths(low: Value, high: Value) -> list[Value]:
        return [high.slice(0, at + 2, at + 3) - low.slice(0, at, at + 1) for at in (0, 1)]

    (height, width), first, second = (
        lengths(*pair)
        for pair in ((maximum(one, others), minimum(one, others)), (one, one), (others, others))
    )
    shared = height * width
    union = first[0] * first[1] + second[0] * second[1] - shared
    return (height > 0) & (width > 0), shared / union


def overlap(one: Value, others: Value) -> Value:
    return where(*_meeting(one, others), 0).reshape(others.shape[1:])


def _overlaps(one: Value, others: Value, threshold: Value) -> Value:
    meets, ratio = _meeting(one, others)
    return (meets & (ratio > threshold)).reshape(others.shape[1:])


def greedy_boxes(
    corners: Value, scores: Value, labels: Value, threshold: Value, rounds: Size
) -> Value:
    """The labels of the boxes that stay, best first. Of equal scores the earlier one wins."""
    builder, count = scores.builder, scores.size
    places = arange(builder, count).cast(I32)

    def step(_: Value, alive: Value) -> Values:
        best = reduce(where(alive, scores, -math.inf), "maximum", [0])
        at = reduce(where(alive & ~(scores < best), places, count), "minimum", [0])
        alive &= ~(places.equals(at) | _overlaps(take(corners, at, 1), corners, threshold))
        return [reduce(alive, "maximum", [0], keep=False), alive, take(labels, at.reshape(()), 0)]

    has_any = builder.extents([count], shape=()) > 0
    return loop(has_any, rounds, [builder.literal(True).broadcast([count])], step)[1]
