"""Where a tensor's elements lie: in a buffer of its own, or within another's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from nnjit.ir.graph.types import Shape, TensorType
from nnjit.ir.kernel.expression import Access, Buffer, Space
from nnjit.ir.kernel.index import ZERO, Index, unflatten
from nnjit.ir.kernel.layouts import Layout


@dataclass(frozen=True, eq=False)
class View:
    """`locate` takes a tensor's row-major position to a position in the buffer.

    `is_panels` says that a product can read it as its right side. `prefix` is the part that is
    there already, of a state that a concatenation makes longer.
    """

    buffer: Buffer
    locate: Callable[[Index], Index] = lambda position: position
    is_panels: bool = False
    prefix: View | None = None

    @staticmethod
    def laid_out(buffer: Buffer, layout: Layout, shape: Shape) -> View:
        def locate(position: Index) -> Index:
            index: Index = layout.position(unflatten(position, shape), ZERO)
            return index

        return View(buffer, locate, bool(layout.matrix))

    def at(self, position: Index) -> Access:
        return Access(self.buffer, self.locate(position))

    def through(self, first: Callable[[Index], Index]) -> View:
        return View(self.buffer, lambda position: self.locate(first(position)), self.is_panels)


def temporary(name: str, type: TensorType) -> View:
    return View(Buffer(name, Space.WORKSPACE, type))
