"""Random bits as a pure function of the seed, the node, the call, and the element's position.

This is SplitMix64, whose n-th number from a key is mix(key + n × GAMMA). So elements are drawn in
any order, by any thread, and the only state is the count of calls. A draw's key is itself drawn:
from the node's key at that count, and from that at the counter of each loop around the node.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import arange, part
from nnjit.ir.graph.model import Model, State
from nnjit.ir.graph.nodes import Graph, ancestry
from nnjit.ir.graph.types import U64, Shape, TensorType
from nnjit.ir.sizes import ceil_divide, most, product
from nnjit.parse.onnx.static import Specialiser

_GAMMA = 0x9E3779B97F4A7C15
_ROUNDS = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)
_LAST_SHIFT = 31
_WIDEST_ROW = 1024
_CALLS = State("<calls>", TensorType(U64, (1,)))


def mixed(x: Value) -> Value:
    for shift, factor in _ROUNDS:
        x = (x ^ (x >> shift)) * factor
    return x ^ (x >> _LAST_SHIFT)


class Generator:
    def __init__(self, builder: Specialiser, seed: int) -> None:
        self.builder, self.seed = builder, seed
        self.calls = builder.input(_CALLS.name, _CALLS.type)

    def key(self, identity: object) -> Value:
        digest = hashlib.sha256(ascii((self.seed, identity)).encode()).digest()
        key = self.builder.literal(int.from_bytes(digest[:8], "little"), U64)
        for counter in (self.calls.reshape(()), *self.builder.iterations):
            key = mixed(key + counter.cast(U64) * _GAMMA)
        return key

    def with_state(self, model: Model) -> Model:
        """A model that draws nothing stays as it is."""
        graph = model.graph
        if self.calls.node not in ancestry((*graph.effects, *graph.outputs)):
            return model
        inputs, outputs = (*graph.inputs, self.calls.node), (*graph.outputs, (self.calls + 1).node)
        return replace(model, graph=Graph(inputs, outputs, graph.effects), states=(_CALLS,))


@dataclass(frozen=True)
class Dice:
    """The generator as one node sees it."""

    generator: Generator
    path: Sequence[str]
    """The outputs of the nodes around this one, and its own, which no other node has."""

    def roll(self, shape: Shape, seed: float | None, convert: Callable[[Value], Value]) -> Value:
        """`convert` makes each element from 64 bits. Nodes with the same `seed` get the same."""
        builder, count = self.generator.builder, product(shape)
        key = self.generator.key(tuple(self.path) if seed is None else float(seed))
        # As rows and columns, the positions take two short tables in place of a long one.
        width = min(2 ** math.isqrt(most(count)).bit_length(), _WIDEST_ROW)
        rows = ceil_divide(count, width)
        starts = arange(builder, rows).cast(U64) * (width * _GAMMA % 2**64) + key
        bits = mixed(starts.reshape((rows, 1)) + arange(builder, width).cast(U64) * _GAMMA)
        return part(convert(bits).reshape([rows * width]), 0, 0, count).reshape(shape)
