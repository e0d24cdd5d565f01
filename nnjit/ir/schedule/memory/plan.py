"""Gives every temporary an offset in one workspace, by when it is live."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from nnjit.ir.graph.types import rounded_up
from nnjit.ir.kernel.expression import Buffer, Load, Space, walk
from nnjit.ir.kernel.program import Call, Plan, Slot, Statement, While, calls_in
from nnjit.ir.kernel.steps import Leaf, Nest, Product, Ranking, leaves, reads, writes


@dataclass(eq=False)
class _Block:
    """Bytes that one buffer holds, or several in turn, each computed in place of the last."""

    bytes: int
    first: int
    last: int
    buffers: list[Buffer] = field(default_factory=list)


_ORDERS: tuple[Callable[[_Block], tuple[int, ...]], ...] = (
    lambda block: (-block.bytes, block.first),
    lambda block: (block.first, -block.bytes),
    lambda block: (-block.last, -block.bytes),
    lambda block: (-block.bytes * (block.last - block.first + 1), block.first),
    lambda block: (block.first - block.last, -block.bytes),
)
_MOST_RETRIES = 16


def plan_memory(statements: Sequence[Statement], align: int, threads: int) -> Plan:
    calls = list(calls_in(statements))
    lives = _lifetimes(statements)
    blocks: dict[Buffer, _Block] = {}
    for buffer, (first, last) in lives.items():
        dying = (x for x in calls[first].read if x in blocks and blocks[x].last == first)
        source = next((x for x in dying if may_overwrite(calls[first], x, buffer)), None)
        if source and blocks[source].buffers[-1] is source:
            blocks[buffer] = blocks[source]
            blocks[buffer].last = last
        else:
            copies = threads if buffer.space is Space.SCRATCH and calls[first].shared else 1
            blocks[buffer] = _Block(rounded_up(buffer.type.bytes, align) * copies, first, last)
        blocks[buffer].buffers.append(buffer)

    distinct = list(dict.fromkeys(blocks.values()))
    changes = [0] * (len(calls) + 1)
    for block in distinct:
        changes[block.first] += block.bytes
        changes[block.last + 1] -= block.bytes
    live = list(itertools.accumulate(changes))
    offsets = _best_offsets(distinct, max(live))
    slots = {x: Slot(offsets[block], block.bytes, *lives[x]) for x, block in blocks.items()}
    return Plan(slots, _extent(offsets), max(live), live.index(max(live)))


def is_temporary(buffer: Buffer) -> bool:
    return buffer.space in (Space.WORKSPACE, Space.SCRATCH)


def _lifetimes(statements: Sequence[Statement]) -> dict[Buffer, tuple[int, int]]:
    """The first and last call of each temporary, in order of the first."""
    lives: dict[Buffer, tuple[int, int]] = {}
    clock = 0

    def visit(body: Iterable[Statement]) -> set[Buffer]:
        nonlocal clock
        used: set[Buffer] = set()
        for statement in body:
            start = clock
            if isinstance(statement, While):
                inside = visit(statement.body) | {statement.flag}
                # What comes from before the loop is needed again by its next pass.
                lives.update({x: (lives[x][0], clock - 1) for x in inside if lives[x][0] < start})
                used |= inside
                continue
            for buffer in statement.buffers:
                if is_temporary(buffer):
                    lives[buffer] = lives.get(buffer, (clock,))[0], clock
                    used.add(buffer)
            clock += 1
        return used

    visit(statements)
    return lives


def may_overwrite(call: Call, old: Buffer, new: Buffer) -> bool:
    """Whether the call reads each old element only to make the new one in its place."""
    alike = (old.type.bytes, old.type.size) == (new.type.bytes, new.type.size)
    if not alike or old.space is not new.space or old in call.written:
        return False
    return all(_reads_in_place(step, old, new) for step, _ in leaves(call.steps))


def _reads_in_place(step: Leaf, old: Buffer, new: Buffer) -> bool:
    read = {access for access in reads(step) if access.buffer is old}
    written = {access.index for access in writes(step) if access.buffer is new}
    if not read:
        return True
    if len(written) != 1 or any(x.index not in written or x.guards for x in read):
        return False
    match step:
        case Ranking():
            return False
        case Product():
            return all(load.access.buffer is not old for load in (step.left, *step.right))
        case Nest():
            first = next((at for at, x in enumerate(step.sweeps) if x.stores), len(step.sweeps))
            later = (store.value for sweep in step.sweeps[first + 1 :] for store in sweep.stores)
            return not any(isinstance(x, Load) and x.access.buffer is old for x in walk(later))


def _extent(offsets: dict[_Block, int]) -> int:
    return max((offset + block.bytes for block, offset in offsets.items()), default=0)


def _best_offsets(blocks: list[_Block], peak: int) -> dict[_Block, int]:
    neighbours: dict[_Block, list[_Block]] = {block: [] for block in blocks}
    live: list[_Block] = []
    for block in blocks:
        live = [other for other in live if other.last >= block.first]
        for other in live:
            neighbours[other].append(block)
            neighbours[block].append(other)
        live.append(block)
    attempts = []
    for offsets in _attempts(blocks, neighbours, peak):
        attempts.append(offsets)
        if _extent(offsets) == peak:
            break
    return min(attempts, key=_extent)


def _attempts(
    blocks: list[_Block], neighbours: dict[_Block, list[_Block]], peak: int
) -> Iterator[dict[_Block, int]]:
    """In each order, and then again with the blocks that ended above the peak placed first."""
    trials = [(sorted(blocks, key=order), top) for order in _ORDERS for top in (0, peak)]
    # Each retry places every block again, so a huge model gets fewer.
    pairs = sum(map(len, neighbours.values()))
    for _ in range(1 + min(_MOST_RETRIES, 200_000 // (pairs + 1))):
        for order, ceiling in trials:
            yield (offsets := _place(order, neighbours, ceiling))
            order[:] = sorted(order, key=lambda block: offsets[block] + block.bytes <= peak)


def _place(
    blocks: list[_Block], neighbours: dict[_Block, list[_Block]], ceiling: int
) -> dict[_Block, int]:
    """Each block in the lowest gap. With a ceiling, against that rather than in the middle."""
    offsets: dict[_Block, int] = {}
    for block in blocks:
        taken = sorted(
            (offsets[x], offsets[x] + x.bytes) for x in neighbours[block] if x in offsets
        )
        offset = 0
        for start, stop in taken:
            if start - offset >= block.bytes:
                break
            offset = max(offset, stop)
        top = ceiling - block.bytes
        is_top_free = all(stop <= top or start >= ceiling for start, stop in taken)
        offsets[block] = top if 0 < offset < top and is_top_free else offset
    return offsets
