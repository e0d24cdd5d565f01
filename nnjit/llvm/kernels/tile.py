"""The register tile: rows × vectors of sums, a loop over the depth, and an epilogue."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

from nnjit.ir.graph.types import I32
from nnjit.ir.kernel.expression import Load
from nnjit.ir.kernel.index import ZERO, Axis, Binding, Index, flatten
from nnjit.ir.kernel.steps import Product, Tile, points
from nnjit.llvm.builder.function import Variable
from nnjit.llvm.builder.register import Register, concatenate
from nnjit.llvm.isa.multiply_add import INSTRUCTIONS, Operand, Side
from nnjit.llvm.kernels.epilogue import emit_epilogue
from nnjit.llvm.kernels.kernel import Kernel
from nnjit.llvm.kernels.nest import vector_points
from nnjit.llvm.kernels.point import Point
from nnjit.llvm.maths import arithmetic
from nnjit.targets import CACHE_LINE, Target

_MOST_FILL_BYTES = 4096


def emit_product(kernel: Kernel, product: Product) -> None:
    width = product.tile.width
    with kernel.loops(product.outer):
        if product.slides:
            for rows in _row_blocks(kernel, product):
                for columns in kernel.blocks(product.columns.size, width):
                    _Tile(kernel, product, *rows, *columns).emit()
        else:
            for columns in kernel.blocks(product.columns.size, width):
                with kernel.loops(product.lines):
                    for rows in _row_blocks(kernel, product):
                        _Tile(kernel, product, *rows, *columns).emit()


def _row_blocks(kernel: Kernel, product: Product) -> Iterator[tuple[Index, int]]:
    """Tiles that meet the padding may stand apart, so that the others need no test for it."""
    size, height = product.rows.size, product.tile.height
    first, stop = 0, size
    for guard in product.left.access.guards if product.tile.peels else ():
        if stride := guard.index.stride(product.rows):
            rest = guard.index - product.rows.index * stride
            first = min(size, max(first, math.ceil(-rest.lowest / stride / height) * height))
            inside = (guard.limit - 1 - rest.highest) // stride + 1
            stop = min(stop, inside // height * height if inside < size else size)
    for start, end in itertools.pairwise((0, first, max(first, stop), size)):
        yield from kernel.blocks(end, height, start)


def _as_vectors(sums: list[Register], vectors: list[Point]) -> list[Register]:
    """A row's sums may have lanes to spare, or be narrower than the epilogue's vectors."""
    each = math.ceil(vectors[0].lane.size / sums[0].lanes)
    joined = (concatenate(sums[at : at + each]) for at in range(0, len(sums), each))
    return [x.resized(point.lane.size) for x, point in zip(joined, vectors, strict=True)]


def _epilogue_lanes(product: Product, target: Target) -> int:
    summed, stored = product.total.dtype, product.store.value.dtype
    # x86 narrows two vectors with the instructions that it takes for one.
    is_packed = target.is_x86 and summed == I32 and stored.itemsize < summed.itemsize
    return max(target.lanes(summed.itemsize), product.tile.lanes) * (1 + is_packed)


def _suited(product: Product, height: int, width: int, target: Target) -> Tile:
    """A ragged edge that does little of the work is not worth the time to compile it unrolled."""
    tile = product.tile
    is_minor = (height < tile.height and 4 * height < product.rows.size) or (
        width < tile.width and 4 * width < product.columns.size
    )
    # Only x86 moves all the rows' addresses on with one addition.
    if not is_minor or product.slides or not target.is_x86 or not tile.unroll:
        return tile
    return replace(tile, unroll=(*tile.unroll[:-1], tile.multiplier.group))


class _Tile:
    def __init__(
        self, kernel: Kernel, product: Product, row: Index, height: int, column: Index, width: int
    ) -> None:
        self.kernel, self.product = kernel, product
        self.tile = _suited(product, height, width, kernel.code.target)
        self.row, self.column, self.width, self.within = row, column, width, Axis(height)
        self.vectors = vector_points(kernel, product.columns, column, width, self.tile.lanes)
        self.rows: list[Binding] = [
            {self.within: ZERO + at, product.members: ZERO + member}
            for at in range(height)
            for member in range(product.members.size)
        ]
        self.sums = [[Variable(self._start(x, place)) for x in self.vectors] for place in self.rows]

    def _start(self, point: Point, place: Binding) -> Register:
        product, is_whole = self.product, self.tile.padded or self.tile.multiplier.group > 1
        lanes = self.tile.lanes if is_whole else point.lane.size
        if product.start:
            row = {product.rows: self.row + place[self.within]}
            return point.moved(row).load(product.start).splat(point.lane.size).resized(lanes)
        # Adding -0 changes nothing, so LLVM makes the first step of straight code a bare product.
        start = -0.0 if self.tile.is_straight else arithmetic.identity(product.total)
        return self.kernel.code.constant(start, product.total.dtype, lanes)

    def emit(self) -> None:
        self._descend(self._left(), {})
        lanes = _epilogue_lanes(self.product, self.kernel.code.target)
        vectors = vector_points(self.kernel, self.product.columns, self.column, self.width, lanes)
        sums = [_as_vectors([total.value for total in row], vectors) for row in self.sums]
        emit_epilogue(self.kernel, self.product, self.row, vectors, sums)

    def _left(self) -> Load:
        """The left side in this tile. One test covers all that its guards do not depend on."""
        product, left = self.product, self.product.left
        access = left.access.substitute({product.rows: self.row + self.within.index})
        depth = zip(product.depth, self.tile.unroll, strict=True)
        unrolled = [self.within, product.members, *(x for x, steps in depth if steps == x.size)]
        # The other guards become constants.
        tested = [guard for guard in access.guards if not guard.index.axes.issubset(unrolled)]
        run = ZERO
        for axis in reversed((self.within, product.members, *product.depth)):
            stride = access.index.stride(axis)
            if stride and stride > 0 and not any(x.index.depends_on(axis) for x in tested):
                longer = run + axis.index * stride
                run = longer if longer.highest * left.dtype.itemsize < _MOST_FILL_BYTES else run
        if run.highest >= access.run.highest or product.slides:
            access = replace(access, run=run)
        return replace(left, access=access)

    def _descend(self, left: Load, binding: Binding, group: int = 1) -> None:
        """Opens the loop of the next depth axis. A tap that is all padding is skipped."""
        product = self.product
        skips = left.fill == arithmetic.identity(product.total)
        tests = {x: replace(x, index=x.index.substitute(binding)) for x in left.access.guards}
        settled = [x for x, test in tests.items() if skips and self.kernel.knows(test.index)]
        kept = tuple(guard for guard in left.access.guards if guard not in settled)
        left = replace(left, access=replace(left.access, guards=kept))
        with self.kernel.guarded([tests[guard] for guard in settled]):
            if len(binding) == len(product.depth):
                self._step(left, binding, group)
                return
            axis, steps = product.depth[len(binding)], self.tile.unroll[len(binding)]
            group = self.tile.multiplier.group if axis is product.depth[-1] else 1
            for start, size in self.kernel.blocks(axis.size, steps):
                grouped = size - size % group
                for at in (*range(0, grouped, group), *range(grouped, size)):
                    self._descend(left, {**binding, axis: start + at}, group if at < grouped else 1)

    def _step(self, left: Load, depth: Binding, group: int) -> None:
        """Each operand is loaded when first needed, and those of the shorter side are kept."""
        product, dtype = self.product, self.product.total.dtype
        instruction = INSTRUCTIONS[self.tile.multiplier.name] if group > 1 else None

        @functools.cache
        def from_left(row: int, at: int) -> Operand:
            point = self.vectors[at].moved({**self.rows[row], **depth})
            if not instruction:
                is_shared = product.slides or self.tile.is_straight
                return (point.load(left, in_order=not is_shared).cast(dtype),)
            return instruction.left(Side(point.source(left), left.dtype, group, 1, self.tile.lanes))

        @functools.cache
        def from_right(at: int) -> Operand:
            right = product.right[0 if self.width == self.tile.width else -1]
            point, lanes = self.vectors[at].moved(depth), self.sums[0][at].lanes
            columns = lanes if self.tile.padded else point.lane.size
            if not instruction:
                loaded = point.load(right, columns, in_order=not product.slides).cast(dtype)
                return (loaded.resized(lanes) if columns > 1 else loaded,)
            # A group takes the place of as many single steps, with each column's part together.
            first = self.vectors[0].moved(depth).source(right)
            start = first.at(at * lanes * group, right.dtype.itemsize)
            return instruction.right(Side(start, right.dtype, group, columns, lanes))

        places = itertools.product(range(len(self.rows)), range(len(self.vectors)))
        is_wide = len(self.rows) < len(self.vectors)
        for row, at in sorted(places, key=lambda place: place[is_wide]):
            total, x = self.sums[row][at], from_left(row, at * product.slides)
            if instruction:
                total.value = instruction.add_products(total.value, x, from_right(at))
            elif product.right:
                total.value = x[0].multiply_add(from_right(at)[0], total.value)
            else:
                total.value = arithmetic.FUNCTIONS[product.total.combiner](total.value, x[0])
        if self.tile.panel:
            self._prefetch(depth, group)

    def _prefetch(self, depth: Binding, group: int) -> None:
        """The tiles that use one panel each fetch their share of the next."""
        product, right = self.product, self.product.right[0].access
        across = math.ceil(product.rows.size / self.tile.height)
        tiles, element = points(product.lines) * across, right.buffer.type.dtype.itemsize
        is_cached = right.buffer.type.bytes <= self.kernel.code.target.level_2_bytes // 8
        if is_cached or tiles == 1 or self.width < self.tile.width:
            return
        share = math.ceil(self.width / tiles)
        step = flatten([depth[x] for x in product.depth], tuple(x.size for x in product.depth))
        steps_to_a_line = max(1, min(CACHE_LINE // (share * element), *self.tile.unroll[-1:], 64))
        if step.constant % steps_to_a_line >= group:
            return
        line = flatten([x.index for x in product.lines], tuple(x.size for x in product.lines))
        first = right.index.substitute({product.columns: self.column} | dict.fromkeys(depth, ZERO))
        done = (line * across + self.row // self.tile.height) * points(product.depth) + step
        for offset in range(0, share * group, CACHE_LINE // element):
            ahead = first + done * share + self.tile.panel + offset
            self.kernel.address(right.buffer, ahead).prefetch(2)
