"""Attention: a product, a softmax and a product, run together on each block of queries.

softmax(Q Kᵀ) V needs only one row of the scores Q Kᵀ for each row of its result, so the square of
all scores never exists. And a row of the result is shorter, so it is that which is divided:

    softmax(s) V = (e^(s − max s) V) / Σ e^(s − max s)
"""

from __future__ import annotations

import math
from dataclasses import replace

from nnjit.ir import tuning
from nnjit.ir.graph.primitives import Apply, Shorten
from nnjit.ir.graph.types import TensorType
from nnjit.ir.kernel.expression import (
    Access,
    Buffer,
    Compute,
    Expression,
    Load,
    Rebuilder,
    Space,
    Store,
    compute,
)
from nnjit.ir.kernel.index import Axis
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
    if scores.decoded or mixing.decoded:
        return None
    (batch,), rows = scores.outer, scores.rows
    fits = (mixing.outer[0].size, mixing.rows.size) == (batch.size, rows.size)
    if not fits or softmax.outer[0].size != batch.size * rows.size:
        return None
    softmax = substituted(softmax, {softmax.outer[0]: batch.index * rows.size + rows.index})
    mixing = substituted(mixing, {mixing.outer[0]: batch.index})
    temporaries = [*before.written, *call.written]
    if not goals.saves_memory and _is_bare(softmax):
        shares = Buffer(
            "shares",
            Space.WORKSPACE,
            TensorType(softmax.sweeps[1].terms[0][0].dtype, (batch.size * rows.size,)),
        )
        softmax, mixing = _dividing_last(softmax, mixing, shares, batch, rows)
        temporaries.append(shares)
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
    steps = interleave(stages, batch, parts, temporaries)
    return Chain("attention", (before, call, after), steps) if steps else None


def _is_bare(softmax: Nest) -> bool:
    """Whether it stores its shares as they are, or only rounds them."""
    (store,), ((total, _),) = softmax.sweeps[-1].stores, softmax.sweeps[1].terms
    match _unrounded(store.value):
        case Compute(Apply("multiply"), (_, Compute(Apply("divide"), (_, divisor)))):
            return divisor is total
    return False


def _unrounded(x: Expression) -> Expression:
    return x.operands[0] if isinstance(x, Compute) and isinstance(x.op, Shorten) else x


def _dividing_last(
    softmax: Nest, mixing: Product, shares: Buffer, batch: Axis, rows: Axis
) -> tuple[Nest, Product]:
    first, second, last = softmax.sweeps
    (store,), ((_, power),) = last.stores, second.terms
    share = _unrounded(store.value)
    assert isinstance(share, Compute)
    powers = Rebuilder(lambda access: access)
    powers.copies |= {share: power}
    kept = Store(Access(shares, batch.index * rows.size + rows.index), share.operands[1])
    second = replace(second, stores=(powers.store(store),))

    divided = Rebuilder(lambda access: access)
    factor = Load(Access(shares, batch.index * rows.size + mixing.rows.index))
    divided.copies[mixing.total] = compute("multiply", mixing.total, factor)
    return (
        replace(softmax, sweeps=(first, second), stores=(kept,)),
        replace(mixing, store=divided.store(mixing.store)),
    )
