"""Takes a register tile's sums through their pool and elementwise chain, and stores them."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

from nnjit.ir import tuning
from nnjit.ir.kernel.expression import Compute
from nnjit.ir.kernel.index import ZERO, Axis, Index
from nnjit.ir.kernel.steps import Product, expressions
from nnjit.ir.sizes import Dim
from nnjit.llvm.builder import Pointer, Register
from nnjit.llvm.kernels.kernel import Kernel
from nnjit.llvm.kernels.nest import tails, vector_points
from nnjit.llvm.kernels.point import Point, store_all
from nnjit.llvm.maths import arithmetic

Sums = Sequence[Sequence[Register]]


def overhangs(product: Product) -> bool:
    """Whether a tile may have sums beyond the last column, which varies."""
    return product.tile.padded and isinstance(product.columns.size, Dim)


def emit_epilogue(
    kernel: Kernel, product: Product, row: Index, vectors: Sequence[Point], sums: Sums
) -> None:
    """The sums are by row, from `row` on, and then by vector. A pool's members count as rows."""
    if not overhangs(product):
        _store_tile(kernel, product, row, vectors, sums)
        return
    column = vectors[0].binding[product.columns].substitute({vectors[0].lane: ZERO})
    left = kernel.sizes.count(product.columns.size) - kernel.number(column)
    with kernel.code.when(left >= product.tile.width):
        _store_tile(kernel, product, row, vectors, sums)
    with kernel.code.when(left < product.tile.width):
        _store_first_columns(kernel, product, row, vectors, sums)


def _store_tile(
    kernel: Kernel, product: Product, row: Index, vectors: Sequence[Point], sums: Sums
) -> None:
    members = product.member_count
    height = len(sums) // members
    work = sum(arithmetic.cost(x) for x in expressions(product) if isinstance(x, Compute))
    most = 0 if kernel.code.module.optimize_size else tuning.UNROLLED_EPILOGUE
    if height == 1 or work * len(sums) * len(vectors) <= most:
        for at in range(height):
            own = sums[at * members : (at + 1) * members]
            store_all(_row(product, row + at, vectors, own), product.store)
        return

    dtype = product.total.dtype
    spill, slot = _spilled(kernel, vectors, sums)
    together = _rows_together(kernel, product, height, len(vectors))
    with kernel.loops([within := Axis(height // together)]):
        first = within.index * together
        start = spill.at(kernel.number(first * (members * len(vectors) * slot)))
        slots = (start.at(at * slot) for at in itertools.count())
        points = []
        for at in range(together):
            reloaded = [[next(slots).load(dtype, x.lanes) for x in sums[0]] for _ in range(members)]
            points += _row(product, row + first + at, vectors, reloaded)
        store_all(points, product.store)


def _rows_together(kernel: Kernel, product: Product, height: int, vectors: int) -> int:
    """Enough for a long function to keep the core busy."""
    is_long = any(
        isinstance(x, Compute) and arithmetic.is_elementary(x.op) for x in expressions(product)
    )
    if not is_long or kernel.code.module.optimize_size or kernel.code.target.is_microcontroller:
        return 1
    return max(n for n in range(1, max(1, tuning.CHAINS // vectors) + 1) if height % n == 0)


def _store_first_columns(
    kernel: Kernel, product: Product, row: Index, vectors: Sequence[Point], sums: Sums
) -> None:
    """Those of the last panel that exist."""
    dtype, size, lanes = product.total.dtype, product.columns.size, vectors[0].lanes
    spill, slot = _spilled(kernel, vectors, sums)
    rest = size % product.tile.width
    with kernel.loops([within := Axis(len(sums))]):
        start = spill.at(kernel.number(within.index * (len(vectors) * slot)))
        for first, width in kernel.blocks(rest, lanes, tails=tails(lanes)):
            total = start.at(kernel.number(first), dtype.itemsize).load(dtype, width)
            points = vector_points(kernel, product.columns, first + (size - rest), width, lanes)
            store_all(_row(product, row + within.index, points, [[total]]), product.store)


def _spilled(kernel: Kernel, vectors: Sequence[Point], sums: Sums) -> tuple[Pointer, int]:
    """The sums on the stack, for a loop to take them from, and the bytes of each vector."""
    slot = vectors[0].lanes * sums[0][0].dtype.itemsize
    spill = kernel.code.scratch(len(sums) * len(vectors) * slot)
    for at, value in enumerate(itertools.chain(*sums)):
        spill.at(at * slot).store(value)
    return spill, slot


def _row(product: Product, row: Index, vectors: Sequence[Point], members: Sums) -> list[Point]:
    """The points of one row, which know their totals."""
    points = [vector.moved({product.rows: row}) for vector in vectors]
    for point, sums in zip(points, zip(*members, strict=True), strict=True):
        if pooling := product.pooling:
            places = (
                point.moved({pooling.members: ZERO + member}, {product.total: x})
                for member, x in enumerate(sums)
            )
            terms = (place.value(pooling.term) for place in places)
            combine = arithmetic.FUNCTIONS[pooling.total.combiner]
            point.known[pooling.total] = functools.reduce(combine, terms)
        else:
            point.known[product.total] = sums[0]
    return points
