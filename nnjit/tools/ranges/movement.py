"""The bounds of the primitives that move elements."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import takewhile
from typing import cast

import numpy as np

from nnjit.ir.graph.nodes import Computed, Node, symbols_in
from nnjit.ir.graph.primitives import Broadcast, Concat, Gather, Reshape, Scatter, Slice, Transpose
from nnjit.ir.graph.types import I64, Shape, with_size
from nnjit.ir.sizes import Dim, Size, least, most
from nnjit.tools.ranges.interval import Interval, detail, hull, varies
from nnjit.tools.ranges.reductions import repeated


def moved(node: Node, *operands: Interval) -> Interval:
    """An index map moves the bounds as it does the elements."""
    joined = hull(*(x.uniform() for x in operands))
    if len(operands) == 1 and operands[0].is_uniform:
        return joined
    op, shapes = node.op, [x.type.shape for x in node.operands]
    match op if symbols_in((op, *shapes)) else None:
        case None | Transpose():
            pass
        case Broadcast():
            return joined.with_bounds(operands[0].low, operands[0].high)
        case Reshape(shape):
            return _reshaped(operands[0], shapes[0], shape)
        case Slice(ranges):
            pairs = enumerate(zip(ranges, shapes[0], strict=True))
            loose = [axis for axis, pair in pairs if symbols_in(pair)]
            operands = (operands[0].merged(loose, len(ranges)),)
            op = Slice(tuple(range(1) if at in loose else x for at, x in enumerate(ranges)))
        case Concat(axis) if not varies(node.type.shape, [axis]):
            if any(varies(shape, [axis]) for shape in shapes):
                return joined
            shapes = [with_size(node.type.shape, axis, shape[axis]) for shape in shapes]
        case _:
            return joined
    spread, move = list(map(Interval.spread, operands, shapes)), cast(Computed, op).evaluate
    return joined.with_bounds(move(*(x.low for x in spread)), move(*(x.high for x in spread)))


def _reshaped(x: Interval, old: Shape, new: Shape) -> Interval:
    """The fixed axes at the end of both shapes share a period, within which elements stay put."""
    before, after = (
        detail(tuple(takewhile(lambda size: not isinstance(size, Dim), shape[::-1])))[::-1]
        for shape in (old, new)
    )
    if not (x := x.spread(old)).low.size:
        return x.uniform()
    period = math.gcd(math.prod(before), math.prod(after))
    row = x.map(lambda bound: bound.reshape(-1, period)).merged([0], 2)
    return row.map(lambda bound: np.resize(bound, after))


def may_miss(node: Node, operands: Sequence[Interval]) -> bool:
    """Whether the node takes indices, and one of them may be outside its axis."""
    if not isinstance(node.op, Gather | Scatter):
        return False
    visited = node if isinstance(node.op, Gather) else node.operands[2]
    size = node.operands[0].type.shape[node.op.axis]
    return most(visited.type.size) > 0 and not _is_within(operands[1], size)


def _is_within(indices: Interval, size: Size) -> bool:
    return Interval.between(-least(size), least(size) - 1).covers(indices)


def gather(op: Gather, node: Node, data: Interval, indices: Interval) -> Interval:
    """An index outside the axis ends the inference, so it adds no value."""
    if data.is_uniform:
        return data
    shape, index_shape = (operand.type.shape for operand in node.operands)
    data, size = data.spread(shape), shape[op.axis]
    if indices.is_exact and not isinstance(size, Dim) and _is_within(indices, size):
        positions = indices.spread(index_shape).low.astype(I64)
        return data.map(lambda bound: op.evaluate(bound, positions))
    low, high = data.low.min(op.axis, keepdims=True), data.high.max(op.axis, keepdims=True)
    return data.with_bounds(low, high)


def scatter(op: Scatter, node: Node, data: Interval, updates: Interval) -> Interval:
    either = hull(data, updates.uniform())
    if op.combiner not in ("add", "multiply"):
        return either
    count = 1 + most(node.operands[2].type.shape[op.axis])
    return repeated(op.combiner, node.type.dtype, either.uniform(), 1, count)
