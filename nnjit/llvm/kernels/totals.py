"""Running totals, which keep a long float sum accurate.

Adding n floats in turn can lose n roundings of the sum: 2²⁴ ones and one more still make 2²⁴. So
a long sum carries, as a counter does. After every `_BASE` terms it moves into a second sum and
starts again, the second likewise into a third, and each loses only `_BASE` roundings. That takes
one well-predicted branch in any nest of loops, and unlike Kahan's method it keeps an infinity.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

from nnjit.ir.graph.scalar import LONG_SUM
from nnjit.ir.graph.types import FLOATS
from nnjit.ir.kernel.expression import Total
from nnjit.llvm.builder import Function, Register, Variable
from nnjit.llvm.maths import arithmetic

_BASE = 128
# The terms of a product differ in sign and size, so its roundings mostly cancel.
_LONG_PRODUCT = 16384


class Running:
    """One vector of a total. `lowest` takes the terms, and `higher` what it has carried."""

    def __init__(self, total: Total, start: Register, levels: int) -> None:
        self.combine = arithmetic.FUNCTIONS[total.combiner]
        self.lowest, self.lanes = Variable(start), start.lanes
        levels = levels if total.combiner == "add" and total.dtype in FLOATS else 0
        self.higher = [Variable(start.like(0).splat(start.lanes)) for _ in range(levels)]

    def take(self, term: Register) -> None:
        self.lowest.value = self.combine(self.lowest.value, term)

    @property
    def value(self) -> Register:
        return functools.reduce(self.combine, (x.value for x in (self.lowest, *self.higher)))


class Totals:
    """Totals that take their terms in step, at most `terms` each. Short ones never carry."""

    def __init__(self, code: Function, terms: int, *, is_product: bool = False) -> None:
        self.code, self.members = code, list[Running]()
        long = _LONG_PRODUCT if is_product else LONG_SUM
        self.levels = math.ceil(math.log(terms, _BASE)) - 1 if terms > long else 0
        self.counters: list[Variable] = []

    def start(self, total: Total, start: Register) -> Running:
        running = Running(total, start, self.levels)
        if running.higher:
            self.members.append(running)
            self.counters = self.counters or [Variable(self.code.size(0)) for _ in running.higher]
        return running

    def took(self, terms: int = 1) -> None:
        """Call this when each total has taken so many more."""
        self._carry(self.counters, terms)

    def _carry(self, counters: Sequence[Variable], terms: int) -> None:
        if not counters:
            return
        counters[0].value += terms
        with self.code.when(counters[0].value >= _BASE):
            counters[0].value = 0
            for running in self.members:
                low, high, *_ = (running.lowest, *running.higher)[-len(counters) - 1 :]
                high.value += low.value
                low.value = 0
            self._carry(counters[1:], 1)
