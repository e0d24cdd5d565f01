"""Functions that front ends share, composed of primitives. Axes may count from either end."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable, Sequence
from typing import TypeAlias

import numpy as np

from nnjit.ir.graph.builder import Builder, Operand, Value, Values
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.primitives import (
    Concat,
    Conv,
    Gather,
    IndexMap,
    Normalise,
    Pad,
    Pool,
    Reduce,
    Scan,
    Select,
    Slice,
    Softmax,
    Window,
)
from nnjit.ir.graph.primitives.index_maps import span
from nnjit.ir.graph.types import (
    I32,
    I64,
    Array,
    DType,
    Shape,
    TensorType,
    as_size,
    require_equal,
    with_size,
)
from nnjit.ir.sizes import Dim, Size, product

Widths: TypeAlias = Sequence[tuple[Size, Size]]


def arange(builder: Builder, count: Size) -> Value:
    """The int64 numbers from 0 to just below `count`."""
    if isinstance(count, Dim):
        return builder.add(Scan("add", 0), builder.literal(1, I64).broadcast([count])) - 1
    name, type = f"literal.arange.{count}", TensorType(I64, (count,))
    numbers = Lazy(type, lambda: np.arange(count, dtype=I64), learned=False)
    return builder.constant(name, builder.payload.get(name, numbers))


def along(values: Value, axis: int, rank: int) -> Value:
    """A list, shaped to broadcast along one axis, counted from the front, of a tensor."""
    return values.reshape(with_size((1,) * rank, axis, values.size))


def without_axes(x: Value, axes: Container[int]) -> Value:
    """They are of size 1, and counted from the front."""
    return x.reshape(size for axis, size in enumerate(x.shape) if axis not in axes)


def fitted(x: Value, shape: Shape, message: str) -> Value:
    """With that shape, whose sizes must equal its own as the code runs."""
    require_equal(x.shape, shape, message)
    return x.reshape(shape)


def part(x: Value, axis: int, start: Size, count: Size, step: int = 1) -> Value:
    """Exactly so many elements along the axis. The caller has required that they are there."""
    axis, ranges = x.axis(axis), [span(0, size) for size in x.shape]
    if Dim not in map(type, (start, count, x.shape[axis])):
        return x.slice(axis, start, start + count * step, step)
    whole, ranges[axis] = ranges[axis], span(start, count, step)
    return x if ranges[axis] == whole else x.builder.add(Slice(tuple(ranges)), x)


def iota(x: Value, axis: int) -> Value:
    """Each element's position along the axis, shaped to broadcast against `x`."""
    axis = x.axis(axis)
    return along(arange(x.builder, x.shape[axis]), axis, x.rank)


def where(condition: Value, yes: Operand, no: Operand) -> Value:
    """At least one of the choices is a value, and gives the element type."""
    typed = yes if isinstance(yes, Value) else no
    assert isinstance(typed, Value)
    return condition.builder.add(Select(), condition, typed.like(yes), typed.like(no))


def maximum(x: Value, other: Operand) -> Value:
    return x.apply("maximum", other)


def minimum(x: Value, other: Operand) -> Value:
    return x.apply("minimum", other)


def clip(x: Value, low: Operand, high: Operand) -> Value:
    return minimum(maximum(x, low), high)


def relu(x: Value) -> Value:
    return maximum(x, 0)


def leaky_relu(x: Value, slope: Operand) -> Value:
    return where(x < 0, x * slope, x)


def sigmoid(x: Value) -> Value:
    return x.apply("sigmoid")


def tanh_gate(x: Value, linear: float, cubic: float) -> Value:
    """(1 + tanh(ax + bx³)) / 2 as a sigmoid, which is cheaper and does not cancel."""
    return sigmoid(x * (2 * linear + 2 * cubic * (x * x)))


def gelu(x: Value, *, approximate: bool = False) -> Value:
    if approximate:
        slope = math.sqrt(2 / math.pi)
        return x * tanh_gate(x, slope, slope * 0.044715)
    return 0.5 * x * (1 + (x * math.sqrt(0.5)).apply("erf"))


def hard_swish(x: Value) -> Value:
    return x * clip(x * (1 / 6) + 0.5, 0, 1)


def _axes(x: Value, axes: Iterable[int]) -> tuple[int, ...]:
    return tuple(sorted(map(x.axis, axes)))


def reduce(x: Value, combiner: str, axes: Iterable[int], *, keep: bool = True) -> Value:
    """With `keep`, the reduced axes stay, with size 1."""
    reduced = _axes(x, axes)
    result = x.builder.add(Reduce(combiner, reduced), x) if reduced else x
    return result if keep else without_axes(result, reduced)


def mean(x: Value, axes: Iterable[int], *, keep: bool = True) -> Value:
    reduced = _axes(x, axes)
    return reduce(x, "add", reduced, keep=keep) / product(x.shape[axis] for axis in reduced)


def softmax(x: Value, axes: Iterable[int] = (-1,)) -> Value:
    return x.builder.add(Softmax(_axes(x, axes)), x)


def log_sum_exp(shifted: Value, axes: Iterable[int]) -> Value:
    """For values whose maximum is 0. Its 1 stays out of the sum, so that small terms count."""
    reduced, is_largest = _axes(shifted, axes), shifted.equals(0)
    rest = reduce(where(is_largest, 0, shifted.apply("exp")), "add", reduced)
    return (rest + (reduce(is_largest.cast(shifted.dtype), "add", reduced) - 1)).apply("log1p")


def log_softmax(x: Value, axis: int = -1) -> Value:
    shifted = x - reduce(x, "maximum", [axis])
    return shifted - log_sum_exp(shifted, [axis])


