"""exp and the functions built on it. All write e^x as 2^n × e^r, with n whole and r small."""

from __future__ import annotations

import math
from dataclasses import dataclass
from decimal import Context
from fractions import Fraction

from nnjit.ir.graph.types import I16, I32
from nnjit.llvm.builder import Operand, Register, constant
from nnjit.llvm.maths.elementary.floats import (
    bits,
    format_of,
    polynomial,
    scale,
    split_constant,
    with_sign,
)

_LN2 = Fraction(Context(prec=40).ln(2))
_LOG2_E = float(1 / _LN2)
# From here on erf rounds to 1, by the float's bytes. Its polynomial is fitted this far.
_ERF_SATURATES = {4: 4, 8: 6}


def ln2_parts(x: Register) -> tuple[float, float]:
    """The first part's product with any exponent of x's type is exact."""
    form = format_of(x)
    return split_constant(_LN2, form.fraction_bits - form.bias.bit_length() - 1)


@dataclass(frozen=True)
class _Whole:
    """An integer n, held in the low bits of the float n + `origin`."""

    held: Register
    origin: float

    @staticmethod
    def nearest(x: Register, factor: Operand, offset: int = 0) -> _Whole:
        origin = format_of(x).rounder + format_of(x).bias + offset
        return _Whole(x.multiply_add(factor, origin), origin)

    @property
    def value(self) -> Register:
        return self.held - self.origin

    @property
    def integer(self) -> Register:
        return bits(self.held) - bits(self.held.like(self.origin))

    @property
    def power_of_two(self) -> Register:
        """2^(n + offset) if that is a normal number, and zero for the power just below those."""
        return (bits(self.held) << format_of(self.held).fraction_bits).bitcast(self.held.dtype)


def _reduce(x: Register, offset: int = 0) -> tuple[_Whole, Register]:
    n = _Whole.nearest(x, _LOG2_E, offset)
    for part in ln2_parts(x):
        x = n.value.multiply_add(-part, x)
    return n, x


def _exp_reduced(r: Register, factor: float = 1) -> Register:
    return polynomial("exp", r, factor).multiply_add(r, factor)


def _underflow(x: Register) -> float:
    """e^x rounds to zero from here down."""
    return -(format_of(x).bias + format_of(x).fraction_bits + 1) * math.log(2)


def _saturation(x: Register) -> float:
    """From here up, 1 is lost beside e^x."""
    return (format_of(x).fraction_bits + 4) * math.log(2)


def _scale(x: Register, n: _Whole) -> Register:
    if not (x.code.target.has("avx512f") and x.suffix == "v16f32"):
        return scale(x, n.integer)
    every_lane, usual_rounding = constant(x.code, -1, I16), constant(x.code, 4, I32)
    operands = x, n.value, x, every_lane, usual_rounding
    name = x.code.intrinsic("llvm.x86.avx512.mask.scalef.ps.512", x.type, *operands)
    return Register(x.code, name, x.dtype, x.lanes)


def exp(x: Register, *, low: Register | None = None, factor: float = 1) -> Register:
    """factor × e^(x + low), where `low` is below x's precision and `factor` is 1 or a half."""
    bounded = x.at_least(_underflow(x)).at_most(-_underflow(x))
    n, r = _reduce(bounded)
    if low is not None:
        r = bounded.equals(x).select(r + low, r)
    return _scale(_exp_reduced(r, factor), n)


def exp_nonpositive(x: Register) -> Register:
    """e^x for x ≤ 0 or NaN. Results below the smallest normal number may be zero."""
    n, r = _reduce(x.at_least(-format_of(x).bias * math.log(2)))
    return _exp_reduced(r) * n.power_of_two


def sigmoid(x: Register) -> Register:
    # The offset keeps the power of two normal where the result is not, at no cost.
    offset = format_of(x).fraction_bits + 2
    n, r = _reduce(x.at_least(_underflow(x)).at_most(_saturation(x)), offset)
    mantissa = _exp_reduced(r, 2.0**-offset)
    growth = mantissa * n.power_of_two
    return growth / (growth + 1)


def expm1(x: Register) -> Register:
    overflow = (format_of(x).bias + 1.25) * math.log(2)
    # Half of 2^n is finite for every finite result.
    n, r = _reduce(x.at_least(-_saturation(x)).at_most(overflow), offset=-1)
    small, half = (r * r).multiply_add(polynomial("expm1", r), r), n.power_of_two
    return with_sign(n.value.equals(0).select(small, half.multiply_add(small, half - 0.5) * 2), x)


def _one_minus_exp2(x: Register, factor: Operand) -> Register:
    """1 − 2^(x × factor), for a product that is not positive and far from underflow."""
    n = _Whole.nearest(x, factor)
    r = x.multiply_add(factor, n.origin - n.held)
    return (r * n.power_of_two).multiply_add(polynomial("exp2", r), 1 - n.power_of_two)


def tanh(x: Register) -> Register:
    rise = _one_minus_exp2(abs(x).at_most(_saturation(x) / 2), -2 * _LOG2_E)
    return with_sign(rise / (2 - rise), x)


def erf(x: Register) -> Register:
    size = abs(x).at_most(_ERF_SATURATES[x.dtype.itemsize])
    return with_sign(_one_minus_exp2(size, polynomial("erf", size)), x)


def sinh(x: Register) -> Register:
    rise = expm1(abs(x))
    near = (rise + rise / (rise + 1)) * 0.5
    return with_sign((abs(x) > _saturation(x)).select(exp(abs(x), factor=0.5), near), x)


def cosh(x: Register) -> Register:
    half = exp(abs(x), factor=0.5)
    return half + 0.25 / half
