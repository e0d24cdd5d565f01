"""The bounds of matrix products and convolutions, by any of the algorithms that compute them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from nnjit.ir.graph.nodes import Node
from nnjit.ir.graph.primitives import Conv, MatMul
from nnjit.ir.graph.types import FLOATS, Array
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
    depth = math.prod(weights.shape[:-1]) if isinstance(op, Conv) else weights.shape[-2]
    # Attention sums before it divides, so a softmax's shares count as ones.
    largest, heaviest = (float(x.uniform().magnitude) for x in (left, right))
    peak = WINOGRAD_GAIN * depth * max(largest, 1) * max(heaviest, 1)
    if dtype in FLOATS and not peak < limits(dtype)[1]:
        return Interval.anything(dtype)

    if left.is_uniform and right.is_uniform:
        exact, magnitude = _uniform(op, left, right, depth)
    else:
        shapes = (operand.type.shape for operand in node.operands)
        left, right = map(Interval.spread, (left, right), shapes)
        exact, magnitude = _by_element(op, left, right)
    error = drift(dtype, 2 * depth + _EXTRA_ROUNDINGS) * magnitude + peak * tiny(dtype)
    if dtype in FLOATS and not strict_math and _suits_winograd(op):
        filters = right.magnitude * depth if right.is_uniform else _filter_sums(right.magnitude)
        roundings = weights.shape[-2] + _EXTRA_ROUNDINGS
        error = error + drift(dtype, roundings) * WINOGRAD_GAIN * largest * filters
    result = exact.widened(error).or_nan(left.nan or right.nan).rounded_outwards(dtype)
    return replace(result, terms=depth + _EXTRA_ROUNDINGS)


def _suits_winograd(op: MatMul | Conv) -> bool:
    return isinstance(op, Conv) and all((w.size, w.stride) == (3, 1) for w in op.windows)


def _filter_sums(weights: Array) -> Array:
    return np.asarray(weights.sum(tuple(range(weights.ndim - 1))))


def _uniform(
    op: MatMul | Conv, left: Interval, right: Interval, depth: int
) -> tuple[Interval, Array]:
    """Bounds on the exact sum, and on the sum of its terms' magnitudes."""
    if isinstance(op, Conv) and any(window.before or window.after for window in op.windows):
        left = hull(left, number(op.fill))
    total = exact_product(left, right).map(lambda term: term * depth)
    return total, total.magnitude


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
