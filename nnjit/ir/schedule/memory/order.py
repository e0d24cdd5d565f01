"""Orders independent statements, such as a model's branches, for the lowest peak of memory."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from nnjit.ir.kernel.expression import Buffer, Space
from nnjit.ir.kernel.program import Call, Statement, While, calls_in
from nnjit.ir.schedule.memory.plan import is_temporary, may_overwrite, plan_memory

# The search keeps this many prefixes, and extends each by this many of the statements that are
# ready. So it is exact for a few branches, and linear for any number.
_MOST_PREFIXES, _MOST_CHOICES = 48, 8


@dataclass(frozen=True)
class _Needs:
    """What a statement waits for and uses. Sets of statements are the bits of an integer."""

    after: int
    followers: tuple[int, ...]
    temporaries: dict[Buffer, int]
    """Each with all the statements that use it."""
    in_place: tuple[tuple[Buffer, Buffer], ...]


@dataclass(frozen=True)
class _Prefix:
    peak: int
    live: int
    done: int
    ready: tuple[int, ...]
    last: int = -1
    before: _Prefix | None = None


def order_for_memory(statements: Sequence[Statement], align: int) -> tuple[Statement, ...]:
    """Keeps the given order, unless another needs a smaller workspace."""
    needs = _needs(statements)
    prefixes = [_Prefix(0, 0, 0, tuple(at for at, own in enumerate(needs) if not own.after))]
    for _ in needs:
        best: dict[int, _Prefix] = {}
        for longer in (x for prefix in prefixes for x in _extended(prefix, needs)):
            if longer.peak < best.setdefault(longer.done, longer).peak:
                best[longer.done] = longer
        prefixes = heapq.nsmallest(_MOST_PREFIXES, best.values(), lambda x: (x.peak, x.live))
    found, prefix = [], prefixes[0]
    while prefix.before:
        found.append(statements[prefix.last])
        prefix = prefix.before
    orders = tuple(statements), tuple(reversed(found))
    return min(orders, key=lambda order: plan_memory(order, align, 1).bytes)


def _needs(statements: Sequence[Statement]) -> list[_Needs]:
    """A write stays after all earlier uses of its buffer, and a read after the last write.

    What may fail counts as reading the state, which must then be as it was.
    """
    state = [x for call in calls_in(statements) for x in call.written if x.space is Space.STATE]
    users: defaultdict[Buffer, int] = defaultdict(int)
    writers: dict[Buffer, int] = {}
    readers: defaultdict[Buffer, list[int]] = defaultdict(list)
    earlier: list[set[int]] = []
    used: list[list[Buffer]] = []
    for at, statement in enumerate(statements):
        calls = list(calls_in([statement]))
        flags = [statement.flag] if isinstance(statement, While) else []
        flags += state if any(call.may_fail for call in calls) else []
        used.append([*flags, *(buffer for call in calls for buffer in call.buffers)])
        earlier.append({writers[buffer] for buffer in used[at] if buffer in writers})
        for buffer in used[at]:
            users[buffer] |= 1 << at
            readers[buffer].append(at)
        for buffer in {buffer for call in calls for buffer in call.written}:
            earlier[at].update(other for other in readers.pop(buffer) if other != at)
            writers[buffer] = at
    followers: list[list[int]] = [[] for _ in statements]
    for at, others in enumerate(earlier):
        for other in others:
            followers[other].append(at)
    return [
        _Needs(
            sum(1 << other for other in earlier[at]),
            tuple(followers[at]),
            {buffer: users[buffer] for buffer in used[at] if is_temporary(buffer)},
            tuple(_in_place(statement)),
        )
        for at, statement in enumerate(statements)
    ]


def _in_place(statement: Statement) -> Iterator[tuple[Buffer, Buffer]]:
    if isinstance(statement, Call):
        pairs = ((old, new) for old in statement.read for new in statement.written)
        yield from (pair for pair in pairs if may_overwrite(statement, *pair))


def _extended(prefix: _Prefix, needs: Sequence[_Needs]) -> Iterator[_Prefix]:
    for place, at in enumerate(prefix.ready[:_MOST_CHOICES]):
        own, done = needs[at], prefix.done | 1 << at
        born = [x for x, users in own.temporaries.items() if not users & prefix.done]
        dying = [x for x, users in own.temporaries.items() if users & done == users]
        shared = (old.type.bytes for old, new in own.in_place if old in dying and new in born)
        live = prefix.live + sum(buffer.type.bytes for buffer in born)
        # Those that have just become ready come first, so that a branch can be followed to its end.
        freed = (
            other for other in own.followers if needs[other].after & done == needs[other].after
        )
        yield _Prefix(
            max(prefix.peak, live - max(shared, default=0)),
            live - sum(buffer.type.bytes for buffer in dying),
            done,
            (*freed, *prefix.ready[:place], *prefix.ready[place + 1 :]),
            at,
            prefix,
        )
