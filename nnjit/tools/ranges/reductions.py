"""The bounds of sums, extremes, softmax and normalisation, in whatever order they are taken."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from nnjit.ir import sizes
from nnjit.ir.graph import scalar
from nnjit.ir.graph.nodes import symbols_in
from nnjit.ir.graph.primitives import Normalise, Pool, Reduce, Scan, Softmax
from nnjit.ir.graph.types import F64, FLOATS, Array, DType, TensorType
from nnjit.tools.ranges import elementwise
from nnjit.tools.ranges.interval import (
    Interval,
    drift,
    hull,
    is_whole,
    limits,
    number,
    tiny,
    varies,
)


def _axes(op: Reduce | Scan | Pool) -> Sequence[int]:
    if isinstance(op, Pool):
        return range(1, 1 + len(op.windows))
    return op.axes if isinstance(op, Reduce) else [op.axis]


def elements(type: TensorType, axes: Sequence[int]) -> tuple[int, int]:
    """The fewest and the most that lie along the axes."""
    count = sizes.product(type.shape[axis] for axis in axes)
    return max(sizes.least(count), 0), sizes.most(count)


def _counts(op: Reduce | Scan | Pool, type: TensorType) -> tuple[int, int]:
    """The fewest and the most elements that go into one result."""
    fewest, most = elements(type, _axes(op))
    if not isinstance(op, Pool):
        return fewest if isinstance(op, Reduce) else 1, most
    most = math.prod(window.size for window in op.windows)
    if not any(window.before or window.after for window in op.windows):
        return most, most
    may_miss = any(window.may_miss for window in op.windows)
    return 0 if may_miss or not fewest else 1, most


def combine(op: Reduce | Scan | Pool, type: TensorType, x: Interval) -> Interval:
    fewest, most = _counts(op, type)
    if x.is_uniform or op.combiner == "multiply":
        return repeated(op.combiner, type.dtype, x.uniform(), fewest, most)
    if varies(type.shape, _axes(op)) or symbols_in(op):
        return repeated(op.combiner, type.dtype, x.merged(_axes(op), type.rank), fewest, most)
    x = x.spread(type.shape)
    if op.combiner == "add":
        return _sum(type.dtype, x, op.evaluate, most)
    extreme = x.map(op.evaluate)
    return extreme.clipped(*limits(type.dtype)) if is_whole(type.dtype) else extreme


def repeated(combiner: str, dtype: DType, x: Interval, fewest: int, most: int) -> Interval:
    """Combines some number of elements that have the same bounds."""
    start = Interval.at(np.array(scalar.identity(combiner, dtype), dtype))
    if most == 0:
        return start
    if combiner == "add":
        counts = max(fewest, 1), most
        parts = [_sum(dtype, x, partial(np.multiply, count), most) for count in counts]
    elif combiner == "multiply":
        size = np.maximum(x.magnitude, 1) ** most * (1 + drift(dtype, most))
        product = Interval.between(np.where(x.low < 0, -size, 0), size).rounded_outwards(dtype)
        parts = [product.or_nan(x.nan or not product.is_bounded)]
    else:
        parts = [x]
    return hull(*parts) if fewest else hull(*parts, start)


def _sum(dtype: DType, x: Interval, total: Callable[..., Array], count: int) -> Interval:
    """Rounding keeps order, so no sum is above the rounded sum of the upper bounds."""

    def highest(bound: Array) -> Array:
        gain, loss = total(np.maximum(bound, 0)), total(np.minimum(bound, 0))
        error = drift(dtype, count + 2)
        peak = gain * (1 + error) + (loss < 0) * count * tiny(dtype)
        may_overflow = (peak > limits(dtype)[1]) & (dtype in FLOATS)
        kept = np.maximum(loss, -limits(dtype)[1]) if dtype in FLOATS else loss
        return np.where(may_overflow, math.inf, peak + kept * (1 - error))

    exact = Interval.between(-highest(-x.low), highest(x.high), x.nan)
    return exact.or_nan(exact.holds(math.inf) & exact.holds(-math.inf)).rounded_outwards(dtype)


def softmax_error(dtype: DType, count: int) -> float:
    """Relative. It allows for a running maximum, which rescales the sum at every element."""
    # Subtracting the maximum rounds an exponent, which is this large at most before it underflows.
    exponent = -math.log(tiny(dtype))
    rescalings = (count + 2) * elementwise.FUNCTION_ERROR[dtype]
    return float(np.expm1(rescalings + drift(dtype, 2 * count + 4 * exponent)))


def softmax(op: Softmax, type: TensorType, x: Interval) -> Interval:
    """An element is largest at its own upper bound and the others' lower bounds."""
    fewest, count = elements(type, op.axes)
    error, is_alike = softmax_error(type.dtype, count), x.is_uniform or varies(type.shape, op.axes)

    def along(combine: np.ufunc, array: Array) -> Array:
        return array if is_alike else np.asarray(combine.reduce(array, op.axes, keepdims=True))

    def share(own: Array, others: Array, slack: float, count: int) -> Array:
        top = along(np.maximum, others)
        powers = np.exp(others - top)
        total = powers * count if is_alike else along(np.add, powers)
        rest = np.maximum(total * (1 + slack) - powers, 0)
        return np.asarray(1 / (1 + rest * np.exp(top - own)))

    x = x.merged(op.axes, type.rank) if is_alike else x.spread(type.shape)
    slack = drift(F64, count + 4)
    ends = share(x.low, x.high, slack, count), share(x.high, x.low, -slack, max(fewest, 1))
    shares = Interval.between(*ends, x.nan)
    shares = shares.or_nan(x.holds(math.inf) | (along(np.maximum, x.low) == -math.inf))
    return shares.loosened(error, 2 * tiny(type.dtype)).rounded_outwards(type.dtype).clipped(0, 1)


