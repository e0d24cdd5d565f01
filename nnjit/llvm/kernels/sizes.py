"""Works out formulas from the caller's list of sizes."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from nnjit.ir.graph.types import I32, I64, DType
from nnjit.ir.sizes import Condition, Dim, Size, Symbol, least, most, symbols_of
from nnjit.ir.sizes.formulas import Atom
from nnjit.llvm.builder import Function, Pointer, Register
from nnjit.llvm.isa.division import quotient


class SizeList:
    """The sizes as they are now. LLVM drops the unused ones, and lifts formulas out of loops."""

    def __init__(self, code: Function, entries: Pointer | None, symbols: Sequence[Symbol]) -> None:
        self.code = code
        self._named = {
            symbol.name: entries.at(at, I32.itemsize).load(I32)
            for at, symbol in enumerate(symbols)
            if entries
        }

    @contextmanager
    def naming(self, symbol: Symbol, value: Register) -> Iterator[None]:
        """Gives a value to a name of the kernel's own."""
        assert symbol.name not in self._named
        self._named[symbol.name] = value.cast(I32)
        yield
        del self._named[symbol.name]

    def count(self, size: Size) -> Register:
        """For addresses and loops: as wide as a pointer, and wrapping as that does."""
        if not isinstance(size, Dim):
            return self.code.size(size)
        return self._sum(size, I64 if self.code.size_type.itemsize == 8 else I32).bitcast(
            self.code.size_type
        )

    def exact(self, size: Size, *beside: Size) -> Register:
        """In a signed type that holds the others too. 64 bits are slow on a small core."""
        fits = all(max(-least(x), most(x)) < 2**31 for x in (size, *beside))
        return self._sum(size, I32 if fits and self.code.size_type.itemsize == 4 else I64)

    def hold(self, conditions: Iterable[Condition]) -> Register:
        def holds(condition: Condition) -> Register:
            slack = self.exact(condition.right - condition.left)
            return slack.equals(0) if condition.is_equality else slack >= 0

        return functools.reduce(operator.and_, map(holds, conditions))

    def _sum(self, size: Size, dtype: DType) -> Register:
        if not isinstance(size, Dim):
            return self.code.constant(size, dtype)
        varying, constant = size.parts

        def term(atoms: Iterable[Atom], factor: int) -> Register:
            value = functools.reduce(operator.mul, (self._atom(x).cast(dtype) for x in atoms))
            return value if factor == 1 else value * factor

        def written() -> str:
            return functools.reduce(
                operator.add, itertools.starmap(term, varying.terms.items())
            ).name

        key = varying, dtype, *(self._named[symbol.name].name for symbol in symbols_of(varying))
        total = Register(self.code, self.code.shared(key, written), dtype)
        return total + constant if constant else total

    def _atom(self, atom: Atom) -> Register:
        if isinstance(atom, Symbol):
            return self._named[atom.name]
        left, right = self.exact(atom.left, atom.right), self.exact(atom.right, atom.left)
        if atom.name != "//":
            return left.at_most(right) if atom.name == "min" else left.at_least(right)
        divisor = right.at_least(1) if isinstance(atom.right, Dim) else right
        if least(atom.left) >= 0:
            return quotient(left, divisor)
        # Rounds down: for a negative n, n // d = ~(~n // d).
        sign = left >> 8 * left.dtype.itemsize - 1
        return quotient(left ^ sign, divisor) ^ sign
