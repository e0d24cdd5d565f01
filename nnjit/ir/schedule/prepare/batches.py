"""Runs a large batch in equal parts, so that what passes between layers stays in the caches."""

from __future__ import annotations

import math
from dataclasses import replace

from nnjit.ir import tuning
from nnjit.ir.graph.nodes import Graph, Input, Node
from nnjit.ir.graph.primitives import (
    Broadcast,
    Concat,
    Conv,
    Elementwise,
    Gather,
    MatMul,
    Normalise,
    Pad,
    Pool,
    Reduce,
    Reshape,
    Scan,
    Slice,
    Softmax,
    Sort,
    Transpose,
)
from nnjit.ir.graph.types import with_size
from nnjit.targets import Target


def count_parts(graph: Graph, target: Target) -> int:
    """As many as keep the products busy and still fill the cache."""
    if graph.symbols:
        return 1
    varying = [node for node in graph.nodes if not node.is_constant]
    is_separable = all(map(_keeps_apart, varying)) and not any(x.is_constant for x in graph.outputs)
    products = [x for x in varying if isinstance(x.op, MatMul | Conv) and x.operands[1].is_constant]
    if target.is_microcontroller or not is_separable or not products:
        return 1

    def cost(parts: int) -> int:
        least = tuning.LEAST_ROWS_OF_PART * parts
        return sum(
            int(x.operands[1].type.size) * max(math.prod(x.type.fixed_shape[:-1]), least)
            for x in products
        )

    samples = math.gcd(*(node.type.shape[0] for node in varying))
    passed = (x.type.bytes for x in varying if x.operands and x not in graph.outputs)
    most = min(samples, max(passed, default=0) // target.level_2_bytes)
    choices = (parts for parts in range(most, 1, -1) if samples % parts == 0)
    return next((parts for parts in choices if cost(parts) <= tuning.MOST_WAITING * cost(1)), 1)


def _keeps_apart(node: Node) -> bool:
    """Whether each stretch of the first axis comes from that stretch of the operands alone."""
    shape, operands = node.type.shape, list(node.operands)
    if not shape or isinstance(node.op, Input | Reshape):
        return bool(shape)
    if (whole := _needed_whole(node)) is not None:
        if not operands.pop(whole).is_constant:
            return False
    elif _moves_along_first_axis(node):
        return False
    sizes = ((x, x.type.shape[0] if x.type.rank == len(shape) else 1) for x in operands)
    return all(size == (1 if x.is_constant else shape[0]) for x, size in sizes)


def _needed_whole(node: Node) -> int | None:
    """The operand whose first axis is not the result's, as with weights and tables."""
    if isinstance(node.op, Conv) or (isinstance(node.op, MatMul) and node.type.rank == 2):
        return 1
    return 0 if node.op == Gather(0) else None


def _moves_along_first_axis(node: Node) -> bool:
    match node.op:
        case Concat(axis) | Scan(axis=axis) | Sort(axis):
            return axis == 0
        case Reduce(axes=axes) | Softmax(axes) | Normalise(axes):
            return 0 in axes
        case Transpose(order):
            return order[0] != 0
        case Slice(ranges):
            return ranges[0] != range(node.type.shape[0])
        case Pad(widths):
            return any(widths[0])
    return not isinstance(node.op, Elementwise | Broadcast | Gather | MatMul | Pool)


def one_part(graph: Graph, parts: int) -> Graph:
    copies = {node: node for node in graph.nodes if node.is_constant}
    for node in (node for node in graph.nodes if not node.is_constant):
        shape = with_size(node.type.shape, 0, node.type.shape[0] // parts)
        match op := node.op:
            case Input():
                op = replace(op, type=op.type.with_shape(shape))
            case Reshape() | Broadcast():
                op = replace(op, shape=shape)
            case Slice(ranges):
                op = Slice((range(shape[0]), *ranges[1:]))
        operands = tuple(copies[x] for x in node.operands)
        copies[node] = Node(op, operands, op.infer(*(x.type for x in operands)), node.origin)
    return Graph(*(tuple(copies[x] for x in side) for side in (graph.inputs, graph.outputs)))
