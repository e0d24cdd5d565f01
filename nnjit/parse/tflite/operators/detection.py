"""From a detector's boxes and scores to the few best boxes that do not overlap."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable

from flatbuffers import flexbuffers

from nnjit import limits
from nnjit.errors import Code
from nnjit.ir.graph.builder import Builder, Value, Values
from nnjit.ir.graph.control_flow import loop
from nnjit.ir.graph.functions import (
    arange,
    concat,
    fitted,
    maximum,
    minimum,
    pad_axis,
    reduce,
    take,
    where,
)
from nnjit.ir.graph.primitives import Gather, Sort
from nnjit.ir.graph.selection import overlap
from nnjit.ir.graph.types import F32, I32, require
from nnjit.parse.tflite.registry import BYTES, Operand, Site, operator

# What the reader of FlexBuffers raises on bytes that are not a map of numbers.
_BAD_OPTIONS = (struct.error, LookupError, ValueError, TypeError, OverflowError, AssertionError)


def _suppressed(
    corners: Value,
    scores: Value,
    is_candidate: Value,
    rounds: int,
    lowered: Callable[[Value, Value], Value],
) -> Values:
    """The boxes that stay, best first: their places counted from 1, and their scores; then zeros.

    `corners` has a column for each box. `lowered` takes the scores and each box's overlap with
    the one just kept, and gives the new scores: -inf for a box that drops out.
    """
    builder, count = scores.builder, scores.size
    limits.LOOP_TRIPS.check(rounds, "the choice of boxes", builder.origin.place)
    places, scores = arange(builder, count).cast(I32), where(is_candidate, scores, -math.inf)

    def has_any(scores: Value) -> Value:
        return reduce(scores > -math.inf, "maximum", [0], keep=False)

    def step(_: Value, scores: Value) -> Values:
        best = reduce(scores, "maximum", [0], keep=False)
        at = reduce(where(scores < best, count, places), "minimum", [0])
        scores = lowered(scores, overlap(take(corners, at, 1), corners))
        scores = where(places.equals(at), -math.inf, scores)
        return has_any(scores), scores, at.reshape(()) + 1, best

    return loop(has_any(scores), rounds, [scores], step)[1:]


def _dropping(threshold: float | Value) -> Callable[[Value, Value], Value]:
    return lambda scores, shared: where(shared > threshold, -math.inf, scores)


def _count(labels: Value) -> Value:
    return reduce((labels > 0).cast(I32), "add", [0], keep=False)


def _chosen(
    boxes: Operand,
    scores: Operand,
    limit: Operand,
    floor: Value,
    lowered: Callable[[Value, Value], Value],
) -> Values:
    count = scores.with_rank(1).size
    sides = fitted(boxes.value, (count, 4), f"expected {count} boxes").transpose((1, 0))
    first, second = sides.slice(0, 0, 2), sides.slice(0, 2, 4)
    corners = concat([minimum(first, second), maximum(first, second)], 0)
    rounds = int(limit.sizes(1)[0])
    labels, kept = _suppressed(corners, scores.value, scores.value > floor, rounds, lowered)
    return maximum(labels - 1, 0), kept, _count(labels)


@operator("NON_MAX_SUPPRESSION_V4", dtypes=(F32,))
def suppress(
    site: Site, boxes: Operand, scores: Operand, limit: Operand, most: Operand, floor: Operand
) -> Values:
    def lowered(scores: Value, shared: Value) -> Value:
        return where(shared < most.value.reshape(()), scores, -math.inf)

    places, _, count = _chosen(boxes, scores, limit, floor.value.reshape(()), lowered)
    return places, count


@operator("NON_MAX_SUPPRESSION_V5", dtypes=(F32,))
def suppress_softly(
    site: Site,
    boxes: Operand,
    scores: Operand,
    limit: Operand,
    most: Operand,
    floor: Operand,
    sigma: Operand,
) -> Values:
    """With a sigma above 0, an overlap that is not too large lowers a box's score."""
    least, spread = floor.value.reshape(()), sigma.value.reshape(())

    def lowered(scores: Value, shared: Value) -> Value:
        scores *= where(spread > 0, (-0.5 / spread * shared * shared).apply("exp"), 1)
        return where((shared < most.value.reshape(())) & (scores > least), scores, -math.inf)

    return _chosen(boxes, scores, limit, least, lowered)


