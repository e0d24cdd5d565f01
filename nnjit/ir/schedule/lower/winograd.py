"""Winograd's 3 × 3 convolution: transform the patches, multiply, and transform back.

F(m, 3) makes m × m outputs from a patch of (m + 2)² inputs with one product for each input.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from nnjit.ir.graph.nodes import Constant, Node
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.primitives import Cast, Conv
from nnjit.ir.graph.types import F32, I8, I16, Array, DType, TensorType
from nnjit.ir.kernel.expression import Access, Expression, Guard, Load, Rebuilder, Store, Total
from nnjit.ir.kernel.index import Axis, Index, flatten, unflatten
from nnjit.ir.kernel.steps import Product, Repeat
from nnjit.ir.schedule.blocks import Stage, even_block, interleave
from nnjit.ir.schedule.goals import Goals
from nnjit.ir.schedule.lower.images import Image
from nnjit.ir.schedule.lower.lowering import Task
from nnjit.ir.schedule.lower.transforms import (
    SIZES,
    both_axes,
    divided,
    matrices,
    transform_weights,
)
from nnjit.ir.schedule.tile.instructions import choose_multiplier
from nnjit.ir.schedule.tile.panels import Panels
from nnjit.ir.schedule.tile.tiles import Sizes, choose_tile, tile_cost
from nnjit.ir.schedule.views import View, temporary
from nnjit.targets import CACHE_LINE

# In the time of a vector multiply-add: to transform one vector of a patch, in or out, and to
# fetch one byte of weights from beyond the caches.
_TRANSFORM_COST = 9
_FETCH_COST = 0.35
_LEAST_CHANNELS = 16


def _sizes(node: Node, goals: Goals) -> Sequence[int]:
    """Those that are accurate enough. Bytes held in 16 bits need no rounding at all."""
    x, weights = node.operands
    if node.type.dtype == F32:
        return () if goals.strict_math else SIZES
    is_widened = x.op == Cast(I16) and x.operands[0].type.dtype.itemsize == 1
    if not is_widened or 4 * 9 * weights.type.shape[-2] * 255 * 255 >= 2**31:
        return ()
    # The larger transform would take unsigned weights past 16 bits.
    return SIZES if weights.type.dtype == I8 else SIZES[:1]


def choose(node: Node, goals: Goals) -> int | None:
    """The size of output tile that is cheapest, or None if the direct convolution is."""
    op, (x, weights) = node.op, node.operands
    assert isinstance(op, Conv)
    fits = [(w.size, w.stride, w.dilation) for w in op.windows] == [(3, 1, 1)] * 2
    if not fits or op.groups > 1 or not isinstance(weights.op, Constant) or goals.saves_memory:
        return None
    batch, height, width, filters = node.type.shape
    channels, element = weights.type.shape[-2], x.type.dtype.itemsize
    if min(channels, filters) < _LEAST_CHANNELS or not _sizes(node, goals):
        return None
    multiplier = choose_multiplier(goals.target, x.type.dtype, weights.type.dtype, channels)

    def products(count: int, rows: int, depth: int) -> float:
        sizes = Sizes(rows, filters, depth, element)
        work = tile_cost(sizes, choose_tile(sizes, multiplier, goals), goals)
        fetch = _FETCH_COST * depth * filters * element
        return count * (max(work, fetch) + min(work, fetch) / 4)

    costs: dict[int | None, float] = {None: products(1, batch * height * width, 9 * channels)}
    for size in _sizes(node, goals):
        tiles, count = batch * math.ceil(height / size) * math.ceil(width / size), (size + 2) ** 2
        transforms = _TRANSFORM_COST * tiles * count * (channels + filters) / multiplier.lanes
        costs[size] = products(count, tiles, channels) + transforms * size / 4
    return min(costs, key=costs.__getitem__)


def conv(task: Task, op: Conv, size: int) -> None:
    batch, height, width, filters = task.anchor.type.shape
    x = task.anchor.operands[0]
    channels, count = x.type.shape[-1], (size + 2) ** 2
    grid = batch, math.ceil(height / size), math.ceil(width / size)
    tiles = Axis(math.prod(grid))
    image, *corner = unflatten(tiles.index, grid)
    corner = [place * size for place in corner]
    patches = _for_each_tile(task, tiles, count * channels, x.type.dtype)
    sums = _for_each_tile(task, tiles, count * filters, task.anchor.type.dtype)
    first = _transform_patches(task, op, size, tiles, image, corner, patches)
    product = _multiply(task, size, tiles, patches, sums)
    last = _transform_back(task, size, tiles, image, corner, sums)
    operations = 2 * 9 * task.anchor.type.size * channels

    cache = task.goals.target.level_2_bytes
    tile_bytes = (patches.buffer.type.bytes + sums.buffer.type.bytes) // tiles.size
    # Each block reads all the weights again, which only many rows repay if they are far away.
    least = 12 if product.right[0].access.buffer.type.bytes < 0.6 * cache else 48
    block = even_block(tiles.size, product.tile.height, max(least, cache // 3 // tile_bytes))
    if tiles.size < 2 * block:
        task.call("winograd in", first)
        task.call("winograd", product, operations=operations)
        task.call("winograd out", last)
    else:
        stages = [Stage(step, tiles) for step in (first, product, last)]
        steps = interleave(stages, Axis(1), block, [patches.buffer, sums.buffer])
        assert steps
        task.call("winograd", *steps, operations=operations)


def _for_each_tile(task: Task, tiles: Axis, size: int, dtype: DType) -> View:
    # The extra line keeps the tiles out of one another's cache sets.
    pitch = size + CACHE_LINE // dtype.itemsize
    whole = temporary(task.anchor.origin.name, TensorType(dtype, (tiles.size, pitch)))
    return whole.through(lambda position: tiles.index * pitch + position)


def _transform_patches(
    task: Task, op: Conv, size: int, tiles: Axis, batch: Index, corner: list[Index], to: View
) -> Repeat:
    x = task.anchor.operands[0]
    image, channel = Image.of(task, x), Axis(x.type.shape[-1])
    top, left = (place - window.before for place, window in zip(corner, op.windows, strict=True))

    def load(row: Index, column: Index) -> Load:
        return image.load(batch, (top + row, left + column), channel.index, op.fill)

    def store(row: Index, column: Index, value: Expression) -> Store:
        return Store(to.at((row * (size + 2) + column) * channel.size + channel.index), value)

    return Repeat((tiles,), both_axes(matrices(size, x.type.dtype).patch, channel, load, store))


def _multiply(task: Task, size: int, tiles: Axis, patches: View, sums: View) -> Product:
    weights = task.tensors.weights(task.anchor.operands[1])
    assert weights
    name, tensor = weights
    place, depth, columns = map(Axis, ((size + 2) ** 2, *tensor.type.shape[-2:]))
    dtype = patches.buffer.type.dtype
    multiplier = choose_multiplier(task.goals.target, dtype, tensor.type.dtype, depth.size)
    sizes = Sizes(tiles.size, columns.size, depth.size, dtype.itemsize)
    tile = choose_tile(sizes, multiplier, task.goals)
    panels = Panels.of(place.size, depth.size, columns.size, tile, task.goals, depth.size)

    def read() -> Array:
        return transform_weights(size, replace(panels, matrices=9).pack(tensor.read()), dtype)

    packed = Lazy(panels.type(dtype), read, tensor.learned)
    buffer = task.tensors.constants.add(f"{name}.winograd.{panels.layout}", packed)
    right = panels.loads(buffer, place.index, depth.index, columns.index)
    left, total = (
        Load(patches.at(place.index * depth.size + depth.index)),
        Total("add", task.anchor.type.dtype),
    )
    store = Store(sums.at(place.index * columns.size + columns.index), total)
    return Product((place,), tiles, columns, (depth,), left, right, total, store, panels.tile)


def _transform_back(
    task: Task, size: int, tiles: Axis, batch: Index, corner: list[Index], sums: View
) -> Repeat:
    shape = task.anchor.type.shape
    axes = tuple(map(Axis, shape))
    position, channel = flatten([axis.index for axis in axes], shape), axes[-1]
    # The epilogue is written once, for a pixel inside the image, and then moved to each output.
    total = Total("add", task.anchor.type.dtype)
    epilogue = task.store(position, total)
    algebra = matrices(size, task.anchor.operands[0].type.dtype)

    def load(row: Index, column: Index) -> Load:
        return Load(sums.at((row * (size + 2) + column) * channel.size + channel.index))

    def store(row: Index, column: Index, value: Expression) -> Store:
        space = corner[0] + row, corner[1] + column
        binding = dict(zip(axes, (batch, *space), strict=False))
        # The last tiles may hang over the image's edge.
        inside = tuple(map(Guard, space, shape[1:3]))

        def moved(access: Access) -> Access:
            is_by_pixel = access is epilogue.access or not access.index.axes.isdisjoint(axes[1:3])
            return replace(access, guards=inside if is_by_pixel else ()).substitute(binding)

        move = Rebuilder(moved)
        move.copies[total] = divided(value, algebra.divisor)
        return move.store(epilogue)

    return Repeat((tiles,), both_axes(algebra.back, channel, load, store))
