"""Writes a `Product`, out[m, n] = epilogue(Σₖ left[m, k] × right[k, n]), a tile at a time.

    for each panel of `width` columns:        it stays in the cache while all the rows pass
        for each `height` rows:
            sums[height][vectors] = 0         in registers
            for k in the depth:               `_descend`
                for each row and vector:      `_multiply_add`
                    sums[row][vector] += splat(left[row, k]) × right[k, vector]
            store epilogue(sums)              `epilogue.py`

A tile makes height × vectors multiply-adds from height + vectors loads, which is all of its speed.
The rows and columns that are left over get smaller tiles of their own, so nothing is masked. A
depthwise product has the two outer loops the other way round, and a vector on the left too.

There are four refinements. The sums may start from a bias, `Product.start`. With `lines`, the rows
are those of one line of an image, inside a loop over the lines. With a pool, each row has a row of
sums for each of its `members`. And a very long sum carries, as `totals.py` explains.

Python's loops here are unrolled in the code; `kernel.loops` and `kernel.blocks` write real ones. A
binding puts indices in place of the product's axes, such as "this tile's first row + 2" for its
rows, and a `Point` loads or computes one vector under a binding.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

from nnjit.ir import tuning
from nnjit.ir.graph.nodes import symbols_in
from nnjit.ir.graph.types import I32
from nnjit.ir.kernel.expression import Guard, Load
from nnjit.ir.kernel.index import ZERO, Axis, Binding, Index
from nnjit.ir.kernel.steps import Product, Tile, points
from nnjit.ir.sizes import Dim, ceil_divide, most, rounded_up, usual
from nnjit.llvm.builder import Register, concatenate
from nnjit.llvm.isa.multiply_add import EMITTERS, Operand, Side
from nnjit.llvm.kernels.blockwise import Block
from nnjit.llvm.kernels.epilogue import emit_epilogue, overhangs
from nnjit.llvm.kernels.kernel import Kernel
from nnjit.llvm.kernels.nest import vector_points
from nnjit.llvm.kernels.point import Point
from nnjit.llvm.kernels.prefetch import Place, prefetch
from nnjit.llvm.kernels.totals import Totals
from nnjit.llvm.maths import arithmetic
from nnjit.targets import Target

_MOST_FILL_BYTES = 4096


def emit_product(kernel: Kernel, product: Product) -> None:
    with kernel.loops(product.outer):
        if product.is_depthwise:
            for part, row, height in _row_blocks(kernel, product):
                for columns in _column_blocks(kernel, product):
                    _Tile(kernel, part, row, height, *columns).emit()
        else:
            for columns in _column_blocks(kernel, product):
                with kernel.loops(product.lines):
                    for part, row, height in _row_blocks(kernel, product):
                        _Tile(kernel, part, row, height, *columns).emit()


def _column_blocks(kernel: Kernel, product: Product) -> Iterator[tuple[Index, int]]:
    """Columns that vary are rounded up to a whole panel, where the right side has room for that."""
    size, tile = product.columns.size, product.tile
    if overhangs(product):
        size = rounded_up(size, tile.width)
    return kernel.blocks(size, tile.width, tails=[tile.lanes])


def _row_blocks(kernel: Kernel, product: Product) -> Iterator[tuple[Product, Index, int]]:
    """The first row and the height of each tile that has code of its own, and what it computes.

    Peeled, the rows fall into three stretches. In the middle one, from `first` to `stop`, every
    guard 0 ≤ stride × row + rest < limit holds whatever the rest is, so it needs no test.
    """
    size, height = product.rows.size, product.tile.height
    guards = product.left.access.guards if product.tile.peels else ()
    strides = {guard: stride for guard in guards if (stride := guard.index.stride(product.rows))}
    if isinstance(size, Dim) or symbols_in(tuple((x.index.lowest, x.limit) for x in strides)):
        yield from _varying_row_blocks(kernel, product, list(strides))
        return
    first, stop = 0, size
    for guard, stride in strides.items():
        rest = guard.index - product.rows.index * stride
        first = min(size, max(first, int(ceil_divide(-rest.lowest, stride * height)) * height))
        inside = int((guard.limit - 1 - rest.highest) // stride + 1)
        stop = min(stop, inside // height * height if inside < size else size)
    for start, end in itertools.pairwise((0, first, max(first, stop), size)):
        yield from ((product, *rows) for rows in kernel.blocks(end, height, start))


def _varying_row_blocks(
    kernel: Kernel, product: Product, guards: list[Guard]
) -> Iterator[tuple[Product, Index, int]]:
    """What whole tiles leave goes to ever lower ones. A whole tile tests whether it is inside."""
    whole = product.tile.height
    for row, height in kernel.blocks(
        product.rows.size, whole, tails=(8, 4, 3, 2) if whole > 4 else (2,)
    ):
        if not guards or height < whole:
            yield product, row, height
            continue
        ends = []
        for guard in guards:
            rest = guard.index.substitute({product.rows: ZERO})
            along = guard.index - rest
            for at, extreme in ((0, rest.lowest), (height - 1, rest.highest)):
                ends.append(
                    Guard(along.substitute({product.rows: row + at}) + extreme, guard.limit)
                )
        access, is_inside = product.left.access, kernel.holds(ends)
        inner = replace(access, guards=tuple(x for x in access.guards if x not in guards))
        with kernel.code.when(is_inside):
            yield replace(product, left=replace(product.left, access=inner)), row, height
        with kernel.code.when(~is_inside):
            yield product, row, height


def _as_vectors(sums: list[Register], vectors: list[Point]) -> list[Register]:
    """A row's sums may have lanes to spare, or be narrower than the epilogue's vectors."""
    each = math.ceil(vectors[0].lanes / sums[0].lanes)
    joined = (concatenate(sums[at : at + each]) for at in range(0, len(sums), each))
    return [x.resized(point.lanes) for x, point in zip(joined, vectors, strict=True)]


def _epilogue_lanes(product: Product, target: Target) -> int:
    summed, stored = product.total.dtype, product.store.value.dtype
    # x86 narrows two vectors with the instructions that it takes for one.
    is_packed = target.is_x86 and summed == I32 and stored.itemsize < summed.itemsize
    lanes = max(target.lanes(summed.itemsize), product.tile.lanes)
    return 2 * lanes if is_packed else lanes


def _suited(product: Product, height: int, width: int, target: Target) -> Tile:
    """The product's tile, or for a ragged edge that does little of the work, one not unrolled."""
    tile = product.tile
    sides = (height, tile.height, product.rows), (width, tile.width, product.columns)
    is_minor = any(
        own < whole and tuning.MINOR_EDGE * own < usual(x.size) for own, whole, x in sides
    )
    # Only x86 moves all the rows' addresses on with one addition.
    if not is_minor or product.is_depthwise or not target.is_x86 or not tile.unroll:
        return tile
    return replace(tile, unroll=(*tile.unroll[:-1], tile.instruction.terms))


