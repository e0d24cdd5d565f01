"""Rebuilds a graph node by node, letting rules replace what they recognise."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

from nnjit.ir.graph.builder import Builder, Value
from nnjit.ir.graph.nodes import Graph, Input, Node, Op
from nnjit.ir.graph.payload import Payload
from nnjit.ir.graph.primitives import Branch, Loop, Reshape
from nnjit.ir.graph.types import Shape

Pass: TypeAlias = Callable[[Graph, Payload], Graph]

# A rule sees a node that has operands, rewritten already. It gives an equal value, or None.
Rule: TypeAlias = Callable[[Value], Value | None]


class _Rewriter(Builder):
    """Applies the rules to every operation that is added, those that rules add included."""

    def __init__(self, payload: Payload, rules: tuple[Rule, ...]) -> None:
        super().__init__(payload)
        self.rules = rules
        self.uses: Counter[Node] = Counter()

    def add(self, op: Op, *operands: Value) -> Value:
        value = super().add(op, *operands)
        for rule in self.rules if value.node.operands else ():
            if (replacement := rule(value)) is not None:
                # Sizes that a check has made equal may be written either way.
                is_alike = (replacement.dtype, replacement.rank) == (value.dtype, value.rank)
                is_fixed = value.type.is_fixed and replacement.type.is_fixed
                assert is_alike and (replacement.shape == value.shape or not is_fixed), rule
                return self._reshaped(replacement, value.shape)
        return value

    def _reshaped(self, value: Value, shape: Shape) -> Value:
        return value if value.shape == shape else super().add(Reshape(shape), value)


def is_shared(value: Value) -> bool:
    """For a rule: whether other nodes use this operand too, so that it stays whatever is done."""
    assert isinstance(value.builder, _Rewriter)
    return value.builder.uses[value.node] > 1


def rewrite(graph: Graph, payload: Payload, *rules: Rule) -> Graph:
    rewriter = _Rewriter(payload, rules)
    values: dict[Node, Value] = {}
    for node in graph.nodes:
        if isinstance(node.op, Input):
            values[node] = Value(rewriter, node)
            continue
        op = map_bodies(node.op, lambda body: rewrite(body, payload, *rules))
        operands = [values[operand] for operand in node.operands]
        with rewriter.at(node.origin):
            value = values[node] = rewriter.add(op, *operands)
        # A node that vanishes hands its uses to the value that stands in for it.
        rewriter.uses[value.node] += graph.uses[node] - (value.node in rewriter.uses)
    return rewriter.graph(map(values.__getitem__, graph.inputs), (values[x] for x in graph.outputs))


def map_bodies(op: Op, change: Callable[[Graph], Graph]) -> Op:
    match op:
        case Loop(body):
            return replace(op, body=change(body))
        case Branch(then, otherwise):
            return Branch(change(then), change(otherwise))
    return op