def normalise(op: Normalise, type: TensorType, x: Interval) -> Interval:
    """Follows the definition, with room for reciprocals in place of its divisions."""
    dtype, (_, count) = type.dtype, elements(type, op.axes)

    def total(y: Interval) -> Interval:
        if not varies(type.shape, op.axes):
            return combine(Reduce("add", op.axes), type, y)
        # The bounds on a mean of the most elements hold for a mean of fewer.
        return repeated("add", dtype, y.merged(op.axes, type.rank), count, count)

    def quotient(dividend: Interval, divisor: Interval) -> Interval:
        exact = elementwise.divide(dtype, dividend, divisor)
        return exact.loosened(drift(dtype, 4), tiny(dtype)).rounded_outwards(dtype)

    def mean(y: Interval) -> Interval:
        return quotient(total(y), number(count))

    offset = x
    if op.centred:
        # Kernels take the squares about a first estimate of the mean, and then correct that.
        x, estimate = replace(x, terms=0), mean(x)
        offset = elementwise.add(dtype, x, -estimate)
        spans = Interval.between(-(most := offset.magnitude + x.magnitude), most, offset.nan)
        error = mean(spans.rounded_outwards(dtype)).magnitude * drift(dtype, 2 * count + 8)
        corrected = Interval.between(estimate.low - error, estimate.high + error, estimate.nan)
        corrected = corrected.or_nan(not total(offset).is_bounded)
        x = elementwise.add(dtype, x, -corrected.rounded_outwards(dtype))
    squares = mean(elementwise.multiply(dtype, offset, offset))
    variance = elementwise.add(dtype, squares, number(op.epsilon).rounded(dtype))
    result = quotient(x, elementwise.FUNCTIONS["sqrt"](dtype, variance))
    # No square is above the sum of all, unless they underflow with no epsilon to make up for it.
    if op.epsilon >= 4 * tiny(dtype):
        # The correction adds its own rounding, a share of the deviation.
        largest = math.sqrt(count) * (1 + drift(dtype, 3 * count + 16))
        result = result.clipped(-largest, largest)
    return replace(result, overflows=not variance.is_bounded)
