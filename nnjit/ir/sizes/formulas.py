"""A size is an integer, or a `Dim`: a formula over named sizes that have bounds.

A formula is a polynomial in atoms, which are names, quotients, minima and maxima. It is kept in a
normal form, so that sizes which a model reaches by different roads come out equal: two convolutions
of stride 2 and one of stride 4 both give (height + 3) // 4. Whatever does not vary is an `int`.

`==` compares formulas, so unequal ones may still agree as the code runs. `<` answers for every
value of the names, or else raises `Undecided`, as does any use of a formula as a plain number.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NoReturn, TypeAlias, TypeVar, overload

from nnjit.ir.sizes import polynomials
from nnjit.ir.sizes.polynomials import Polynomial

UNBOUNDED = 2**31 - 1
"""The most of a name that has no bound yet. The evaluator needs none, and compiled code does."""

_remembered = lru_cache(maxsize=2**14)


@dataclass(frozen=True)
class Symbol:
    """A named size. The caller gives it, unless the model finds it as it runs."""

    name: str
    least: int = 0
    most: int = UNBOUNDED
    is_found: bool = False

    @cached_property
    def order(self) -> tuple[int, str]:
        return int(self.is_found), repr(self)

    @property
    def size(self) -> Dim:
        return Dim({(self,): 1})

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Operation:
    """`//`, `min` or `max` of two sizes. A divisor below 1 counts as 1."""

    name: str
    left: Size
    right: Size

    @cached_property
    def order(self) -> tuple[int, str]:
        """After every atom within it."""
        inner = (atom.order[0] for x in (self.left, self.right) for atom in _atoms(x))
        return max(inner) + 2, str(self)

    def __hash__(self) -> int:
        return hash(self.order)

    @cached_property
    def _ends(self) -> list[int]:
        lefts, rights = ((least(x), most(x)) for x in (self.left, self.right))
        return [value_of(OPERATIONS[self.name](x, y), {}) for x in lefts for y in rights]

    @property
    def least(self) -> int:
        return min(self._ends)

    @property
    def most(self) -> int:
        return max(self._ends)

    def __str__(self) -> str:
        if self.name != "//":
            return f"{self.name}({self.left}, {self.right})"
        texts = (str(self.left), str(self.right))
        return "//".join(x if x.replace("_", "").isalnum() else f"({x})" for x in texts)


Atom: TypeAlias = Symbol | Operation


class Undecided(Exception):
    """The answer depends on the values of these names."""

    def __init__(self, size: Size) -> None:
        super().__init__(size)
        self.names = sorted(symbol.name for symbol in symbols_of(size))


class Dim:
    """Σ factor × Π atom. It is true, as a size that need not be 0."""

    # NumPy's integers on the left of an operator defer to this class.
    __array_ufunc__ = None

    def __init__(self, terms: Polynomial[Atom]) -> None:
        self.terms, self._hash = terms, hash(frozenset(terms.items()))

    @cached_property
    def parts(self) -> tuple[Dim, int]:
        """What varies, and the constant term."""
        return Dim({x: n for x, n in self.terms.items() if x}), self.terms.get((), 0)

    @property
    def symbol(self) -> Symbol | None:
        """The name, if the formula is nothing else."""
        match list(self.terms.items()):
            case [((Symbol() as symbol,), 1)]:
                return symbol
        return None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Dim) and self.terms == other.terms

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        def term(atoms: tuple[Atom, ...], factor: int) -> str:
            is_alone = factor == len(atoms) == 1
            parts = (str(x) if is_alone or "//" not in str(x) else f"({x})" for x in atoms)
            return "*".join((str(factor), *parts)).removeprefix("1*").replace("-1*", "-")

        ordered = sorted(
            self.terms, key=lambda x: (self.terms[x] < 0, -len(x), polynomials.rank(x))
        )
        return " + ".join(term(x, self.terms[x]) for x in ordered).replace("+ -", "- ")

    def __add__(self, other: Size) -> Size:
        return _add(self, other) if _is_size(other) else NotImplemented

    def __mul__(self, other: Size) -> Size:
        return _multiply(self, other) if _is_size(other) else NotImplemented

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Size:
        return self * -1

    def __sub__(self, other: Size) -> Size:
        return self + -other if _is_size(other) else NotImplemented

    def __rsub__(self, other: int) -> Size:
        return -self + other

    def __floordiv__(self, other: Size) -> Size:
        return _floor(self, other)

    def __rfloordiv__(self, other: int) -> Size:
        return _floor(other, self)

    def __mod__(self, other: Size) -> Size:
        return self - self // other * other

    def __rmod__(self, other: int) -> Size:
        return other - other // self * self

    def __lt__(self, other: Size) -> bool:
        return bool(operator.index(is_below(self, other))) if _is_size(other) else NotImplemented

    def __gt__(self, other: Size) -> bool:
        return bool(operator.index(is_below(other, self))) if _is_size(other) else NotImplemented

    def __le__(self, other: Size) -> bool:
        return not self > other if _is_size(other) else NotImplemented

    def __ge__(self, other: Size) -> bool:
        return not self < other if _is_size(other) else NotImplemented

    def __index__(self) -> int:
        raise Undecided(self)

    def __truediv__(self, _: object) -> NoReturn:
        raise Undecided(self)

    __rtruediv__ = __truediv__


Size: TypeAlias = int | Dim
AnySize = TypeVar("AnySize", int, Size)


def _is_size(other: object) -> bool:
    """A formula has no fractions. With a tensor, it is for the tensor to answer."""
    return hasattr(other, "__index__") or isinstance(other, float)


def _terms(size: Size) -> Polynomial[Atom]:
    if isinstance(size, Dim):
        return size.terms
    return {(): operator.index(size)} if size else {}


def _size(terms: Polynomial[Atom]) -> Size:
    return Dim(terms) if any(terms) else terms.get((), 0)


def _atoms(size: Size) -> set[Atom]:
    return {atom for atoms in _terms(size) for atom in atoms}


@_remembered
def symbols_of(size: Size) -> frozenset[Symbol]:
    inner = (
        {atom} if isinstance(atom, Symbol) else symbols_of(atom.left) | symbols_of(atom.right)
        for atom in _atoms(size)
    )
    return frozenset[Symbol]().union(*inner)


# Arithmetic


@lru_cache(maxsize=2**14, typed=True)
def _add(left: Dim, right: Size) -> Size:
    if isinstance(right, float):
        raise Undecided(left)
    return _size(polynomials.collect((*left.terms.items(), *_terms(right).items())))


@lru_cache(maxsize=2**14, typed=True)
def _multiply(left: Dim, right: Size) -> Size:
    if isinstance(right, float):
        raise Undecided(left)
    return _size(polynomials.multiply(left.terms, _terms(right)))


def _operation(name: str, left: Size, right: Size) -> Size:
    atom = Operation(name, left, right)
    return atom.least if atom.least == atom.most else Dim({(atom,): 1})


@_remembered
def _floor(dividend: Size, divisor: Size) -> Size:
    if not isinstance(divisor, Dim) and divisor <= 0:
        return _floor(-dividend, -divisor) if divisor else 1 // divisor
    # Multiples pass through: (q·d + r) // d = q + r // d.
    quotient, rest = map(_size, polynomials.divide(_terms(dividend), _terms(divisor)))
    if least(rest) >= 0 and (rest == 0 or surely_below(rest, divisor)):
        return quotient
    if most(rest) < 0 and (rest == -1 or least(rest + divisor) >= 0):
        return quotient - 1
    # A common factor cancels: (f·n + c) // (f·d) = (n + c // f) // d.
    constant = 0 if isinstance(divisor, Dim) else parted(rest)[1]
    if (factor := gcd(rest - constant, divisor)) != 1:
        return quotient + ((rest - constant) // factor + constant // factor) // (divisor // factor)
    # Two divisions are one: (n // a + c) // d = (n + a·c) // (a·d).
    match list(_terms(rest - constant).items()):
        case [((Operation("//", inner, int(first)),), 1)] if not isinstance(divisor, Dim):
            return quotient + (inner + first * constant) // (first * divisor)
    return quotient + _operation("//", rest, divisor)


def minimum(left: Size, right: Size) -> Size:
    if least(right - left) >= 0:
        return left
    return right if least(left - right) >= 0 else _operation("min", *_sorted(left, right))


def maximum(left: Size, right: Size) -> Size:
    if least(left - right) >= 0:
        return left
    return right if least(right - left) >= 0 else _operation("max", *_sorted(left, right))


def _sorted(*sizes: Size) -> list[Size]:
    return sorted(sizes, key=lambda size: (not isinstance(size, Dim), repr(size)))


def _quotient(dividend: Size, divisor: Size) -> Size:
    return dividend // (divisor if isinstance(divisor, Dim) else max(divisor, 1))


OPERATIONS = {"//": _quotient, "min": minimum, "max": maximum}


def is_below(left: Size, right: Size) -> Size:
    """1 where left < right, and elsewhere 0."""
    return minimum(maximum(right - left, 0), 1)


def parted(size: Size) -> tuple[Size, int]:
    return size.parts if isinstance(size, Dim) else (0, size)


def product(sizes: Iterable[AnySize]) -> AnySize:
    """`math.prod`, whose declared type would hide a formula."""
    return math.prod(sizes)


@overload
def ceil_divide(size: int, unit: int) -> int: ...
@overload
def ceil_divide(size: Size, unit: Size) -> Size: ...
def ceil_divide(size: Size, unit: Size) -> Size:
    return (size + unit - 1) // unit


def rounded_up(size: AnySize, unit: int) -> AnySize:
    return (size + unit - 1) // unit * unit


def exact_quotient(dividend: Size, divisor: Size) -> Size | None:
    """None unless the divisor is a factor of the very formula."""
    if isinstance(dividend, Dim) or isinstance(divisor, Dim):
        return _exact_quotient(dividend, divisor)
    return None if dividend % divisor else dividend // divisor


@_remembered
def _exact_quotient(dividend: Size, divisor: Size) -> Size | None:
    quotient, rest = polynomials.divide(_terms(dividend), _terms(divisor))
    return None if rest else _size(quotient)


def gcd(left: Size, right: Size) -> Size:
    """A common factor that is never negative. Of formulas, it may not be the greatest."""
    if not isinstance(left, Dim) and not isinstance(right, Dim):
        return math.gcd(left, right)
    factor = _size(polynomials.content(_terms(left), _terms(right)))
    for one, other in ((left, right), (right, left)) if left and right else ():
        core = one // _size(polynomials.content(_terms(one)))
        if exact_quotient(other, core) is not None and least(factor * core) >= 0:
            return factor * core
    return factor if least(factor) >= 0 else 1


def substitute(size: Size, values: Mapping[str, Size]) -> Size:
    def replaced(atom: Atom) -> Size:
        if isinstance(atom, Symbol):
            return values.get(atom.name, atom.size)
        return OPERATIONS[atom.name](substitute(atom.left, values), substitute(atom.right, values))

    if not isinstance(size, Dim):
        return size
    return sum(factor * product(map(replaced, atoms)) for atoms, factor in size.terms.items())


def value_of(size: Size, values: Mapping[str, int]) -> int:
    return operator.index(substitute(size, values))


def usual(size: Size) -> int:
    """What to tune for: each name at the geometric mean of its bounds, or a quarter of its most."""
    if not isinstance(size, Dim):
        return size
    middles = {x.name: max(math.isqrt(x.least * x.most), -(-x.most // 4)) for x in symbols_of(size)}
    return max(value_of(size, middles), 1)


# Bounds


def least(size: Size) -> int:
    """No value of the size is lower. The bound is nearly always reached."""
    if not isinstance(size, Dim):
        return size
    varying, constant = size.parts
    return _least(varying) + constant


def most(size: Size) -> int:
    return -least(-size) if isinstance(size, Dim) else size


def surely_below(left: Size, right: Size) -> bool:
    return least(right - left) > 0


@_remembered
def _least(size: Dim) -> int:
    """Takes out one atom at a time, as Fourier and Motzkin take out a variable.

    The size is slope × atom + rest, which is least at the end of the atom that the slope points
    away from. That end may be a formula itself, which lets it cancel against the rest.
    """
    atom = max(_atoms(size), key=lambda atom: atom.order)
    slope, rest = map(_size, polynomials.factor_out(size.terms, atom))
    rises = least(slope) >= 0
    if not rises and most(slope) > 0:
        return min(least(slope * end + rest) for end in (atom.least, atom.most))
    if isinstance(atom, Operation) and atom.name != "//":
        either = max if rises == (atom.name == "max") else min
        return either(least(slope * end + rest) for end in (atom.left, atom.right))
    bound = least(slope * (atom.least if rises else atom.most) + rest)
    if isinstance(atom, Symbol):
        return bound
    # For the quotient q of n by d:  n − d + 1 ≤ d·q ≤ n.
    divisor = atom.right
    end = atom.left - divisor + 1 if rises else atom.left
    if not isinstance(divisor, Dim):
        return max(bound, ceil_divide(least(slope * end + rest * divisor), divisor))
    if (times := exact_quotient(slope, divisor)) is None:
        return bound
    holds = least(divisor) > 0 or (least(divisor) == 0 and most(times) <= 0 <= least(end))
    return max(bound, least(times * end + rest)) if holds else bound
