"""Takes a register tile's sums through their pool and elementwise chain, and stores them."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

from nnjit.ir import tuning
from nnjit.ir.kernel.expression import Compute
from nnjit.ir.kernel.index import ZERO, Axis, Index
from nnjit.ir.kernel.steps import Product, expressions
from nnjit.llvm.builder.register import Register
from nnjit.llvm.kernels.kernel import Kernel
from nnjit.llvm.kernels.point import Point, store_all
from nnjit.llvm.maths import arithmetic

Sums = Sequence[Sequence[Register]]


def emit_epilogue(
    kernel: Kernel, product: Product, row: Index, vectors: Sequence[Point], sums: Sums
) -> None:
    """The sums are by row, from `row` on, and then by vector. A pool's members count as rows."""
    members = product.members.size
    height = len(sums) // members
    work = sum(arithmetic.cost(x) for x in expressions(product) if isinstance(x, Compute))
    most = 0 if kernel.code.module.optimize_size else tuning.UNROLLED_EPILOGUE
    if height == 1 or work * len(sums) * len(vectors) <= most:
        for at in range(height):
            _store_row(product, row + at, vectors, sums[at * members : (at + 1) * members])
        return

    dtype = product.total.dtype
    slot = vectors[0].lane.size * dtype.itemsize
    spill = kernel.code.scratch(len(sums) * len(vectors) * slot)
    for at, value in enumerate(itertools.chain(*sums)):
        spill.at(at * slot).store(value)
    with kernel.loops([within := Axis(height)]):
        start = spill.at(kernel.number(within.index * (members * len(vectors) * slot)))
        slots = (start.at(at * slot) for at in itertools.count())
        reloaded = [[next(slots).load(dtype, x.lanes) for x in sums[0]] for _ in range(members)]
        _store_row(product, row + within.index, vectors, reloaded)


def _store_row(product: Product, row: Index, vectors: Sequence[Point], members: Sums) -> None:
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
    store_all(points, product.store)
