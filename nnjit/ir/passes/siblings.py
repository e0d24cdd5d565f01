"""Merges the products of one tensor with several weights, such as attention's Q, K and V."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from nnjit.ir.graph.builder import Builder, Value
from nnjit.ir.graph.coded import is_decoded
from nnjit.ir.graph.functions import concat
from nnjit.ir.graph.nodes import Graph, Input, Node
from nnjit.ir.graph.payload import Payload
from nnjit.ir.graph.primitives import Apply, MatMul, Reshape, Transpose
from nnjit.ir.graph.types import FLOATS, DType

# The merged weights are one tensor, which must be in memory whole as it is packed.
_MOST_BYTES = 32 << 20


@dataclass(frozen=True)
class _Dense:
    """result = x @ weights + bias"""

    x: Node
    weights: Node
    bias: Node | None
    result: Node


def merge_siblings(graph: Graph, payload: Payload) -> Graph:
    families: defaultdict[tuple[Node, DType], list[_Dense]] = defaultdict(list)
    for layer in _dense_layers(graph):
        families[layer.x, layer.weights.type.dtype].append(layer)
    merged = {
        layer.result: family
        for family in families.values()
        if len(family) > 1 and sum(layer.weights.type.bytes for layer in family) <= _MOST_BYTES
        for layer in family
    }
    if not merged:
        return graph
    builder = Builder(payload)
    values: dict[Node, Value] = {}
    for node in graph.nodes:
        with builder.at(node.origin):
            if node in merged:
                values[node] = _share_of(node, merged[node], values[merged[node][0].x])
            elif isinstance(node.op, Input) or node.is_constant:
                values[node] = Value(builder, node)
            else:
                values[node] = builder.add(node.op, *(values[x] for x in node.operands))
    return builder.graph((values[x] for x in graph.inputs), (values[x] for x in graph.outputs))


def _dense_layers(graph: Graph) -> Iterator[_Dense]:
    """Those whose results are only rearranged next, so that merging costs no epilogue."""
    only_users = {x: node for node in graph.nodes for x in node.operands if graph.uses[x] == 1}
    for node in graph.nodes:
        if not isinstance(node.op, MatMul) or node.type.dtype not in FLOATS or node.is_constant:
            continue
        (x, weights), bias, result = node.operands, None, node
        user = only_users.get(node)
        if user and user.op == Apply("add") and user.type == node.type:
            other = user.operands[user.operands[0] is node]
            is_row = other.type.shape[-1:] == (other.type.size,) == node.type.shape[-1:]
            if other.is_constant and is_row:
                bias, result = other, user
        is_matrix = weights.is_constant and weights.type.rank == 2 and not is_decoded(weights)
        if is_matrix and _feeds_product(result, only_users):
            yield _Dense(x, weights, bias, result)


def _feeds_product(node: Node, only_users: dict[Node, Node]) -> bool:
    while (user := only_users.get(node)) and isinstance(user.op, Reshape | Transpose):
        node = user
    return user is not None and isinstance(user.op, MatMul)


def _share_of(result: Node, family: list[_Dense], x: Value) -> Value:
    """The builder shares equal nodes, so each member finds the same product."""
    widths = [layer.weights.type.shape[1] for layer in family]
    whole = x @ concat([Value(x.builder, layer.weights) for layer in family], 1)
    if any(layer.bias for layer in family):
        # Adding -0 changes nothing, not even a zero's sign.
        biases = [
            Value(x.builder, layer.bias).reshape([width])
            if layer.bias
            else x.like(-0.0).broadcast([width])
            for layer, width in zip(family, widths, strict=True)
        ]
        whole += concat(biases, 0)
    at = [layer.result for layer in family].index(result)
    return whole.slice(-1, sum(widths[:at]), sum(widths[: at + 1]))
