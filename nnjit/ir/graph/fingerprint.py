"""A digest of all that a model's code depends on, which leaves out the values of its weights."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator

from nnjit.ir.graph.nodes import Constant, Graph, Input
from nnjit.ir.graph.payload import Payload
from nnjit.ir.graph.primitives import Branch, Loop


def fingerprint(graph: Graph, payload: Payload) -> str:
    digest = hashlib.sha256()
    for part in _parts(graph, payload):
        digest.update(part if isinstance(part, bytes) else repr(part).encode())
    return digest.hexdigest()[:12]


def _parts(graph: Graph, payload: Payload) -> Iterator[object]:
    numbers = {node: number for number, node in enumerate(graph.nodes)}
    for node in graph.nodes:
        yield str(node.type), [numbers[operand] for operand in node.operands]
        match node.op:
            case Input():
                yield "input"
            case Constant(name):
                yield "weight" if payload[name].learned else payload[name].read().tobytes()
            case Loop(body, trips, carried):
                yield from ((trips, carried), *_parts(body, payload))
            case Branch(then, otherwise):
                yield from (*_parts(then, payload), *_parts(otherwise, payload))
            case op:
                yield op
    yield [numbers[output] for output in graph.outputs]
