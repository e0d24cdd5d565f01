"""One stored node on its way to becoming calls."""

from __future__ import annotations

from dataclasses import dataclass, field

from nnjit.ir.graph.nodes import Node
from nnjit.ir.graph.primitives import Reshape
from nnjit.ir.kernel.expression import Expression, Load, Store
from nnjit.ir.kernel.index import Axis, Index
from nnjit.ir.kernel.program import Call
from nnjit.ir.kernel.steps import Nest, Step
from nnjit.ir.schedule.goals import Goals
from nnjit.ir.schedule.lower.tensors import Elements, Tensors
from nnjit.ir.schedule.views import View, temporary
from nnjit.ir.sizes import Size


@dataclass
class Lowering:
    """Computes `anchor`, and from it `result`, which goes to `home`."""

    anchor: Node
    result: Node
    home: View
    tensors: Tensors
    goals: Goals
    elements: Elements = field(init=False)
    calls: list[Call] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.elements = Elements(self.tensors)

    def store(self, position: Index, value: Expression) -> Store:
        """Takes an element of the anchor through the epilogue."""
        self.elements.given({(self.anchor, position): value})
        return Store(self.home.at(position), self.elements.at(self.result, position))

    def call(self, kind: str, *steps: Step, operations: Size = 0) -> None:
        origins = tuple({self.anchor.origin: None} | self.elements.origins)
        self.calls.append(Call(kind, origins, steps, operations))

    def copy(self, node: Node, home: View) -> None:
        """Puts a node's elements in a view, unless they were computed there."""
        while node not in self.tensors.views and isinstance(node.op, Reshape):
            node = node.operands[0]
        if node.type.size and self.tensors.views.get(node) is not home:
            axis = Axis(node.type.size)
            value = self.elements.at(node, axis.index)
            kind = "copy" if isinstance(value, Load) else "elementwise"
            self.call(kind, Nest((axis,), (Store(home.at(axis.index), value),)))

    def dense_copy(self, node: Node) -> View:
        home = temporary(node.origin.name, node.type)
        self.copy(node, home)
        return home
