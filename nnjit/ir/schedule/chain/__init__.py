"""Joins calls that hand one another a large tensor, so that only a block of it ever exists."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from nnjit.ir.kernel.expression import Buffer
from nnjit.ir.kernel.program import Call, Statement
from nnjit.ir.schedule.chain import attention, bands
from nnjit.ir.schedule.goals import Goals

# For the kind of a call: how to join it with the calls before and after it, if there are any.
_JOINERS = {"softmax": attention.join, "depthwise": bands.join, "pool": bands.join}


def join_chains(
    statements: Sequence[Statement], private: set[Buffer], goals: Goals
) -> list[Statement]:
    """`private` are the buffers that nothing outside these calls uses."""
    calls = [statement for statement in statements if isinstance(statement, Call)]
    users = defaultdict(list)
    for call in calls:
        for buffer in private.intersection(call.buffers):
            users[buffer].append(call)
    # Each call whose result is read by just one other.
    reader = {
        pair[0]: pair[1]
        for buffer, pair in users.items()
        if len(pair) == 2 and pair[0].written == (buffer,) and buffer not in pair[1].written
    }
    writer = {last: first for first, last in reader.items() if first.written == last.read[:1]}

    # A chain runs where its last call did, and its other calls become None.
    replaced: dict[Statement, Call | None] = {}
    for call in calls:
        before, after = (None if x in replaced else x for x in (writer.get(call), reader.get(call)))
        if call.kind in _JOINERS and (chain := _JOINERS[call.kind](before, call, after, goals)):
            kind, members, steps = chain
            origins = tuple(dict.fromkeys(origin for x in members for origin in x.origins))
            operations = sum(member.operations for member in members)
            replaced |= dict.fromkeys(members)
            replaced[members[-1]] = Call(kind, origins, tuple(steps), operations)
    return [kept for statement in statements if (kept := replaced.get(statement, statement))]
