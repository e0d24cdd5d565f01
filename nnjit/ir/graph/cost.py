"""Counts the multiply-accumulates that each layer of the source asks for, at most."""

from __future__ import annotations

from collections import Counter

from nnjit.ir.graph.nodes import Graph, Node, Origin
from nnjit.ir.graph.primitives import Branch, Conv, Loop, MatMul
from nnjit.ir.graph.primitives.control import ENDLESS
from nnjit.ir.sizes import Size, most, product


def multiply_accumulates(graph: Graph) -> Counter[Origin]:
    counts: Counter[Origin] = Counter()
    for node in graph.nodes:
        if not node.is_constant:
            counts[node.origin] += most(_of_node(node))
    return counts


def _of_node(node: Node) -> Size:
    """A loop counts its most trips, or one if it has no most, and a branch its dearer side."""
    match node.op:
        case MatMul():
            return node.type.size * node.operands[0].type.shape[-1]
        case Conv():
            return node.type.size * product(node.operands[1].type.shape[:-1])
        case Loop(body, trips):
            return (1 if trips == ENDLESS else trips) * multiply_accumulates(body).total()
        case Branch(then, otherwise):
            return max(multiply_accumulates(side).total() for side in (then, otherwise))
    return 0
