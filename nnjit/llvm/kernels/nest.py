"""The loop nest: elementwise work and reductions, in explicit vectors along one axis."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import TypeAlias

from nnjit.ir.kernel.expression import Total
from nnjit.ir.kernel.index import Axis, Index
from nnjit.ir.kernel.steps import Nest, Sweep, Vectors, points
from nnjit.ir.sizes import Dim, most
from nnjit.llvm.builder import Register
from nnjit.llvm.kernels.kernel import Kernel
from nnjit.llvm.kernels.point import Point, side_by_side, store_all
from nnjit.llvm.kernels.totals import Running, Totals
from nnjit.llvm.maths import arithmetic

Found: TypeAlias = dict[Total, Register]


def emit_nest(kernel: Kernel, nest: Nest) -> None:
    for here in _points(kernel, nest.outer, nest.vectors):
        for sweep in nest.sweeps:
            if nest.vectors and nest.vectors.axis in nest.inner:
                found = _sweep_across_lanes(kernel, nest.inner, nest.vectors, sweep, here)
            else:
                found = _sweep_in_lanes(kernel, nest.inner, sweep, here)
            here = [x.moved({}, x.totals | new) for x, new in zip(here, found, strict=True)]
        for store in nest.stores:
            store_all(here, store)


def vector_points(kernel: Kernel, axis: Axis, start: Index, size: int, lanes: int) -> list[Point]:
    """Covers a stretch of an axis with vectors. The last may be narrower."""
    places = [(first, Axis(min(lanes, size - first))) for first in range(0, size, lanes)]
    return [Point(kernel, {axis: start + lane.index + first}, lane) for first, lane in places]


def tails(lanes: int) -> tuple[int, ...]:
    """The widths that cover what whole vectors leave of an axis that varies. Each is more code."""
    return (lanes, 4, 1) if lanes > 4 else (lanes, 1)


def _points(kernel: Kernel, axes: Sequence[Axis], vectors: Vectors | None) -> Iterator[list[Point]]:
    """Opens the loops, and gives the points of each distinct body."""
    if vectors and vectors.axis in axes:
        with kernel.loops([axis for axis in axes if axis is not vectors.axis]):
            block = vectors.lanes * vectors.count
            for start, size in kernel.blocks(vectors.axis.size, block, tails=tails(vectors.lanes)):
                yield vector_points(kernel, vectors.axis, start, size, vectors.lanes)
    elif vectors and vectors.rows > 1:
        with kernel.loops(axes[:-1]):
            for start, size in kernel.blocks(axes[-1].size, vectors.rows):
                yield [Point(kernel, {axes[-1]: start + row}) for row in range(size)]
    else:
        with kernel.loops(axes):
            yield [Point(kernel, {})]


def _start(totals: Totals, total: Total, lanes: int) -> Running:
    return totals.start(total, totals.code.constant(arithmetic.identity(total), total.dtype, lanes))


def _sweep_in_lanes(
    kernel: Kernel, axes: Sequence[Axis], sweep: Sweep, outer: list[Point]
) -> list[Found]:
    """Each lane has its own total."""
    totals = Totals(kernel.code, most(points(axes)))
    running = [{x: _start(totals, x, point.lanes) for x, _ in sweep.terms} for point in outer]
    with kernel.loops(axes):
        here = [point.moved({}, point.totals) for point in outer]
        for _, term in sweep.terms:
            side_by_side(here, term)
        for point, own in zip(here, running, strict=True):
            for total, term in sweep.terms:
                own[total].take(point.value(term))
                point.known[total] = own[total].value
        for store in sweep.stores:
            store_all(here, store)
        totals.took()
    return [{total: x.value for total, x in own.items()} for own in running]


def _sweep_across_lanes(
    kernel: Kernel, axes: Sequence[Axis], vectors: Vectors, sweep: Sweep, rows: list[Point]
) -> list[Found]:
    """The lanes hold parts of one total, and so do the vectors, which hides the latency."""
    whole, rest = divmod(most(vectors.axis.size), vectors.lanes)
    if isinstance(vectors.axis.size, Dim):
        widths = [vectors.lanes] * vectors.count + [*tails(vectors.lanes)[1:]]
    else:
        widths = [vectors.lanes] * min(whole, vectors.count) + ([rest] if rest else [])
    totals = Totals(kernel.code, most(points(axes[:-1])) * (whole // vectors.count + 1))
    running = [{x: [_start(totals, x, n) for n in widths] for x, _ in sweep.terms} for _ in rows]
    for across in _points(kernel, axes, vectors):
        here = [x.moved(row.binding, row.totals) for row in rows for x in across]
        for _, term in sweep.terms:
            side_by_side(here, term)
        for point, (own, at) in zip(
            here, itertools.product(running, range(len(across))), strict=True
        ):
            place = at if point.lanes == vectors.lanes else widths.index(point.lanes)
            for total, term in sweep.terms:
                own[total][place].take(point.value(term))
        for store in sweep.stores:
            store_all(here, store)
        totals.took()
    return [{total: _combined(total, parts) for total, parts in own.items()} for own in running]


def _combined(total: Total, parts: Sequence[Running]) -> Register:
    combine, widths = arithmetic.FUNCTIONS[total.combiner], dict.fromkeys(x.lanes for x in parts)
    alike = [[x.value for x in parts if x.lanes == width] for width in widths]
    halves = (arithmetic.across_lanes(total.combiner, functools.reduce(combine, x)) for x in alike)
    return functools.reduce(combine, halves)
