"""Numbers held as the sum of two floats, for twice the precision without a wider type."""

from __future__ import annotations

from dataclasses import dataclass

from nnjit.llvm.builder import Register
from nnjit.llvm.maths.elementary.floats import bits, format_of


@dataclass(frozen=True)
class Pair:
    high: Register
    low: Register

    def __add__(self, smaller: Pair) -> Pair:
        """`smaller` must not be the larger in magnitude, unless this is zero."""
        total = exact_sum(self.high, smaller.high)
        return exact_sum(total.high, total.low + (self.low + smaller.low))

    def __mul__(self, other: Pair) -> Pair:
        product = exact_product(self.high, other.high)
        low = self.high.multiply_add(other.low, self.low.multiply_add(other.high, product.low))
        return Pair(product.high, low)


def exact_sum(larger: Register, smaller: Register) -> Pair:
    total = larger + smaller
    return Pair(total, smaller - (total - larger))


def exact_product(left: Register, right: Register) -> Pair:
    product = left * right
    if left.code.target.fuses(left.dtype.itemsize):
        return Pair(product, left.multiply_add(right, -product))
    error = -product
    for left_half in _halves(left):
        for right_half in _halves(right):
            error = error + left_half * right_half
    return Pair(product, error)


def residual(x: Register, left: Register, right: Register) -> Register:
    """x − left × right, where the two nearly cancel."""
    product = exact_product(left, right)
    return (x - product.high) - product.low


def _halves(x: Register) -> tuple[Register, Register]:
    """Two floats that sum to x, each so short that a product of two such is exact."""
    unit = 1 << (format_of(x).fraction_bits + 2) // 2
    head = ((bits(x) + unit // 2) & -unit).bitcast(x.dtype)
    return head, x - head
