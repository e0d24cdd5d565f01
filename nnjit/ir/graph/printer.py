"""A graph as text, a node to a line: `--emit graph`."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import fields, is_dataclass

from nnjit.ir.graph.nodes import Constant, Graph, Node
from nnjit.ir.graph.payload import Payload
from nnjit.ir.graph.primitives import Apply
from nnjit.ir.graph.primitives.control import bodies
from nnjit.ir.graph.types import TensorType

# A literal of up to this many elements is shown by its value.
_SHOWN_ELEMENTS = 8


def graph_text(graph: Graph, payload: Payload) -> str:
    return "".join(f"{line}\n" for line in _lines(graph, payload))


def _lines(graph: Graph, payload: Payload) -> Iterator[str]:
    names: dict[Node, str] = {}
    count = 0
    for node in graph.nodes:
        tensor = payload[node.op.name] if isinstance(node.op, Constant) else None
        if tensor and not tensor.learned and node.type.size <= _SHOWN_ELEMENTS:
            names[node] = re.sub(r"\s+", " ", str(tensor.read()))
            continue
        names[node], count = f"%{count}", count + 1
        name = node.op.function if isinstance(node.op, Apply) else type(node.op).__name__.lower()
        attributes = [] if isinstance(node.op, Apply) else _attributes(node.op)
        arguments = ", ".join((*(names[x] for x in node.operands), *attributes))
        layer = f"  # {node.origin.name}" if node.operands else ""
        yield f"{names[node]}: {node.type} = {name}({arguments}){layer}"
        for body in bodies(node.op):
            yield from (f"    {line}" for line in _lines(body, payload))
    yield f"return {', '.join(names[node] for node in graph.outputs)}"


def _attributes(op: object) -> Iterator[str]:
    """Those that are not at their defaults, and that the line does not show otherwise."""
    for field in fields(op) if is_dataclass(op) else ():
        value = getattr(op, field.name)
        if not isinstance(value, Graph | TensorType) and str(value) != str(field.default):
            yield f"{field.name}={_shown(value)}"


def _shown(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_shown, value))}]"
    return f"({', '.join(_attributes(value))})" if is_dataclass(value) else str(value)
