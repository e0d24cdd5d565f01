"""The loop nest: elementwise work and reductions, in explicit vectors along one axis."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

from nnjit.ir.kernel.expression import Total
from nnjit.ir.kernel.index import Axis, Index
from nnjit.ir.kernel.steps import Nest, Sweep, Vectors
from nnjit.llvm.builder.function import Variable
from nnjit.llvm.builder.register import Register
from nnjit.llvm.kernels.kernel import Kernel
from nnjit.llvm.kernels.point import Point, store_all
from nnjit.llvm.maths import arithmetic


def emit_nest(kernel: Kernel, nest: Nest) -> None:
    for points in _points(kernel, nest.outer, nest.vectors):
        totals: list[dict[Total, Register]] = [{} for _ in points]
        for sweep in nest.sweeps:
            if nest.vectors and nest.vectors.axis in nest.inner:
                _sweep_across_lanes(kernel, nest.inner, nest.vectors, sweep, totals[0])
            else:
                _sweep_in_lanes(kernel, nest.inner, sweep, points, totals)
        points = [point.moved({}, known) for point, known in zip(points, totals, strict=True)]
        for store in nest.stores:
            store_all(points, store)


def vector_points(kernel: Kernel, axis: Axis, start: Index, size: int, lanes: int) -> list[Point]:
    """Covers a stretch of an axis with vectors. The last may be narrower."""
    places = [(first, Axis(min(lanes, size - first))) for first in range(0, size, lanes)]
    return [Point(kernel, {axis: start + lane.index + first}, lane) for first, lane in places]


def _points(kernel: Kernel, axes: Sequence[Axis], vectors: Vectors | None) -> Iterator[list[Point]]:
    """Opens the loops, and gives the points of each distinct body."""
    with kernel.loops([axis for axis in axes if not vectors or axis is not vectors.axis]):
        if vectors and vectors.axis in axes:
            for start, size in kernel.blocks(vectors.axis.size, vectors.lanes * vectors.count):
                yield vector_points(kernel, vectors.axis, start, size, vectors.lanes)
        else:
            yield [Point(kernel, {})]


def _start(kernel: Kernel, total: Total, lanes: int) -> Variable:
    return Variable(kernel.code.constant(arithmetic.identity(total), total.dtype, lanes))


def _combine(sweep: Sweep, point: Point, partial: Variable) -> Register:
    assert sweep.total and sweep.term
    combine = arithmetic.FUNCTIONS[sweep.total.combiner]
    partial.value = combine(partial.value, point.value(sweep.term))
    return partial.value


def _sweep_in_lanes(
    kernel: Kernel,
    axes: Sequence[Axis],
    sweep: Sweep,
    outer: list[Point],
    totals: list[dict[Total, Register]],
) -> None:
    """Each lane has its own total."""
    total = sweep.total
    partials = [_start(kernel, total, point.lane.size) for point in outer] if total else []
    with kernel.loops(axes):
        points = [point.moved({}, known) for point, known in zip(outer, totals, strict=True)]
        if total:
            for point, partial in zip(points, partials, strict=True):
                point.known[total] = _combine(sweep, point, partial)
        for store in sweep.stores:
            store_all(points, store)
    if total:
        for known, partial in zip(totals, partials, strict=True):
            known[total] = partial.value


def _sweep_across_lanes(
    kernel: Kernel,
    axes: Sequence[Axis],
    vectors: Vectors,
    sweep: Sweep,
    totals: dict[Total, Register],
) -> None:
    """The lanes hold parts of one total, and so do the vectors, which hides the latency."""
    total, (whole, rest) = sweep.total, divmod(vectors.axis.size, vectors.lanes)
    widths = [vectors.lanes] * min(whole, vectors.count) + ([rest] if rest else [])
    partials = [_start(kernel, total, width) for width in widths] if total else []
    for points in _points(kernel, axes, vectors):
        points = [point.moved({}, totals) for point in points]
        for at, point in enumerate(points if total else []):
            _combine(sweep, point, partials[at if point.lane.size == vectors.lanes else -1])
        for store in sweep.stores:
            store_all(points, store)
    if total:
        combine = arithmetic.FUNCTIONS[total.combiner]
        parts = [[x.value for x in partials if x.lanes == width] for width in dict.fromkeys(widths)]
        halves = (
            arithmetic.across_lanes(total.combiner, functools.reduce(combine, x)) for x in parts
        )
        totals[total] = functools.reduce(combine, halves)
