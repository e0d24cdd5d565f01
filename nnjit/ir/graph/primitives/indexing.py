"""Primitives whose positions are data. Along an axis of size n, an index lies in [-n, n)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nnjit.ir.graph import scalar
from nnjit.ir.graph.types import (
    I32,
    I64,
    NUMBERS,
    Array,
    TensorType,
    broadcast_shapes,
    require,
    require_equal,
    with_size,
)
from nnjit.ir.sizes import at_most


class IndexOutOfRange(Exception):
    """An index found in a tensor lies outside the axis that it indexes."""


def _check_types(data: TensorType, indices: TensorType, axis: int) -> None:
    require(indices.dtype in (I32, I64), f"expected int32 or int64 indices, found {indices.dtype}")
    require(0 <= axis < data.rank, f"{list(data.shape)} has no axis {axis}")
    require(indices.rank == data.rank, f"indices {indices} and data {data} differ in rank")


def _check_values(indices: Array, size: int) -> None:
    outside = indices[(indices < -size) | (indices >= size)]
    if outside.size:
        raise IndexOutOfRange(f"index {outside[0]} is outside an axis of size {size}")


@dataclass(frozen=True)
class Gather:
    """NumPy's `take_along_axis`: data and indices broadcast along the other axes."""

    axis: int

    def infer(self, data: TensorType, indices: TensorType) -> TensorType:
        _check_types(data, indices, self.axis)
        shape = broadcast_shapes(with_size(data.shape, self.axis, 1), indices.shape)
        require(data.shape[self.axis] or 0 in shape, "cannot gather from an empty axis")
        return data.with_shape(shape)

    def evaluate(self, data: Array, indices: Array) -> Array:
        shape = broadcast_shapes(with_size(data.shape, self.axis, 1), indices.shape)
        if 0 in shape:
            return np.empty(shape, data.dtype)
        _check_values(indices, data.shape[self.axis])
        return np.take_along_axis(data, indices, self.axis)


@dataclass(frozen=True)
class Scatter:
    """The data, with each update put at its index along the axis, in row-major order.

    The indices broadcast to the updates. An update replaces what is there, unless `combiner`.
    """

    axis: int
    combiner: str | None = None

    def infer(self, data: TensorType, indices: TensorType, updates: TensorType) -> TensorType:
        _check_types(data, indices, self.axis)
        message = f"updates {updates} do not fit indices {indices} and data {data}"
        require((updates.dtype, updates.rank) == (data.dtype, data.rank), message)
        require_equal(broadcast_shapes(indices.shape, updates.shape), updates.shape, message)
        room = with_size(data.shape, self.axis, updates.shape[self.axis] if data.size else 0)
        for pair in zip(updates.shape, room, strict=True) if updates.size else ():
            require(at_most(*pair), message)
        if self.combiner:
            defined = data.dtype in scalar.FUNCTIONS[self.combiner].accepts
            require(defined, f"{self.combiner} is not defined on {data.dtype}")
        return data

    def evaluate(self, data: Array, indices: Array, updates: Array) -> Array:
        indices = np.broadcast_to(indices, updates.shape)
        _check_values(indices, data.shape[self.axis])
        where: list[Array] = list(np.indices(updates.shape, sparse=True))
        where[self.axis] = indices
        result = data.copy()
        if self.combiner:
            scalar.COMBINERS[self.combiner].at(result, tuple(where), updates)
        else:
            result[tuple(where)] = updates
        return result


@dataclass(frozen=True)
class Sort:
    """The int64 positions that sort the axis. Equal elements keep their order; NaN is largest."""

    axis: int
    descending: bool = False

    def infer(self, x: TensorType) -> TensorType:
        require(x.dtype in NUMBERS, f"cannot sort {x.dtype}")
        require(0 <= self.axis < x.rank, f"{list(x.shape)} has no axis {self.axis}")
        return TensorType(I64, x.shape)

    def evaluate(self, x: Array) -> Array:
        if not self.descending:
            return np.argsort(x, self.axis, kind="stable").astype(I64)
        backwards = np.argsort(np.flip(x, self.axis), self.axis, kind="stable")
        return np.asarray(np.flip(x.shape[self.axis] - 1 - backwards, self.axis), I64)
