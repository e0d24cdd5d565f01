"""Chooses a product's register tile, as a pure function of its sizes and the target."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from nnjit.ir import tuning
from nnjit.ir.kernel.steps import Instruction, Tile
from nnjit.ir.schedule.goals import Goals
from nnjit.ir.sizes import Dim, Size, Symbol, most, usual

_ANY_ROWS = Symbol("rows", 1, 4 * tuning.SHARED_ROWS).size


@dataclass(frozen=True)
class Sizes:
    """Of a product. `members` rows are pooled into each one of `rows`."""

    rows: Size
    columns: Size
    depth: Size
    weight_bytes: int = 4
    members: int = 1


def _parts(size: Size, block: int) -> Iterator[tuple[float, int]]:
    """The whole blocks and the remainder: how many there are, and their size.

    A size that varies leaves half a block on average, if it is no multiple of the block.
    """
    if isinstance(size, Dim):
        yield usual(size) / block + bool(size % block) / 2, block
        return
    whole, rest = divmod(size, block)
    yield from ((count, part) for count, part in ((whole, block), (1, rest)) if count and part)


def tile_cost(sizes: Sizes, tile: Tile, goals: Goals) -> float:
    """Of the whole product: each tile, the ragged edges' too, passes along the depth."""
    instruction, target = tile.instruction, goals.target

    def one_pass(height: int, vectors: int) -> float:
        products = (height * instruction.product_cost + instruction.unpacking_cost) * vectors
        loads = (height + vectors) * instruction.load_cost
        return tuning.pass_cost(products, loads, height, vectors, target)

    cost = sum(
        down * across * one_pass(rows * sizes.members, math.ceil(width / tile.lanes))
        for down, rows in _parts(sizes.rows, tile.height)
        for across, width in _parts(sizes.columns, tile.width)
    )
    depth = usual(sizes.depth)
    panel_bytes = depth * tile.width * sizes.weight_bytes
    spills = most(sizes.rows) > tile.height and panel_bytes > tuning.level_2(
        tuning.RESIDENT, target
    )
    factor = tuning.SPILLED_PANEL_FACTOR if spills and not target.is_microcontroller else 1
    edges = sum(rest != 0 for rest in (sizes.rows % tile.height, sizes.columns % tile.width))
    return cost * depth / instruction.terms * (factor + tuning.RAGGED_EDGE_FACTOR * edges)


@functools.lru_cache(maxsize=1024)
def choose_tile(sizes: Sizes, instruction: Instruction, goals: Goals, unit: int = 1) -> Tile:
    """Its width is that of the right side's panels, which must not follow the rows if shared.

    If those are there already, `unit` is their width.
    """
    widest = min(tuning.MOST_VECTORS, math.ceil(most(sizes.columns) / instruction.lanes))
    step = min(math.ceil(unit / instruction.lanes), widest)
    widths = range(step, widest + 1, step)
    if goals.shares_weights and isinstance(sizes.columns + sizes.depth, int):
        chosen = _cheapest(replace(sizes, rows=_ANY_ROWS), widths, instruction, goals)
        widths = range(chosen.vectors, chosen.vectors + 1)
    return _cheapest(sizes, widths, instruction, goals)


def _cheapest(sizes: Sizes, widths: range, instruction: Instruction, goals: Goals) -> Tile:
    def fits(rows: int, vectors: int) -> bool:
        """The operands of the shorter side are held while those of the longer one pass."""
        operands = instruction.operand_registers * (min(rows, vectors) + 1)
        return rows * vectors * instruction.sum_registers + operands <= instruction.registers

    tiles = [
        Tile(height, vectors, instruction)
        for vectors in widths
        for height in range(1, min(instruction.most_rows // sizes.members, most(sizes.rows)) + 1)
        if fits(height * sizes.members, vectors)
    ]
    if goals.saves_memory:
        # Each ragged edge is another copy of the kernel.
        even = [x for x in tiles if sizes.rows % x.height == 0 == sizes.columns % x.width]
        best = min((tile_cost(sizes, tile, goals) for tile in tiles), default=0)
        dearest = best * (
            tuning.EVEN_TILE_FACTOR_FOR_SIZE if goals.optimize_size else tuning.EVEN_TILE_FACTOR
        )
        tiles = [tile for tile in even if tile_cost(sizes, tile, goals) <= dearest] or tiles
    smallest = Tile(1, 1, instruction)
    return min(tiles, key=lambda tile: tile_cost(sizes, tile, goals), default=smallest)


def choose_depthwise_tile(rows: Size, taps: int, instruction: Instruction, goals: Goals) -> Tile:
    """Neighbouring rows share their loads. `taps` is the window's size along them."""
    room = min(tuning.SUMS_IN_FLIGHT, instruction.registers - taps - 1)
    tallest = 1 if goals.optimize_size else max(1, room)
    if isinstance(rows, Dim):
        return Tile(min(tallest, most(rows)), 1, instruction)
    return Tile(math.ceil(rows / math.ceil(rows / tallest)), 1, instruction)
