"""Primitives that move elements without changing them."""

from __future__ import annotations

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
    require_equal,
    require_natural,
    simplest,
    with_size,
)
from nnjit.ir.sizes import (
    Dim,
    Size,
    ceil_divide,
    equal,
    is_below,
    maximum,
    minimum,
    most,
    product,
)


@dataclass(frozen=True)
class Reshape:
    shape: Shape

    def infer(self, x: TensorType) -> TensorType:
        message = f"cannot reshape {list(x.shape)} to {list(self.shape)}"
        require_natural(self.shape, message)
        require(equal(product(self.shape), x.size), message)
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
        message = f"cannot broadcast {list(x.shape)} to {list(self.shape)}"
        require_equal(broadcast_shapes(x.shape, self.shape), self.shape, message)
        require_natural(self.shape, message)
        return x.with_shape(self.shape)

    def evaluate(self, x: Array) -> Array:
        return np.broadcast_to(x, tuple(map(int, self.shape)))


@dataclass(frozen=True)
class Span:
    """A range whose start or length is a formula. Whoever makes one keeps it within its axis."""

    start: Size
    count: Size
    step: int


def span(start: Size, count: Size, step: int = 1) -> range | Span:
    if isinstance(start, Dim) or isinstance(count, Dim):
        return Span(start, count, step)
    return range(start, start + count * step, step)


def sliced(size: Size, start: Size | None, stop: Size | None, step: int) -> range | Span:
    """What Python's `start:stop:step` keeps of so many positions."""
    if not any(isinstance(x, Dim) for x in (size, start, stop)):
        kept = range(size)[start:stop:step]
        return kept if len(kept) > 1 else span(kept.start, len(kept))

    def from_front(end: Size | None, default: Size) -> Size:
        return default if end is None else end + is_below(end, 0) * size

    # Each end is clamped on one side only, since beyond the other nothing is kept.
    if step > 0:
        first, end = maximum(from_front(start, 0), 0), minimum(from_front(stop, size), size)
        count = ceil_divide(end - first, step)
    else:
        first, end = minimum(from_front(start, size), size - 1), maximum(from_front(stop, -1), -1)
        count = ceil_divide(first - end, -step)
    return span(first, maximum(count, 0), step)


def length(kept: range | Span) -> Size:
    return kept.count if isinstance(kept, Span) else len(kept)


@dataclass(frozen=True)
class Slice:
    """The positions to keep along each axis."""

    ranges: tuple[range | Span, ...]

    def infer(self, x: TensorType) -> TensorType:
        require(len(self.ranges) == x.rank, f"expected a range for each axis of {list(x.shape)}")
        for kept, size in zip(self.ranges, x.shape, strict=True):
            ends = (kept[0], kept[-1]) if isinstance(kept, range) and kept else ()
            if not all(0 <= end < most(size) for end in ends):
                raise IllTyped(f"{kept} is outside an axis of size {size}")
        return x.with_shape(tuple(map(length, self.ranges)))

    def evaluate(self, x: Array) -> Array:
        return x[tuple(map(_as_slice, self.ranges))]


def _as_slice(kept: range | Span) -> slice:
    if not length(kept):
        return slice(0)
    stop = kept.start + length(kept) * kept.step
    return slice(kept.start, stop if stop >= 0 else None, kept.step)


@dataclass(frozen=True)
class Pad:
    """Surrounds the first operand with the second, a scalar: (before, after) for each axis."""

    widths: tuple[tuple[Size, Size], ...]

    def infer(self, x: TensorType, fill: TensorType) -> TensorType:
        require(fill == x.with_shape(()), f"cannot pad {x} with {fill}")
        require(len(self.widths) == x.rank, f"expected padding for each axis of {list(x.shape)}")
        require_natural((n for pair in self.widths for n in pair), "padding cannot be negative")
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
            message = f"cannot join {first} and {other} along axis {self.axis}"
            require((other.dtype, other.rank) == (first.dtype, first.rank), message)
            require_equal(resized, first.shape, message)
        sizes = list(zip(*(x.shape for x in (first, *rest)), strict=True))
        shape = tuple(simplest(set(along)) for along in sizes)
        return first.with_shape(with_size(shape, self.axis, sum(sizes[self.axis])))

    def evaluate(self, *operands: Array) -> Array:
        return np.concatenate(operands, self.axis)


# Each element of the result is one of the only operand, so these fold into addresses.
IndexMap: TypeAlias = Reshape | Transpose | Slice | Broadcast
