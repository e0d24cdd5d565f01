"""Gives every temporary an offset in one workspace, by when it is live.

A temporary lives from the first call that uses it to the last. Picture it as a rectangle, that many
calls long and its bytes high: the plan stacks the rectangles so that none overlap, and the
workspace is as high as the stack. No stack is lower than the peak, the most bytes that are live
during one call. To find the lowest is NP-hard, so several greedy orders are tried until one
reaches the peak.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from nnjit.ir.kernel.expression import Buffer, Load, Space, walk
from nnjit.ir.kernel.program import Call, Plan, Slot, Statement, While, calls_in
from nnjit.ir.kernel.steps import Leaf, Nest, Product, Ranking, leaves, reads, writes
from nnjit.ir.sizes import rounded_up


@dataclass(eq=False)
class _Region:
    """Bytes that one buffer holds, or several in turn, each computed in place of the last."""

    bytes: int
    first: int
    last: int
    buffers: list[Buffer] = field(default_factory=list)


_ORDERS: tuple[Callable[[_Region], tuple[int, ...]], ...] = (
    lambda region: (-region.bytes, region.first),
    lambda region: (region.first, -region.bytes),
    lambda region: (-region.last, -region.bytes),
    lambda region: (-region.bytes * (region.last - region.first + 1), region.first),
    lambda region: (region.first - region.last, -region.bytes),
)
_MOST_RETRIES = 16


def plan_memory(statements: Sequence[Statement], align: int, threads: int) -> Plan:
    calls = list(calls_in(statements))
    lives = _lifetimes(statements)
    regions: dict[Buffer, _Region] = {}
    for buffer, (first, last) in lives.items():
        dying = (x for x in calls[first].read if x in regions and regions[x].last == first)
        source = next((x for x in dying if may_overwrite(calls[first], x, buffer)), None)
        if source and regions[source].buffers[-1] is source:
            regions[buffer] = regions[source]
            regions[buffer].last = last
        else:
            copies = threads if buffer.space is Space.SCRATCH and calls[first].shared else 1
            regions[buffer] = _Region(rounded_up(buffer.type.bytes, align) * copies, first, last)
        regions[buffer].buffers.append(buffer)

    distinct = list(dict.fromkeys(regions.values()))
    changes = [0] * (len(calls) + 1)
    for region in distinct:
        changes[region.first] += region.bytes
        changes[region.last + 1] -= region.bytes
    live = list(itertools.accumulate(changes))
    offsets = _best_offsets(distinct, max(live))
    slots = {x: Slot(offsets[region], region.bytes, *lives[x]) for x, region in regions.items()}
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
    if (
        not alike
        or (old.space is Space.SCRATCH) != (new.space is Space.SCRATCH)
        or old in call.written
    ):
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
            return not any(x and x.access.buffer is old for x in (step.left, step.right))
        case Nest():
            first = next((at for at, x in enumerate(step.sweeps) if x.stores), len(step.sweeps))
            later = (store.value for sweep in step.sweeps[first + 1 :] for store in sweep.stores)
            return not any(isinstance(x, Load) and x.access.buffer is old for x in walk(later))


def _extent(offsets: dict[_Region, int]) -> int:
    return max((offset + region.bytes for region, offset in offsets.items()), default=0)


def _best_offsets(regions: list[_Region], peak: int) -> dict[_Region, int]:
    neighbours: dict[_Region, list[_Region]] = {region: [] for region in regions}
    live: list[_Region] = []
    for region in regions:
        live = [other for other in live if other.last >= region.first]
        for other in live:
            neighbours[other].append(region)
            neighbours[region].append(other)
        live.append(region)
    attempts = []
    for offsets in _attempts(regions, neighbours, peak):
        attempts.append(offsets)
        if _extent(offsets) == peak:
            break
    return min(attempts, key=_extent)


def _attempts(
    regions: list[_Region], neighbours: dict[_Region, list[_Region]], peak: int
) -> Iterator[dict[_Region, int]]:
    """In each order, and then again with the regions that ended above the peak placed first."""
    trials = [(sorted(regions, key=order), top) for order in _ORDERS for top in (0, peak)]
    # Each retry places every region again, so a huge model gets fewer.
    pairs = sum(map(len, neighbours.values()))
    for _ in range(1 + min(_MOST_RETRIES, 200_000 // (pairs + 1))):
        for order, ceiling in trials:
            yield (offsets := _place(order, neighbours, ceiling))
            order[:] = sorted(order, key=lambda region: offsets[region] + region.bytes <= peak)


def _place(
    regions: list[_Region], neighbours: dict[_Region, list[_Region]], ceiling: int
) -> dict[_Region, int]:
    """Each region in the lowest gap. With a ceiling, against that rather than in the middle."""
    offsets: dict[_Region, int] = {}
    for region in regions:
        taken = sorted(
            (offsets[x], offsets[x] + x.bytes) for x in neighbours[region] if x in offsets
        )
        offset = 0
        for start, stop in taken:
            if start - offset >= region.bytes:
                break
            offset = max(offset, stop)
        top = ceiling - region.bytes
        is_top_free = all(stop <= top or start >= ceiling for start, stop in taken)
        offsets[region] = top if 0 < offset < top and is_top_free else offset
    return offsets
