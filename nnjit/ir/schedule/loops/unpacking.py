"""Where many rows share coded weights, decodes each panel once, into scratch memory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from nnjit.ir import tuning
from nnjit.ir.graph.types import F32, TensorType
from nnjit.ir.kernel.expression import Access, Buffer, Load, Space, Store
from nnjit.ir.kernel.index import ZERO, Axis
from nnjit.ir.kernel.steps import Nest, Product, Repeat, Step, narrowed
from nnjit.ir.schedule.blocks import blocks
from nnjit.ir.schedule.goals import Goals
from nnjit.ir.schedule.loops.caches import block_for_cache
from nnjit.ir.schedule.tile.instructions import plain_instruction
from nnjit.ir.schedule.tile.tiles import Sizes, choose_tile
from nnjit.ir.sizes import Size, minimum


def in_blocks(step: Step, goals: Goals) -> Sequence[Step]:
    """For the caches. If the rows vary, both ways are there, and one of them has nothing to do."""
    if not isinstance(step, Product) or not step.decoded or goals.saves_memory:
        return block_for_cache(step, goals.target)
    rows, (depth,) = step.rows.size, step.depth
    are_many = minimum(rows // tuning.UNPACKED_ROWS, 1)
    steps: list[Step] = []
    if are_many != 1:
        few = Axis(minimum(rows, tuning.UNPACKED_ROWS - 1) * (1 - are_many))
        steps.append(narrowed(step, step.rows, few, ZERO))
    if are_many != 0:
        sizes = Sizes(rows, step.columns.size, depth.size, members=step.member_count)
        tile = choose_tile(sizes, plain_instruction(goals.target, F32), goals)
        for block in block_for_cache(replace(step, tile=tile), goals.target):
            steps += _unpacked(block, are_many)
    return steps


def _unpacked(step: Step, times: Size) -> list[Step]:
    if isinstance(step, Repeat):
        return [Repeat(step.outer, (x,)) for inner in step.steps for x in _unpacked(inner, times)]
    assert isinstance(step, Product)
    (depth,), repeats = step.depth, list[Step]()
    for count, start, within in blocks(step.columns.size, step.tile.width):
        panel = narrowed(step, step.columns, within, start)
        scratch = Buffer("panel", Space.SCRATCH, TensorType(F32, (depth.size, within.size)))
        place = Access(scratch, depth.index * within.size + within.index)
        assert panel.decoded
        unpack = Nest((depth, within), (Store(place, panel.decoded),))
        multiply = replace(panel, right=Load(place), decoded=None)
        repeats.append(Repeat((Axis(times), count), (unpack, multiply)))
    return repeats