class _Options:
    """A map of numbers, in FlexBuffers. One that is missing is 0, unless it has a default."""

    def __init__(self, builder: Builder, data: bytes) -> None:
        self._builder, self._data = builder, data

    def real(self, name: str, default: float = 0) -> float:
        try:
            options = flexbuffers.GetRoot(self._data).AsMap
            try:
                found = options[name]
            except KeyError:
                return default
            if math.isfinite(number := float(default if found.IsNull else found.AsFloat)):
                return number
        except _BAD_OPTIONS:
            pass
        raise self._builder.error(Code.MALFORMED_MODEL, f"its option `{name}` cannot be read")

    def count(self, name: str, default: int = 0) -> int:
        if (number := int(self.real(name, default))) < 1:
            raise self._builder.error(Code.MALFORMED_MODEL, f"its `{name}` must be positive")
        limits.LOOP_TRIPS.check(number, f"its `{name}`", self._builder.origin.place)
        return number


def _decoded(offsets: Value, anchors: Value, options: _Options) -> Value:
    """Both have the rows y, x, height and width. The result has the low and the high corner."""
    scales = [[options.real(f"{name}_scale")] for name in "yxhw"]
    steps, sizes = offsets / offsets.builder.literal(scales, F32), anchors.slice(0, 2, 4)
    centres = steps.slice(0, 0, 2) * sizes + anchors.slice(0, 0, 2)
    halves = 0.5 * steps.slice(0, 2, 4).apply("exp") * sizes
    return concat([centres - halves, centres + halves], 0)


@operator("CUSTOM TFLite_Detection_PostProcess", dtypes=(F32, *BYTES))
def detect(
    site: Site, boxes: Operand, scores: Operand, anchors: Operand, *, custom: bytes
) -> Values:
    """Boxes, their classes, their scores and their number. After that many, all are 0."""
    options, builder = _Options(site.builder, custom), site.builder
    for tensor in (scores, anchors):
        tensor.expect(F32, *BYTES)
    (_, count, width), (_, _, labels) = boxes.with_rank(3).shape, scores.with_rank(3).shape
    classes, limit = options.count("num_classes"), options.count("max_detections")
    require(int(width) >= 4 and count, f"{boxes.value.type} holds no boxes")
    require(int(labels) - classes in (0, 1), f"{labels} scores do not fit {classes} classes")
    message = f"expected the scores and the anchors of one image's {count} boxes"
    offsets = fitted(boxes.real, (1, count, width), message).slice(2, 0, 4).reshape((count, 4))
    places = fitted(anchors.real, (count, 4), message)
    corners = _decoded(offsets.transpose((1, 0)), places.transpose((1, 0)), options)
    # The first score, if there is one more, is the background's.
    table = fitted(scores.real, (1, count, labels), message).slice(2, -classes, None)
    # A NaN is passed over, and does not take its box's other classes with it.
    table = where(table.equals(table), table, -math.inf).reshape((count, classes))
    floor, dropping = (
        options.real("nms_score_threshold"),
        _dropping(options.real("nms_iou_threshold")),
    )

    def best_of(scores: Value, rounds: int) -> Values:
        return _suppressed(corners, scores, scores >= floor, rounds, dropping)

    each = options.count("max_classes_per_detection")
    if options.real("use_regular_nms"):
        rounds = min(options.count("detections_per_class", 100), limit)
        kept, kinds, shares = _by_class(table, best_of, rounds, limit)
        total = _count(kept)
        kept, kinds, shares = (
            pad_axis(x, 0, 0, limit * each - x.size) for x in (kept, kinds, shares)
        )
    else:
        kept, _ = best_of(reduce(table, "maximum", [1], keep=False), limit)
        total, rows = _count(kept), take(table, maximum(kept - 1, 0), 0)
        kinds = builder.add(Sort(1, descending=True), rows).slice(1, 0, each)
        parts = (
            kept.reshape((limit, 1)).broadcast(kinds.shape),
            kinds,
            builder.add(Gather(1), rows, kinds),
        )
        kept, kinds, shares = (pad_axis(x, 1, 0, each - x.shape[1]).reshape((-1,)) for x in parts)
    found = take(corners, maximum(kept - 1, 0), 1)
    found, kinds, shares = (where(kept > 0, x.cast(F32), 0) for x in (found, kinds, shares))
    return (
        found.transpose((1, 0)).with_rank(3),
        kinds.with_rank(2),
        shares.with_rank(2),
        total.cast(F32).with_rank(1),
    )


def _by_class(
    table: Value, best_of: Callable[[Value, int], Values], rounds: int, limit: int
) -> Values:
    """Boxes vie only within a class. The labels, classes and scores of the best that stay."""
    builder, true = table.builder, table.builder.literal(True)
    stacks = loop(true, table.shape[1], [], lambda at: [true, *best_of(take(table, at, 1), rounds)])
    kept, shares = (x.reshape((-1,)) for x in stacks)
    order = builder.add(Sort(0, descending=True), where(kept > 0, shares, -math.inf))
    order = order.slice(0, 0, limit).cast(I32)
    return take(kept, order, 0), order / rounds, take(shares, order, 0)
