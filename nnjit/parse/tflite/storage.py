"""Constants that are not stored element by element: sparse ones, and integers under a byte."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from nnjit.ir.graph.types import I8, I64, Array


class Misfit(Exception):
    """Completes the sentence "tensor `name` …"."""


def unpacked(data: Array, bits: int, count: int) -> Array:
    """Signed integers, with the first in the low bits of its byte."""
    raised = data[:, None] << np.arange(8 - bits, -1, -bits, dtype=data.dtype)
    return np.ravel(raised.view(I8) >> 8 - bits)[:count]


@dataclass(frozen=True, eq=False)
class Level:
    """One axis of the walk over a sparse tensor. With no segments it is dense."""

    size: int
    segments: Array | None
    """For each entry of the level above, where its own start in `indices`."""
    indices: Array


@dataclass(frozen=True, eq=False)
class Sparsity:
    """Axis `blocked[i]` is cut into blocks, and axis `rank + i` runs within a block."""

    order: tuple[int, ...]
    blocked: tuple[int, ...]
    levels: tuple[Level, ...]

    def _axes(self, shape: tuple[int, ...]) -> tuple[list[int], list[int]]:
        """The size and the stride of each axis, with those within blocks last."""
        rank = len(shape)
        is_order = sorted(self.order) == [*range(rank + len(self.blocked))]
        if not is_order or len(self.levels) != len(self.order):
            raise Misfit("has a sparse layout that does not walk each axis once")
        sizes, strides = list(shape), [math.prod(shape[axis + 1 :]) for axis in range(rank)]
        for inner, axis in enumerate(self.blocked, rank):
            block = self.levels[self.order.index(inner)].size
            if axis not in range(rank) or block < 1 or sizes[axis] % block:
                raise Misfit(f"has sparse blocks of {block} that do not fit axis {axis}")
            sizes, strides = [*sizes, block], [*strides, strides[axis]]
            sizes[axis] //= block
            strides[axis] *= block
        return sizes, strides

    def positions(self, shape: tuple[int, ...]) -> Array:
        """Where each stored element lies in the dense tensor."""
        (sizes, strides), places = self._axes(shape), np.zeros(1, I64)
        for axis, level in zip(self.order, self.levels, strict=True):
            if level.segments is None:
                places = np.add.outer(places, np.arange(sizes[axis]) * strides[axis]).ravel()
                continue
            counts, indices = np.diff(level.segments.astype(I64)), level.indices.astype(I64)
            if not (
                (len(counts), counts.sum()) == (len(places), len(indices))
                and ((counts >= 0) & (counts <= sizes[axis])).all()
                and ((indices >= 0) & (indices < sizes[axis])).all()
            ):
                raise Misfit(f"has sparse indices that do not fit axis {axis}")
            places = places.repeat(counts) + indices * strides[axis]
        return places
