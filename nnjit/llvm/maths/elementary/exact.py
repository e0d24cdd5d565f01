"""Roundings, square root and remainder: an instruction where there is one, else arithmetic."""

from __future__ import annotations

import math

from nnjit.ir.graph.types import BOOL
from nnjit.llvm.builder import Register, Variable
from nnjit.llvm.maths.elementary.floats import bits, decompose, format_of, scale, with_sign
from nnjit.llvm.maths.elementary.pairs import residual


def _has_rounding_instructions(x: Register) -> bool:
    return x.code.target.has("avx2") or x.code.target.architecture == "aarch64"


def round_even(x: Register) -> Register:
    if _has_rounding_instructions(x):
        return x.intrinsic("roundeven")
    whole = 2.0 ** format_of(x).fraction_bits
    return (abs(x) < whole).select(with_sign(abs(x) + whole - whole, x), x)


def floor(x: Register) -> Register:
    if _has_rounding_instructions(x):
        return x.intrinsic("floor")
    nearest = round_even(x)
    return (nearest > x).select(nearest - 1, nearest)


def ceil(x: Register) -> Register:
    return x.intrinsic("ceil") if _has_rounding_instructions(x) else -floor(-x)


def sqrt(x: Register) -> Register:
    if x.code.target.is_x86 or x.code.target.fuses(x.dtype.itemsize):
        return x.intrinsic("sqrt")
    return newton_sqrt(x)


def newton_sqrt(x: Register) -> Register:
    mantissa, exponent = decompose(x)
    square = (exponent & 1).equals(0).select(mantissa, mantissa * 2)
    # This line is right to 5 bits from 1 to 4, and each step more than doubles them.
    root = square * 0.343 + 0.686
    for _ in range(3 if x.dtype.itemsize == 4 else 4):
        root = (root + square / root) * 0.5
    # Tuckerman's test settles the last bit.
    below, above = ((bits(root) + step).bitcast(x.dtype) for step in (-1, 1))
    is_high, is_low = residual(square, root, below) <= 0, residual(square, root, above) > 0
    root = is_high.select(below, is_low.select(above, root))
    special = (x < 0).select(math.nan, x)
    return ((x > 0) & (x < math.inf)).select(scale(root, exponent >> 1), special)


def remainder(left: Register, right: Register) -> Register:
    """C's fmod, by long division: one turn of a loop for each bit of the quotient."""
    code = left.code
    divides = (abs(left) >= abs(right)) & (abs(left) < math.inf) & (abs(right) > 0)
    dividend, left_exponent = decompose(abs(left))
    divisor, right_exponent = decompose(abs(right))

    def reduced(x: Register) -> Register:
        return (x < divisor).select(x, x - divisor)

    rest = Variable(reduced(dividend))
    steps = Variable(divides.select(left_exponent - right_exponent, 0))
    with code.forever() as leave:
        is_unfinished = steps.value > 0
        leave.when(~_any(is_unfinished))
        rest.value = is_unfinished.select(reduced(rest.value * 2), rest.value)
        steps.value = steps.value - 1
    undivided = (abs(left) < abs(right)).select(left, math.nan)
    return divides.select(with_sign(scale(rest.value, right_exponent), left), undivided)


def _any(flags: Register) -> Register:
    if flags.lanes == 1:
        return flags
    name = flags.code.intrinsic(f"llvm.vector.reduce.or.{flags.suffix}", "i1", flags)
    return Register(flags.code, name, BOOL)
