"""Rules that merge index maps, and remove those that do nothing and all empty tensors."""

from __future__ import annotations

import numpy as np

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import concat
from nnjit.ir.graph.primitives import (
    Branch,
    Broadcast,
    Concat,
    Conv,
    Loop,
    MatMul,
    Pad,
    Reduce,
    Reshape,
    Scatter,
    Slice,
    Transpose,
)
from nnjit.ir.graph.primitives.index_maps import length, span
from nnjit.ir.graph.scalar import identity


def drop_empty(value: Value) -> Value | None:
    """Afterwards no kernel has an operand or a result that is always empty."""
    if isinstance(value.op, Loop | Branch):
        return None
    if value.size == 0 and value.type.is_fixed:
        return value.builder.literal(np.empty(value.shape, value.dtype))
    if value.size == 0:
        is_bare = isinstance(value.op, Reshape) and value.operands[0].is_constant
        return None if is_bare else value.builder.literal([], value.dtype).reshape(value.shape)
    if all(operand.type.size for operand in value.node.operands):
        return None
    match value.op:
        case Concat(axis):
            return concat([part for part in value.operands if part.size], axis)
        case Scatter():
            return value.operands[0]
        case Pad():
            return value.operands[1].broadcast(value.shape)
        case Reduce(combiner):
            return value.like(identity(combiner, value.dtype)).broadcast(value.shape)
        case MatMul() | Conv(fill=0):
            return value.like(0).broadcast(value.shape)
    return None


def merge_reshapes(value: Value) -> Value | None:
    """Whatever only adds or removes axes of size 1 is a reshape, and two reshapes are one."""
    match value.op:
        case Reshape() if isinstance(value.operands[0].op, Reshape):
            return value.operands[0].operands[0].reshape(value.shape)
        case Transpose(order):
            moved = [axis for axis in order if value.operands[0].shape[axis] != 1]
            return value.operands[0].reshape(value.shape) if moved == sorted(moved) else None
        case Broadcast() | Reduce() if value.size == value.operands[0].size:
            return value.operands[0].reshape(value.shape)
    return None


def merge_transposes(value: Value) -> Value | None:
    if isinstance(value.op, Transpose) and isinstance(first := value.operands[0].op, Transpose):
        return value.operands[0].operands[0].transpose(first.order[x] for x in value.op.order)
    return None


def merge_slices(value: Value) -> Value | None:
    if not isinstance(value.op, Slice) or not isinstance(first := value.operands[0].op, Slice):
        return None
    ranges = tuple(
        span(outer.start + inner.start * outer.step, length(inner), outer.step * inner.step)
        for outer, inner in zip(first.ranges, value.op.ranges, strict=True)
    )
    return value.builder.add(Slice(ranges), value.operands[0].operands[0])


RULES = (drop_empty, merge_transposes, merge_reshapes, merge_slices)
