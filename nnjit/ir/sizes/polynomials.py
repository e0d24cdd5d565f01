"""Polynomials with whole coefficients, in any variables that have an order.

3x²y − 5 is {(x, x, y): 3, (): -5}. No coefficient is 0, and a monomial's variables are sorted.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Protocol, TypeAlias, TypeVar


class Variable(Protocol):
    @property
    def order(self) -> tuple[int, str]: ...


V = TypeVar("V", bound=Variable)
Polynomial: TypeAlias = Mapping[tuple[V, ...], int]


def rank(monomial: tuple[V, ...]) -> tuple[int, list[tuple[int, str]]]:
    """An order of monomials that multiplication keeps, as long division needs."""
    return len(monomial), [variable.order for variable in monomial]


def _monomial(variables: Iterable[V]) -> tuple[V, ...]:
    return tuple(sorted(variables, key=lambda variable: variable.order))


def collect(terms: Iterable[tuple[tuple[V, ...], int]]) -> dict[tuple[V, ...], int]:
    """The sum of the terms."""
    total: dict[tuple[V, ...], int] = {}
    for monomial, factor in terms:
        total[monomial] = total.get(monomial, 0) + factor
    return {monomial: factor for monomial, factor in total.items() if factor}


def multiply(left: Polynomial[V], right: Polynomial[V]) -> Polynomial[V]:
    pairs = ((x, y) for x in left.items() for y in right.items())
    return collect((_monomial(x + y), a * b) for (x, a), (y, b) in pairs)


def divide(dividend: Polynomial[V], divisor: Polynomial[V]) -> tuple[Polynomial[V], Polynomial[V]]:
    """Long division: dividend = quotient × divisor + remainder."""
    lead = max(divisor, key=rank)
    if not lead:
        pairs = {x: divmod(factor, divisor[lead]) for x, factor in dividend.items()}
        return {x: q for x, (q, _) in pairs.items() if q}, {
            x: r for x, (_, r) in pairs.items() if r
        }
    quotient, remainder, rest = {}, {}, dict(dividend)
    while rest:
        monomial = max(rest, key=rank)
        if Counter(lead) <= Counter(monomial) and (factor := rest[monomial] // divisor[lead]):
            other = _monomial((Counter(monomial) - Counter(lead)).elements())
            quotient[other] = factor
            rest = collect((*rest.items(), *multiply({other: -factor}, divisor).items()))
        if monomial in rest:
            remainder[monomial] = rest.pop(monomial)
    return quotient, remainder


def factor_out(polynomial: Polynomial[V], variable: V) -> tuple[Polynomial[V], Polynomial[V]]:
    """(q, r) with polynomial = q × variable + r, where r lacks the variable."""
    quotient, rest = {}, {}
    for monomial, factor in polynomial.items():
        if variable in monomial:
            at = monomial.index(variable)
            quotient[monomial[:at] + monomial[at + 1 :]] = factor
        else:
            rest[monomial] = factor
    return quotient, rest


def content(*polynomials: Polynomial[V]) -> Polynomial[V]:
    """The largest single term that divides every term."""
    first, *others = (Counter(monomial) for each in polynomials for monomial in each)
    for other in others:
        first &= other
    return {_monomial(first.elements()): math.gcd(*(x for p in polynomials for x in p.values()))}
