"""The bounds of the primitives that move elements."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

from nnjit.ir.graph.nodes import Computed, Node
from nnjit.ir.graph.primitives import Gather, Scatter
from nnjit.ir.graph.types import I64
from nnjit.tools.ranges.interval import Interval, hull
from nnjit.tools.ranges.reductions import repeated


def moved(node: Node, *operands: Interval) -> Interval:
    """An index map moves the bounds as it does the elements."""
    joined = hull(*(x.uniform() for x in operands))
    if len(operands) == 1 and operands[0].is_uniform:
        return joined
    spread = list(map(Interval.spread, operands, (x.type.shape for x in node.operands)))
    move = cast(Computed, node.op).evaluate
    return joined.with_bounds(move(*(x.low for x in spread)), move(*(x.high for x in spread)))


def may_miss(node: Node, operands: Sequence[Interval]) -> bool:
    """Whether the node takes indices, and one of them may be outside its axis."""
    if not isinstance(node.op, Gather | Scatter):
        return False
    visited = node if isinstance(node.op, Gather) else node.operands[2]
    size = node.operands[0].type.shape[node.op.axis]
    return visited.type.size > 0 and not _is_within(operands[1], size)


def _is_within(indices: Interval, size: int) -> bool:
    return Interval.between(-size, size - 1).covers(indices)


def gather(op: Gather, node: Node, data: Interval, indices: Interval) -> Interval:
    """An index outside the axis ends the inference, so it adds no value."""
    if data.is_uniform:
        return data
    shape, index_shape = (operand.type.shape for operand in node.operands)
    data, size = data.spread(shape), shape[op.axis]
    if indices.is_exact and _is_within(indices, size):
        positions = indices.spread(index_shape).low.astype(I64)
        return data.map(lambda bound: op.evaluate(bound, positions))
    low, high = data.low.min(op.axis, keepdims=True), data.high.max(op.axis, keepdims=True)
    return data.with_bounds(low, high)


def scatter(op: Scatter, node: Node, data: Interval, updates: Interval) -> Interval:
    either = hull(data, updates.uniform())
    if op.combiner not in ("add", "multiply"):
        return either
    most = 1 + node.operands[2].type.shape[op.axis]
    return repeated(op.combiner, node.type.dtype, either.uniform(), 1, most)
