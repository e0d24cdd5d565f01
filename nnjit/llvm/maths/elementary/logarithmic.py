"""log and the functions built on it. All use log(m) = 2 atanh((m − 1) / (m + 1)), for m near 1."""

from __future__ import annotations

import math
from fractions import Fraction

from nnjit.llvm.builder import Register
from nnjit.llvm.maths.elementary.exact import round_even, sqrt
from nnjit.llvm.maths.elementary.exponential import exp, ln2_parts
from nnjit.llvm.maths.elementary.floats import (
    decompose,
    exponent_as_float,
    format_of,
    polynomial,
    split_constant,
    with_sign,
)
from nnjit.llvm.maths.elementary.pairs import Pair, exact_sum, residual

# Beyond this 1 is lost beside x, and up to it x² is finite, in either type.
_HUGE = 2.0**60


def _reduce(x: Register) -> tuple[Register, Register]:
    """x as (1 + excess) × 2^exponent."""
    mantissa, exponent = decompose(x, lowest=math.sqrt(0.5))
    return mantissa - 1, exponent_as_float(exponent, x.dtype)


def _is_ordinary(x: Register) -> Register:
    return (x > 0) & (x < math.inf)


def _special_log(x: Register) -> Register:
    return x.equals(0).select(-math.inf, (x < 0).select(math.nan, x))


def log(x: Register, *, low: Register | None = None) -> Register:
    """log(x + low), where `low` is below x's precision."""
    excess, exponent = _reduce(x)
    ratio = excess / (excess + 2)
    square = ratio * ratio
    tail = polynomial("atanh", square, 2).multiply_add(square, 2 / 3)
    head, rest = ln2_parts(x)
    small = exponent * rest if low is None else exponent.multiply_add(rest, low / x)
    # 2 × ratio = excess − ratio × excess, which leaves the largest term exact.
    small = ratio.multiply_add(tail.multiply_add(square, -excess), small)
    return _is_ordinary(x).select(exponent.multiply_add(head, excess + small), _special_log(x))


def log1p(x: Register) -> Register:
    total = exact_sum(x.like(1), x)
    return with_sign(log(total.high, low=total.low), x)


def _precise_log(x: Register) -> Pair:
    def pair(high: float, low: float = 0) -> Pair:
        return Pair(x.like(high), x.like(low))

    excess, exponent = _reduce(x)
    divisor = exact_sum(x.like(2), excess)
    quotient = excess / divisor.high
    missing = residual(excess, quotient, divisor.high) - quotient * divisor.low
    ratio = Pair(quotient, missing / divisor.high)
    square = ratio * ratio
    two_thirds = pair(*split_constant(Fraction(2, 3), format_of(x).fraction_bits + 1))
    tail = two_thirds + Pair(polynomial("atanh", square.high, 2) * square.high, x.like(0))
    head, rest = ln2_parts(x)
    return Pair(exponent * head, exponent * rest) + ratio * (pair(2) + square * tail)


def power(base: Register, exponent: Register) -> Register:
    """C's pow. exp magnifies the logarithm's error, so that is taken in twice the precision."""
    size = abs(base)
    # An even number, at which every base but 1 has long since overflowed or underflowed.
    limit = 2.0 ** (format_of(base).fraction_bits + 16)
    exponent = exponent.at_least(-limit).at_most(limit)
    product = _precise_log(size) * Pair(exponent, base.like(0))
    high = _is_ordinary(size).select(product.high, _special_log(size) * exponent)
    magnitude = exp(high, low=product.low)

    is_whole, half = round_even(exponent).equals(exponent), exponent * 0.5
    is_odd = is_whole & ~round_even(half).equals(half)
    signed = is_odd.select(with_sign(magnitude, base), magnitude)
    real = (_is_ordinary(-base) & ~is_whole).select(math.nan, signed)
    return (base.equals(1) | exponent.equals(0)).select(1, real)


def _log1p_unless_huge(x: Register, excess: Register) -> Register:
    """log(1 + excess), where the excess tends to 2x and may have overflowed."""
    is_huge = x > _HUGE
    logarithm = log1p(is_huge.select(x, excess))
    return is_huge.select(logarithm + math.log(2), logarithm)


def asinh(x: Register) -> Register:
    excess = abs(x) + x * x / (1 + sqrt(x.multiply_add(x, 1)))
    return with_sign(_log1p_unless_huge(abs(x), excess), x)


def acosh(x: Register) -> Register:
    above = x - 1
    excess = above + sqrt(above.multiply_add(above, above * 2))
    return (x < 1).select(math.nan, _log1p_unless_huge(x, excess))


def atanh(x: Register) -> Register:
    return with_sign(log1p(abs(x) * 2 / (1 - abs(x))) * 0.5, x)
