"""Settles the loops of a step: splits flat axes to avoid divisions, picks vectors, and unrolls."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TypeVar

from nnjit.ir import tuning
from nnjit.ir.graph.types import FLOATS, I8, U8
from nnjit.ir.kernel.expression import Compute, Expression, Load, Lookup, Space, walk
from nnjit.ir.kernel.index import Axis, Index, untangle
from nnjit.ir.kernel.steps import (
    Leaf,
    Nest,
    Product,
    Repeat,
    Step,
    Tile,
    Vectors,
    accesses,
    expressions,
    points,
    stores,
    substituted,
    writes,
)
from nnjit.ir.schedule.goals import Goals
from nnjit.ir.schedule.loops.biases import start_from_bias
from nnjit.ir.schedule.tile.tiles import Sizes, tile_cost
from nnjit.ir.sizes import Dim, most, usual
from nnjit.targets import Target

_Step = TypeVar("_Step", bound=Step)


def settle(step: Step, goals: Goals) -> Step:
    step, outer = _untangled(step, step.outer)
    step = replace(step, outer=outer)
    match step:
        case Repeat():
            return replace(step, steps=tuple(settle(inner, goals) for inner in step.steps))
        case Nest():
            step, inner = _untangled(step, step.inner)
            return _vectorised(replace(step, inner=inner), goals)
        case Product():
            step, depth = _untangled(step, step.depth[: -1 if step.blockwise else None])
            depth += step.depth[-1:] if step.blockwise else ()
            step = _by_lines(replace(step, depth=depth), goals)
            return start_from_bias(replace(step, tile=_unrolled(step, goals)), goals.target)
    return step


def _indices(step: Step) -> list[Index]:
    return [index for access in accesses([step]) for index in access.indices]


def _untangled(step: _Step, axes: tuple[Axis, ...]) -> tuple[_Step, tuple[Axis, ...]]:
    result: list[Axis] = []
    for axis in axes:
        parts, whole = untangle(axis, _indices(step) if axis.size != 1 else ())
        step = substituted(step, {axis: whole}) if len(parts) > 1 else step
        result += (part for part in parts if part.size != 1)
    return step, tuple(result)


def _by_lines(product: Product, goals: Goals) -> Product:
    """A tile within one line of the image needs one address. One across lines wastes no lanes."""
    parts, whole = untangle(product.rows, _indices(product))
    if len(parts) == 1 or product.is_depthwise:
        return product
    tile, members, depth = product.tile, product.member_count, points(product.depth)
    flat = Sizes(product.rows.size, product.columns.size, depth, members=members)
    line = replace(flat, rows=parts[-1].size)
    lower = (
        replace(tile, height=height + 1) for height in range(min(tile.height, most(line.rows)))
    )
    best = min(lower, key=lambda x: tile_cost(line, x, goals))

    taps = usual(points(product.depth[:-1])) if product.left.access.guards else 0
    addresses = (
        usual(flat.rows) * members * math.ceil(usual(flat.columns) / tile.width) * (2 + taps)
    )
    is_small = goals.target.is_microcontroller
    each = tuning.MICROCONTROLLER_ADDRESS_COST if is_small else tuning.ADDRESS_COST
    by_lines = tile_cost(line, best, goals) * usual(points(parts[:-1]))
    if by_lines > tile_cost(flat, tile, goals) + addresses * each:
        return product
    product = substituted(product, {product.rows: whole})
    return replace(product, lines=parts[:-1], rows=parts[-1], tile=best)


def _unrolled(product: Product, goals: Goals) -> Tile:
    tile, sizes = product.tile, [most(axis.size) for axis in product.depth]
    peels = not goals.optimize_size and (product.is_depthwise or goals.target.is_microcontroller)
    if not sizes:
        return replace(tile, peels=peels)
    terms, last = tile.instruction.terms, sizes[-1]
    products = tile.height * product.member_count * tile.vectors * tile.instruction.product_cost
    # A microcontroller pays for each instruction of a loop, and peeled edges multiply its code.
    is_longer = goals.target.is_microcontroller and not product.left.access.guards
    unrolled = 2 * tuning.UNROLLED_PRODUCTS if is_longer else tuning.UNROLLED_PRODUCTS
    longest = 1 if goals.optimize_size else max(1, unrolled // products)
    varies = isinstance(points(product.depth), Dim)
    is_short = math.prod(sizes) * products <= tuning.STRAIGHT_PRODUCTS and not varies
    if is_longer and is_short and longest > 1 and _is_scalar_and_fused(product, goals.target):
        return replace(tile, unroll=tuple(sizes), peels=peels, is_straight=True)
    if product.blockwise:
        unroll = last
    elif product.decoded and not goals.optimize_size:
        # A whole word, so that each code's place in it is a constant.
        unroll = min(last, 8)
    elif product.is_depthwise:
        unroll = last if last <= longest else 1
    elif isinstance(product.depth[-1].size, Dim):
        unroll = terms * min(longest, 4)
    elif last // terms + last % terms <= longest:
        unroll = last
    else:
        # Powers of two suit the prefetches, which come once for each cache line.
        counts = (n for n in (16, 8, 4, 7, 6, 5, 3, 2) if n <= longest and last // terms % n == 0)
        unroll = terms * next(counts, min(longest, 2))
    return replace(tile, unroll=(*(1 for _ in sizes[:-1]), unroll), peels=peels)


def _is_scalar_and_fused(product: Product, target: Target) -> bool:
    dtype = product.total.dtype
    is_fused = dtype in FLOATS and bool(product.right) and target.fuses(dtype.itemsize)
    return is_fused and target.lanes(dtype.itemsize) == 1


def _varies(expression: Expression, axis: Axis) -> bool:
    loads = (part for part in walk([expression]) if isinstance(part, Load))
    return any(index.depends_on(axis) for load in loads for index in load.access.indices)


def _shifts_bytes(nest: Nest, target: Target) -> bool:
    """A stream's window moves on every call. A core with no vectors may move it by words."""
    is_copy = all(isinstance(x, Load) and x.dtype in (I8, U8) for x in expressions(nest))
    has_state = any(access.buffer.space is Space.STATE for access in accesses([nest]))
    return is_copy and has_state and not target.has("strict-align")


