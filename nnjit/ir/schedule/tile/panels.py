"""Packs a product's right side into panels, each as wide as the tile and read straight through."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from nnjit.ir.graph.types import Array, DType, TensorType
from nnjit.ir.kernel.expression import Access, Buffer, Load, Number, Store
from nnjit.ir.kernel.index import Axis, Index
from nnjit.ir.kernel.steps import Nest, Tile
from nnjit.ir.schedule.goals import Goals
from nnjit.ir.schedule.views import View
from nnjit.ir.sizes import Dim, Size, rounded_up


@dataclass(frozen=True)
class Panels:
    """A stack of [depth, columns] matrices, packed for a tile that is W columns wide:

        packed[matrix][n // W][k][n % W] = right[matrix][k][n]

    So a tile reads its panel from start to end. The last panel may be narrower than W, and is
    filled up with zeros to whole vectors where memory allows. If the number of columns varies, it
    is filled up to W, so that one kernel serves every panel.

    An instruction that sums T terms at once wants a column's terms side by side:

        packed[matrix][n // W][k // T][n % W][k % T] = right[matrix][k][n]

    That holds within each stretch of `adjacent` depths that lie side by side on the left too, such
    as one pixel's channels. What T leaves over at the end of a stretch is packed as at first.
    """

    matrices: Size
    depth: Size
    columns: Size
    tile: Tile
    adjacent: int

    @staticmethod
    def of(
        matrices: Size, depth: Size, columns: Size, tile: Tile, goals: Goals, adjacent: int = 1
    ) -> Panels:
        panel = 0 if goals.saves_memory or isinstance(depth, Dim) else depth * tile.width
        padded = not goals.saves_memory and columns % _unit(columns, tile) != 0
        return Panels(matrices, depth, columns, replace(tile, panel=panel, padded=padded), adjacent)

    @property
    def whole_columns(self) -> Size:
        return self.columns - self.columns % self.tile.width

    @property
    def stored_columns(self) -> Size:
        return rounded_up(self.columns, _unit(self.columns, self.tile) if self.tile.padded else 1)

    def type(self, dtype: DType) -> TensorType:
        return TensorType(dtype, (self.matrices, self.depth * self.stored_columns))

    def _in_whole(self, matrix: Index, k: Index, column: Index) -> Index:
        width = self.tile.width
        start = matrix * (self.depth * self.stored_columns)
        return start + (column // width * self.depth + k) * width + column % width

    def _in_last(self, matrix: Index, k: Index, column: Index) -> Index:
        start = matrix * (self.depth * self.stored_columns) + self.depth * self.whole_columns
        varies = isinstance(self.columns, Dim)
        width = self.tile.width if varies else self.stored_columns - self.whole_columns
        return start + k * width + column - self.whole_columns

    def loads(self, buffer: Buffer, matrix: Index, k: Index, column: Index) -> tuple[Load, Load]:
        """From a whole panel, and from the narrower one."""
        whole, last = self._in_whole(matrix, k, column), self._in_last(matrix, k, column)
        return Load(Access(buffer, whole)), Load(Access(buffer, last))

    @property
    def layout(self) -> str:
        """Tells these panels from others of the same weights."""
        terms = self.tile.instruction.terms
        groups = f"x{terms}of{self.adjacent}" if terms > 1 else ""
        return f"{self.matrices}x{self.depth}x{self.stored_columns}by{self.tile.width}{groups}"

    def pack(self, weights: Array) -> Array:
        stack = weights.reshape(self.matrices, self.depth, self.columns)
        packed = np.zeros(self.type(weights.dtype).shape, weights.dtype)
        for start in range(0, self.columns, self.tile.width):
            stop = min(start + self.tile.width, int(self.stored_columns))
            source = stack[..., start:stop]
            panel = packed[:, start * self.depth : stop * self.depth]
            panel.reshape(self.matrices, self.depth, -1)[..., : source.shape[-1]] = source
            if (terms := self.tile.instruction.terms) > 1:
                stretches = panel.reshape(self.matrices, -1, self.adjacent, stop - start)
                grouped = stretches[:, :, : self.adjacent - self.adjacent % terms]
                turned = grouped.reshape(-1, terms, stop - start).swapaxes(1, 2)
                grouped[...] = turned.reshape(grouped.shape)
        return packed

    def packing(self, source: Callable[[Index, Index, Index], Access], to: View) -> list[Nest]:
        """The same at run time, for matrices that are not constant."""
        nests = []
        whole, width, terms = self.whole_columns, self.tile.width, self.tile.instruction.terms
        rest = self.depth % terms
        across = (
            (0, whole // width, width, self._in_whole, False),
            (whole, 1, self.columns - whole, self._in_last, False),
            (self.columns, 1, self.stored_columns - self.columns, self._in_last, True),
        )
        down = (0, self.depth // terms, terms), (self.depth - rest, rest, 1)
        for (start, count, size, locate, is_padding), (top, groups, each) in product(across, down):
            if count and size and groups:
                axes = tuple(map(Axis, (self.matrices, count, groups, size, each)))
                matrix, panel, group, within, term = (axis.index for axis in axes)
                k, column = group * each + top, panel * width + within + start
                # Each earlier column of the panel has more than one term in this group.
                earlier = within + (start - whole if is_padding else 0)
                place = locate(matrix, k, column) + earlier * (each - 1) + term
                zero = Number(0, to.buffer.type.dtype)
                value = zero if is_padding else Load(source(matrix, k + term, column))
                nests.append(Nest(axes, (Store(to.at(place), value),)))
        return nests


def _unit(columns: Size, tile: Tile) -> int:
    return tile.width if isinstance(columns, Dim) else tile.lanes
