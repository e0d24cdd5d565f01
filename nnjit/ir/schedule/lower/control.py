"""Loops and branches, as `While` statements over buffers that hold their state."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

from nnjit.ir.graph.nodes import Graph
from nnjit.ir.graph.primitives import Apply, Branch, Loop
from nnjit.ir.graph.primitives.control import COUNTER, FLAG
from nnjit.ir.graph.types import BOOL, I64
from nnjit.ir.kernel.expression import Compute, Expression, Load, Lookup, Number, Store, compute
from nnjit.ir.kernel.index import ZERO, Axis, Index
from nnjit.ir.kernel.program import Call, Statement, While
from nnjit.ir.kernel.steps import Nest
from nnjit.ir.schedule.lower.lowering import Lowering
from nnjit.ir.schedule.views import View, temporary
from nnjit.ir.sizes import Size, least

Body: TypeAlias = Callable[[Graph, Sequence[View], Sequence[View]], list[Statement]]


def lower(lowering: Lowering, body: Body, statements: list[Statement]) -> list[View]:
    """Appends the statements, and gives the results."""
    op = lowering.anchor.op
    assert isinstance(op, Loop | Branch)
    flag, *operands = map(lowering.tensors.view, lowering.anchor.operands)
    results = [temporary(lowering.anchor.origin.name, type) for type in op.results]
    if isinstance(op, Loop):
        statements += _loop(lowering, op, body, Load(flag.at(ZERO)), operands, results)
    else:
        statements += _branch(lowering, op, body, Load(flag.at(ZERO)), operands, results)
    return results


def _call(lowering: Lowering, size: Size, store: Callable[[Index], Store]) -> list[Call]:
    axis = Axis(size)
    nest = Nest((axis,), (store(axis.index),))
    return [Call("control", (lowering.anchor.origin,), (nest,))] if size else []


def _fill(lowering: Lowering, view: View, value: Expression) -> list[Call]:
    return _call(lowering, view.buffer.type.size, lambda at: Store(view.at(at), value))


def _copy(lowering: Lowering, source: View, to: View) -> list[Call]:
    return _call(lowering, to.buffer.type.size, lambda at: Store(to.at(at), Load(source.at(at))))


def _stack(lowering: Lowering, row: View, stack: View, counter: Load) -> list[Call]:
    size, trip = row.buffer.type.size, Axis(stack.buffer.type.shape[0])
    return _call(
        lowering,
        size,
        lambda at: Store(stack.at(trip.index * size + at), Lookup(counter, trip, Load(row.at(at)))),
    )


def _branch(
    lowering: Lowering,
    op: Branch,
    body: Body,
    flag: Expression,
    operands: list[View],
    results: list[View],
) -> list[Statement]:
    statements: list[Statement] = []
    for graph, condition in ((op.then, flag), (op.otherwise, compute("xor", flag, True))):
        pending = temporary(lowering.anchor.origin.name, FLAG)
        arm = (*body(graph, operands, results), *_fill(lowering, pending, Number(False, BOOL)))
        statements += [*_fill(lowering, pending, condition), While(pending.buffer, arm)]
    return statements


def _loop(
    lowering: Lowering,
    op: Loop,
    body: Body,
    flag: Expression,
    operands: list[View],
    results: list[View],
) -> list[Statement]:
    if op.trips == 0:
        return [
            call
            for pair in zip(operands, results[: op.carried], strict=False)
            for call in _copy(lowering, *pair)
        ]
    name = lowering.anchor.origin.name
    running, counter = temporary(name, FLAG), temporary(name, COUNTER)
    state, stacks, count = results[: op.carried], results[op.carried :], Load(counter.at(ZERO))
    if least(op.trips) < 1:
        has_any = Compute(Apply("less"), (Number(0, I64), Number(op.trips, I64)), BOOL)
        flag = compute("and", flag, has_any)
    before = [*_fill(lowering, running, flag), *_fill(lowering, counter, Number(0, I64))]
    for initial, carried in zip(operands, state, strict=False):
        before += _copy(lowering, initial, carried)
    for stack in stacks:
        before += _fill(lowering, stack, Number(0, stack.buffer.type.dtype))

    goes_on, *values = outputs = [temporary(name, node.type) for node in op.body.outputs]
    inside = body(op.body, [counter, *state, *operands[op.carried :]], outputs)
    for value, carried in zip(values, state, strict=False):
        inside += _copy(lowering, value, carried)
    for row, stack in zip(values[op.carried :], stacks, strict=True):
        inside += _stack(lowering, row, stack, count)
    inside += _fill(lowering, counter, compute("add", count, 1))
    has_trips = Compute(Apply("less"), (count, Number(op.trips, I64)), BOOL)
    inside += _fill(lowering, running, compute("and", Load(goes_on.at(ZERO)), has_trips))
    return [*before, While(running.buffer, tuple(inside))]
