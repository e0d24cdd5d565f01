"""Fetches the weights of the next tile across while this one is at work."""

from __future__ import annotations

from typing import NamedTuple

from nnjit.ir import tuning
from nnjit.ir.kernel.expression import Access, Load, walk
from nnjit.ir.kernel.index import ZERO, Binding, Index, flatten
from nnjit.ir.kernel.layouts import PANEL_WIDTH
from nnjit.ir.kernel.steps import Product, Tile, points
from nnjit.ir.sizes import Dim, Size, ceil_divide, maximum, minimum, most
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
    tile, cached = place.tile, tuning.level_2(tuning.NEVER_FETCHED, kernel.code.target)
    if not product.right or not depth or product.right_bytes <= cached or place.width < tile.width:
        return
    is_tail = isinstance(product.rows.size, Dim) and place.height != tile.height
    if tile.panel and not is_tail and _tiles(product, tile)[1] != 1:
        _share(kernel, product, product.right.access, place, depth, terms)
    elif tile.streams:
        scales = [product.blockwise.scale] if product.blockwise else []
        for part in walk([product.decoded or product.right, *scales]):
            if isinstance(part, Load) and part.access.buffer.type.rank >= 3:
                _stream(kernel, product, part.access, place, depth, terms)
    elif tile.panel:
        access, size = product.right.access, product.right.dtype.itemsize
        ahead = access.index.substitute({product.columns: place.column, **depth})
        for offset in range(0, tile.width * terms, CACHE_LINE // size):
            kernel.address(access.buffer, ahead + offset + tuning.AHEAD_BYTES // size).prefetch(2)


def _stream(
    kernel: Kernel, product: Product, access: Access, place: Place, depth: Binding, terms: int
) -> None:
    """A tile reads several narrow panels side by side, but fetches in the order of memory."""
    type, panels = access.buffer.type, ceil_divide(place.width, PANEL_WIDTH)
    index, last = access.index.substitute({product.columns: place.column}), product.depth[-1]
    here, first = index.substitute(depth), index.substitute(dict.fromkeys(depth, ZERO))
    if depth[last].constant and here == index.substitute({**depth, last: depth[last] - terms}):
        return
    ahead = first + (here - first + type.shape[-2] * PANEL_WIDTH) * panels
    for offset in range(0, panels * PANEL_WIDTH, CACHE_LINE // type.dtype.itemsize):
        kernel.address(access.buffer, ahead + offset).prefetch(2)


def _tiles(product: Product, tile: Tile) -> tuple[Size, Size]:
    """Those that share a panel: down one line of an image, and in all."""
    rows = product.rows.size
    across = rows // tile.height if isinstance(rows, Dim) else ceil_divide(rows, tile.height)
    return across, points(product.lines) * across


def _share(
    kernel: Kernel, product: Product, right: Access, place: Place, depth: Binding, terms: int
) -> None:
    """The tiles that use one panel each fetch their share of the next.

    Tile t of T, at depth k of K, fetches `share` elements from (t·K + k) × share on, where
    T × share covers the panel's width. It asks once for each cache line.
    """
    tile, height, element = place.tile, place.tile.height, right.buffer.type.dtype.itemsize
    across, tiles = _tiles(product, tile)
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
