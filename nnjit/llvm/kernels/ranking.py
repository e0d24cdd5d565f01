"""Sorting: a heapsort of positions, in place in the result, so that it needs no other memory."""

from __future__ import annotations

from nnjit.ir.graph.types import I64
from nnjit.ir.kernel.steps import Ranking
from nnjit.ir.sizes import maximum
from nnjit.llvm.builder import Pointer, Register, Variable
from nnjit.llvm.kernels.kernel import Kernel
from nnjit.llvm.kernels.point import Point


def emit_ranking(kernel: Kernel, step: Ranking) -> None:
    code, size = kernel.code, step.along.size
    count = kernel.sizes.count

    def slot(at: Register) -> Pointer:
        with kernel.bind(step.along, at):
            return kernel.address(step.positions.buffer, step.positions.index)

    def key(position: Register) -> Register:
        with kernel.bind(step.along, position.cast(code.size_type)):
            return Point(kernel, {}).load(step.key)

    def precedes(first: Register, second: Register) -> Register:
        """Equal keys go by position, which makes the sort stable."""
        low, high = (key(second), key(first)) if step.descending else (key(first), key(second))
        return _below(low, high) | (~_below(high, low) & (first < second))

    with kernel.loops(step.outer):
        with kernel.loop(size) as at:
            slot(at).store(at.cast(I64))
        # The first size / 2 rounds build the heap; each later one takes its largest out.
        with kernel.loop(rounds := maximum(size // 2 + size - 1, 0)) as turn:
            is_building = turn < count(size // 2)
            end = is_building.select(count(size), count(rounds) - turn)
            parent = Variable(is_building.select(count(size // 2 - 1) - turn, 0))
            source = slot(is_building.select(parent.value, end))
            moving = source.load(I64)
            source.store(slot(parent.value).load(I64))
            with code.forever() as leave:
                child = parent.value * 2 + 1
                leave.when(child >= end)
                sibling = (child + 1).at_most(end - 1)
                is_smaller = precedes(slot(child).load(I64), slot(sibling).load(I64))
                child = is_smaller.select(sibling, child)
                leave.when(~precedes(moving, slot(child).load(I64)))
                slot(parent.value).store(slot(child).load(I64))
                parent.value = child
            slot(parent.value).store(moving)


def _below(low: Register, high: Register) -> Register:
    return (low < high) | (high.is_nan() & ~low.is_nan()) if low.is_float else low < high
