"""Cuts steps into blocks: for the cache, to keep a chain's temporaries small, and for threads."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

from nnjit.ir import tuning
from nnjit.ir.kernel.expression import Access, Buffer, Space
from nnjit.ir.kernel.index import ZERO, Axis, Blocks, Index
from nnjit.ir.kernel.program import Call
from nnjit.ir.kernel.steps import Leaf, Repeat, Step, accesses, narrowed, rebuilt
from nnjit.ir.sizes import Dim, Size, Symbol, ceil_divide, maximum, minimum, most, rounded_up

Block: TypeAlias = tuple[Axis, Index, Axis]
"""The axis that counts some blocks, their start, and the axis within one."""


def blocks(size: Size, block: int, unit: int = 1, threads: int = 1) -> Iterator[Block]:
    """Whole blocks, then the rest. A size that varies has even ones, at least one for a thread."""
    if isinstance(size, Dim):
        count = maximum(ceil_divide(size, block), minimum(threads, ceil_divide(size, unit)))
        yield _evenly(size, unit, count, Symbol("<block>", 1, min(block, most(size))))
        return
    whole, rest = divmod(size, block)
    if whole:
        yield (number := Axis(whole)), number.index * block, Axis(block)
    if rest:
        yield Axis(1), Index((), whole * block), Axis(rest)


def shares(size: Dim, unit: int, count: int) -> Block:
    """So many blocks, of which some may be empty."""
    longest = ceil_divide(most(size), unit * count) * unit
    return _evenly(size, unit, count, Symbol("<share>", 0, min(longest, most(size))))


def _evenly(size: Dim, unit: int, count: Size, part: Symbol) -> Block:
    if count == 1:
        return Axis(1), ZERO, Axis(size)
    start = Axis(ceil_divide(size, unit))
    return Blocks(count, size, unit, start, part), start.index * unit, Axis(part.size)


def even_block(size: Size, unit: int, wanted: int) -> int:
    """A multiple of the unit near the wanted size: one that leaves no rest, if there is one.

    A rest costs a second copy of the kernel.
    """
    if isinstance(size, Dim):
        return rounded_up(min(most(size), wanted), unit)
    if size <= (longest := tuning.LONGEST_BLOCK * wanted):
        return rounded_up(size, unit)
    near = range(math.ceil(tuning.SHORTEST_BLOCK * wanted / unit) * unit, int(longest) + 1, unit)
    balanced = math.ceil(size / max(1, round(size / wanted)) / unit) * unit
    divisors = (block for block in near if size % block == 0)
    return min(divisors, key=lambda block: abs(block - wanted), default=balanced)


def split(step: Leaf, axis: Axis, parts: Iterable[Block]) -> list[Repeat]:
    return [
        Repeat((count,), (narrowed(step, axis, within, start),)) for count, start, within in parts
    ]


@dataclass(frozen=True)
class Stage:
    """A step of a chain, and the axis of it that is cut into blocks."""

    step: Step
    rows: Axis


@dataclass(frozen=True)
class Held:
    """Of a temporary with `rows` in all, a block holds only `count`, from `first` on."""

    buffer: Buffer
    rows: Size
    first: Index
    count: Size


def interleave(
    stages: Sequence[Stage], batch: Axis, parts: Iterable[Block], temporaries: Sequence[Buffer]
) -> list[Repeat] | None:
    """Runs all stages on one block of rows before the next."""
    rows, repeats = stages[0].rows.size, []
    for count, start, within in parts:
        first = batch.index * rows + start
        held = [Held(buffer, batch.size * rows, first, within.size) for buffer in temporaries]
        steps = [narrowed(stage.step, stage.rows, within, start) for stage in stages]
        if not (repeat := in_scratch((batch, count), steps, held)):
            return None
        repeats.append(repeat)
    return repeats


def in_scratch(
    outer: tuple[Axis, ...], steps: Sequence[Step], held: Sequence[Held]
) -> Repeat | None:
    """Shrinks the temporaries to one block. Gives None if a step reaches outside its block."""
    moves = {}
    for part in held:
        whole = part.buffer
        pitch = whole.type.size // part.rows
        scratch = Buffer(whole.name, Space.SCRATCH, whole.type.with_shape((part.count, pitch)))
        moves[whole] = scratch, part.first * pitch

    def shrink(access: Access) -> Access:
        buffer, first = moves.get(access.buffer, (access.buffer, ZERO))
        return replace(access, buffer=buffer, index=access.index - first)

    shrunk = tuple(rebuilt(step, shrink) for step in steps)
    stays_inside = all(
        access.index.is_within(access.buffer.type.size)
        for access in accesses(shrunk)
        if access.buffer.space is Space.SCRATCH
    )
    return Repeat(outer, shrunk) if stays_inside else None


class Chain(NamedTuple):
    """The steps that do the work of several calls."""

    kind: str
    members: Sequence[Call]
    steps: Sequence[Repeat]
