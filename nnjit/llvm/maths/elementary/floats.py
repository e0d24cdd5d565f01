"""What every elementary function needs: a float's fields, its sign, and polynomials."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from nnjit.ir.graph.types import I32, DType
from nnjit.llvm.builder import Register
from nnjit.llvm.maths.elementary.coefficients import POLYNOMIALS


@dataclass(frozen=True)
class Format:
    fraction_bits: int
    bias: int
    integer: DType
    """Signed, and as wide as the float."""

    @property
    def smallest_normal(self) -> float:
        return 2.0 ** (1 - self.bias)

    @property
    def rounder(self) -> float:
        """Adding this rounds a small number to an integer, found in the sum's lowest bits."""
        return 1.5 * 2.0**self.fraction_bits


_FORMATS = {4: Format(23, 127, np.dtype("i4")), 8: Format(52, 1023, np.dtype("i8"))}


def format_of(x: Register) -> Format:
    return _FORMATS[x.dtype.itemsize]


def bits(x: Register) -> Register:
    return x.bitcast(format_of(x).integer)


def with_sign(magnitude: Register, sign: Register) -> Register:
    return magnitude.intrinsic("copysign", sign)


def split_constant(number: Fraction, head_bits: int) -> tuple[float, float]:
    """A head so short that its products with short numbers are exact, and the rest."""
    unit = Fraction(2) ** (math.frexp(number)[1] - head_bits)
    head = round(number / unit) * unit
    return float(head), float(number - head)


def polynomial(name: str, x: Register, factor: float = 1) -> Register:
    """`factor` times the named polynomial of `coefficients`."""
    *lower, highest = POLYNOMIALS[x.dtype.itemsize][name]
    total = x.like(highest * factor)
    for coefficient in reversed(lower):
        total = total.multiply_add(x, coefficient * factor)
    return total


def decompose(x: Register, lowest: float = 1) -> tuple[Register, Register]:
    """A positive finite x as mantissa × 2^exponent, with lowest ≤ mantissa < 2 × lowest."""
    form = format_of(x)
    is_subnormal = x < form.smallest_normal
    normal = bits(is_subnormal.select(x * 2.0**form.fraction_bits, x))
    exponent = (normal - bits(x.like(lowest))) >> form.fraction_bits
    mantissa = (normal - (exponent << form.fraction_bits)).bitcast(x.dtype)
    return mantissa, is_subnormal.select(exponent - form.fraction_bits, exponent)


def exponent_as_float(exponent: Register, dtype: DType) -> Register:
    """Few instruction sets convert 64-bit integers."""
    return exponent.cast(I32).cast(dtype)


def scale(x: Register, exponent: Register) -> Register:
    """x × 2^exponent, in two steps so that the result may overflow or be subnormal."""
    form, half = format_of(x), exponent >> 1
    for part in (half, exponent - half):
        x = x * ((part + form.bias) << form.fraction_bits).bitcast(x.dtype)
    return x
