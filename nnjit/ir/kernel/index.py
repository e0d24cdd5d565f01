"""Positions in tensors as formulas over loop axes, kept in their simplest form.

Every loop starts as one flat axis over a tensor's elements. A reshape keeps that position.
A transpose or a slice takes it apart into coordinates, and puts those together in another way. For
p < 6, the transpose of a [2, 3] matrix reads its operand at

    p // 2 + 3 × (p % 2)

The quotient and the remainder are the digits of p, in a number system whose bases are the sizes.
They cost a division as the code runs. `untangle` finds that p = 2i + j does away with them, since
the position is then i + 3j. Digits that no splitting removes are still right, only slow.

Tensors are dense at their true sizes, so a size, a stride or a divisor may be a formula. An index
is then simplified only as far as the formulas' bounds prove, and only for tensors that have
elements.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TypeAlias

from nnjit.ir.graph.types import Shape, dense_strides
from nnjit.ir.sizes import (
    Size,
    Symbol,
    exact_quotient,
    gcd,
    least,
    maximum,
    minimum,
    most,
    surely_below,
)


@dataclass(frozen=True, eq=False)
class Axis:
    """A variable that runs from 0 to `size` − 1."""

    size: Size

    @cached_property
    def index(self) -> Index:
        return ZERO if self.size in (0, 1) else Index(((self, 1),))


@dataclass(frozen=True, eq=False)
class Blocks(Axis):
    """Counts the blocks of a length that varies, which are as even as whole units allow.

    With u units in all, block b starts at unit b·u // size. While its loop is open, `start` is that
    unit and `part` the block's length, so one copy of the code serves every block.
    """

    length: Size
    unit: int
    start: Axis
    part: Symbol


@dataclass(frozen=True)
class Digit:
    """index // divisor % size, of an index that is never negative."""

    index: Index
    divisor: Size
    size: Size

    @property
    def wraps(self) -> bool:
        return not _fits(self.index.highest, self.divisor, self.size)


Atom: TypeAlias = Axis | Digit
Binding: TypeAlias = Mapping[Axis, "Index"]


