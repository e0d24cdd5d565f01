"""Finds the weights that a file holds narrow, so that kernels read them as they are."""

from __future__ import annotations

from dataclasses import dataclass, replace

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.coded import Coded
from nnjit.ir.graph.nodes import Constant, Graph
from nnjit.ir.graph.payload import Payload
from nnjit.ir.graph.primitives import (
    Apply,
    Broadcast,
    Cast,
    Conv,
    Gather,
    MatMul,
    Reshape,
    Slice,
    Transpose,
    Window,
)
from nnjit.ir.graph.rewrite import rewrite
from nnjit.ir.graph.types import F32, Shape, is_half, with_size
from nnjit.ir.sizes import ceil_divide


@dataclass(frozen=True)
class Wishes:
    halves: tuple[str, ...] = ("float16", "bfloat16")
    """The types of 16 bits to keep."""
    heeds_source: bool = True
    """Whether it counts how a source of weights holds them, and not only the model's own file."""


def keep_narrow(graph: Graph, payload: Payload, wishes: Wishes) -> Graph:
    def narrow(value: Value) -> Value | None:
        place = weights_place(value)
        if place is None:
            return None
        weights = value.operands[place]
        if (halves := _halves(weights, wishes)) is not None:
            return with_halves(value, halves) if halves.dtype.name in wishes.halves else None
        matrix = _coded(weights, wishes)
        return with_codes(value, matrix) if matrix else None

    return rewrite(graph, payload, narrow)


def weights_place(value: Value) -> int | None:
    """Which operand of a product or a look-up is float32 weights."""
    if not isinstance(op := value.op, MatMul | Conv | Gather) or value.is_constant:
        return None
    weights = value.operands[place := 0 if isinstance(op, Gather) else 1]
    is_depthwise = isinstance(op, Conv) and op.is_depthwise(weights.type)
    return place if weights.is_constant and weights.dtype == F32 and not is_depthwise else None


def with_halves(value: Value, weights: Value) -> Value:
    if isinstance(value.op, Gather):
        return value.builder.add(value.op, weights, value.operands[1]).cast(F32)
    return value.builder.add(value.op, value.operands[0], weights)


def with_codes(value: Value, matrix: Coded) -> Value | None:
    """`matrix` is the weights, with all their axes but the last as its rows."""
    if not matrix.can_stay:
        return None
    first, second = value.operands
    match value.op:
        case Gather(0) if first.rank == 2:
            table = matrix.transposed().decoded().transpose((1, 0))
            return value.builder.add(value.op, table, second)
        case Gather():
            return value.builder.add(value.op, matrix.decoded().reshape(first.shape), second)
        case MatMul() if second.size == second.shape[-2] * second.shape[-1]:
            return matrix.product(first).reshape(value.shape)
        case Conv(windows, groups=1) if set(windows) == {Window(1)}:
            return matrix.product(first)
        case Conv(groups=1):
            return value.builder.add(value.op, first, matrix.decoded().reshape(second.shape))
    return None


def _halves(x: Value, wishes: Wishes) -> Value | None:
    """The 16-bit floats that x widens."""
    if isinstance(x.op, Reshape | Transpose | Slice):
        inner = _halves(x.operands[0], wishes)
        return None if inner is None else x.builder.add(x.op, inner)
    if isinstance(x.op, Cast) and is_half(x.operands[0].dtype):
        return x.operands[0] if _coded(x, wishes) is None else None
    parts = _stored(x, wishes)
    return parts[0] if len(parts) == 1 else None


def _stored(x: Value, wishes: Wishes) -> list[Value]:
    """`Lazy.stored`: one tensor of 16-bit floats, or codes and their scales, or nothing."""
    if not isinstance(x.op, Constant) or not wishes.heeds_source:
        return []
    parts = enumerate(x.builder.payload[x.op.name].stored)
    return [x.builder.constant(f"{x.op.name}.stored.{at}", part) for at, part in parts]


def _coded(x: Value, wishes: Wishes) -> Coded | None:
    """Undoes the arithmetic of `Coded.real`, where that made a matrix."""
    match x.op:
        case Transpose(order) if x.rank == 2:
            inner = _coded(x.operands[0], wishes)
            return inner and inner.transposed(order)
        case Reshape() if x.shape[-2:] == x.operands[0].shape:
            return _coded(x.operands[0], wishes)
        case Cast() if x.dtype == F32 or is_half(x.dtype):
            return _coded(x.operands[0], wishes)
        case Apply("multiply") if x.rank == 2:
            return _scaled(*x.operands)
    if x.rank == 2 and len(parts := _stored(x, wishes)) == 2:
        return Coded(parts[0], parts[1], None, 1, int(x.shape[1]) // int(parts[1].shape[1]))
    return None


def _scaled(steps: Value, factors: Value) -> Coded | None:
    """Matches (cast(codes) − repeat(zeros)) × repeat(scales), with or without the zeros."""
    steps, offsets = steps.operands if steps.op == Apply("subtract") else (steps, None)
    if not isinstance(steps.op, Cast) or steps.shape != factors.shape:
        return None
    if (scales := _in_blocks(factors)) is None:
        return None
    matrix = Coded(steps.operands[0], scales[0], None, *scales[1:])
    if offsets is None:
        return matrix
    zeros = _in_blocks(offsets)
    return replace(matrix, zeros=zeros[0]) if zeros and zeros[1:] == scales[1:] else None


def _widens(x: Value) -> bool:
    return x.op == Cast(F32) and x.operands[0].dtype.itemsize < F32.itemsize


def _block_counts(x: Value, axis: int, block: int) -> Shape:
    return with_size(x.shape, axis, ceil_divide(x.shape[axis], block))


def _in_blocks(x: Value) -> tuple[Value, int, int] | None:
    """What `repeat` has spread over blocks, with their axis and their length."""
    if _widens(x) or (x.op == Apply("multiply") and x.operands[1].scalar == 1):
        return _in_blocks(x.operands[0])
    if x.op == Transpose((1, 0)):
        inner = _in_blocks(x.operands[0])
        return inner and (inner[0].transpose((1, 0)), 1 - inner[1], inner[2])
    if isinstance(x.op, Slice) and all((r.start, r.step) == (0, 1) for r in x.op.ranges):
        inner = _in_blocks(x.operands[0])
        # A slice may shorten the last block, and must leave every scale in use.
        return inner if inner and inner[0].shape == _block_counts(x, *inner[1:]) else None
    if not isinstance(x.op, Reshape) or not isinstance((copies := x.operands[0]).op, Broadcast):
        return None
    source = copies.operands[0]
    for axis in range(2) if (x.rank, copies.rank) == (2, 3) else ():
        count, block = copies.shape[axis : axis + 2]
        if source.shape == with_size(copies.shape, axis + 1, 1) and x.shape[axis] == count * block:
            while isinstance(source.op, Reshape) or _widens(source):
                source = source.operands[0]
            return source.reshape(with_size(x.shape, axis, count)), axis, int(block)
    return None