def _vectorised(nest: Nest, goals: Goals) -> Nest:
    parts = expressions(nest)
    lanes = goals.target.lanes(max(part.dtype.itemsize for part in parts))
    work = 1 + sum(isinstance(part, Compute) for part in parts)
    touched = accesses([nest])
    if lanes == 1 and _shifts_bytes(nest, goals.target):
        lanes = 4 * goals.target.pointer_bytes
    lookups = [part.position for part in parts if isinstance(part, Lookup)]

    def cost(axis: Axis) -> float:
        """For each element."""
        if any(_varies(position, axis) for position in lookups):
            return math.inf
        scattered = [access for access in touched if not access.is_dense_along(axis)]
        if nest.ordered and (axis in nest.inner or not _writes_apart(nest, axis)):
            return math.inf
        totals = len(nest.sweeps) / usual(points(nest.inner)) if axis in nest.inner else 0
        vectors = math.ceil(usual(axis.size) / lanes) / usual(axis.size)
        moves = tuning.SCATTERED_COST * len(scattered)
        return vectors * (work + len(touched)) + moves + tuning.ACROSS_LANES_COST * totals

    # The last axis wins a tie.
    axis = min(reversed((*nest.outer, *nest.inner)), key=cost, default=None)
    if axis is None or lanes == 1 or cost(axis) >= work + len(touched):
        return nest
    is_light = work < tuning.LIGHT_WORK and all(access.is_dense_along(axis) for access in touched)
    count = 4 if is_light else 2
    # Helium has eight registers, and what they cannot hold would go on a small stack.
    if goals.saves_memory or len(stores(nest)) > 2 or work > tuning.HEAVY_WORK:
        count = 1
    # A light, short row spends much of its time waiting for each sweep's total.
    rows, is_short = 1, usual(points(nest.inner)) <= tuning.SHORT_ROW * lanes
    if count == 4 and is_short and len(nest.sweeps) > 1 and axis in nest.inner and nest.outer:
        rows, count = tuning.ROWS_TOGETHER, 2
    outer, inner = (
        (*(x for x in axes if x is not axis), axis) if axis in axes else axes
        for axes in (nest.outer, nest.inner)
    )
    return replace(nest, outer=outer, inner=inner, vectors=Vectors(axis, lanes, count, rows))


def _writes_apart(step: Leaf, axis: Axis) -> bool:
    return all(access.index.stride(axis) == 1 for access in writes(step))