@dataclass(frozen=True, eq=False)
class Index:
    """constant + Σ atom × stride"""

    terms: tuple[tuple[Atom, Size], ...] = ()
    constant: Size = 0

    @cached_property
    def _key(self) -> tuple[frozenset[tuple[Atom, Size]], Size]:
        return frozenset(self.terms), self.constant

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Index) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @cached_property
    def lowest(self) -> Size:
        return self.constant + sum((atom.size - 1) * minimum(s, 0) for atom, s in self.terms)

    @cached_property
    def highest(self) -> Size:
        return self.constant + sum((atom.size - 1) * maximum(s, 0) for atom, s in self.terms)

    def is_within(self, limit: Size) -> bool:
        """Whether 0 ≤ index < limit is certain."""
        return least(self.lowest) >= 0 and surely_below(self.highest, limit)

    @cached_property
    def axes(self) -> frozenset[Axis]:
        inner = ([atom] if isinstance(atom, Axis) else atom.index.axes for atom, _ in self.terms)
        return frozenset().union(*inner)

    def digits(self) -> Iterator[Digit]:
        for atom, _ in self.terms:
            if isinstance(atom, Digit):
                yield atom
                yield from atom.index.digits()

    def depends_on(self, axis: Axis) -> bool:
        return axis in self.axes

    def stride(self, axis: Axis) -> Size | None:
        """The change for each step along the axis, or None if that varies."""
        stride: Size = 0
        for atom, factor in self.terms:
            if atom is axis:
                stride = factor
            elif isinstance(atom, Digit) and atom.index.depends_on(axis):
                return None
        return stride

    def substitute(self, binding: Binding) -> Index:
        if self.axes.isdisjoint(binding):
            return self
        terms: list[tuple[Atom, Size]] = []
        constant = self.constant
        for atom, stride in self.terms:
            if isinstance(atom, Digit) and not atom.index.axes.isdisjoint(binding):
                value = _digit(atom.index.substitute(binding), atom.divisor, atom.size)
            elif isinstance(atom, Axis) and atom in binding:
                value = binding[atom]
            else:
                terms.append((atom, stride))
                continue
            terms += [(inner, factor * stride) for inner, factor in value.terms]
            constant += value.constant * stride
        return _sum(terms, constant)

    def __add__(self, other: Index | Size) -> Index:
        if not isinstance(other, Index):
            return Index(self.terms, self.constant + other)
        return _sum((*self.terms, *other.terms), self.constant + other.constant)

    def __sub__(self, other: Index | Size) -> Index:
        return self + other * -1

    def __mul__(self, factor: Size) -> Index:
        terms = tuple((atom, stride * factor) for atom, stride in self.terms)
        return Index(terms, self.constant * factor) if factor else ZERO

    def __floordiv__(self, divisor: Size) -> Index:
        return self._divide(divisor)[0]

    def __mod__(self, divisor: Size) -> Index:
        return self._divide(divisor)[1]

    def _separate(self, divisor: Size) -> tuple[Index, Index]:
        """(high, low) with self = high × divisor + low, and the least of low in [0, divisor)."""
        parts = [(atom, stride, exact_quotient(stride, divisor)) for atom, stride in self.terms]
        low = Index(
            tuple((x, stride) for x, stride, times in parts if times is None), self.constant
        )
        high = tuple((atom, times) for atom, _, times in parts if times is not None)
        carry = 0 if low.is_within(divisor) else low.lowest // divisor
        return Index(high, carry), low - carry * divisor

    def _divide(self, divisor: Size) -> tuple[Index, Index]:
        """The quotient and the remainder by d, with as few digits as these identities leave."""
        # Multiples pass through: (h·d + l) // d = h + l // d, and l // d is 0 if l < d.
        high, low = self._separate(divisor)
        if _fits(low.highest, divisor, 1):
            return high, low
        # A common factor cancels: (u·f + l) // (e·f) = u // e, if l < f.
        factors = dict.fromkeys(gcd(divisor, stride) for _, stride in low.terms)
        for factor in sorted((x for x in factors if x != 1), key=most, reverse=True):
            upper, lower = low._separate(factor)
            if _fits(lower.highest, factor, 1):
                quotient, remainder = upper._divide(divisor // factor)
                return high + quotient, remainder * factor + lower
        # A digit of a digit is one digit: (x // a % n) // d = x // (a·d) % (n / d), if d divides n.
        inner: Index = low
        unit: Size = 1
        match low:
            case Index(((Digit() as digit, 1),), 0) if digit.size % divisor == 0 or not digit.wraps:
                inner, unit = digit.index, digit.divisor
        quotient_digit = Digit(inner, unit * divisor, low.highest // divisor + 1)
        return high + Index(((quotient_digit, 1),)), Index(((Digit(inner, unit, divisor), 1),))


def _fits(highest: Size, divisor: Size, size: Size) -> bool:
    """Whether highest // divisor is surely below the size."""
    return surely_below(highest, divisor * size) or surely_below(highest // divisor, size)


ZERO = Index()


@lru_cache(maxsize=4096)
def _digit(index: Index, divisor: Size, size: Size) -> Index:
    return index // divisor % size


def _sum(terms: Iterable[tuple[Atom, Size]], constant: Size) -> Index:
    """Adds up equal atoms, and joins neighbouring digits: x % n + n·(x // n % m) = x % (n·m)."""
    strides: dict[Atom, Size] = {}
    for atom, stride in terms:
        strides[atom] = strides.get(atom, 0) + stride
    digits = [atom for atom, stride in strides.items() if stride and isinstance(atom, Digit)]
    for low in digits if len(digits) > 1 else ():
        for high in digits:
            adjacent = high.divisor == low.divisor * low.size and high.index == low.index
            if adjacent and strides[high] == strides[low] * low.size:
                del strides[high]
                stride = strides.pop(low)
                whole = low.index // low.divisor % (low.size * high.size) * stride
                return _sum((*strides.items(), *whole.terms), constant + whole.constant)
    return Index(tuple(term for term in strides.items() if term[1]), constant)


def unflatten(position: Index, shape: Shape) -> list[Index]:
    """The coordinates of a row-major position."""
    strides = dense_strides(shape)
    return [position // stride % size for size, stride in zip(shape, strides, strict=True)]


def flatten(coordinates: Sequence[Index], shape: Shape) -> Index:
    """The row-major position of coordinates. They broadcast: those without an axis are ignored."""
    own = coordinates[len(coordinates) - len(shape) :]
    scaled = [x * s for x, s, n in zip(own, dense_strides(shape), shape, strict=True) if n != 1]
    return _sum((term for x in scaled for term in x.terms), sum(x.constant for x in scaled))


def untangle(axis: Axis, indices: Iterable[Index]) -> tuple[tuple[Axis, ...], Index]:
    """Splits an axis into nested ones, so that the indices need as few divisions as can be.

    Gives the new axes, outermost first, and the old one in their terms.
    """
    axes, whole = [axis], axis.index
    tangled = {index for index in indices if index.stride(axis) is None}
    while split := next(_splits(axes, tangled), None):
        old, factor = split
        outer, inner = Axis(old.size // factor), Axis(factor)
        binding = {old: outer.index * factor + inner.index}
        axes[axes.index(old) : axes.index(old) + 1] = outer, inner
        whole = whole.substitute(binding)
        tangled = {index.substitute(binding) for index in tangled}
    return tuple(axes), whole


def _splits(axes: Sequence[Axis], indices: Iterable[Index]) -> Iterator[tuple[Axis, Size]]:
    digits = [digit for index in indices for digit in index.digits()]
    for axis in axes:
        factors = dict.fromkeys(
            boundary // gcd(boundary, stride)
            for digit in digits
            if (stride := digit.index.stride(axis))
            for boundary in (digit.divisor, digit.divisor * digit.size)
        )
        for factor in sorted(factors, key=most):
            rest = exact_quotient(axis.size, factor)
            if (
                rest is not None
                and 1 not in (factor, rest)
                and min(least(factor), least(rest)) >= 0
            ):
                yield axis, factor
