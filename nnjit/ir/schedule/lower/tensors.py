"""Where a graph's tensors are, and the expression for an element of any of them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from nnjit.ir.graph.nodes import Constant, Graph, Node, Origin
from nnjit.ir.graph.payload import Lazy, Payload
from nnjit.ir.graph.primitives import (
    Broadcast,
    Elementwise,
    Gather,
    IndexMap,
    MatMul,
    Reshape,
    Slice,
    Transpose,
)
from nnjit.ir.graph.types import FLOATS, Array
from nnjit.ir.kernel.expression import (
    Buffer,
    Compute,
    Expression,
    Load,
    Lookup,
    Number,
    Space,
)
from nnjit.ir.kernel.index import Axis, Index, flatten, unflatten
from nnjit.ir.kernel.layouts import PANEL_WIDTH, Layout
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


@dataclass
class Tensors:
    """`views` has the nodes that are in memory so far."""

    constants: Constants
    views: dict[Node, View]

    def weights(self, node: Node) -> tuple[str, Lazy] | None:
        """Those that have no layout yet."""
        if isinstance(node.op, Constant) and node not in self.views:
            return node.op.name, self.constants.payload[node.op.name]
        return None

    def lay_out_tied(self, graph: Graph) -> None:
        """Weights that a product multiplies by and a look-up reads too are kept once, in panels."""
        tables = {node.operands[0] for node in graph.nodes if isinstance(node.op, Gather)}
        for node in (node.operands[1] for node in graph.nodes if isinstance(node.op, MatMul)):
            if node in tables and node.type.dtype in FLOATS and (weights := self.weights(node)):
                name, tensor = weights
                layout = Layout(node.type.fixed_shape, (node.type.rank - 2, node.type.rank - 1))
                packed = Lazy(
                    node.type.with_shape(layout.shape),
                    partial(_in_panels, tensor, layout),
                    tensor.learned,
                )
                buffer = self.constants.add(f"{name}.by{PANEL_WIDTH}", packed)
                self.views[node] = View.laid_out(buffer, layout, node.type.shape)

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

    def _operand(self, operand: Node, node: Node, position: Index) -> Expression:
        if operand.type.size != node.type.size:
            position = flatten(_coordinates(node, position), operand.type.shape)
        return self.at(operand, position)


def _coordinates(node: Node, position: Index) -> list[Index]:
    return unflatten(position, node.type.shape)
