"""From a graph to a program for one target. The stages, in order:

| `prepare` | Divides a large batch, and rewrites the graph into primitives that have kernels.   |
| `fuse`    | Chooses the nodes that are stored, and where. The others are computed where used.  |
| `lower`   | Writes the steps of each stored node, with `tile` choosing for each product.       |
| `chain`   | Joins calls that hand on a large tensor, so that only a block of it exists.        |
| `loops`   | Cuts steps into blocks for the caches and for threads; picks vectors and unrolling. |
| `memory`  | Orders the calls, and gives each temporary its offset in the workspace.            |

`nnjit.ir.tuning` has the numbers that they decide by.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from nnjit.ir.graph.model import Model
from nnjit.ir.kernel.expression import Buffer, Space
from nnjit.ir.kernel.program import Program, Statement, While, calls_in
from nnjit.ir.schedule.goals import Goals
from nnjit.ir.schedule.loops import settle
from nnjit.ir.schedule.loops.threads import share
from nnjit.ir.schedule.loops.unpacking import in_blocks
from nnjit.ir.schedule.lower import lower
from nnjit.ir.schedule.lower.sizes import check_call
from nnjit.ir.schedule.lower.state import StateHomes
from nnjit.ir.schedule.lower.tensors import Constants
from nnjit.ir.schedule.memory.order import order_for_memory
from nnjit.ir.schedule.memory.plan import plan_memory
from nnjit.ir.schedule.prepare import prepare
from nnjit.ir.schedule.prepare.batches import count_parts, one_part
from nnjit.ir.schedule.views import View

__all__ = ["Goals", "schedule"]


def schedule(model: Model, goals: Goals) -> Program:
    goals = replace(goals, shares_weights=goals.shares_weights or bool(model.graph.symbols))
    program = _schedule(model, goals, pads_images=not goals.optimize_size)
    if goals.target.is_microcontroller and not goals.optimize_size:
        # A padded copy of an image is faster to read, but must not cost any RAM.
        frugal = _schedule(model, goals, pads_images=False)
        return min(program, frugal, key=lambda choice: choice.plan.bytes)
    return program


def _schedule(model: Model, goals: Goals, *, pads_images: bool) -> Program:
    parts = 1 if model.states else count_parts(model.graph, goals.target)
    graph = one_part(model.graph, parts) if parts > 1 else model.graph
    graph = prepare(graph, model.payload, goals.target, pads_images=pads_images)
    inputs = tuple(Buffer(x.name, Space.INPUT, x.type) for x in model.inputs)
    outputs = tuple(Buffer(x.name, Space.OUTPUT, x.type) for x in model.outputs)
    constants = Constants(model.payload)
    early = graph.entry_checks
    graph = replace(graph, effects=tuple(x for x in graph.effects if x not in early))
    state = StateHomes(graph, model.states, goals)
    sides = [*map(View, inputs), *state.before], [*map(View, outputs), *state.after]
    lowered = state.committed(lower(graph, *sides, constants, goals))
    statements, natural = _refined(lowered, goals, parts), goals.target.natural_align
    if goals.saves_memory and not graph.effects:
        statements = order_for_memory(statements, natural)

    used = (buffer for call in calls_in(statements) for buffer in call.read)
    weights = {buffer: constants.tensors[buffer] for buffer in used if buffer in constants.tensors}
    return Program(
        model.name,
        goals.target,
        inputs,
        outputs,
        weights,
        statements,
        plan_memory(statements, natural, goals.threads),
        max(natural, model.settings.align),
        goals.threads,
        goals.optimize_size,
        parts,
        symbols=graph.symbols,
        checks=tuple(map(check_call, early)),
        state=state.block,
    )


def _refined(statements: Iterable[Statement], goals: Goals, parts: int) -> tuple[Statement, ...]:
    refined: list[Statement] = []
    for statement in statements:
        if isinstance(statement, While):
            refined.append(While(statement.flag, _refined(statement.body, goals, parts)))
        else:
            blocks = (x for step in statement.steps for x in in_blocks(step, goals))
            steps = tuple(settle(step, goals) for step in blocks)
            call = replace(statement, steps=steps, operations=statement.operations * parts)
            refined.append(share(call, goals.threads, goals.target.lanes(4)))
    return tuple(refined)
