"""Attention: a product, a softmax and a product, run together on each block of queries.

softmax(Q Kᵀ) V needs only one row of the scores Q Kᵀ for each row of its result, so the square of
all scores never exists.
"""

from __future__ import annotations

import math
from dataclasses import replace

from nnjit.ir import tuning
from nnjit.ir.kernel.program import Call
from nnjit.ir.kernel.steps import Nest, Product, substituted
from nnjit.ir.schedule.blocks import Chain, Stage, blocks, even_block, interleave
from nnjit.ir.schedule.goals import Goals
from nnjit.ir.sizes import least, most, usual


def join(before: Call | None, call: Call, after: Call | None, goals: Goals) -> Chain | None:
    if not (before and after and before.kind == after.kind == "matmul"):
        return None
    (scores,), (softmax,), (mixing,) = before.steps, call.steps, after.steps
    assert isinstance(scores, Product) and isinstance(softmax, Nest) and isinstance(mixing, Product)
    (batch,), rows = scores.outer, scores.rows
    fits = (mixing.outer[0].size, mixing.rows.size) == (batch.size, rows.size)
    if not fits or softmax.outer[0].size != batch.size * rows.size:
        return None
    softmax = substituted(softmax, {softmax.outer[0]: batch.index * rows.size + rows.index})
    mixing = substituted(mixing, {mixing.outer[0]: batch.index})
    stages = [
        Stage(replace(scores, outer=()), rows),
        Stage(replace(softmax, outer=(rows,)), rows),
        Stage(replace(mixing, outer=()), mixing.rows),
    ]
    unit = math.lcm(scores.tile.height, mixing.tile.height)
    row_bytes = most(scores.columns.size) * scores.total.dtype.itemsize
    for_cache = (
        0 if goals.saves_memory else tuning.level_2(tuning.SCORES, goals.target) // row_bytes
    )
    for_threads = math.ceil(most(rows.size) / math.ceil(goals.threads / usual(batch.size)))
    block = even_block(rows.size, unit, max(unit, min(for_cache, for_threads)))
    parts = blocks(rows.size, block, unit, math.ceil(goals.threads / max(least(batch.size), 1)))
    steps = interleave(stages, batch, parts, [*before.written, *call.written])
    return Chain("attention", (before, call, after), steps) if steps else None
