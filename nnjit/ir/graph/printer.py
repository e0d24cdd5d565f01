"""A graph as text, a node to a line: `--emit graph`."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import fields, is_dataclass

from nnjit.ir.graph.model import State
from nnjit.ir.graph.nodes import Check, Constant, Graph, Measure, Node
from nnjit.ir.graph.payload import Payload
from nnjit.ir.graph.primitives import Apply, Extents
from nnjit.ir.graph.primitives.control import bodies
from nnjit.ir.graph.sizing import with_bounds
from nnjit.ir.graph.types import TensorType
from nnjit.ir.sizes import most

# A literal of up to this many elements is shown by its value.
_SHOWN_ELEMENTS = 8


def graph_text(graph: Graph, payload: Payload, states: Sequence[State] = ()) -> str:
    given = ", ".join(with_bounds(symbol) for symbol in graph.symbols if not symbol.is_found)
    lines = *([f"sizes {given}"] if given else []), *_lines(graph, payload, states)
    return "".join(f"{line}\n" for line in lines)


def _lines(graph: Graph, payload: Payload, states: Sequence[State] = ()) -> Iterator[str]:
    held = graph.inputs[len(graph.inputs) - len(states) :]
    names: dict[Node, str] = {}
    count = 0
    for node in graph.nodes:
        origin = node.origin.name
        tensor = payload[node.op.name] if isinstance(node.op, Constant) else None
        if tensor and not tensor.learned and most(node.type.size) <= _SHOWN_ELEMENTS:
            names[node] = re.sub(r"\s+", " ", str(tensor.read()))
            continue
        if isinstance(node.op, Check):
            yield f"check {node.op.condition}  # {origin}"
            continue
        if isinstance(node.op, Measure):
            yield f"size {with_bounds(node.op.symbol)}: {names[node.operands[0]]}  # {origin}"
            continue
        names[node], count = f"%{count}", count + 1
        name = node.op.function if isinstance(node.op, Apply) else type(node.op).__name__.lower()
        name = "state" if node in held else name
        attributes = [] if isinstance(node.op, Apply) else _attributes(node.op)
        arguments = ", ".join((*(names[x] for x in node.operands), *attributes))
        layer = f"  # {origin}" if node.operands or isinstance(node.op, Extents) else ""
        yield f"{names[node]}: {node.type} = {name}({arguments}){layer}"
        for body in bodies(node.op):
            yield from (f"    {line}" for line in _lines(body, payload))
    count = len(graph.outputs) - len(states)
    for state, node in zip(states, graph.outputs[count:], strict=True):
        yield f"next {state.name} = {names[node]}"
    yield f"return {', '.join(names[node] for node in graph.outputs[:count])}"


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
