"""The circular functions and their inverses, accurate for arguments of any size."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from nnjit.ir.graph.types import U32, DType
from nnjit.llvm.builder import Register
from nnjit.llvm.maths.elementary.coefficients import TWO_OVER_PI, TWO_OVER_PI_BITS
from nnjit.llvm.maths.elementary.exact import sqrt
from nnjit.llvm.maths.elementary.floats import (
    bits,
    format_of,
    polynomial,
    split_constant,
    with_sign,
)

_HALF_PI = Fraction(2**TWO_OVER_PI_BITS, TWO_OVER_PI)


def _multiply_high(left: Register, right: Register) -> Register:
    """The upper word of an unsigned product."""
    half = 4 * left.dtype.itemsize
    mask = (1 << half) - 1
    first = (left >> half) * (right & mask) + ((left & mask) * (right & mask) >> half)
    second = (left & mask) * (right >> half) + (first & mask)
    return (left >> half) * (right >> half) + (first >> half) + (second >> half)


def _turns(size: Register) -> tuple[Register, Register]:
    """The fractional part of size / 2π in two words of fixed point, for a size of at least ½.

    Payne and Hanek's reduction: the exponent decides which bits of 1 / 2π matter. Earlier ones
    add whole turns, and later ones too little.
    """
    form, width = format_of(size), 8 * size.dtype.itemsize
    word = size.bitcast(np.dtype(f"u{size.dtype.itemsize}"))
    mantissa = word & (1 << form.fraction_bits) - 1 | 1 << form.fraction_bits
    doublings = (word >> form.fraction_bits) - (form.bias - 1)

    def table(index: int) -> Register:
        """The words of 1 / 2π × the last place of ½."""
        dropped = TWO_OVER_PI_BITS + form.fraction_bits + 3 - width * (index + 1)
        return word.like((TWO_OVER_PI >> dropped) % (1 << width))

    words = [table(index) for index in range(4)]
    for skipped in range(1, (form.bias + 1) // width + 1):
        skips = doublings >= skipped * width
        words = [skips.select(table(skipped + at), kept) for at, kept in enumerate(words)]
    first, second, third = (
        words[at].intrinsic("fshl", words[at + 1], doublings) for at in range(3)
    )

    low = mantissa * second + _multiply_high(mantissa, third)
    carry = (low < mantissa * second).cast(word.dtype)
    return mantissa * first + _multiply_high(mantissa, second) + carry, low


def _as_float(word: Register, dtype: DType) -> Register:
    """In halves if it has 64 bits, which few instruction sets convert."""
    if word.dtype == U32:
        return word.cast(dtype)
    upper, lower = (half.cast(U32).cast(dtype) for half in (word >> 32, word))
    return upper.multiply_add(2.0**32, lower)


def _radians(high: Register, low: Register, like: Register) -> Register:
    """A fraction of a quarter turn, given in two words of fixed point."""
    width, short = 8 * like.dtype.itemsize, (format_of(like).fraction_bits + 1) // 2
    lower_bits = (1 << width - short) - 1
    words = high - (high & lower_bits), high & lower_bits, low
    leading, middle, last = (_as_float(word, like.dtype) for word in words)
    rest = last.multiply_add(2.0**-width, middle)
    head, tail = split_constant(_HALF_PI / 2**width, short)
    return leading.multiply_add(head, rest.multiply_add(head, (leading + rest) * tail))


def _reduce(x: Register) -> tuple[Register, Register]:
    """|x| as whole quarter turns, modulo 4, and an angle within ±π/4."""
    size, width = abs(x), 8 * x.dtype.itemsize
    high, low = _turns(size)
    quarters = (high + (1 << width - 3)) >> width - 2
    high, low = high.intrinsic("fshl", low, 2), low << 2
    is_negative = high.bitcast(format_of(x).integer) < 0
    high, low = (is_negative.select(~word, word) for word in (high, low))
    angle = _radians(high, low, x)
    angle = (size < math.inf).select(is_negative.select(-angle, angle), math.nan)
    is_small = size < math.pi / 4
    return is_small.select(0, quarters), is_small.select(size, angle)


def _odd(name: str, x: Register, square: Register | None = None) -> Register:
    square = x * x if square is None else square
    return (square * polynomial(name, square)).multiply_add(x, x)


def _negated_with(y: Register, x: Register) -> Register:
    return (bits(x) < 0).select(-y, y)


def _sine(quarters: Register, angle: Register) -> Register:
    cosine = polynomial("cos", angle * angle).multiply_add(angle * angle, 1)
    value = (quarters & 1).equals(0).select(_odd("sin", angle), cosine)
    return (quarters & 2).equals(0).select(value, -value)


def sin(x: Register) -> Register:
    return _negated_with(_sine(*_reduce(x)), x)


def cos(x: Register) -> Register:
    quarters, angle = _reduce(x)
    return _sine(quarters + 1, angle)


def tan(x: Register) -> Register:
    quarters, angle = _reduce(x)
    tangent = _odd("tan", angle)
    return _negated_with((quarters & 1).equals(0).select(tangent, -1 / tangent), x)


def _complement(angle: Register) -> Register:
    head, tail = split_constant(_HALF_PI, format_of(angle).fraction_bits + 1)
    return head - (angle - tail)


def _arcsine(x: Register) -> tuple[Register, Register]:
    """Whether |x| is above a half; then acos |x|, from the half angle, and otherwise asin |x|."""
    is_steep = abs(x) > 0.5
    square = is_steep.select((1 - abs(x)) * 0.5, x * x)
    return is_steep, _odd("asin", is_steep.select(sqrt(square) * 2, abs(x)), square)


def asin(x: Register) -> Register:
    is_steep, angle = _arcsine(x)
    return with_sign(is_steep.select(_complement(angle), angle), x)


def acos(x: Register) -> Register:
    is_steep, angle = _arcsine(x)
    steep = (x < 0).select(_complement(angle * 0.5) * 2, angle)
    return is_steep.select(steep, _complement(with_sign(angle, x)))


def atan(x: Register) -> Register:
    is_steep = abs(x) > 1
    angle = _odd("atan", is_steep.select(1 / abs(x), abs(x)))
    return with_sign(is_steep.select(_complement(angle), angle), x)
