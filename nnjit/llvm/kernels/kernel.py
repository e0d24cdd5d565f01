"""A kernel as it is written: its buffers, its open loops, and addresses in their terms."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace

import numpy as np

from nnjit.ir.graph.primitives import Elementwise
from nnjit.ir.kernel.expression import Access, Buffer, Guard
from nnjit.ir.kernel.index import Atom, Axis, Blocks, Index
from nnjit.ir.sizes import Dim, Size, gcd, maximum, most, parted
from nnjit.llvm.builder import Pointer, Register, Variable
from nnjit.llvm.isa.division import quotient, remainder
from nnjit.llvm.kernels.sizes import SizeList


class Kernel:
    """The `outlined` operations are called, and all others are inline."""

    def __init__(
        self, sizes: SizeList, pointers: Mapping[Buffer, Pointer], outlined: Set[Elementwise]
    ) -> None:
        self.code, self.sizes, self.pointers, self.outlined = sizes.code, sizes, pointers, outlined
        self._axes: dict[Axis, tuple[int, Register]] = {}

    # Loops

    @contextmanager
    def bind(self, axis: Axis, value: Register) -> Iterator[None]:
        self._axes[axis] = len(self._axes), value
        with self._within_block(axis, value) if isinstance(axis, Blocks) else nullcontext():
            yield
        del self._axes[axis]

    @contextmanager
    def _within_block(self, blocks: Blocks, number: Register) -> Iterator[None]:
        units, count = self.sizes.count(blocks.start.size), self._divisor(blocks.size)
        # number × units // count, which might not fit 32 bits.
        each, rest = quotient(units, count), remainder(units, count)
        first, stop = (x * each + quotient(x * rest, count) for x in (number, number + 1))
        length = (stop * blocks.unit).at_most(self.sizes.count(blocks.length)) - first * blocks.unit
        with self.bind(blocks.start, first), self.sizes.naming(blocks.part, length):
            yield

    def loop(self, count: Size) -> AbstractContextManager[Register]:
        return self.code.loop(self.sizes.count(count) if isinstance(count, Dim) else count)

    @contextmanager
    def loops(self, axes: Sequence[Axis]) -> Iterator[None]:
        with ExitStack() as stack:
            for axis in axes:
                if axis.size != 1:
                    counter = stack.enter_context(self.loop(axis.size))
                    stack.enter_context(self.bind(axis, counter))
            yield

    def blocks(
        self, stop: Size, block: int, start: int = 0, tails: Sequence[int] = ()
    ) -> Iterator[tuple[Index, int]]:
        """The start and size of a block: once inside a loop over whole ones, then for the rest.

        A rest that varies is covered by a loop for each of the falling `tails`, and then singly.
        """
        whole, rest = (stop - start) // block, (stop - start) % block
        if whole:
            with self.loops([count := Axis(whole)]):
                yield count.index * block + start, block
        if isinstance(rest, Dim):
            yield from self._tails(stop, rest, [size for size in (*tails, 1) if size < block])
        elif rest:
            yield Index((), stop - rest), rest

    def _tails(self, stop: Size, rest: Dim, sizes: Sequence[int]) -> Iterator[tuple[Index, int]]:
        place, end = Variable(self.sizes.count(stop - rest)), self.sizes.count(stop)
        # What is left is always a multiple of `unit`.
        unit: Size = rest
        for size in dict.fromkeys(size for size in sizes if size <= most(rest)):
            with self.code.forever() as leave:
                first = place.value
                leave.when(first + size > end)
                place.value = first + size
                # It never passes the last place where this tail fits.
                with self.bind(axis := Axis(stop - size + 1), first):
                    yield axis.index, size
            if (unit := gcd(unit, size)) == size:
                break

    # Indices

    def knows(self, index: Index) -> bool:
        """Whether the open loops settle the index."""
        return all(
            atom in self._axes if isinstance(atom, Axis) else self.knows(atom.index)
            for atom, _ in index.terms
        )

    def _depth(self, atom: Atom) -> int:
        if isinstance(atom, Axis):
            return self._axes[atom][0]
        return max(self._depth(inner) for inner, _ in atom.index.terms)

    def _terms(self, index: Index) -> Iterator[Register]:
        """Those of outer loops first, so that partial sums are shared and leave inner loops."""
        for atom, stride in sorted(index.terms, key=lambda term: self._depth(term[0])):
            if isinstance(atom, Axis):
                value = self._axes[atom][1]
            else:
                value = self.number(atom.index)
                value = quotient(value, self._divisor(atom.divisor)) if atom.divisor != 1 else value
                value = remainder(value, self._divisor(atom.size)) if atom.wraps else value
            yield value if stride == 1 else value * self.sizes.count(stride)

    def _divisor(self, size: Size) -> Register:
        """One that is 0 belongs to an empty tensor, whose addresses are not used."""
        return self.sizes.count(maximum(size, 1))

    def number(self, index: Index) -> Register:
        first, *rest = *self._terms(index), self.sizes.count(index.constant)
        return sum(rest, first)

    def holds(self, guards: Sequence[Guard]) -> Register:
        # Unsigned, so that one comparison tests both ends.
        first, *rest = (self.number(x.index) < self.sizes.count(x.limit) for x in guards)
        for test in rest:
            first &= test
        return first

    @contextmanager
    def guarded(self, guards: Sequence[Guard]) -> Iterator[None]:
        with ExitStack() as stack:
            if guards:
                stack.enter_context(self.code.when(self.holds(guards)))
            yield

    # Addresses

    def _advance(self, pointer: Pointer, index: Index, element_bytes: int) -> Pointer:
        """Unrolled code asks for one sum of terms many times, with other constants."""

        varying, fixed = parted(index.constant)

        def by_terms() -> str:
            terms = [*([self.sizes.count(varying)] if varying else []), *self._terms(index)]
            return functools.reduce(lambda at, x: at.at(x, element_bytes), terms, pointer).name

        values = tuple(value.name for _, value in self._axes.values())
        name = self.code.shared(
            (pointer.name, index.terms, varying, element_bytes, values), by_terms
        )
        steps = (varying, *(stride for _, stride in index.terms))
        align = int(
            functools.reduce(gcd, (pointer.align, *(step * element_bytes for step in steps)))
        )
        return replace(pointer, name=name, align=align).at(fixed, element_bytes)

    def address(self, buffer: Buffer, index: Index) -> Pointer:
        return self._advance(self.pointers[buffer], index, buffer.type.dtype.itemsize)

    def source(self, access: Access, fill: float, reach: Size) -> Pointer:
        """The element's address, or where a guard fails, one in a run of `fill`."""
        if not access.guards:
            return self.address(access.buffer, access.index)
        dtype = access.buffer.type.dtype
        filler = np.full(1 << max(6, (most(reach) - 1).bit_length()), fill, dtype).tobytes()
        page = self.code.module.constant("fill", filler, max(8, self.code.target.vector_bytes))
        inside = self.address(access.buffer, access.index - access.unguarded)
        start = self.code.symbol(page).unless(self.holds(access.guards), inside)
        return self._advance(start, access.unguarded, dtype.itemsize)
