"""Fetches the weights of the next tile across while this one is at work."""

from __future__ import annotations

from typing import NamedTuple

from nnjit.ir import tuning
from nnjit.ir.kernel.expression import Access, Load, walk
from nnjit.ir.kernel.index import ZERO, Binding, Index, flatten
from nnjit.ir.kernel.layouts import PANEL_WIDTH
from nnjit.ir.kernel.steps import Product, Tile, points
from nnjit.ir.sizes import Dim, ceil_divide, maximum, minimum, most
from nnjit.llvm.kernels.kernel import Kernel
from nnjit.targets import CACHE_LINE


class Place(NamedTuple):
    """Where a tile is in its product."""

    tile: Tile
    row: Index
    height: int
    column: Index
    width: int


def prefetch(kernel: Kernel, product: Product, place: Place, depth: Binding, terms: int) -> None:
    """Call this at each depth, with the number of terms that are taken there."""
    if (
        not product.right
        or not depth
        or product.right_bytes <= tuning.level_2(tuning.NEVER_FETCHED, kernel.code.target)
    ):
        return
    if place.tile.streams:
        scales = [product.blockwise.scale] if product.blockwise else []
        for part in walk([product.decoded or product.right, *scales]):
            if isinstance(part, Load) and part.access.buffer.type.rank == 3:
                _stream(kernel, product, part, place, depth)
    elif place.tile.panel:
        _share(kernel, product, product.right.access, place, depth, terms)


def _stream(kernel: Kernel, product: Product, load: Load, place: Place, depth: Binding) -> None:
    """A tile reads several panels side by side, and fetches the next ones in the order of memory.

    That is half as fast again as fetching them side by side too.
    """
    access, panels = load.access, ceil_divide(place.tile.width, PANEL_WIDTH)
    last = product.depth[-1]
    if (access.code.substitute(depth).constant if load.bits else depth[last].constant) != 0:
        return
    index = access.index.substitute({product.columns: place.column})
    first = index.substitute(dict.fromkeys(depth, ZERO))
    size = access.buffer.type.shape[1] * PANEL_WIDTH
    ahead = first + (index.substitute(depth) - first) * panels + panels * size
    for offset in range(0, panels * PANEL_WIDTH, CACHE_LINE // load.dtype.itemsize):
        kernel.address(access.buffer, ahead + offset).prefetch(2)


def _share(
    kernel: Kernel, product: Product, right: Access, place: Place, depth: Binding, terms: int
) -> None:
    """The tiles that use one panel each fetch their share of the next.

    Tile t of T, at depth k of K, fetches `share` elements from (t·K + k) × share on, where
    T × share covers the panel's width. It asks once for each cache line.
    """
    tile, rows, height = place.tile, product.rows.size, place.tile.height
    across = rows // height if isinstance(rows, Dim) else ceil_divide(rows, height)
    tiles, element = points(product.lines) * across, right.buffer.type.dtype.itemsize
    is_tail = isinstance(rows, Dim) and place.height != height
    if tiles == 1 or place.width < tile.width or is_tail:
        return
    share = ceil_divide(place.width, maximum(tiles, 1))
    if isinstance(share, Dim):
        # The code has the instructions for the largest share, so that must be small.
        share = minimum(share, ceil_divide(place.width, tuning.PREFETCHING_TILES))
    k = flatten([depth[x] for x in product.depth], tuple(x.size for x in product.depth))
    to_a_line = max(1, min(CACHE_LINE // (most(share) * element), *tile.unroll[-1:], 64))
    if int(k.constant) % to_a_line >= terms:
        return
    line = flatten([x.index for x in product.lines], tuple(x.size for x in product.lines))
    first = right.index.substitute({product.columns: place.column} | dict.fromkeys(depth, ZERO))
    done = (line * across + place.row // height) * points(product.depth) + k
    for offset in range(0, most(share) * terms, CACHE_LINE // element):
        ahead = first + done * share + tile.panel + offset
        kernel.address(right.buffer, ahead).prefetch(2)
