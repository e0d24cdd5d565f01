"""The well-formedness check: what every front end and every pass must leave true."""

from __future__ import annotations

from nnjit.errors import Code, error
from nnjit.ir.graph.nodes import Constant, Graph, Input, Node
from nnjit.ir.graph.payload import Payload
from nnjit.ir.graph.primitives import Branch, Loop, Result
from nnjit.ir.graph.primitives.control import bodies
from nnjit.ir.graph.types import IllTyped, require


def check(graph: Graph, payload: Payload) -> None:
    for node in graph.nodes:
        try:
            _check_node(node, graph, payload)
        except IllTyped as failure:
            message = f"the graph is malformed at `{node.origin.name}`: {failure}"
            raise error(Code.INTERNAL, message, node.origin.place) from None


def _check_node(node: Node, graph: Graph, payload: Payload) -> None:
    inferred = node.op.infer(*(operand.type for operand in node.operands))
    require(inferred == node.type, f"declared {node.type}, but its type rule gives {inferred}")
    for body in bodies(node.op):
        check(body, payload)
    match node.op:
        case Input(name):
            require(graph.inputs.count(node) == 1, f"`{name}` is not one of the graph's inputs")
        case Constant(name):
            require(name in payload, f"`{name}` is not in the payload")
            require(payload[name].type == node.type, f"the payload has {payload[name].type}")
        case Result(index):
            source = node.operands[0].op
            results = source.results if isinstance(source, Loop | Branch) else ()
            require(results[index : index + 1] == (node.type,), f"there is no such result {index}")
