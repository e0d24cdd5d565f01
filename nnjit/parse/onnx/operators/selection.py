"""Operators that keep some elements, so that the data decide the size of the result."""

from __future__ import annotations

from typing import Literal

import numpy as np

from nnjit.ir.graph.builder import Value, Values
from nnjit.ir.graph.control_flow import loop
from nnjit.ir.graph.functions import (
    arange,
    clip,
    concat,
    maximum,
    minimum,
    pad_axis,
    reduce,
    take,
)
from nnjit.ir.graph.primitives import Scan, Scatter, Sort
from nnjit.ir.graph.selection import coordinates, greedy_boxes, selected, true_positions
from nnjit.ir.graph.types import BOOL, I32, I64, U8, require, require_equal
from nnjit.ir.sizes import product
from nnjit.parse.onnx.entries import size_of
from nnjit.parse.onnx.registry import operator
from nnjit.parse.onnx.static import known


@operator("NonZero")
def non_zero(x: Value) -> Value:
    if x.is_constant:
        return x.builder.literal(np.argwhere(known(x, "its input")).T, I64)
    return coordinates(true_positions(x.cast(BOOL)), x.shape or (1,), 0).slice(0, 0, x.rank)


@operator("Compress", widens=False)
def compress(x: Value, condition: Value, *, axis: int | None = None) -> Value:
    require(condition.rank == 1, f"the condition is {condition.type}, expected a list")
    x, axis = (x.reshape((x.size,)), 0) if axis is None else (x, x.axis(axis))
    if condition.is_constant:
        (kept,) = np.nonzero(known(condition, "the condition"))
        return take(x, x.builder.literal(kept, I32), axis)
    return take(x, true_positions(condition.slice(0, 0, x.shape[axis])), axis)


@operator("Unique")
def unique(x: Value, *, axis: int | None = None, sorted: bool = True) -> Values:
    x, axis = (x.reshape((x.size,)), 0) if axis is None else (x, x.axis(axis))
    builder, count, turned = x.builder, x.shape[axis], x.move_axis(axis, 0)
    rows = turned.reshape((count, product(turned.shape[1:])))
    order = _row_order(rows.cast(U8) if x.dtype == BOOL else rows)
    rows, places = take(rows, order, 0), arange(builder, count)
    differs = ~rows.equals(take(rows, maximum(places - 1, 0), 0))
    is_first = reduce(differs, "maximum", [1], keep=False) | places.equals(0)
    starts = selected(places, is_first)
    counts = pad_axis(starts, 0, 0, 1, count).slice(0, 1, None) - starts
    firsts = take(order, starts, 0)
    groups = builder.add(Scan("add", 0), is_first.cast(I64)) - 1
    if not sorted:
        ranks = builder.add(Sort(0), firsts)
        firsts, counts = take(firsts, ranks, 0), take(counts, ranks, 0)
        groups = take(builder.add(Sort(0), ranks), groups, 0)
    return [take(x, firsts, axis), firsts, builder.add(Scatter(0), places, order, groups), counts]


def _row_order(rows: Value) -> Value:
    """As in a dictionary: a stable sort by each column in turn, from the last."""
    builder, (count, columns) = rows.builder, rows.shape
    true, unsorted = builder.literal(True), arange(builder, count)

    def step(done: Value, order: Value) -> Values:
        keys = take(take(rows, -1 - done, 1), order, 0)
        return [true, take(order, builder.add(Sort(0), keys), 0)]

    if columns == 1:
        return builder.add(Sort(0), rows.reshape([count]))
    return unsorted if rows.size == 0 else loop(true, columns, [unsorted], step)[0]


@operator("NonMaxSuppression")
def non_max_suppression(
    boxes: Value,
    scores: Value,
    limit: Value | None = None,
    iou_threshold: Value | None = None,
    score_threshold: Value | None = None,
    *,
    center_point_box: Literal[0, 1] = 0,
) -> Value:
    """Each class that has candidates in turn: the work is their number times the boxes kept."""
    fits = boxes.rank == scores.rank == 3
    require(fits, f"expected boxes and scores of rank 3, found {boxes.type} and {scores.type}")
    builder, (batch, classes, count) = boxes.builder, scores.shape
    message = f"boxes {boxes.type} do not fit scores {scores.type}"
    require_equal(boxes.shape, (batch, count, 4), message)
    rounds = 0 if limit is None else size_of(clip(limit, 0, count), role="limit")
    if scores.size == 0 or rounds == 0:
        return builder.literal(np.zeros((0, 3)), I64)
    boxes, true = boxes.reshape((batch * count, 4)), builder.literal(True)
    overlap = boxes.like(0) if iou_threshold is None else iou_threshold.reshape(())

    rows = scores.reshape((batch * classes, count))
    threshold = None if score_threshold is None else score_threshold.reshape(())
    groups = arange(builder, batch * classes).cast(I32)
    if threshold is not None and groups.size != 1:
        groups = true_positions(reduce(rows > threshold, "maximum", [1]), "classes")

    def one_class(turn: Value) -> Values:
        row = take(rows, group := take(groups, turn, 0), 0)
        found = arange(builder, count).cast(I32)
        found = found if threshold is None else true_positions(row > threshold, "candidates")
        sides = take(boxes, group / classes * count + found, 0).transpose((1, 0))
        # Counted from 1, since a loop leaves zeros in the rows that it does not reach.
        labels = group * count + found + 1
        corners = _corners(sides, center_point_box)
        return [true, greedy_boxes(corners, take(row, found, 0), labels, overlap, rounds)]

    kept = loop(true, groups.size, [], one_class)[0].reshape([groups.size * rounds])
    return coordinates(selected(kept, kept > 0) - 1, scores.shape, 1)


def _corners(sides: Value, is_centred: int) -> Value:
    """From a column for each box, to its two low coordinates and then its two high ones."""
    first, second = sides.slice(0, 0, 2), sides.slice(0, 2, 4)
    if is_centred:
        return concat([first - second * 0.5, first + second * 0.5], 0)
    return concat([minimum(first, second), maximum(first, second)], 0)
