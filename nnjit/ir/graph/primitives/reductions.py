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
        start = scalar.identity(self.combiner, x.dtype)
        combine = scalar.COMBINERS[self.combiner]
        return np.asarray(combine.reduce(x, self.axes, x.dtype, keepdims=True, initial=start))


@dataclass(frozen=True)
class Scan:
    """Each element combined with all before it along the axis."""

    combiner: str
    axis: int

    def infer(self, x: TensorType) -> TensorType:
        _check(x, (self.axis,), scalar.FUNCTIONS[self.combiner].accepts)
        return x

    def evaluate(self, x: Array) -> Array:
        return scalar.COMBINERS[self.combiner].accumulate(x, self.axis, x.dtype)


@dataclass(frozen=True)
class Softmax:
    axes: tuple[int, ...]

    def infer(self, x: TensorType) -> TensorType:
        _check(x, self.axes, FLOATS)
        return x

    def evaluate(self, x: Array) -> Array:
        powers = np.exp(x - x.max(self.axes, keepdims=True, initial=-np.inf))
        return np.asarray(powers / powers.sum(self.axes, keepdims=True))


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
            x = x - x.mean(self.axes, keepdims=True)
        return np.asarray(x / np.sqrt((x * x).mean(self.axes, keepdims=True) + self.epsilon))
