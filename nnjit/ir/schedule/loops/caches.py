"""Cuts a product into blocks of rows that stay in a cache."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from nnjit.ir import tuning
from nnjit.ir.kernel.steps import Product, Repeat, Step, points
from nnjit.ir.schedule.blocks import blocks, even_block, split
from nnjit.ir.sizes import most
from nnjit.targets import Target


def block_for_cache(step: Step, target: Target) -> Sequence[Step]:
    """Each panel passes over all the rows, so those must stay in the cache."""
    if not isinstance(step, Product) or step.is_depthwise or target.is_microcontroller:
        return [step]
    assert step.right
    left, height = step.left.access.buffer.type, step.tile.height
    depth, rows, columns = map(most, (points(step.depth), step.rows.size, step.columns.size))
    row_bytes = left.dtype.itemsize * min(depth, math.ceil(most(left.size) / rows))
    weight_bytes = depth * columns * (step.right.bits or 8 * step.right.dtype.itemsize) // 8
    if weight_bytes <= tuning.level_2(tuning.WEIGHTS_BESIDE_ROWS, target):
        # The weights stay too, and short blocks write their results in order.
        budget = int(tuning.ROWS_IN_LEVEL_1 * target.level_1_bytes)
        result_bytes = columns * step.total.dtype.itemsize
        row_bytes = max(row_bytes, result_bytes // tuning.RESULT_WEIGHT)
    else:
        budget = max(tuning.level_2(tuning.ROWS, target), tuning.LEAST_ROWS * row_bytes)
    if rows * row_bytes < tuning.WORTH_CUTTING * budget or columns <= step.tile.width:
        return [step]
    block = even_block(step.rows.size, height, math.ceil(budget / row_bytes))
    return [
        Repeat((*step.outer, *x.outer), x.steps)
        for x in split(replace(step, outer=()), step.rows, blocks(step.rows.size, block, height))
    ]
