"""Primitives that combine the elements along some axes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nnjit.ir.graph import scalar
from nnjit.ir.graph.types import FLOATS, Array, DType, TensorType, require


def _check(x: TensorType, axes: tuple[int, ...], accepts: frozenset[DType]) -> None:
    require(x.dtype in accepts, f"this operation is not defined on {x.dtype}")
    fits = list(axes) == sorted(set(axes) & set(range(x.rank)))
    require(fits, f"{list(axes)} are not distinct axes of {list(x.shape)}")


@dataclass(frozen=True)
class Reduce:
    """The reduced axes stay, with size 1."""

    combiner: str
    axes: tuple[int, ...]

    def infer(self, x: TensorType) -> TensorType:
        _check(x, self.axes, scalar.FUNCTIONS[self.combiner].accepts)
        return x.with_shape(tuple(1 if axis in self.axes else n for axis, n in enumerate(x.shape)))

    def evaluate(self, x: Array) -> Array:
        return scalar.combined(self.combiner, x, self.axes)


@dataclass(frozen=True)
class Scan:
    """Each element combined with all before it along the axis."""

    combiner: str
    axis: int

    def infer(self, x: TensorType) -> TensorType:
        _check(x, (self.axis,), scalar.FUNCTIONS[self.combiner].accepts)
        return x

    def evaluate(self, x: Array) -> Array:
        dtype = scalar.running_type(x.dtype, x.shape[self.axis])
        return scalar.COMBINERS[self.combiner].accumulate(x, self.axis, dtype).astype(x.dtype)


@dataclass(frozen=True)
class Softmax:
    axes: tuple[int, ...]

    def infer(self, x: TensorType) -> TensorType:
        _check(x, self.axes, FLOATS)
        return x

    def evaluate(self, x: Array) -> Array:
        powers = np.exp(x - x.max(self.axes, keepdims=True, initial=-np.inf))
        return np.asarray(powers / scalar.combined("add", powers, self.axes))


@dataclass(frozen=True)
class Normalise:
    """x / √(mean(x²) + epsilon), after subtracting the mean from x if `centred`."""

    axes: tuple[int, ...]
    epsilon: float
    centred: bool = True

    def infer(self, x: TensorType) -> TensorType:
        _check(x, self.axes, FLOATS)
        return x

    def evaluate(self, x: Array) -> Array:
        if x.size == 0:
            return x
        if self.centred:
            # So that rounding cannot move the mean of equal numbers.
            ends = (scalar.combined(end, x, self.axes) for end in ("minimum", "maximum"))
            x = x - np.clip(self._mean(x), *ends)
        return np.asarray(x / np.sqrt(self._mean(x * x) + self.epsilon))

    def _mean(self, x: Array) -> Array:
        total = scalar.combined("add", x, self.axes)
        return total / (x.size // total.size)
