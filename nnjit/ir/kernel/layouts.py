"""Layouts that outlast a call: of a model's state, and of weights that two layers share."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from nnjit.ir.graph.model import State
from nnjit.ir.graph.types import I32, Array, TensorType, dense_strides
from nnjit.ir.kernel.expression import Buffer, Space
from nnjit.ir.sizes import Symbol, ceil_divide, rounded_up

PANEL_WIDTH = 16
"""A cache line of floats, and a whole number of vectors on every target."""


@dataclass(frozen=True)
class Layout:
    """Row-major in the shape `room`, whatever part of that is in use.

    With `matrix`, those two axes are the depth k and the columns n of a product's right side. They
    come last, in panels, so that a tile reads them where they are:

        stored[…][n // 16][k][n % 16] = tensor[…, k, n]
    """

    room: tuple[int, ...]
    matrix: tuple[int, int] | None = None

    def _arranged(self, values: Sequence[Any], panel: Any, within: Any) -> list[Any]:
        assert self.matrix
        others = (x for axis, x in enumerate(values) if axis not in self.matrix)
        return [*others, panel, values[self.matrix[0]], within]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        if not self.matrix:
            return self.room
        panels = ceil_divide(self.room[self.matrix[1]], PANEL_WIDTH)
        return tuple(self._arranged(self.room, panels, PANEL_WIDTH))

    def position(self, coordinates: Sequence[Any], zero: Any = 0) -> Any:
        """Of indices, or of NumPy's arrays."""
        if self.matrix:
            column = coordinates[self.matrix[1]]
            coordinates = self._arranged(coordinates, column // PANEL_WIDTH, column % PANEL_WIDTH)
        return sum(
            (x * n for x, n in zip(coordinates, dense_strides(self.shape), strict=True)), zero
        )

    def positions(self, shape: Sequence[int]) -> Array:
        """Of every element of a tensor of this shape."""
        return np.broadcast_to(self.position(np.indices(shape, sparse=True)), shape)


@dataclass(frozen=True)
class Kept:
    """One tensor of the state, and where it is in the caller's block."""

    type: TensorType
    layout: Layout
    offset: int
    state: State = field(compare=False)

    @cached_property
    def buffer(self) -> Buffer:
        return Buffer(self.state.name, Space.STATE, self.type.with_shape(self.layout.shape))

    def elements(self, block: Array) -> Array:
        return block[self.offset : self.offset + self.buffer.type.bytes].view(self.type.dtype)


@dataclass(frozen=True)
class StateBlock:
    """An int32 for each length, the tensors of fixed size, and then those that grow.

    It has no pointers, and only its first `fixed_bytes` need to be reset.
    """

    lengths: tuple[Symbol, ...] = ()
    tensors: tuple[Kept, ...] = ()
    fixed_bytes: int = 0
    bytes: int = 0

    @staticmethod
    def of(states: Sequence[State], layouts: Sequence[Layout], align: int) -> StateBlock:
        lengths = tuple(dict.fromkeys(state.length for state in states if state.length))
        end = fixed_bytes = I32.itemsize * len(lengths)
        offsets = {}
        for state, layout in sorted(
            zip(states, layouts, strict=True), key=lambda x: bool(x[0].length)
        ):
            offsets[state] = rounded_up(end, align)
            end = offsets[state] + math.prod(layout.shape) * state.type.dtype.itemsize
            fixed_bytes = fixed_bytes if state.length else end
        # A tile may read on past the last column.
        end += 64 * PANEL_WIDTH if any(layout.matrix for layout in layouts) else 0
        tensors = (Kept(x.type, y, offsets[x], x) for x, y in zip(states, layouts, strict=True))
        return StateBlock(lengths, tuple(tensors), fixed_bytes, rounded_up(end, align))

    def __bool__(self) -> bool:
        return bool(self.tensors)

    @cached_property
    def header(self) -> Buffer:
        return Buffer("lengths", Space.STATE, TensorType(I32, (len(self.lengths),)))

    @cached_property
    def offsets(self) -> dict[Buffer, int]:
        return {self.header: 0} | {kept.buffer: kept.offset for kept in self.tensors}

    def initial(self) -> Iterator[tuple[int, Array]]:
        """The offset and the bytes of each part of a fresh state that is not zeros."""
        for kept in self.tensors:
            if (
                kept.state.initial is not None
                and (data := np.frombuffer(kept.state.initial.tobytes(), np.uint8)).any()
            ):
                yield kept.offset, data
