"""Where a tensor's elements lie: in a buffer of its own, or within another's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from nnjit.ir.graph.types import TensorType
from nnjit.ir.kernel.expression import Access, Buffer, Space
from nnjit.ir.kernel.index import Index


@dataclass(frozen=True, eq=False)
class View:
    """`locate` takes a tensor's row-major position to a position in the buffer."""

    buffer: Buffer
    locate: Callable[[Index], Index] = lambda position: position

    def at(self, position: Index) -> Access:
        return Access(self.buffer, self.locate(position))

    def through(self, first: Callable[[Index], Index]) -> View:
        return View(self.buffer, lambda position: self.locate(first(position)))


def temporary(name: str, type: TensorType) -> View:
    return View(Buffer(name, Space.WORKSPACE, type))
