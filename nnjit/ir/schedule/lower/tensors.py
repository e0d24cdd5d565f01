"""Where a graph's tensors are, and the expression for an element of any of them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nnjit.ir.graph.nodes import Constant, Graph, Node, Origin
from nnjit.ir.graph.payload import Lazy, Payload
from nnjit.ir.graph.primitives import (
    Broadcast,
    Decode,
    Elementwise,
    Gather,
    IndexMap,
    MatMul,
    Reshape,
    Slice,
    Transpose,
)
from nnjit.ir.graph.types import F32, FLOATS, I32, Array, is_half
from nnjit.ir.kernel.expression import (
    Buffer,
    Compute,
    Expression,
    Load,
    Lookup,
    Number,
    Space,
    cast,
)
from nnjit.ir.kernel.index import Axis, Index, flatten, unflatten
from nnjit.ir.kernel.layouts import PANEL_WIDTH, Layout
from nnjit.ir.schedule.tile.words import WORD_BITS, CodedWeight, in_words, shifted, word_format
from nnjit.ir.schedule.views import View


@dataclass
class Constants:
    """The constant buffers of a program. A name stands for one tensor."""

    payload: Payload
    tensors: dict[Buffer, Lazy] = field(default_factory=dict)
    _named: dict[str, Buffer] = field(default_factory=dict)

    def add(self, name: str, tensor: Lazy) -> Buffer:
        if name not in self._named:
            self._named[name] = Buffer(name, Space.CONSTANT, tensor.type)
            self.tensors[self._named[name]] = tensor
        return self._named[name]


class Rounded(NamedTuple):
    """Activations as int8 codes, with each block's scale, and the negated sum of its codes."""

    codes: View
    scales: View
    sums: View


@dataclass
class Tensors:
    """`views` has the nodes that are in memory so far."""

    constants: Constants
    views: dict[Node, View]
    rounded: dict[Node, Rounded] = field(default_factory=dict)

    def weights(self, node: Node) -> tuple[str, Lazy] | None:
        """Those that have no layout yet."""
        if isinstance(node.op, Constant) and node not in self.views:
            return node.op.name, self.constants.payload[node.op.name]
        return None

    def lay_out_tied(self, graph: Graph, *, shares_weights: bool) -> None:
        """Weights that a product multiplies by and a look-up reads too are kept once, in panels."""
        tables = {node.operands[0] for node in graph.nodes if isinstance(node.op, Gather)}
        for node in (node.operands[1] for node in graph.nodes if isinstance(node.op, MatMul)):
            suits = is_half(node.type.dtype) or (shares_weights and node.type.dtype in FLOATS)
            if node in tables and suits and self.weights(node):
                self.views[node] = self.in_panels(node)

    def in_panels(self, node: Node, bits: int = 0) -> View:
        """Of a matrix of weights, for any tile. With `bits`, there is a row for each word."""
        weights = self.weights(node)
        assert weights
        name, tensor = weights[0], in_words(weights[1]) if bits else weights[1]
        rank, suffix = tensor.type.rank, f"words{bits}" if bits else ""
        layout = Layout(tensor.type.fixed_shape, (rank - 2, rank - 1))
        type = tensor.type.with_shape(layout.shape)
        packed = Lazy(type, partial(_in_panels, tensor, layout), tensor.learned)
        buffer = self.constants.add(f"{name}.{suffix}by{PANEL_WIDTH}", packed)
        return View.laid_out(buffer, layout, tensor.type.shape)

    def view(self, node: Node) -> View:
        """Of a node that is in memory, or is an index map of one."""
        if node in self.views:
            return self.views[node]
        if weights := self.weights(node):
            return View(self.constants.add(*weights))
        return self.view(node.operands[0]).through(lambda position: _source(node, position))


