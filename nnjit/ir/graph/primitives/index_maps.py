"""Primitives that move elements without changing them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from nnjit.ir.graph.types import (
    Array,
    IllTyped,
    Shape,
    TensorType,
    broadcast_shapes,
    require,
    with_size,
)


@dataclass(frozen=True)
class Reshape:
    shape: Shape

    def infer(self, x: TensorType) -> TensorType:
        fits = min(self.shape, default=0) >= 0 and math.prod(self.shape) == x.size
        require(fits, f"cannot reshape {list(x.shape)} to {list(self.shape)}")
        return x.with_shape(self.shape)

    def evaluate(self, x: Array) -> Array:
        return x.reshape(self.shape)


@dataclass(frozen=True)
class Transpose:
    """Axis i of the result is axis `order[i]` of the operand."""

    order: tuple[int, ...]

    @property
    def inverse(self) -> tuple[int, ...]:
        return tuple(self.order.index(axis) for axis in range(len(self.order)))

    def infer(self, x: TensorType) -> TensorType:
        fits = sorted(self.order) == list(range(x.rank))
        require(fits, f"{list(self.order)} is not an order of the axes of {list(x.shape)}")
        return x.with_shape(tuple(x.shape[axis] for axis in self.order))

    def evaluate(self, x: Array) -> Array:
        return x.transpose(self.order)


@dataclass(frozen=True)
class Broadcast:
    shape: Shape

    def infer(self, x: TensorType) -> TensorType:
        fits = broadcast_shapes(x.shape, self.shape) == self.shape
        fits &= min(self.shape, default=0) >= 0
        require(fits, f"cannot broadcast {list(x.shape)} to {list(self.shape)}")
        return x.with_shape(self.shape)

    def evaluate(self, x: Array) -> Array:
        return np.broadcast_to(x, self.shape)


@dataclass(frozen=True)
class Slice:
    """The positions to keep along each axis."""

    ranges: tuple[range, ...]

    def infer(self, x: TensorType) -> TensorType:
        require(len(self.ranges) == x.rank, f"expected a range for each axis of {list(x.shape)}")
        for kept, size in zip(self.ranges, x.shape, strict=True):
            if kept and not (0 <= kept[0] < size and 0 <= kept[-1] < size):
                raise IllTyped(f"{kept} is outside an axis of size {size}")
        return x.with_shape(tuple(map(len, self.ranges)))

    def evaluate(self, x: Array) -> Array:
        return x[tuple(map(_as_slice, self.ranges))]


def _as_slice(kept: range) -> slice:
    if not kept:
        return slice(0)
    return slice(kept.start, kept.stop if kept.stop >= 0 else None, kept.step)


@dataclass(frozen=True)
class Pad:
    """Surrounds the first operand with the second, a scalar: (before, after) for each axis."""

    widths: tuple[tuple[int, int], ...]

    def infer(self, x: TensorType, fill: TensorType) -> TensorType:
        require(fill == x.with_shape(()), f"cannot pad {x} with {fill}")
        require(len(self.widths) == x.rank, f"expected padding for each axis of {list(x.shape)}")
        require(all(min(pair) >= 0 for pair in self.widths), "padding cannot be negative")
        return x.with_shape(tuple(n + sum(p) for n, p in zip(x.shape, self.widths, strict=True)))

    def evaluate(self, x: Array, fill: Array) -> Array:
        padded = np.full(self.infer(TensorType.of(x), TensorType.of(fill)).shape, fill)
        starts = (before for before, _ in self.widths)
        padded[tuple(slice(at, at + n) for at, n in zip(starts, x.shape, strict=True))] = x
        return padded


@dataclass(frozen=True)
class Concat:
    axis: int

    def infer(self, first: TensorType, *rest: TensorType) -> TensorType:
        require(0 <= self.axis < first.rank, f"{list(first.shape)} has no axis {self.axis}")
        for other in rest:
            resized = with_size(other.shape, self.axis, first.shape[self.axis])
            fits = other.rank == first.rank and other.with_shape(resized) == first
            require(fits, f"cannot join {first} and {other} along axis {self.axis}")
        total = sum(x.shape[self.axis] for x in (first, *rest))
        return first.with_shape(with_size(first.shape, self.axis, total))

    def evaluate(self, *operands: Array) -> Array:
        return np.concatenate(operands, self.axis)


# Each element of the result is one of the only operand, so these fold into addresses.
IndexMap: TypeAlias = Reshape | Transpose | Slice | Broadcast