def normalise(x: Value, axes: Iterable[int], epsilon: float, *, centred: bool = True) -> Value:
    return x.builder.add(Normalise(_axes(x, axes), float(epsilon), centred), x)


def batch_norm(
    x: Value, scale: Value, bias: Value, mean: Value, variance: Value, epsilon: float
) -> Value:
    """As one multiplication and one addition, which fold into a convolution in front."""
    factor = scale / (variance + epsilon).apply("sqrt")
    return x * factor + (bias - mean * factor)


def concat(parts: Values, axis: int) -> Value:
    first = parts[0]
    return first.builder.add(Concat(first.axis(axis)), *parts) if len(parts) > 1 else first


def pad(x: Value, widths: Iterable[tuple[Size, Size]], fill: Operand = 0) -> Value:
    pairs = tuple((as_size(before), as_size(after)) for before, after in widths)
    return x.builder.add(Pad(pairs), x, x.like(fill)) if any(map(any, pairs)) else x


def pad_axis(x: Value, axis: int, before: Size, after: Size, fill: Operand = 0) -> Value:
    axis = x.axis(axis)
    return pad(x, ((before, after) if at == axis else (0, 0) for at in range(x.rank)), fill)


def take(x: Value, indices: Value, axis: int) -> Value:
    """NumPy's `take`: the axes of the indices replace the axis."""
    axis = x.axis(axis)
    before, after = x.shape[:axis], x.shape[axis + 1 :]
    spread = indices.reshape((*(1 for _ in before), indices.size, *(1 for _ in after)))
    return x.builder.add(Gather(axis), x, spread).reshape((*before, *indices.shape, *after))


def beneath_index_maps(x: Value, change: Callable[[Value], Value]) -> Value:
    """An elementwise change, made before any rearrangement, so that it can join an epilogue."""
    if isinstance(x.op, IndexMap):
        return x.builder.add(x.op, beneath_index_maps(x.operands[0], change))
    return change(x)


def repeat(x: Value, axis: int, times: Size) -> Value:
    """Each element `times` times in a row along the axis."""
    axis = x.axis(axis)
    before, size, after = x.shape[:axis], x.shape[axis], x.shape[axis + 1 :]
    copies = x.reshape((*before, size, 1, *after)).broadcast((*before, size, times, *after))
    return copies.reshape((*before, size * times, *after))


def tile(x: Value, times: Iterable[Size]) -> Value:
    """The whole of each axis, so many times in a row."""
    pairs = list(zip(times, x.shape, strict=True))
    spaced = x.reshape(size for _, extent in pairs for size in (1, extent))
    return spaced.broadcast(size for pair in pairs for size in pair).reshape(map(product, pairs))


def conv(x: Value, weights: Value, windows: Iterable[Window], groups: int = 1) -> Value:
    """x is [batch, *space, channels], and the weights [*window, channels / groups, filters]."""
    return x.builder.add(Conv(tuple(windows), groups), x, weights)


def pool(x: Value, combiner: str, windows: Iterable[Window]) -> Value:
    return x.builder.add(Pool(combiner, tuple(windows)), x)


def average_pool(x: Value, windows: Sequence[Window], counted: Widths | None = None) -> Value:
    """`counted` is how much of the padding, before and after each axis, counts in the average."""
    return pool(x, "add", windows) / window_divisor(x, windows, counted, x.dtype)


def window_divisor(
    x: Value, windows: Sequence[Window], counted: Widths | None, dtype: DType
) -> Value:
    """As `window_counts`, computed as the code runs if the image's size varies."""
    if Dim not in map(type, x.shape[1:-1]):
        return x.builder.literal(window_counts(x, windows, counted), dtype)
    counts = x.builder.literal(1, I32)
    for axis, window in enumerate(windows, 1):
        before, after = counted[axis - 1] if counted else (0, 0)
        if (before, after) == (window.before, window.after):
            counts *= window.size
            continue
        places = arange(x.builder, window.positions(x.shape[axis])).cast(I32)
        starts = along(places, axis, x.rank) * window.stride - window.before
        first, end = (
            clip((window.dilation - 1 + edge - starts) / window.dilation, 0, window.size)
            for edge in (-before, x.shape[axis] + after)
        )
        counts *= end - first
    return counts.cast(dtype)


def window_counts(x: Value, windows: Sequence[Window], counted: Widths | None = None) -> Array:
    """The elements under each window, shaped to broadcast against the pool's result."""
    counts = np.ones((), np.int64)
    for axis, window in enumerate(windows):
        before, after = map(int, counted[axis]) if counted else (0, 0)
        positions = int(window.positions(extent := int(x.shape[axis + 1])))
        x.builder.spend_on_table(positions, "the divisor of a pool")
        starts = np.arange(positions) * window.stride - int(window.before)
        # The first tap of each window that is at or past either edge.
        first, end = (
            np.clip(-((starts - edge) // window.dilation), 0, window.size)
            for edge in (-before, extent + after)
        )
        inside = (end - first)[: None if np.ptp(end - first) else 1]
        x.builder.spend_on_table(counts.size * inside.size, "the divisor of a pool")
        counts = np.multiply.outer(counts, inside)
    return counts[..., None]


def local_response_norm(
    x: Value, window: Window, size: int, alpha: float, beta: float, bias: float
) -> Value:
    """x / (bias + alpha / size × Σx²)^beta, with the sum over a window along the last axis."""
    squares = pad_axis(x * x, -1, window.before, window.after)
    total = squares.slice(-1, 0, x.shape[-1])
    for start in range(1, window.size):
        total += squares.slice(-1, start, start + x.shape[-1])
    return x / (total * (alpha / size) + bias).apply("power", beta)
