"""Bounds on the elements of a tensor, and how they allow for rounding."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from nnjit.ir.graph.types import (
    BOOL,
    F32,
    F64,
    FLOATS,
    Array,
    DType,
    Shape,
    is_integral,
    number_facts,
)
from nnjit.ir.sizes import Dim

# From here on float64 skips integers.
LARGE = 2.0**53


@dataclass(frozen=True, eq=False)
class Interval:
    """Each element that is a number lies from `low` to `high`, either zero being the other.

    The bounds are float64, and broadcast to the tensor's shape. A uniform interval has one pair
    for all elements, so it costs the same for a tensor of any size. Along an axis whose size varies
    there is one pair too, so that the bounds hold at every size.
    """

    low: Array
    high: Array
    nan: bool = False
    """Whether an element may be NaN."""
    overflows: bool = False
    """Whether the last operation may have overflowed in a way that leaves no infinite bound."""
    terms: int = 0
    """The length of a sum that a kernel may still hold open, to take in what is added next."""

    @staticmethod
    def between(low: Any, high: Any, nan: Any = False) -> Interval:
        """A bound that is NaN says nothing."""
        bounds = np.fmax(low, -math.inf, dtype=F64), np.fmin(high, math.inf, dtype=F64)
        low, high = np.broadcast_arrays(*bounds)
        return Interval(low, high, bool(np.any(nan)))

    @staticmethod
    def at(array: Array) -> Interval:
        values = array.astype(F64)
        exact = Interval.between(values, values, np.isnan(values))
        if is_integral(array.dtype):
            return exact.past_large().clipped(*limits(array.dtype))
        return exact.flushed(array.dtype)

    @staticmethod
    def anything(dtype: DType) -> Interval:
        if is_whole(dtype):
            return Interval.between(*limits(dtype))
        return Interval.between(-math.inf, math.inf, nan=True)

    @property
    def is_uniform(self) -> bool:
        return self.low.ndim == 0

    @property
    def is_exact(self) -> bool:
        return not self.nan and np.array_equal(self.low, self.high)

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.magnitude).all())

    @property
    def magnitude(self) -> Array:
        return np.asarray(np.maximum(abs(self.low), abs(self.high)))

    def holds(self, number: float) -> Array:
        return np.asarray((self.low <= number) & (number <= self.high))

    def covers(self, other: Interval) -> bool:
        inside = (self.low <= other.low) & (other.high <= self.high)
        return bool(inside.all()) and self.nan >= other.nan

    def uniform(self) -> Interval:
        low, high = (self.low.min(), self.high.max()) if self.low.size else (0, 0)
        return self.with_bounds(low, high)

    def with_bounds(self, low: Any, high: Any) -> Interval:
        bounds = Interval.between(low, high)
        return replace(self, low=bounds.low, high=bounds.high)

    def map(self, increasing: Callable[[Array], Any]) -> Interval:
        return self.with_bounds(increasing(self.low), increasing(self.high))

    def spread(self, shape: Shape) -> Interval:
        low, high = (np.broadcast_to(bound, detail(shape)) for bound in (self.low, self.high))
        return replace(self, low=low, high=high)

    def merged(self, axes: Iterable[int], rank: int) -> Interval:
        """With one pair of bounds along each of these axes of the tensor."""
        own = tuple(axis - rank for axis in axes if rank - axis <= self.low.ndim)
        if not own or not self.low.size:
            return self.uniform() if own else self
        return self.with_bounds(self.low.min(own, keepdims=True), self.high.max(own, keepdims=True))

    def for_any_size(self, shape: Shape) -> Interval:
        return self.merged((at for at, n in enumerate(shape) if isinstance(n, Dim)), len(shape))

    def clipped(self, low: Any, high: Any) -> Interval:
        return self.map(lambda bound: np.clip(bound, low, high))

    def or_nan(self, condition: Any) -> Interval:
        return replace(self, nan=self.nan or bool(np.any(condition)))

    def __neg__(self) -> Interval:
        return self.with_bounds(-self.high, -self.low)

    def __abs__(self) -> Interval:
        return self.with_bounds(np.maximum(np.maximum(self.low, -self.high), 0), self.magnitude)

    # Rounding

    def widened(self, error: Any) -> Interval:
        return self.with_bounds(self.low - error, self.high + error)

    def loosened(self, relative: Any, absolute: float = 0) -> Interval:
        """After an error that keeps each sign. An infinite bound may stand for a finite value."""
        low, high = np.minimum(self.low, limits(F64)[1]), np.maximum(self.high, limits(F64)[0])
        low, high = low - abs(low) * relative - absolute, high + abs(high) * relative + absolute
        low = np.where(self.low >= 0, np.fmax(low, 0), low)
        return self.with_bounds(low, np.where(self.high < 0, np.fmin(high, 0), high))

    def past_large(self) -> Interval:
        """For integers, whose bounds were rounded if they are large."""
        low = np.where(abs(self.low) < LARGE, self.low, np.nextafter(self.low, -math.inf))
        high = np.where(abs(self.high) < LARGE, self.high, np.nextafter(self.high, math.inf))
        return self.with_bounds(low, high)

    def flushed(self, dtype: DType) -> Interval:
        """Some vector units take subnormal numbers for zero."""
        if dtype not in FLOATS:
            return self
        low = np.where((self.low > 0) & (self.low < tiny(dtype)), 0, self.low)
        high = np.where((self.high < 0) & (self.high > -tiny(dtype)), 0, self.high)
        return self.with_bounds(low, high)

    def rounded(self, dtype: DType) -> Interval:
        """Exact values as `dtype` holds them. Rounding keeps their order; wrapping does not."""
        if not is_whole(dtype):
            low, high = (bound.astype(dtype).astype(F64) for bound in (self.low, self.high))
            return self.with_bounds(low, high).or_nan(np.isnan([low, high])).flushed(dtype)
        least, most = limits(dtype)
        whole = self.with_bounds(np.ceil(self.low), np.floor(self.high)).past_large()
        wraps = (whole.low < least) | (whole.high > most)
        low, high = np.where(wraps, least, whole.low), np.where(wraps, most, whole.high)
        return replace(self.with_bounds(low, high), overflows=self.overflows or bool(wraps.any()))

    def rounded_outwards(self, dtype: DType) -> Interval:
        """Covers the values both before and after they are rounded."""
        near = self.rounded(dtype)
        if dtype != F32:
            return near
        below, above = (
            np.nextafter(bound.astype(F32), F32.type(way))
            for bound, way in ((near.low, -math.inf), (near.high, math.inf))
        )
        low = np.where(near.low > self.low, below, near.low)
        return near.with_bounds(low, np.where(near.high < self.high, above, near.high)).flushed(F32)


def detail(shape: Shape) -> tuple[int, ...]:
    """The shape of the most detailed bounds on such a tensor."""
    return tuple(1 if isinstance(size, Dim) else size for size in shape)


def varies(shape: Shape, axes: Iterable[int]) -> bool:
    return any(isinstance(shape[axis], Dim) for axis in axes)


def hull(*parts: Interval) -> Interval:
    low = reduce(np.minimum, (part.low for part in parts))
    high = reduce(np.maximum, (part.high for part in parts))
    joined = Interval.between(low, high, any(part.nan for part in parts))
    overflows = any(part.overflows for part in parts)
    return replace(joined, overflows=overflows, terms=max(part.terms for part in parts))


def number(value: float) -> Interval:
    return Interval.between(value, value)


def is_whole(dtype: DType) -> bool:
    return dtype == BOOL or is_integral(dtype)


def limits(dtype: DType) -> tuple[float, float]:
    """The least and the greatest finite value."""
    if dtype == BOOL:
        return 0, 1
    facts = number_facts(dtype)
    return float(facts.min), float(facts.max)


def tiny(dtype: DType) -> float:
    """The most that one underflow loses."""
    return float(np.finfo(dtype).smallest_normal) if dtype in FLOATS else 0


def drift(dtype: DType, roundings: float) -> float:
    """The relative error after so many roundings, with that of working out the bound itself."""
    unit = float(np.finfo(dtype).eps) / 2 if dtype in FLOATS else 0
    return float(np.expm1(roundings * (unit + 2**-51)))
