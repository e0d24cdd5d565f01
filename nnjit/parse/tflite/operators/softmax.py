"""Softmax. In int8 it follows gemmlowp's fixed point, with the exponentials in a table."""

from __future__ import annotations

import math

import numpy as np

from nnjit.errors import Code
from nnjit.ir.graph import functions
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import minimum, reduce, take
from nnjit.ir.graph.types import F32, I8, I32, I64, U8, U32, Array
from nnjit.ir.quantise import integers
from nnjit.ir.quantise.integers import multiply_fraction
from nnjit.ir.sizes import most
from nnjit.parse.tflite.registry import Declared, Operand, operator

_ONE = 2**31
# The bits before the point: of an exponent, and of the sum of a row's powers.
_EXPONENT_BITS, _SUM_BITS = 5, 12


@operator("SOFTMAX")
def softmax(out: Declared, x: Operand, *, beta: float) -> Value:
    if x.dtype == F32:
        return functions.softmax(x.value * beta)
    out.expect(I8)
    if out.zero_point != -128 or abs(out.scale * 256 - 1) > 0.001:
        raise out.unsupported("must have the scale 1/256 and the zero point -128")
    step = beta * float(x.scale) * 2 ** (31 - _EXPONENT_BITS)
    if not step > 1:
        raise x.builder.error(Code.UNSUPPORTED, "beta times the input's scale is too small")
    if (depth := most(x.value.shape[x.value.axis(-1)])) >= 2**_SUM_BITS:
        raise x.unsupported(f"has rows of {depth}, whose sums may overflow the reference's")

    table = _powers(min(step, _ONE - 1))
    distance = (reduce(x.value, "maximum", [-1]) - x.value).bitcast(U8)
    powers = take(x.builder.literal(table, I32), minimum(distance, len(table) - 1).cast(I32), 0)
    total = reduce((powers >> _SUM_BITS - 1) + 1 >> 1, "add", [-1])
    # The largest power is 1, so the total lies between 1 and the depth.
    doublings = total.like(0)
    for bit in range(1, depth.bit_length()):
        doublings += (total >= 2 ** (31 - _SUM_BITS + bit)).cast(I32)
    share = multiply_fraction(powers, _reciprocal((total << _SUM_BITS - doublings) & _ONE - 1))
    return minimum(((share >> doublings + 22) + 1 >> 1) - 128, 127).cast(I8)


def _reciprocal(fraction: Value) -> Value:
    """1 / (1 + fraction), by three steps of Newton's method with two bits before the point."""
    half = (fraction >> 1) + 2**30
    estimate = multiply_fraction(half, round(-32 / 17 * 2**29)) + round(48 / 17 * 2**29)
    for _ in range(3):
        estimate += multiply_fraction(estimate, 2**29 - multiply_fraction(half, estimate)) << 2
    return minimum(estimate.bitcast(U32) << 1, _ONE - 1).bitcast(I32)


def _times(left: Array, right: Array | int) -> Array:
    return np.asarray(np.multiply(left, right) + 2**30 >> 31)


def _halved(x: Array, shift: int) -> Array:
    return np.asarray((x + (x >> 63) + (1 << shift - 1)) >> shift)


def _powers(step: float) -> Array:
    """The exponential of each distance below a row's largest value, up to the first that is 0."""
    multiplier, right = map(int, integers.fixed_point(step))
    reach = (2**_EXPONENT_BITS - 1) * 2 ** (31 - _EXPONENT_BITS) >> -right
    exponents = _times(-np.arange(min(reach, 255) + 1, dtype=I64) << -right, multiplier)

    # A series about -1/8 covers the last quarter, and each higher bit brings its own factor.
    quarter = 2 ** (29 - _EXPONENT_BITS)
    rest = exponents % quarter - quarter
    x = (rest << _EXPONENT_BITS) + _ONE // 8
    square = _times(x, x)
    higher = _times(_halved(_times(square, square), 2) + _times(square, x), round(_ONE / 3))
    centre = round(math.exp(-1 / 8) * _ONE)
    powers = centre + _times(x + _halved(higher + square, 1), centre)
    for bit in range(_EXPONENT_BITS + 2):
        factor = round(math.exp(-(2**bit) / 4) * _ONE)
        powers = np.where((rest - exponents) & quarter << bit, _times(powers, factor), powers)
    powers = np.where(exponents == 0, _ONE - 1, powers)
    # These add nothing to the sum, and round to nothing in the result.
    kept = powers[: np.flatnonzero(powers >= 2 ** (_SUM_BITS - 1))[-1] + 1]
    return np.append(kept, 0)[:256]
