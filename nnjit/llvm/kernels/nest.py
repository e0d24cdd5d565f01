"""The loop nest: elementwise work and reductions, in explicit vectors along one axis."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

from nnjit.ir.kernel.expression import Total
from nnjit.ir.kernel.index import Axis, Index
from nnjit.ir.kernel.steps import Nest, Sweep, Vectors, points
from nnjit.ir.sizes import Dim, most
from nnjit.llvm.builder.register import Register
from nnjit.llvm.kernels.kernel import Kernel
from nnjit.llvm.kernels.point import Point, store_all
from nnjit.llvm.kernels.totals import Running, Totals
from nnjit.llvm.maths import arithmetic


def emit_nest(kernel: Kernel, nest: Nest) -> None:
    for here in _points(kernel, nest.outer, nest.vectors):
        known: list[dict[Total, Register]] = [{} for _ in here]
        for sweep in nest.sweeps:
            if nest.vectors and nest.vectors.axis in nest.inner:
                _sweep_across_lanes(kernel, nest.inner, nest.vectors, sweep, known[0])
            else:
                _sweep_in_lanes(kernel, nest.inner, sweep, here, known)
        here = [point.moved({}, own) for point, own in zip(here, known, strict=True)]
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
    with kernel.loops([axis for axis in axes if not vectors or axis is not vectors.axis]):
        if vectors and vectors.axis in axes:
            block = vectors.lanes * vectors.count
            for start, size in kernel.blocks(vectors.axis.size, block, tails=tails(vectors.lanes)):
                yield vector_points(kernel, vectors.axis, start, size, vectors.lanes)
        else:
            yield [Point(kernel, {})]


def _start(totals: Totals, total: Total, lanes: int) -> Running:
    return totals.start(total, totals.code.constant(arithmetic.identity(total), total.dtype, lanes))


def _sweep_in_lanes(
    kernel: Kernel,
    axes: Sequence[Axis],
    sweep: Sweep,
    outer: list[Point],
    known: list[dict[Total, Register]],
) -> None:
    """Each lane has its own total."""
    totals = Totals(kernel.code, most(points(axes)))
    running = [{x: _start(totals, x, point.lanes) for x, _ in sweep.terms} for point in outer]
    with kernel.loops(axes):
        here = [point.moved({}, earlier) for point, earlier in zip(outer, known, strict=True)]
        for point, own in zip(here, running, strict=True):
            for total, term in sweep.terms:
                own[total].take(point.value(term))
                point.known[total] = own[total].value
        for store in sweep.stores:
            store_all(here, store)
        totals.took()
    for earlier, own in zip(known, running, strict=True):
        earlier.update({total: x.value for total, x in own.items()})


def _sweep_across_lanes(
    kernel: Kernel,
    axes: Sequence[Axis],
    vectors: Vectors,
    sweep: Sweep,
    known: dict[Total, Register],
) -> None:
    """The lanes hold parts of one total, and so do the vectors, which hides the latency."""
    whole, rest = most(vectors.axis.size) // vectors.lanes, vectors.axis.size % vectors.lanes
    narrower = tails(vectors.lanes)[1:] if isinstance(rest, Dim) else [rest] if rest else []
    widths = [*[vectors.lanes] * min(whole, vectors.count), *narrower]
    turns = most(points(axes[:-1])) * (whole // vectors.count + 1)
    totals = Totals(kernel.code, turns)
    running = {x: [_start(totals, x, width) for width in widths] for x, _ in sweep.terms}
    for here in _points(kernel, axes, vectors):
        here = [point.moved({}, known) for point in here]
        for at, point in enumerate(here):
            for total, term in sweep.terms:
                place = at if point.lanes == vectors.lanes else widths.index(point.lanes)
                running[total][place].take(point.value(term))
        for store in sweep.stores:
            store_all(here, store)
        totals.took()
    for total, parts in running.items():
        combine = arithmetic.FUNCTIONS[total.combiner]
        alike = [[x.value for x in parts if x.lanes == width] for width in dict.fromkeys(widths)]
        halves = (
            arithmetic.across_lanes(total.combiner, functools.reduce(combine, x)) for x in alike
        )
        known[total] = functools.reduce(combine, halves)