def _in_panels(tensor: Lazy, layout: Layout) -> Array:
    weights, packed = tensor.read(), np.zeros(layout.shape, tensor.type.dtype)
    for panel, start in enumerate(range(0, weights.shape[-1], PANEL_WIDTH)):
        columns = weights[..., start : start + PANEL_WIDTH]
        packed[..., panel, :, : columns.shape[-1]] = columns
    return packed


def _source(node: Node, position: Index) -> Index:
    """The position in an index map's operand that a position in its result comes from."""
    if isinstance(node.op, Reshape):
        return position
    coordinates = unflatten(position, node.type.shape)
    match node.op:
        case Transpose() as transpose:
            coordinates = [coordinates[axis] for axis in transpose.inverse]
        case Slice(ranges):
            coordinates = [x * r.step + r.start for x, r in zip(coordinates, ranges, strict=True)]
        case op:
            assert isinstance(op, Broadcast)
    return flatten(coordinates, node.operands[0].type.shape)


class Elements:
    """Writes the expressions of one kernel, and notes the source layers that they take in."""

    def __init__(self, tensors: Tensors) -> None:
        self.tensors = tensors
        self.origins: dict[Origin, None] = {}
        self._known: dict[tuple[Node, Index], Expression] = {}

    def given(self, values: Mapping[tuple[Node, Index], Expression]) -> None:
        """Supplies elements that the kernel computes by other means."""
        self._known.update(values)
        self.origins.update(dict.fromkeys(node.origin for node, _ in values))

    def at(self, node: Node, position: Index) -> Expression:
        if (node, position) not in self._known:
            self._known[node, position] = self._express(node, position)
        return self._known[node, position]

    def _express(self, node: Node, position: Index) -> Expression:
        weights = self.tensors.weights(node)
        if weights and node.type.size == 1 and not weights[1].learned:
            return Number(weights[1].read().flat[0], node.type.dtype)
        if weights or node in self.tensors.views:
            return Load(self.tensors.view(node).at(position))
        if isinstance(node.op, IndexMap):
            return self.at(node.operands[0], _source(node, position))
        if isinstance(node.op, Decode):
            return self.coded(node, position).decoded
        result: Expression
        if isinstance(node.op, Gather):
            data, indices = node.operands
            axis, coordinates = Axis(data.type.shape[node.op.axis]), _coordinates(node, position)
            coordinates[node.op.axis] = axis.index
            body = self.at(data, flatten(coordinates, data.type.shape))
            result = Lookup(self._operand(indices, node, position), axis, body)
        else:
            assert isinstance(node.op, Elementwise), f"{node.op} is not in memory"
            operands = tuple(self._operand(x, node, position) for x in node.operands)
            result = Compute(node.op, operands, node.type.dtype)
        self.origins[node.origin] = None
        return result

    def coded(self, node: Node, position: Index) -> CodedWeight:
        """One element of a `Decode`, or of an index map of one."""
        if not isinstance(node.op, Decode):
            return self.coded(node.operands[0], _source(node, position))
        (codes, scales, zeros), (k, column) = node.operands, _coordinates(node, position)
        depth, across = node.op.block
        bits, offset = word_format(codes.type.dtype)
        word = k // (WORD_BITS // bits) * codes.type.shape[1] + column
        access = replace(self.tensors.in_panels(codes, bits).at(word), code=k % (WORD_BITS // bits))

        def of_block(x: Node) -> Expression:
            place = flatten([k // depth, column // across], x.type.shape)
            is_matrix = x.type.rank and across == 1 and self.tensors.weights(x)
            return Load(self.tensors.in_panels(x).at(place)) if is_matrix else self.at(x, place)

        zero = shifted(cast(of_block(zeros), I32), offset)
        return CodedWeight(Load(access, bits=bits), zero, cast(of_block(scales), F32))

    def _operand(self, operand: Node, node: Node, position: Index) -> Expression:
        if operand.type.size != node.type.size:
            position = flatten(_coordinates(node, position), operand.type.shape)
        return self.at(operand, position)


def _coordinates(node: Node, position: Index) -> list[Index]:
    return unflatten(position, node.type.shape)
