"""What a node can see: the values, opsets and attributes of the graph or function around it."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from onnx import AttributeProto, NodeProto, OperatorSetIdProto

from nnjit.ir.graph.nodes import Origin
from nnjit.parse.onnx.compounds import Datum


@dataclass(frozen=True)
class Scope:
    values: ChainMap[str, Datum | None]
    """None stands for a value that is lost to an error."""
    opsets: Mapping[str, int]
    attributes: Mapping[str, AttributeProto] = field(default_factory=dict)
    """Those of the function whose body this is."""
    omitted: frozenset[str] = frozenset()
    """The function's inputs that its caller left out."""
    prefix: str = ""
    origin: Origin | None = None
    """The node of the model that the nodes of a standard function stand for."""
    path: tuple[str, ...] = ()
    """The outputs of the nodes whose body or function this is."""
    depth: int = 0
    is_listed: bool = True


def opsets_of(imports: Iterable[OperatorSetIdProto]) -> dict[str, int]:
    return {domain_of(each.domain): each.version for each in imports}


def domain_of(name: str) -> str:
    return "" if name == "ai.onnx" else name


def bound_in(node: NodeProto, scope: Scope) -> NodeProto:
    """The node with its function's attributes put in, and with no unnamed trailing connections."""
    refers = any(attribute.ref_attr_name for attribute in node.attribute)
    if not refers and all(node.input) and all(node.output) and scope.omitted.isdisjoint(node.input):
        return node
    bound = NodeProto()
    bound.CopyFrom(node)
    bound.input[:] = ["" if name in scope.omitted else name for name in node.input]
    for names in (bound.input, bound.output):
        while names and not names[-1]:
            del names[-1]
    del bound.attribute[:]
    for attribute in node.attribute:
        reference = attribute.ref_attr_name
        if source := scope.attributes.get(reference) if reference else attribute:
            bound.attribute.append(source)
            bound.attribute[-1].name = attribute.name
    return bound
