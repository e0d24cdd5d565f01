"""Chooses a product's register tile, as a pure function of its sizes and the target."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from nnjit.ir.kernel.steps import Multiplier, Tile
from nnjit.ir.schedule.goals import Goals

# Independent sums that keep the multipliers busy: their latency times their number.
_IN_FLIGHT = 8
_MOST_VECTORS = 8


@dataclass(frozen=True)
class Sizes:
    """`members` rows are pooled into each one of `rows`."""

    rows: int
    columns: int
    depth: int
    weight_bytes: int = 4
    members: int = 1


def _parts(size: int, block: int) -> Iterator[tuple[int, int]]:
    """The whole blocks and the remainder: how many there are, and their size."""
    whole, rest = divmod(size, block)
    yield from ((count, part) for count, part in ((whole, block), (1, rest)) if count and part)


def _step_cost(height: int, vectors: int, multiplier: Multiplier, goals: Goals) -> float:
    """One step along the depth, in the time of a multiply-add."""
    products = height * vectors * multiplier.product_cost
    loads = (height + vectors) * multiplier.load_cost
    if goals.target.is_microcontroller:
        # Each row has an address of its own, which must move on now and then.
        return products + loads + 1 + height / 16
    # A panel streams from the second-level cache, which is slower than the first.
    return max(products, _IN_FLIGHT, 4 * vectors, 1.1 * loads) + 0.25 * loads + 1


def tile_cost(sizes: Sizes, tile: Tile, goals: Goals) -> float:
    cost = sum(
        row_tiles
        * panels
        * _step_cost(rows * sizes.members, math.ceil(width / tile.lanes), tile.multiplier, goals)
        for row_tiles, rows in _parts(sizes.rows, tile.height)
        for panels, width in _parts(sizes.columns, tile.width)
    )
    panel_bytes = sizes.depth * tile.width * sizes.weight_bytes
    spills = sizes.rows > tile.height and panel_bytes > 0.6 * goals.target.level_2_bytes
    penalty = 1.1 if spills and not goals.target.is_microcontroller else 1
    # A ragged edge takes its own code, which costs time to compile and to fetch.
    penalty += 0.015 * ((sizes.rows % tile.height > 0) + (sizes.columns % tile.width > 0))
    return cost * sizes.depth / tile.multiplier.group * penalty


@functools.lru_cache(maxsize=1024)
def choose_tile(sizes: Sizes, multiplier: Multiplier, goals: Goals) -> Tile:
    def fits(rows: int, vectors: int) -> bool:
        """The operands of the shorter side are held while those of the longer one pass."""
        operands = multiplier.operand_registers * (min(rows, vectors) + 1)
        return rows * vectors + operands <= multiplier.registers

    tiles = [
        Tile(height, vectors, multiplier)
        for vectors in range(1, min(_MOST_VECTORS, math.ceil(sizes.columns / multiplier.lanes)) + 1)
        for height in range(1, min(multiplier.most_rows // sizes.members, sizes.rows) + 1)
        if fits(height * sizes.members, vectors)
    ]
    if goals.saves_memory:
        # Each ragged edge is another copy of the kernel.
        even = [x for x in tiles if sizes.rows % x.height == 0 == sizes.columns % x.width]
        best = min((tile_cost(sizes, tile, goals) for tile in tiles), default=0)
        most = best * (2 if goals.optimize_size else 1.08)
        tiles = [tile for tile in even if tile_cost(sizes, tile, goals) <= most] or tiles
    smallest = Tile(1, 1, multiplier)
    return min(tiles, key=lambda tile: tile_cost(sizes, tile, goals), default=smallest)


def choose_sliding_tile(rows: int, taps: int, multiplier: Multiplier, goals: Goals) -> Tile:
    """Neighbouring rows share their loads. `taps` is the window's size along them."""
    most = 1 if goals.optimize_size else max(1, min(_IN_FLIGHT, multiplier.registers - taps - 1))
    return Tile(math.ceil(rows / math.ceil(rows / most)), 1, multiplier)