class _Tile:
    """`height` rows from `row` on, by `width` columns from `column` on.

    `rows` has a binding for each row of sums, and `vectors` a point for each vector across them.
    """

    def __init__(
        self, kernel: Kernel, product: Product, row: Index, height: int, column: Index, width: int
    ) -> None:
        self.kernel, self.product = kernel, product
        self.tile = _suited(product, height, width, kernel.code.target)
        self.row, self.column, self.width, self.within = row, column, width, Axis(height)
        self.place = Place(self.tile, row, height, column, width)
        self.vectors = vector_points(kernel, product.columns, column, width, self.tile.lanes)
        self.rows: list[Binding] = [
            {self.within: ZERO + at, product.members: ZERO + member}
            for at in range(height)
            for member in range(product.member_count)
        ]
        self.totals = Totals(
            kernel.code, most(points(product.depth)), is_product=bool(product.right)
        )
        self.sums = [
            [self.totals.start(product.total, self._start(x, place)) for x in self.vectors]
            for place in self.rows
        ]

    def _start(self, point: Point, place: Binding) -> Register:
        """What one vector of sums begins as. It has spare lanes if the right side has."""
        product, is_whole = self.product, self.tile.padded or self.tile.instruction.terms > 1
        lanes = self.tile.lanes if is_whole else point.lanes
        if product.start:
            row = {product.rows: self.row + place[self.within]}
            return point.moved(row).load(product.start).splat(point.lanes).resized(lanes)
        # Adding -0 changes nothing, so LLVM makes the first step of straight code a bare product.
        start = -0.0 if self.tile.is_straight else arithmetic.identity(product.total)
        return self.kernel.code.constant(start, product.total.dtype, lanes)

    @property
    def places(self) -> list[tuple[int, int]]:
        """Each sum's row and vector, in an order that holds only the shorter side's operands."""
        places = itertools.product(range(len(self.rows)), range(len(self.vectors)))
        is_wide = len(self.rows) < len(self.vectors)
        return sorted(places, key=lambda place: place[1]) if is_wide else list(places)

    def emit(self) -> None:
        self._descend(self._left(), {})
        lanes = _epilogue_lanes(self.product, self.kernel.code.target)
        vectors = vector_points(self.kernel, self.product.columns, self.column, self.width, lanes)
        sums = [_as_vectors([total.value for total in row], vectors) for row in self.sums]
        emit_epilogue(self.kernel, self.product, self.row, vectors, sums)

    def _left(self) -> Load:
        """The left side, with this tile's rows in place of the product's.

        One test of the padding chooses between the image and a page of the fill value, for all the
        axes in `unguarded`. So that takes in as many of the inner axes as a page has room for.
        """
        product, left = self.product, self.product.left
        access = left.access.substitute({product.rows: self.row + self.within.index})
        depth = zip(product.depth, self.tile.unroll, strict=True)
        unrolled = [self.within, product.members, *(x for x, count in depth if count == x.size)]
        # The other guards become constants.
        tested = [guard for guard in access.guards if not guard.index.axes.issubset(unrolled)]
        unguarded = ZERO
        for axis in reversed((self.within, product.members, *product.depth)):
            stride = access.index.stride(axis)
            if (
                isinstance(stride, int)
                and stride > 0
                and not any(x.index.depends_on(axis) for x in tested)
            ):
                longer = unguarded + axis.index * stride
                unguarded = (
                    longer
                    if most(longer.highest) * left.dtype.itemsize < _MOST_FILL_BYTES
                    else unguarded
                )
        if most(unguarded.highest) >= most(access.unguarded.highest) or product.is_depthwise:
            access = replace(access, unguarded=unguarded)
        return replace(left, access=access)

    def _descend(self, left: Load, binding: Binding, terms: int = 1) -> None:
        """Opens the loop of the next depth axis. `binding` has those that are open.

        Padding that would add nothing to the sums is skipped, by testing each guard in the
        outermost loop that settles it. Any other is read from a page of its fill value.
        """
        product = self.product
        skips = left.fill == arithmetic.identity(product.total)
        tests = {x: replace(x, index=x.index.substitute(binding)) for x in left.access.guards}
        settled = [x for x, test in tests.items() if skips and self.kernel.knows(test.index)]
        kept = tuple(guard for guard in left.access.guards if guard not in settled)
        left = replace(left, access=replace(left.access, guards=kept))
        with self.kernel.guarded([tests[guard] for guard in settled]):
            if len(binding) == len(product.depth):
                self._multiply_add(left, binding, terms)
                return
            if product.blockwise and len(binding) == len(product.depth) - 1:
                self._add_block(left, binding)
                return
            axis, unroll = product.depth[len(binding)], self.tile.unroll[len(binding)]
            terms = self.tile.instruction.terms if axis is product.depth[-1] else 1
            for start, size in self.kernel.blocks(axis.size, unroll, tails=[terms]):
                # What the instruction's terms leave over is multiplied singly.
                grouped = size - size % terms
                for at in (*range(0, grouped, terms), *range(grouped, size)):
                    self._descend(left, {**binding, axis: start + at}, terms if at < grouped else 1)
                if axis is product.depth[-1]:
                    self.totals.took(size)

    def _add_block(self, left: Load, depth: Binding) -> None:
        product = self.product
        rows = [{**x, product.rows: self.row + x[self.within], **depth} for x in self.rows]
        for k in range(0, int(product.depth[-1].size), 4):
            prefetch(self.kernel, product, self.place, {**depth, product.depth[-1]: ZERO + k}, 4)
        for row, at, term, scale in Block(product, left, self.vectors, rows, self.places).terms():
            total = self.sums[row][at].lowest
            total.value = term.multiply_add(scale, total.value.resized(term.lanes)).resized(
                total.value.lanes
            )
        self.totals.took()

    def _multiply_add(self, left: Load, depth: Binding, terms: int) -> None:
        """Adds `terms` products at one depth to every sum.

        Each operand is loaded when first needed, and those of the shorter side are kept, so that
        the tile fits the registers. `in_order` stops LLVM from loading them all at the top.
        """
        product, dtype = self.product, self.product.total.dtype
        emitter = EMITTERS[self.tile.instruction.name] if terms > 1 else None

        @functools.cache
        def from_left(row: int, at: int) -> Operand:
            point = self.vectors[at].moved({**self.rows[row], **depth})
            if not emitter:
                is_shared = product.is_depthwise or self.tile.is_straight
                return (arithmetic.cast(point.load(left, in_order=not is_shared), dtype),)
            return emitter.left(Side(point.source(left), left.dtype, terms, 1, self.tile.lanes))

        @functools.cache
        def from_right(at: int) -> Operand:
            right = product.edge if product.edge and self.width < self.tile.width else product.right
            assert right
            point, lanes = self.vectors[at].moved(depth), self.sums[0][at].lanes
            if product.decoded:
                return (point.value(product.decoded),)
            columns = lanes if self.tile.padded else point.lanes
            if not emitter:
                loaded = point.load(right, columns, in_order=not product.is_depthwise)
                loaded = arithmetic.cast(loaded, dtype)
                return (loaded.resized(lanes) if columns > 1 else loaded,)
            # From the first term's place on, a panel has each column's terms in turn.
            first = self.vectors[0].moved(depth).source(right)
            start = first.at(at * lanes * terms, right.dtype.itemsize)
            return emitter.right(Side(start, right.dtype, terms, columns, lanes))

        for row, at in self.places:
            total, x = self.sums[row][at].lowest, from_left(row, at if product.is_depthwise else 0)
            if emitter:
                total.value = emitter.add_products(total.value, x, from_right(at))
            elif product.right:
                total.value = x[0].multiply_add(from_right(at)[0], total.value)
            else:
                total.value = arithmetic.FUNCTIONS[product.total.combiner](total.value, x[0])
        prefetch(self.kernel, self.product, self.place, depth, terms)
