"""Constant folding, without the arithmetic: a constant subgraph becomes one lazy tensor."""

from __future__ import annotations

import hashlib
from functools import partial

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.evaluate import constant_value
from nnjit.ir.graph.nodes import Constant, Graph, Node, ancestry
from nnjit.ir.graph.payload import Lazy, Payload
from nnjit.ir.graph.primitives import Branch, Broadcast, Decode, Loop, Result
from nnjit.ir.graph.rewrite import rewrite


def fold_constants(graph: Graph, payload: Payload) -> Graph:
    # Recipes are inlined in one another, so that none recurses and a shared part runs once.
    recipes: dict[Node, Node] = {}
    names: dict[Node, tuple[str, str]] = {}

    def describe(node: Node) -> tuple[str, str]:
        """The first weight that the node is made from, if any, and a digest of its recipe."""
        for part in ancestry([node], names.__contains__):
            operands = [names[operand] for operand in part.operands]
            weights = [weight for weight, _ in operands if weight]
            if isinstance(part.op, Constant) and payload[part.op.name].learned:
                weights = [part.op.name]
            digest = hashlib.sha256(repr((part.op, operands)).encode()).hexdigest()
            names[part] = next(iter(weights), ""), digest
        return names[node]

    def fold(value: Value) -> Value | None:
        stays = isinstance(value.op, Broadcast | Decode | Loop | Branch | Result)
        if stays or not value.is_constant or any(map(_is_controlled, value.operands)):
            return None
        operands = tuple(recipes.get(operand, operand) for operand in value.node.operands)
        recipe = Node(value.op, operands, value.type, value.node.origin)
        weight, digest = describe(recipe)
        name = f"{weight or 'table'}.{digest[:12]}"
        tensor = Lazy(value.type, partial(constant_value, recipe, payload), learned=bool(weight))
        folded = value.builder.constant(name, payload.get(name) or tensor)
        recipes[folded.node] = recipe
        return folded

    return rewrite(graph, payload, fold)


def _is_controlled(value: Value) -> bool:
    """Whether a constant needs a loop or a branch, which compiled code runs far faster."""
    source = value.operands[0] if isinstance(value.op, Broadcast) else value
    return not isinstance(source.op, Constant)
