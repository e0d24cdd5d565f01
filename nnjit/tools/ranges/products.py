"""The bounds of matrix products and convolutions, by any of the algorithms that compute them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nnjit.ir import sizes
from nnjit.ir.graph.nodes import Node, symbols_in
from nnjit.ir.graph.primitives import Conv, MatMul, Window
from nnjit.ir.graph.primitives.codes import LARGEST_CODE, LEAST_MAGNITUDE
from nnjit.ir.graph.types import F32, FLOATS, Array, Shape
from nnjit.tools.ranges.elementwise import exact_product
from nnjit.tools.ranges.interval import Interval, drift, hull, limits, number, tiny

# A bound on the magnitudes that go into one output of Winograd's convolution, over those of the
# direct sum with every input at the largest. A test works it out from the transforms.
WINOGRAD_GAIN = 256
# Beyond the sum's own: for transforms, and for a scale that moves from one side to the other.
_EXTRA_ROUNDINGS = 32


def product(node: Node, left: Interval, right: Interval, *, strict_math: bool) -> Interval:
    op, dtype, weights = node.op, node.type.dtype, node.operands[1].type
    assert isinstance(op, MatMul | Conv)
    terms = sizes.product(weights.shape[:-1]) if isinstance(op, Conv) else weights.shape[-2]
    depth, shape = sizes.most(terms), node.operands[0].type.shape
    # Attention sums before it divides, so a softmax's shares count as ones.
    largest, heaviest = (float(x.uniform().magnitude) for x in (left, right))
    peak = WINOGRAD_GAIN * depth * max(largest, 1) * max(heaviest, 1)
    if dtype in FLOATS and not peak < limits(dtype)[1]:
        return Interval.anything(dtype)

    if symbols_in((terms, shape[-1])):
        left, right = left.uniform(), right.uniform()
    if left.is_uniform and right.is_uniform:
        exact, magnitude = _uniform(op, left, right, terms)
    else:
        right = right.spread(weights.shape)
        exact, magnitude = _by_element(*_for_any_image(op, left, shape), right)
    error = drift(dtype, 2 * depth + _EXTRA_ROUNDINGS) * magnitude + peak * tiny(dtype)
    if dtype in FLOATS and not strict_math and _suits_winograd(op):
        filters = right.magnitude * depth if right.is_uniform else _filter_sums(right.magnitude)
        roundings = sizes.most(weights.shape[-2]) + _EXTRA_ROUNDINGS
        error = error + drift(dtype, roundings) * WINOGRAD_GAIN * largest * filters
    result = exact.widened(error).or_nan(left.nan or right.nan).rounded_outwards(dtype)
    return replace(result, terms=depth + _EXTRA_ROUNDINGS)


def rounded_blocks(x: Interval) -> Interval:
    """An element moves by half a step at most, or a little more as floats round."""
    largest = max(float(x.uniform().magnitude), LEAST_MAGNITUDE)
    if not largest < limits(F32)[1] / 2:
        return Interval.anything(F32)
    return x.widened(largest * 0.51 / LARGEST_CODE).rounded_outwards(F32)


def _suits_winograd(op: MatMul | Conv) -> bool:
    return isinstance(op, Conv) and all((w.size, w.stride) == (3, 1) for w in op.windows)


def _filter_sums(weights: Array) -> Array:
    return np.asarray(weights.sum(tuple(range(weights.ndim - 1))))


def _uniform(
    op: MatMul | Conv, left: Interval, right: Interval, terms: sizes.Size
) -> tuple[Interval, Array]:
    """Bounds on the exact sum, and on the sum of its terms' magnitudes."""
    term = exact_product(_with_padding(op, left), right)
    total = exact_product(term, Interval.between(sizes.least(terms), sizes.most(terms)))
    return total, total.magnitude


def _with_padding(op: MatMul | Conv, left: Interval) -> Interval:
    if isinstance(op, Conv) and any(window.before or window.after for window in op.windows):
        return hull(left, number(op.fill))
    return left


def _for_any_image(
    op: MatMul | Conv, left: Interval, shape: Shape
) -> tuple[MatMul | Conv, Interval]:
    """Where an image's size varies, one window over the bounds of any pixel stands for all."""
    if isinstance(op, MatMul) or not symbols_in((op, shape[1:-1])):
        return op, left.spread(shape)
    pixel = _with_padding(op, left.merged(range(1, len(shape) - 1), len(shape)))
    taps = [window.size for window in op.windows]
    return replace(op, windows=tuple(map(Window, taps))), pixel.spread((shape[0], *taps, shape[-1]))


def _by_element(op: MatMul | Conv, left: Interval, right: Interval) -> tuple[Interval, Array]:
    """As `_uniform`, from each operand's middle and radius."""

    def padded(fill: int) -> MatMul | Conv:
        return replace(op, fill=fill) if isinstance(op, Conv) else op

    of_sizes = padded(abs(op.fill) if isinstance(op, Conv) else 0)
    x, w = ((side.low + side.high) / 2 for side in (left, right))
    radius = padded(0).evaluate((left.high - left.low) / 2, abs(w))
    if not right.is_exact:
        radius = radius + of_sizes.evaluate(left.magnitude, (right.high - right.low) / 2)
    middle = op.evaluate(x, w)
    magnitude = of_sizes.evaluate(left.magnitude, right.magnitude)
    return Interval.between(middle - radius, middle + radius), magnitude
