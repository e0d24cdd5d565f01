"""Curves in fixed point, rounded at each step as the reference kernels round them."""

from __future__ import annotations

import math
from dataclasses import dataclass

from nnjit.ir.graph.builder import Operand, Value
from nnjit.ir.graph.functions import maximum, minimum, where
from nnjit.ir.graph.types import I32, I64, U32
from nnjit.ir.quantise.integers import multiply_fraction, saturate


def halved(x: Value, times: int) -> Value:
    """Ties away from zero. x must have room for the half that is added."""
    return x + (x >> 31) + (1 << times - 1) >> times


@dataclass(frozen=True)
class Format:
    """Numbers of so many bits besides the sign, held in int32.

    `whole` is how many of an operand's lie before the point. A result has none there.
    """

    bits: int

    @property
    def most(self) -> int:
        """What stands for 1."""
        return (1 << self.bits) - 1

    def number(self, real: float, whole: int = 0) -> int:
        return round(math.ldexp(real, self.bits - whole))

    def times(self, x: Value, y: Operand) -> Value:
        if self.bits > 15:
            return multiply_fraction(x, y)
        return x * y + self.number(0.5) >> self.bits

    def exp(self, x: Value, whole: int) -> Value:
        """For x ≤ 0. A series about -1/8 covers the last quarter; each higher bit is a factor."""
        times, quarter = self.times, self.number(1 / 4, whole)
        rest = (x & quarter - 1) - quarter
        near = (rest << whole) + self.number(1 / 8)
        square = times(near, near)
        higher = times(halved(times(square, square), 2) + times(square, near), self.number(1 / 3))
        centre = self.number(math.exp(-1 / 8))
        power = (
            minimum(times(near + halved(higher + square, 1), centre), self.most - centre) + centre
        )
        for bit in range(whole + 2):
            factor = self.number(math.exp(-(2**bit) / 4))
            power = where(((rest - x) & quarter << bit).equals(0), power, times(power, factor))
        return where(x.equals(0), self.most, power)

    def _newton(self, fraction: Value) -> Value:
        """2 / (1 + fraction), with two bits before the point."""
        times, half = self.times, (fraction >> 1) + self.number(0.5)
        estimate = times(half, self.number(-32 / 17, 2)) + self.number(48 / 17, 2)
        for _ in range(3):
            estimate += times(estimate, self.number(1, 2) - times(half, estimate)) << 2
        return estimate

    def reciprocal(self, fraction: Value) -> Value:
        """1 / (1 + fraction)"""
        return minimum(self._newton(fraction).bitcast(U32) << 1, self.most).bitcast(I32)

    def sigmoid(self, x: Value, whole: int) -> Value:
        upper = self.reciprocal(self.exp(-abs(x), whole))
        return where(x.equals(0), self.number(0.5), where(x > 0, upper, self.most - upper))

    def tanh(self, x: Value, whole: int) -> Value:
        estimate = self._newton(self.exp(-abs(x), whole + 1))
        size = minimum(estimate - self.number(1, 2) << 2, self.most)
        return where(x.equals(0), 0, where(x < 0, -size, size))


NARROW, WIDE = Format(15), Format(31)


def inverse_root(x: Value) -> tuple[Value, Value]:
    """1 / √x for a whole number, as a multiplier of 31 bits and a shift to the right."""

    def raised(value: Value, places: int) -> Value:
        return saturate(value.cast(I64) << places, I32)

    # Powers of 4 bring it between 1/4 and 1, with three bits before the point.
    pairs, is_large = x.like(0), x >= 2**29
    for bit in range(1, 28, 2):
        pairs += (x < 2**bit).cast(I32)
    half = halved(where(is_large, x >> 2, x << pairs * 2) >> 1, 1)
    times, root = WIDE.times, x.like(2**28)
    for _ in range(5):
        cube = raised(times(times(root, root), root), 6)
        root = raised(times(root, 3 * 2**27) - times(half, cube), 3)
    shift = is_large.cast(I32) + 11 - pairs
    root = times(root, round(2**30.5)) << maximum(-shift, 0)
    return where(x > 1, root, WIDE.most), maximum(shift, 0)


def bit_length(x: Value, low: int = 0, high: int = 31) -> Value:
    """Of a number that is not negative, and whose length lies within these bounds."""
    return sum(((x >= 2**bit).cast(I32) for bit in range(low, high)), x.like(low))


def logarithm(x: Value, whole: int) -> Value:
    """Of x ≥ 1 with so many bits before the point. The result has five.

    x is r × 2^(n ± 1/4) with r near ⁴√½, and a ratio of cubics gives the logarithm of r.
    """
    times, number, root = WIDE.times, WIDE.number, 2**0.25

    def raised(value: Value, places: Operand) -> Value:
        return saturate(value.cast(I64) << value.like(places).cast(I64), I32)

    length, lesser = bit_length(x, 32 - whole), bit_length(times(x, number(0.5**0.5)), 31 - whole)
    r = minimum(raised(times(x << 31 - length, number(0.5**0.5)), 1), raised(x, 31 - lesser))
    quarters = maximum(4 * (length + whole - 32) + 1, 4 * (lesser + whole - 31) - 1)
    mean = (r.cast(I64) + number(1 / root) + 1 >> 1).cast(I32)
    q = r - number(1 / root) << 1
    square = times(q, q)
    above = times(q, r) + times(times(q, square), number(11 / 240 * root))
    below = times(mean, number(2 / root - root) + q + times(square, number(root / 20)))
    ratio = times(halved(above, 6), WIDE.reciprocal(below + times(q, number(root / 4))))
    return times(quarters << 23, number(math.log(2))) + ratio << 1
