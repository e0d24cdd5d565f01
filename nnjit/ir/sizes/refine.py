"""Learns from the conditions on named sizes, so that a model can be built with simpler formulas."""

from __future__ import annotations

import bisect
from collections.abc import Iterable, Sequence
from dataclasses import replace

from nnjit.ir.sizes.conditions import Condition
from nnjit.ir.sizes.formulas import Dim, Size, Symbol, substitute, symbols_of


def narrowed(symbol: Symbol, conditions: Iterable[Condition]) -> Symbol:
    """Without the ends of its range where some condition surely fails."""
    for condition in (x for x in conditions if symbol.name in (y.name for y in x.symbols)):
        symbol = _narrowed(symbol, condition)
    return symbol


def _narrowed(symbol: Symbol, condition: Condition) -> Symbol:
    def may_hold(low: int, high: int) -> bool:
        size = replace(symbol, least=low, most=high).size if low < high else low
        return condition.given({symbol.name: size}) is not False

    values = range(symbol.least, symbol.most + 1)
    # Each search keeps an end that it has seen fail, so it is right even where the prover is weak.
    first = bisect.bisect(values, False, key=lambda end: may_hold(symbol.least, end))
    stop = bisect.bisect(values, False, key=lambda start: not may_hold(start, symbol.most))
    return replace(symbol, least=values[first], most=values[stop - 1]) if first < stop else symbol


def unified(symbols: Sequence[Symbol], conditions: Iterable[Condition]) -> dict[str, Size]:
    """What each name can be written as. Of two that are equal, the earlier one stays."""
    sizes: dict[str, Size] = {x.name: x.size if x.least < x.most else x.least for x in symbols}
    for condition in (x for x in conditions if x.is_equality):
        sides = [substitute(side, sizes) for side in (condition.left, condition.right)]
        choices = [
            (symbols.index(one.symbol), one.symbol.name, other)
            for one, other in (sides, sides[::-1])
            if isinstance(one, Dim) and one.symbol and one.symbol not in symbols_of(other)
        ]
        if choices:
            _, name, other = max(choices, key=lambda choice: choice[0])
            sizes = {key: substitute(size, {name: other}) for key, size in sizes.items()}
    return sizes
