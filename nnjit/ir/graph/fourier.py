"""Fourier transforms as matrix products."""

from __future__ import annotations

import math

import numpy as np

from nnjit import limits
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.types import Array, require

# Longer transforms are split in two, and cost about n√n in place of n².
_DIRECT = 128


def _roots(x: Value, rows: int, columns: int, length: int) -> Array:
    """exp(−2πi·row·column / length), exact on the axes so that what cancels gives 0."""
    x.builder.spend_on_table(rows * columns, "a Fourier transform")
    # Each root then becomes up to four numbers of a matrix.
    x.builder.spend(64 * rows * columns)
    turns = np.arange(length)
    roots = np.exp(-2j * np.pi * turns / length)
    roots = np.where(4 * turns % length == 0, roots.round(), roots)
    return np.asarray(roots[np.outer(np.arange(rows), np.arange(columns)) % length])


def _times(x: Value, matrix: Array) -> Value:
    """x is [..., n, 1 or 2], real or complex, and the product [..., columns, 2]."""
    *lead, length, width = x.shape
    real, imaginary = matrix.real.astype(x.dtype), matrix.imag.astype(x.dtype)
    parts = [np.stack(pair, -1) for pair in [(real, imaginary), (-imaginary, real)][:width]]
    table = np.stack(parts, 1).reshape(length * width, -1)
    product = x.reshape((math.prod(lead), length * width)) @ x.builder.literal(table, x.dtype)
    return product.reshape((*lead, matrix.shape[1], 2))


def transformed(x: Value, bins: int) -> Value:
    """The first bins of the transform along the last axis but one."""
    lead, (length, width) = x.shape[:-2], map(int, x.shape[-2:])
    require(length > 0 and width in (1, 2), f"expected a real or complex signal, found {x.type}")
    limits.TABLE.check(length, "a Fourier transform", x.builder.origin.place)
    outer = max(each for each in range(1, math.isqrt(length) + 1) if length % each == 0)
    if length <= _DIRECT or outer == 1:
        return _times(x, _roots(x, length, bins, length))
    inner = length // outer
    grid = x.reshape((math.prod(lead), outer, inner, width)).move_axis(1, 2)
    grid, twist = transformed(grid, outer), _roots(x, inner, outer, length)[..., None]
    cosines, sines = (
        x.builder.literal(part, x.dtype) for part in (twist.real, twist.imag * [-1, 1])
    )
    grid = grid * cosines + grid.slice(-1, None, None, -1) * sines
    grid = transformed(grid.move_axis(1, 2), inner).move_axis(1, 2)
    return grid.reshape((*lead, length, 2)).slice(-2, 0, bins)
