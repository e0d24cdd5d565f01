"""The algebra of Winograd's F(m, 3): its three matrices, and their products as loop nests."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nnjit.ir.graph.types import F32, I16, Array, DType, TensorType
from nnjit.ir.kernel.expression import Access, Buffer, Expression, Load, Space, Store, compute
from nnjit.ir.kernel.index import ZERO, Axis, Index, flatten
from nnjit.ir.kernel.steps import Nest

SIZES = 2, 4
# The polynomials are evaluated at 0, at these fractions, and at infinity.
_POINTS = {
    (2, F32): ((1, 1), (-1, 1)),
    (2, I16): ((1, 1), (-1, 1)),
    # Near 1 they round least, and these have powers that floats hold exactly.
    (4, F32): ((0.625, 1), (-0.625, 1), (1.5, 1), (-1.5, 1)),
    # With these, transformed bytes fit 16 bits, and the divisor has only one factor of 2.
    (4, I16): ((1, 1), (-1, 1), (2, 1), (-1, 2)),
}


@dataclass(frozen=True)
class Matrices:
    """output × `divisor` = `back` (`weights` g ⊙ `patch` d), along each axis: Aᵀ, G and Bᵀ."""

    patch: Array
    weights: Array
    back: Array
    divisor: int


@functools.cache
def matrices(size: int, dtype: DType) -> Matrices:
    """For integers, every entry is whole."""
    points = np.array([(0, 1), *_POINTS[size, dtype], (-1, 0)], float)

    def powers(count: int) -> Array:
        exponents = range(count), range(count)[::-1]
        return np.asarray(np.prod(points[:, :, None] ** exponents, axis=1))

    # Each row is the polynomial that is 0 at all the other points.
    others = (np.delete(points * (-1, 1), at, axis=0) for at in range(len(points)))
    patch = np.array([functools.reduce(np.convolve, rest) for rest in others])
    scales = (patch * powers(len(points))).sum(axis=1)
    divisor = 1 if dtype == F32 else math.lcm(*map(int, scales))
    return Matrices(patch, powers(3) * (divisor / scales[:, None]), powers(size).T, divisor)


def transform_weights(size: int, taps: Array, dtype: DType) -> Array:
    """In float64, a cacheful at a time."""
    both = np.kron(*[matrices(size, dtype).weights] * 2)
    transformed = np.empty((len(both), taps.shape[1]), dtype)
    for start in range(0, taps.shape[1], 768):
        transformed[:, start : start + 768] = both @ taps[:, start : start + 768].astype(both.dtype)
    return transformed


def divided(value: Expression, divisor: int) -> Expression:
    """An exact quotient, even of an int32 that has wrapped, if four times that quotient fits."""
    if divisor == 1:
        return value
    odd = divisor**2 // 4
    inverse = (pow(odd, -1, 2**32) + 2**31) % 2**32 - 2**31
    return compute("shift_right", compute("multiply", value, inverse), 2)


def both_axes(
    matrix: Array,
    channel: Axis,
    load: Callable[[Index, Index], Expression],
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
    line = [Load(between(row.index, at)) for at in places]
    across = zip(places, _times(matrix, line), strict=False)
    return (
        Nest((column, channel), tuple(Store(between(at, column.index), x) for at, x in down)),
        Nest((row, channel), tuple(store(row.index, at, x) for at, x in across)),
    )


def _times(matrix: Array, values: Sequence[Expression]) -> list[Expression]:
    """For floats the points come in ± pairs, so pairs of rows or of columns share their halves."""
    if values[0].dtype != F32:
        return [_combine(row, values) for row in matrix]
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
