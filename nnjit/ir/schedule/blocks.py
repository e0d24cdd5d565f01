"""Cuts steps into blocks: for the cache, to keep a chain's temporaries small, and for threads."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from nnjit.ir import tuning
from nnjit.ir.kernel.expression import Access, Buffer, Space
from nnjit.ir.kernel.index import ZERO, Axis, Index
from nnjit.ir.kernel.program import Call
from nnjit.ir.kernel.steps import Leaf, Repeat, Step, accesses, narrowed, rebuilt
from nnjit.ir.sizes import Dim, Size, most, rounded_up


def blocks(size: Size, block: int) -> Iterator[tuple[Axis, Index, Axis]]:
    """The whole blocks, then the rest: the axis that counts them, their start, the axis within."""
    # A size that varies and never outgrows a block is all rest, which spares it a second kernel.
    is_short = isinstance(size, Dim) and most(size) <= block
    whole, rest = (0, size) if is_short else (size // block, size % block)
    if whole:
        yield (count := Axis(whole)), count.index * block, Axis(block)
    if rest:
        yield Axis(1), Index((), whole * block), Axis(rest)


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


def split(step: Leaf, axis: Axis, block: int) -> list[Repeat]:
    return [
        Repeat((count,), (narrowed(step, axis, within, start),))
        for count, start, within in blocks(axis.size, block)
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
    stages: Sequence[Stage], batch: Axis, block: int, temporaries: Sequence[Buffer]
) -> list[Repeat] | None:
    """Runs all stages on one block of rows before the next."""
    rows, repeats = stages[0].rows.size, []
    for count, start, within in blocks(rows, block):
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
