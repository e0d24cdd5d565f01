"""Sums one block of a `Blockwise` product in integers, for a whole tile."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

from nnjit.ir.graph.types import F32, I32
from nnjit.ir.kernel.expression import Expression, Load
from nnjit.ir.kernel.index import ZERO, Binding
from nnjit.ir.kernel.steps import Product
from nnjit.llvm.builder import Register
from nnjit.llvm.isa.multiply_add import Operand
from nnjit.llvm.isa.words import BLOCK_EMITTERS, BlockEmitter, four_codes
from nnjit.llvm.kernels.point import Point


class Block:
    """`vectors` are the tile's points, `rows` its bindings, and `places` their pairs in order."""

    def __init__(
        self,
        product: Product,
        left: Load,
        vectors: Sequence[Point],
        rows: Sequence[Binding],
        places: Sequence[tuple[int, int]],
    ) -> None:
        assert product.blockwise and product.right
        self.blockwise, self.left, self.right = product.blockwise, left, product.right
        self.tile, self.k = product.tile, product.depth[-1]
        self.vectors, self.rows, self.places = vectors, rows, places

    def _point(self, row: int, at: int, k: int = 0) -> Point:
        return self.vectors[at].moved({**self.rows[row], self.k: ZERO + k})

    def _whole(self, x: Register) -> Register:
        return x.splat(self.tile.lanes) if x.lanes == 1 else x.resized(self.tile.lanes)

    def _value(self, expression: Expression | None, row: int, at: int) -> Register:
        point = self._point(row, at)
        return self._whole(
            point.value(expression) if expression else point.kernel.code.constant(0, I32)
        )

    def terms(self) -> Iterator[tuple[int, int, Register, Register]]:
        """For each row and vector, the block's sum as a float, and its scale."""
        emitter = BLOCK_EMITTERS.get(self.tile.instruction.name)
        finish, start = emitter and emitter.finish, self.blockwise.start
        sums = {place: self._value(None if finish else start, *place) for place in self.places}
        for k in range(0, int(self.k.size), self.tile.instruction.terms):
            sums = self._by_fours(emitter, sums, k) if emitter else self._singly(sums, k)
        for (row, at), total in sums.items():
            total = finish(total) + self._value(start, row, at) if finish else total
            yield row, at, total.cast(F32), self._value(self.blockwise.scale, row, at)

    def _singly(self, sums: _Sums, k: int) -> _Sums:
        def product(point: Point) -> Register:
            return self._whole(point.load(self.left).cast(I32) * point.load(self.right))

        return {at: (x + product(self._point(*at, k))).fenced() for at, x in sums.items()}

    def _by_fours(self, emitter: BlockEmitter, sums: _Sums, k: int) -> _Sums:
        bits = self.right.bits

        @functools.cache
        def from_left(row: int) -> Operand:
            word = self._point(row, 0, k).source(self.left).load(I32, align=1, in_order=True)
            return emitter.left(word.splat(self.tile.lanes))

        @functools.cache
        def from_right(at: int) -> Operand:
            word = self._whole(self._point(0, at, k).word(self.right))
            return emitter.right(four_codes(word, k % 8, bits), bits)

        return {
            (row, at): emitter.add_products(total, from_left(row), from_right(at))
            for (row, at), total in sums.items()
        }


_Sums = dict[tuple[int, int], Register]
