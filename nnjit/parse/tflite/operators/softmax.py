"""Softmax. In bytes it follows gemmlowp's fixed point, with the exponentials in a table."""

from __future__ import annotations

import numpy as np

from nnjit.ir.graph import functions
from nnjit.ir.graph.builder import Builder, Value
from nnjit.ir.graph.functions import maximum, minimum, reduce, take, where
from nnjit.ir.graph.primitives import Rounding
from nnjit.ir.graph.types import F32, F64, I16, I32, U8, Array
from nnjit.ir.quantise import integers
from nnjit.ir.quantise.integers import multiply_fraction
from nnjit.ir.sizes import most
from nnjit.parse.tflite import requantise, tables
from nnjit.parse.tflite.fixed_point import WIDE, bit_length, halved, logarithm
from nnjit.parse.tflite.registry import BYTES, Declared, Operand, operator

_ONE = 2**31
# The bits before the point: of an exponent, and of the sum of a row's powers.
_EXPONENT_BITS, _SUM_BITS = 5, 12


@operator("SOFTMAX")
def softmax(out: Declared, x: Operand, *, beta: float) -> Value:
    if x.dtype == F32:
        return functions.softmax(x.value * beta)
    out.expect(x.dtype, I16)
    if x.dtype == I16:
        return _in_int16(out, x, beta)
    steps, lowest = 2 ** (bits := 8 * out.dtype.itemsize), np.iinfo(out.dtype).min
    # The reference asks nothing of a result in uint8.
    if out.dtype != U8:
        _expect_coding(out, steps, lowest)
    depth, distance = _depth(x), _distance(x)
    powers, total = _powers_and_total(distance, _step(x, beta))
    # The largest power is 1, so the total lies between 1 and the depth.
    doublings = total.like(0)
    for bit in range(1, depth.bit_length()):
        doublings += (total >= 2 ** (31 - _SUM_BITS + bit)).cast(I32)
    share = multiply_fraction(powers, WIDE.reciprocal((total << _SUM_BITS - doublings) & _ONE - 1))
    halves = (share >> doublings + (30 - bits)) + 1 >> 1
    return minimum(halves - -lowest, lowest + steps - 1).cast(out.dtype)


@operator("LOG_SOFTMAX", dtypes=(F32, *BYTES), keeps_type=True)
def log_softmax(out: Declared, x: Operand) -> Value:
    if x.dtype == F32:
        return functions.log_softmax(x.value)
    _expect_coding(out, 16, highest := np.iinfo(out.dtype).max)
    _depth(x)
    step, distance = _step(x, 1), _distance(x)
    total = logarithm(_powers_and_total(distance, step)[1], _SUM_BITS)
    multiplier, right = map(int, integers.fixed_point(step))
    # Beyond this distance an exponent less the logarithm would leave its bits.
    inverse, shift = integers.fixed_point(2.0 ** (31 + right) / multiplier)
    edge = integers.rescale(total + -_ONE, inverse, shift, Rounding.TWICE)
    below = -distance.cast(I32)
    exponent = WIDE.times(below << -right, multiplier)
    stored = maximum(halved(exponent - total, 31 - _EXPONENT_BITS - 4), -255)
    is_near = below > maximum(edge, -_reach(right) - 1)
    return (where(is_near, minimum(stored, 0), -255) + highest).cast(out.dtype)


def _in_int16(out: Declared, x: Operand, beta: float) -> Value:
    """Both eˣ, from -10 to 0, and 1 / (1 + x), from 0 to 1, are interpolated."""
    _expect_coding(out, 2**15, 0)
    unit, low, high = F64.type(1 / 65535), -(2**15), 2**15 - 1
    exponentials = tables.points(np.exp, 10 * unit, high, 2 * unit)
    reciprocals = tables.points(lambda y: 1 / (1 + y), unit, low, 2 * unit)
    scale = requantise.checked(float(x.scale) * abs(beta) / (10 / 65535), x, 2**15)
    below = x.value.cast(I32) - reduce(x.value, "maximum", [-1]).cast(I32)
    exponent = integers.rescale(below, *integers.fixed_point(scale), Rounding.TWICE, high)
    powers = tables.interpolated(maximum(exponent, low), exponentials)
    length = bit_length(total := reduce(powers, "add", [-1]), 15)
    fraction = ((total << 31 - length) >> 13) + 1 >> 1
    share = powers * tables.interpolated(minimum(fraction - 3 * 2**15, high), reciprocals)
    return minimum((share >> length - 2) + 1 >> 1, high).cast(I16)


def _expect_coding(out: Declared, steps: int, zero_point: int) -> None:
    if out.zero_point != zero_point or abs(out.scale * steps - 1) > 0.001:
        raise out.unsupported(f"has not the scale 1/{steps} and the zero point {zero_point}")


def _depth(x: Operand) -> int:
    if (depth := most(x.value.shape[x.value.axis(-1)])) >= 2**_SUM_BITS:
        raise x.unsupported(f"has rows of {depth}, so long that the reference's sums may overflow")
    return depth


def _distance(x: Operand) -> Value:
    """Below the largest value of the row."""
    return (reduce(x.value, "maximum", [-1]) - x.value).bitcast(U8)


def _step(x: Operand, beta: float) -> float:
    """What a distance of 1 is as an exponent."""
    step = beta * float(x.scale) * 2 ** (31 - _EXPONENT_BITS)
    if not step > 1:
        raise x.unsupported(f"has a scale that beta brings below 2^-{31 - _EXPONENT_BITS}")
    return min(step, _ONE - 1)


def _reach(right: int) -> int:
    """The largest distance whose exponent has room."""
    return (1 << _EXPONENT_BITS) - 1 << 31 - _EXPONENT_BITS >> -right


def _powers_and_total(distance: Value, step: float) -> tuple[Value, Value]:
    table = _powers(step)
    at = minimum(distance, len(table) - 1).cast(I32)
    powers = take(distance.builder.literal(table, I32), at, 0)
    return powers, reduce((powers >> _SUM_BITS - 1) + 1 >> 1, "add", [-1])


def _powers(step: float) -> Array:
    """The exponential of each distance below a row's largest value, up to the first that is 0."""
    multiplier, right = map(int, integers.fixed_point(step))
    distances = Builder().literal(-np.arange(min(_reach(right), 255) + 1) << -right, I32)
    powers = WIDE.exp(WIDE.times(distances, multiplier), _EXPONENT_BITS).known()
    assert powers is not None
    # These add nothing to the sum, and round to nothing in the result.
    kept = powers[: np.flatnonzero(powers >= 2 ** (_SUM_BITS - 1))[-1] + 1]
    return np.append(kept, 0)[:256]
