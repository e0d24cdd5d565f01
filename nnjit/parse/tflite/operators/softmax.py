"""Softmax. In int8 it follows gemmlowp's fixed point, with the exponentials in a table."""

from __future__ import annotations

import numpy as np

from nnjit.errors import Code
from nnjit.ir.graph import functions
from nnjit.ir.graph.builder import Builder, Value
from nnjit.ir.graph.functions import minimum, reduce, take
from nnjit.ir.graph.types import F32, I8, I16, I32, U8, Array
from nnjit.ir.quantise import integers
from nnjit.ir.quantise.integers import multiply_fraction
from nnjit.ir.sizes import most
from nnjit.parse.tflite.fixed_point import WIDE
from nnjit.parse.tflite.registry import Declared, Operand, operator

_ONE = 2**31
# The bits before the point: of an exponent, and of the sum of a row's powers.
_EXPONENT_BITS, _SUM_BITS = 5, 12


@operator("SOFTMAX")
def softmax(out: Declared, x: Operand, *, beta: float) -> Value:
    if x.dtype == F32:
        return functions.softmax(x.value * beta)
    out.expect(I8, I16)
    steps = 2 ** (bits := 8 * out.dtype.itemsize)
    if out.zero_point != -steps // 2 or abs(out.scale * steps - 1) > 0.001:
        raise out.unsupported(f"must have the scale 1/{steps} and the zero point {-steps // 2}")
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
    share = multiply_fraction(powers, WIDE.reciprocal((total << _SUM_BITS - doublings) & _ONE - 1))
    stored = ((share >> doublings + (30 - bits)) + 1 >> 1) - steps // 2
    return minimum(stored, steps // 2 - 1).cast(out.dtype)


def _powers(step: float) -> Array:
    """The exponential of each distance below a row's largest value, up to the first that is 0."""
    multiplier, right = map(int, integers.fixed_point(step))
    reach = (2**_EXPONENT_BITS - 1) * 2 ** (31 - _EXPONENT_BITS) >> -right
    distances = Builder().literal(-np.arange(min(reach, 255) + 1) << -right, I32)
    powers = WIDE.exp(WIDE.times(distances, multiplier), _EXPONENT_BITS).known()
    assert powers is not None
    # These add nothing to the sum, and round to nothing in the result.
    kept = powers[: np.flatnonzero(powers >= 2 ** (_SUM_BITS - 1))[-1] + 1]
    return np.append(kept, 0)[:256]
