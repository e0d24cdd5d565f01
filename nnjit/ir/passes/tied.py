"""Finds a table of embeddings that is also the last layer's weights, so that it is kept once."""

from __future__ import annotations

import numpy as np

from nnjit.errors import NnjitError
from nnjit.ir.graph.builder import Builder, Value
from nnjit.ir.graph.evaluate import constant_value
from nnjit.ir.graph.nodes import Constant, Graph, Node
from nnjit.ir.graph.payload import Payload
from nnjit.ir.graph.primitives import Gather, MatMul, Transpose
from nnjit.ir.graph.rewrite import rewrite
from nnjit.ir.graph.types import FLOATS, is_half


def tie_embeddings(graph: Graph, payload: Payload, *, by_value: bool) -> Graph:
    """Exporters often write a transposed copy, which only a comparison `by_value` can find."""
    tables = (
        x.operands[0]
        for x in graph.nodes
        if x.op == Gather(0) and x.operands[1].type.shape[1:] == (1,)
    )
    rights = [x.operands[1] for x in graph.nodes if isinstance(x.op, MatMul)]
    pairs = [
        (table, right)
        for table in dict.fromkeys(tables)
        for right in dict.fromkeys(rights)
        if _is_transposed(table, right, payload, by_value)
    ]
    if not pairs:
        return graph
    # Constants are the same nodes after a rewrite, or equal ones.
    table, right = max(pairs, key=lambda pair: pair[0].type.bytes)

    def is_node(x: Value, node: Node) -> bool:
        return x.op == node.op and [y.op for y in x.operands] == [y.op for y in node.operands]

    def whole(builder: Builder) -> Value:
        if isinstance(table.op, Constant):
            return builder.add(table.op).transpose((1, 0)).with_rank(3)
        return builder.add(right.op).with_rank(3)

    def share(value: Value) -> Value | None:
        """Both read one [1, width, words] tensor."""
        add = value.builder.add
        if (
            value.op == Gather(0)
            and is_node(value.operands[0], table)
            and value.operands[1].shape[1] == 1
        ):
            return add(
                Gather(2), whole(value.builder), value.operands[1].reshape((value.shape[0], 1, 1))
            ).reshape(value.shape)
        if isinstance(value.op, MatMul) and is_node(value.operands[1], right):
            return (value.operands[0] @ whole(value.builder)).reshape(value.shape)
        return None

    return rewrite(graph, payload, share)


def has_half_table(graph: Graph) -> bool:
    return any(
        x.op == Gather(0) and x.operands[0].is_constant and is_half(x.type.dtype)
        for x in graph.nodes
    )


def _is_transposed(table: Node, right: Node, payload: Payload, by_value: bool) -> bool:
    if table.op == Transpose((1, 0)) and table.operands == (right,):
        return isinstance(right.op, Constant)
    if not isinstance(table.op, Constant) or not (
        table.type.dtype in FLOATS or is_half(table.type.dtype)
    ):
        return False
    if right.op == Transpose((1, 0)) and right.operands == (table,):
        return True
    if right.type != table.type.with_shape(table.type.shape[::-1]) or not by_value:
        return False
    if not isinstance(
        (right.operands[0] if isinstance(right.op, Transpose) else right).op, Constant
    ):
        return False
    try:
        ours, theirs = (
            constant_value(x, payload).view(f"u{x.type.dtype.itemsize}") for x in (table, right)
        )
    except NnjitError:
        return False  # A job that needs the weights reports this.
    return all(
        np.array_equal(ours[at : at + 256], theirs.T[at : at + 256])
        for at in range(0, len(ours), 256)
    )
