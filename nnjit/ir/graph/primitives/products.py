"""Matrix products and sliding windows. Images are channels-last: [batch, *space, channels]."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nnjit.ir.graph import scalar
from nnjit.ir.graph.types import (
    F32,
    FLOATS,
    I8,
    I16,
    I32,
    NUMBERS,
    U8,
    Array,
    DType,
    Shape,
    TensorType,
    broadcast_shapes,
    is_half,
    require,
    require_natural,
)
from nnjit.ir.sizes import Size, at_most, ceil_divide, equal, maximum, most


def sum_type(left: DType, right: DType) -> DType:
    """Products with 8-bit integers are summed in int32, and those with 16-bit floats in float32."""
    if is_half(right) and (left in FLOATS or left == right):
        return left if left in FLOATS else F32
    if left in (I8, U8, I16) and right in (I8, U8):
        return I32
    require(left == right and left in NUMBERS, f"cannot multiply {left} by {right}")
    return left


def _matmul(left: Array, right: Array) -> Array:
    dtype = sum_type(left.dtype, right.dtype)
    if is_half(right.dtype):
        return np.asarray(left.astype(dtype) @ right.astype(dtype))
    if right.dtype.itemsize == 1:
        # Exact, and NumPy's integer matmul is a hundred times slower.
        return np.asarray(left.astype(float) @ right.astype(float)).astype(np.int64).astype(dtype)
    return np.asarray(left @ right)


@dataclass(frozen=True)
class MatMul:
    """[..., rows, depth] × [..., depth, columns]; the leading axes broadcast."""

    def infer(self, left: TensorType, right: TensorType) -> TensorType:
        fits = min(left.rank, right.rank) >= 2 and equal(left.shape[-1], right.shape[-2])
        require(fits, f"cannot multiply matrices {list(left.shape)} and {list(right.shape)}")
        batch = broadcast_shapes(left.shape[:-2], right.shape[:-2])
        shape = (*batch, left.shape[-2], right.shape[-1])
        return TensorType(sum_type(left.dtype, right.dtype), shape)

    def evaluate(self, left: Array, right: Array) -> Array:
        return _matmul(left, right)


@dataclass(frozen=True)
class Window:
    """How a window slides along one spatial axis."""

    size: int
    stride: int = 1
    dilation: int = 1
    before: Size = 0
    after: Size = 0

    @property
    def reach(self) -> int:
        return (self.size - 1) * self.dilation + 1

    @property
    def may_miss(self) -> bool:
        """Whether at some position it may hold nothing but padding."""
        return max(most(self.before), most(self.after)) >= self.size or self.dilation > 1

    def positions(self, extent: Size) -> Size:
        return maximum((self.before + extent + self.after - self.reach) // self.stride + 1, 0)

    def missing(self, extent: Size, positions: Size) -> Size:
        """The padding at the end that so many positions need; negative if they leave some over."""
        return (positions - 1) * self.stride + self.reach - self.before - extent

    def same(self, extent: Size) -> Window:
        """Padded evenly for a position at every stride of the axis. The odd one goes after."""
        total = maximum(self.before + self.missing(extent, ceil_divide(extent, self.stride)), 0)
        return replace(self, before=total // 2, after=total - total // 2)


def _slid_shape(x: TensorType, windows: tuple[Window, ...]) -> Shape:
    rank = len(windows)
    require(rank and x.rank == rank + 2, f"expected {rank} spatial axes, found {list(x.shape)}")
    for window, extent in zip(windows, x.shape[1:-1], strict=True):
        positive = min(window.size, window.stride, window.dilation) > 0
        require(positive, "a window's size, stride and dilation must be positive")
        require_natural((window.before, window.after), "padding cannot be negative")
        fits = at_most(window.reach, window.before + extent + window.after)
        require(fits, f"a window of {window.reach} does not fit an axis of size {extent}")
    return (x.shape[0], *map(Window.positions, windows, x.shape[1:-1]))


def _taps(x: Array, windows: tuple[Window, ...], fill: float) -> Iterator[tuple[Shape, Array]]:
    """Each place in the window, with what lies under it at every position."""
    widths = [(0, 0), *((int(w.before), int(w.after)) for w in windows), (0, 0)]
    padded = np.pad(x, widths, constant_values=np.array(fill, x.dtype))
    for tap in np.ndindex(*(window.size for window in windows)):
        under = [
            slice(at * w.dilation, at * w.dilation + w.positions(extent) * w.stride, w.stride)
            for at, w, extent in zip(tap, windows, x.shape[1:-1], strict=True)
        ]
        yield tap, padded[:, *under]


@dataclass(frozen=True)
class Conv:
    """The weights are [*window, channels / groups, filters]. Padding holds `fill`."""

    windows: tuple[Window, ...]
    groups: int = 1
    fill: int = 0

    def is_depthwise(self, weights: TensorType) -> bool:
        return self.groups > 1 and weights.shape[-2] == 1

    def infer(self, x: TensorType, weights: TensorType) -> TensorType:
        slid = _slid_shape(x, self.windows)
        sizes = tuple(window.size for window in self.windows)
        require(weights.shape[:-2] == sizes, f"weights {weights} do not fit a window of {sizes}")
        channels, filters = weights.fixed_shape[-2:]
        fits = self.groups > 0 and equal(channels * self.groups, x.shape[-1])
        require(fits, f"expected {channels * self.groups} channels, found {x.shape[-1]}")
        require(filters % self.groups == 0, f"{self.groups} groups cannot share {filters} filters")
        return TensorType(sum_type(x.dtype, weights.dtype), (*slid, filters))

    def evaluate(self, x: Array, weights: Array) -> Array:
        result = self.infer(TensorType.of(x), TensorType.of(weights))
        pixels = math.prod(result.fixed_shape[:-1])
        channels, filters = weights.shape[-2], weights.shape[-1] // self.groups
        total = np.zeros((self.groups, pixels, filters), result.dtype)
        for tap, under in _taps(x, self.windows, self.fill):
            left = under.reshape(pixels, self.groups, channels).swapaxes(0, 1)
            right = weights[tap].reshape(channels, self.groups, filters).swapaxes(0, 1)
            total += _matmul(left, np.ascontiguousarray(right))
        return total.swapaxes(0, 1).reshape(result.shape)


@dataclass(frozen=True)
class Pool:
    """Combines each channel over a sliding window. Padding takes no part."""

    combiner: str
    windows: tuple[Window, ...]

    def infer(self, x: TensorType) -> TensorType:
        require(x.dtype in NUMBERS, f"cannot pool {x.dtype}")
        return x.with_shape((*_slid_shape(x, self.windows), x.shape[-1]))

    def evaluate(self, x: Array) -> Array:
        """One axis at a time, so that the cost does not grow with the padding."""
        for axis, window in enumerate(self.windows, 1):
            along, extent = np.moveaxis(x, axis, 0), x.shape[axis]
            corners = np.arange(int(window.positions(extent))) * window.stride - int(window.before)
            total = np.empty((len(corners), *along.shape[1:]), x.dtype)
            for at, corner in enumerate(corners.tolist()):
                first = corner if corner >= 0 else corner % window.dilation
                under = along[first : max(0, corner + window.reach) : window.dilation]
                total[at : at + 1] = scalar.combined(self.combiner, under, (0,))
            x = np.moveaxis(total, 0, axis)
        return x
