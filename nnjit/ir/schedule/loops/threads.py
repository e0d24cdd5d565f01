"""Divides a call into tasks for threads. No sum is divided, so results do not depend on it."""

from __future__ import annotations

import math
from dataclasses import replace

from nnjit.ir import tuning
from nnjit.ir.kernel.index import Axis
from nnjit.ir.kernel.program import Call
from nnjit.ir.kernel.steps import Leaf, Nest, Product, Repeat, Step, expressions, leaves, points
from nnjit.ir.schedule.blocks import blocks, even_block, shares, split
from nnjit.ir.sizes import Dim, Size, least, most, symbols_of, usual


def share(call: Call, threads: int, lanes: int) -> Call:
    exact = sum(times * _work(step) for step, times in leaves(call.steps))
    work = usual(exact) // lanes
    is_ordered = any(isinstance(step, Nest) and step.ordered for step, _ in leaves(call.steps))
    if threads == 1 or work < tuning.SHARED_WORK or is_ordered:
        return call
    wanted = min(threads * tuning.TASKS_PER_THREAD, work // tuning.TASK_WORK)
    tasks = tuple(repeat for step in call.steps for repeat in _tasks(step, wanted))
    count = sum(points(repeat.outer) for repeat in tasks)
    if most(count) <= 1:
        return call
    # The lengths of blocks have names only within the kernel.
    is_known = not any(x.name.startswith("<") for x in symbols_of(exact))
    worth = exact // (lanes * tuning.SHARED_WORK) if is_known else 1
    return replace(call, steps=tasks, shared=True, worth=1 if least(worth) >= 1 else worth)


def _work(step: Leaf) -> Size:
    match step:
        case Product():
            return points((*step.outer, *step.lines, step.rows, step.columns, *step.depth))
        case Nest():
            return points((*step.outer, *step.inner)) * len(expressions(step))
    return points((*step.outer, step.along)) * tuning.SORT_WORK


def _tasks(step: Step, wanted: int) -> list[Repeat]:
    if isinstance(step, Repeat):
        # The fewest that there can be, since a small input has as much need of all its threads.
        count = max(least(points(step.outer)), 1)
        if len(step.steps) > 1 or count >= wanted:
            return [step]
        inner = _tasks(step.steps[0], math.ceil(wanted / count))
        return [Repeat((*step.outer, *x.outer), x.steps) for x in inner]
    if wanted <= 1 or (choice := _axis_to_split(step)) is None:
        return [Repeat((), (step,))]
    axis, unit = choice
    if isinstance(axis.size, Dim):
        return _varying_tasks(step, axis, unit, wanted)
    units = math.ceil(axis.size / unit)
    block = even_block(axis.size, unit, max(1, units // wanted) * unit)
    pieces = split(step, axis, blocks(axis.size, block))
    is_short = block == 1 or (_may_be_one_tile(step) and units < tuning.FEW_PANELS)
    if is_short and units < wanted and block < axis.size:
        return [task for piece in pieces for task in _tasks(piece, wanted)]
    return pieces


def _varying_tasks(step: Leaf, axis: Axis, unit: int, wanted: int) -> list[Repeat]:
    """A short axis, such as a batch that may be 1, leaves the axes within it to be divided too."""
    assert isinstance(axis.size, Dim)
    is_short = unit == 1 and axis in step.outer and usual(axis.size) < wanted
    if not is_short:
        return split(step, axis, [shares(axis.size, unit, wanted)])
    (each,) = split(step, axis, [(number := Axis(axis.size), number.index, Axis(1))])
    return _tasks(each, wanted)


def _may_be_one_tile(step: Leaf) -> bool:
    """Whether its rows vary, down to too few to divide, as when a model generates text."""
    if not isinstance(step, Product) or step.is_depthwise or step.lines:
        return False
    return isinstance(step.rows.size, Dim) and least(step.rows.size) <= step.tile.height


def _axis_to_split(step: Leaf) -> tuple[Axis, int] | None:
    """The outermost axis that divides, and the unit that it divides by."""
    vectors = step.vectors if isinstance(step, Nest) else None
    choices = [
        (axis, vectors.lanes * vectors.count if vectors and axis is vectors.axis else 1)
        for axis in step.outer
    ]
    if isinstance(step, Product) and not step.is_depthwise:
        by_rows = [*((axis, 1) for axis in step.lines), (step.rows, step.tile.height)]
        by_columns = [(step.columns, step.tile.width)]
        # Every thread reads the whole of the side that is not divided.
        is_tall = least(points((*step.lines, step.rows))) > usual(step.columns.size)
        has_few_panels = least(step.columns.size) < tuning.FEW_PANELS * step.tile.width
        rows_first = is_tall or (has_few_panels and not _may_be_one_tile(step))
        choices += by_rows + by_columns if rows_first else by_columns + by_rows
    return next(((axis, unit) for axis, unit in choices if most(axis.size) > unit), None)
