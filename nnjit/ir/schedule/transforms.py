"""The algebra of Winograd's F(m, 3): its three matrices, and their products as loop nests."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nnjit.ir.expression import Access, Buffer, Expression, Load, Space, Store, compute
from nnjit.ir.index import ZERO, Axis, Index, flatten
from nnjit.ir.steps import Nest
from nnjit.ir.types import F32, Array, DType, TensorType

# The polynomials are evaluated at 0, at ± each of these, and at infinity. Near 1 they round
# least, and these have powers that floats hold exactly.
POINTS = {2: (1.0,), 4: (0.625, 1.5)}


@dataclass(frozen=True)
class Matrices:
    """output = `back` (`weights` g ⊙ `patch` d), along each axis."""

    patch: Array
    weights: Array
    back: Array


@functools.cache
def matrices(size: int) -> Matrices:
    points = np.array([0, *(sign * point for point in POINTS[size] for sign in (1, -1))])
    others = [np.delete(points, at) for at in range(len(points))]
    patch = np.array([*(np.append(np.poly(x)[::-1], 0) for x in others), np.poly(points)[::-1]])
    scales = np.array([np.prod(point - rest) for point, rest in zip(points, others, strict=True)])
    weights = np.vstack([np.vander(points, 3, increasing=True) / scales[:, None], [0, 0, 1]])
    back = np.vstack([np.vander(points, size, increasing=True), np.eye(size)[-1]]).T
    return Matrices(patch, weights, back)


def transform_weights(size: int, taps: Array, dtype: DType) -> Array:
    """In float64, a cacheful at a time."""
    both = np.kron(matrices(size).weights, matrices(size).weights) * (1 if dtype == F32 else 4)
    transformed = np.empty((len(both), taps.shape[1]), dtype)
    for start in range(0, taps.shape[1], 768):
        transformed[:, start : start + 768] = both @ taps[:, start : start + 768]
    return transformed


def both_axes(
    matrix: Array,
    channel: Axis,
    load: Callable[[Index, Index], Load],
    store: Callable[[Index, Index, Expression], Store],
) -> tuple[Nest, Nest]:
    """matrix × patch × matrixᵀ. `load` and `store` take a row and a column.

    A whole patch would not fit the registers, so its columns go first, and then its rows.
    """
    row, column = map(Axis, matrix.shape)
    places = [ZERO + at for at in range(column.size)]
    patch = [load(at, column.index) for at in places]
    shape = *matrix.shape, channel.size
    half = Buffer("patch", Space.SCRATCH, TensorType(patch[0].dtype, shape))

    def between(row: Index, column: Index) -> Access:
        return Access(half, flatten((row, column, channel.index), shape))

    down = zip(places, _times(matrix, patch), strict=False)
    across = zip(
        places, _times(matrix, [Load(between(row.index, at)) for at in places]), strict=False
    )
    return (
        Nest((column, channel), tuple(Store(between(at, column.index), x) for at, x in down)),
        Nest((row, channel), tuple(store(row.index, at, x) for at, x in across)),
    )


def _times(matrix: Array, values: Sequence[Expression]) -> list[Expression]:
    """The points come in ± pairs, so pairs of rows, or else of columns, share their halves."""
    last = len(values) - 1
    if len(matrix) == len(values):
        results = [_combine(matrix[0], values)]
        for row in matrix[1:-1:2]:
            even, odd = _combine(row[::2], values[::2]), _combine(row[1::2], values[1::2])
            results += [compute("add", even, odd), compute("subtract", even, odd)]
        return [*results, _combine(matrix[-1], values)]
    halves = [
        [
            values[0],
            *(compute(name, *values[at : at + 2]) for at in range(1, last, 2)),
            values[last],
        ]
        for name in ("add", "subtract")
    ]
    kept = [0, *range(1, last, 2), last]
    return [_combine(row[kept], halves[power % 2]) for power, row in enumerate(matrix)]


def _combine(factors: Array, values: Sequence[Expression]) -> Expression:
    terms = sorted(zip(factors.tolist(), values, strict=True), key=lambda term: term[0] != 1)
    (factor, total), *rest = (term for term in terms if term[0])
    total = total if factor == 1 else compute("multiply", total, factor)
    for factor, value in rest:
        total = compute("multiply_add", value, factor, total)
    return total
