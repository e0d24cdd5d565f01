"""Rules that move transposes towards the outputs, until they meet their inverses."""

from __future__ import annotations

from dataclasses import replace

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.nodes import Op
from nnjit.ir.graph.primitives import (
    Concat,
    Elementwise,
    Normalise,
    Pad,
    Reduce,
    Slice,
    Softmax,
    Transpose,
)


def _under(op: Op, transpose: Transpose) -> Op | None:
    """The operation that does before the transpose what this one does after it."""
    order, inverse = transpose.order, transpose.inverse
    match op:
        case Concat(axis):
            return Concat(order[axis])
        case Reduce() | Softmax() | Normalise():
            return replace(op, axes=tuple(sorted(order[axis] for axis in op.axes)))
        case Slice(ranges):
            return Slice(tuple(ranges[axis] for axis in inverse))
        case Pad(widths):
            return Pad(tuple(widths[axis] for axis in inverse))
    return op if isinstance(op, Elementwise) else None


def sink_transpose(value: Value) -> Value | None:
    """op(transpose(x), y) → transpose(op(x, inverse(y)))"""
    moving = [x for x in value.operands if not x.is_constant and x.rank == value.rank]
    if isinstance(value.op, Elementwise):
        moving = [x for x in moving if x.size == value.size]
    transposes = [x.op for x in moving if isinstance(x.op, Transpose)]
    # A majority, so that the inverses given to the other operands do not move back.
    if not transposes or 2 * transposes.count(transposes[0]) <= len(moving):
        return None
    transpose = transposes[0]
    op = _under(value.op, transpose)
    if op is None:
        return None
    operands = [
        x.with_rank(value.rank).transpose(transpose.inverse) if x.rank else x
        for x in value.operands
    ]
    return value.builder.add(op, *operands).transpose(transpose.order)


RULES = (sink_transpose,)
