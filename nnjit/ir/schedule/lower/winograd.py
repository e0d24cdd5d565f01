"""Winograd's 3 × 3 convolution, F(m × m, 3 × 3): m² outputs from (m + 2)² products, not 9m².

For a patch d of (m + 2)² input pixels and a filter g, with the matrices of `transforms`:

    output[m × m, filter] = Aᵀ [ Σ over channels of (G g Gᵀ) ⊙ (Bᵀ d B) ] A

That is three steps. G g Gᵀ is made ahead of time, in (m + 2)² / 9 of the weights' room.

    patches[patch, place, channel] = Bᵀ d B
    sums[patch, place, filter] = Σ patches[patch, place, channel] × weights[place, channel, filter]
    output = epilogue(Aᵀ sums A)

The second is one `Product` for each of the (m + 2)² places, whose rows are the patches.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from nnjit.ir import tuning
from nnjit.ir.graph.nodes import Constant, Node
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.primitives import Cast, Conv
from nnjit.ir.graph.types import F32, I8, I16, Array, DType, TensorType, is_half
from nnjit.ir.kernel.expression import (
    Access,
    Expression,
    Guard,
    Load,
    Rebuilder,
    Store,
    Total,
    cast,
)
from nnjit.ir.kernel.index import Axis, Index, flatten, unflatten
from nnjit.ir.kernel.steps import Instruction, Product, Repeat, points
from nnjit.ir.schedule.blocks import Stage, blocks, even_block, interleave
from nnjit.ir.schedule.goals import Goals
from nnjit.ir.schedule.lower.images import Image
from nnjit.ir.schedule.lower.lowering import Lowering
from nnjit.ir.schedule.lower.transforms import (
    SIZES,
    both_axes,
    divided,
    matrices,
    transform_weights,
)
from nnjit.ir.schedule.tile.instructions import choose_instruction
from nnjit.ir.schedule.tile.panels import Panels
from nnjit.ir.schedule.tile.tiles import Sizes, choose_tile, tile_cost
from nnjit.ir.schedule.views import View, temporary
from nnjit.ir.sizes import Size, ceil_divide, most, usual
from nnjit.targets import CACHE_LINE


def _sizes(node: Node, goals: Goals) -> Sequence[int]:
    """Those that are accurate enough. Bytes held in 16 bits need no rounding at all."""
    x, weights = node.operands
    if node.type.dtype == F32:
        is_narrow = is_half(weights.type.dtype) and goals.keeps_narrow
        return () if goals.strict_math or is_narrow else SIZES
    is_widened = x.op == Cast(I16) and x.operands[0].type.dtype.itemsize == 1
    if not is_widened or 4 * 9 * weights.type.shape[-2] * 255 * 255 >= 2**31:
        return ()
    # The larger transform would take unsigned weights past 16 bits.
    return SIZES if weights.type.dtype == I8 else SIZES[:1]


def _patch_type(node: Node) -> DType:
    """Transformed numbers are not rounded to 16 bits again."""
    return F32 if node.type.dtype == F32 else node.operands[0].type.dtype


def _instruction(node: Node, goals: Goals) -> Instruction:
    weights = node.operands[1].type
    right = F32 if node.type.dtype == F32 else weights.dtype
    return choose_instruction(goals.target, _patch_type(node), right, weights.fixed_shape[-2])


def choose(node: Node, goals: Goals) -> int | None:
    """The m that is cheapest, or None if the direct convolution is."""
    op, (x, weights) = node.op, node.operands
    assert isinstance(op, Conv)
    fits = [(w.size, w.stride, w.dilation) for w in op.windows] == [(3, 1, 1)] * 2
    if not fits or op.groups > 1 or not isinstance(weights.op, Constant) or goals.saves_memory:
        return None
    batch, height, width, filters = map(usual, node.type.shape)
    channels = weights.type.fixed_shape[-2]
    if min(channels, filters) < tuning.WINOGRAD_CHANNELS or not _sizes(node, goals):
        return None
    direct = choose_instruction(goals.target, x.type.dtype, weights.type.dtype, channels)
    instruction = _instruction(node, goals)

    def products(count: int, rows: int, depth: int) -> float:
        element = (x.type.dtype if count == 1 else _patch_type(node)).itemsize
        sizes = Sizes(rows, filters, depth, element)
        work = tile_cost(
            sizes, choose_tile(sizes, direct if count == 1 else instruction, goals), goals
        )
        fetch = tuning.FETCH_COST * depth * filters * element
        return count * (max(work, fetch) + min(work, fetch) * tuning.UNHIDDEN)

    costs: dict[int | None, float] = {None: products(1, batch * height * width, 9 * channels)}
    for size in _sizes(node, goals):
        rows, count = batch * math.ceil(height / size) * math.ceil(width / size), (size + 2) ** 2
        transforms = tuning.TRANSFORM_COST * rows * count * (channels + filters) / instruction.lanes
        costs[size] = products(count, rows, channels) + transforms * size / 4
    return min(costs, key=costs.__getitem__)


def conv(lowering: Lowering, op: Conv, size: int) -> None:
    batch, height, width, filters = lowering.anchor.type.shape
    channels, count = lowering.anchor.operands[1].type.shape[-2], (size + 2) ** 2
    grid = batch, ceil_divide(height, size), ceil_divide(width, size)
    rows = Axis(points(map(Axis, grid)))
    image, *corner = unflatten(rows.index, grid)
    corner = [place * size for place in corner]
    patches = _for_each_patch(lowering, rows, count * channels, _patch_type(lowering.anchor))
    sums = _for_each_patch(lowering, rows, count * filters, lowering.anchor.type.dtype)
    first = _transform_patches(lowering, op, size, rows, image, corner, patches)
    product = _multiply(lowering, size, rows, patches, sums)
    last = _transform_back(lowering, size, rows, image, corner, sums)
    operations = 2 * 9 * lowering.anchor.type.size * channels

    target = lowering.goals.target
    row_bytes = (patches.buffer.type.bytes + sums.buffer.type.bytes) // most(rows.size)
    # Each block reads all the weights again, which only many rows repay if they are far away.
    is_near = product.right_bytes <= tuning.level_2(tuning.RESIDENT, target)
    least = tuning.LEAST_PATCHES if is_near else tuning.LEAST_PATCHES_OF_FAR_WEIGHTS
    for_cache = tuning.level_2(tuning.PATCHES, target) // row_bytes
    block = even_block(rows.size, product.tile.height, max(least, for_cache))
    if usual(rows.size) < 2 * block:
        lowering.call("winograd in", first)
        lowering.call("winograd", product, operations=operations)
        lowering.call("winograd out", last)
    else:
        stages = [Stage(step, rows) for step in (first, product, last)]
        parts = blocks(rows.size, block, product.tile.height, lowering.goals.threads)
        steps = interleave(stages, Axis(1), parts, [patches.buffer, sums.buffer])
        assert steps
        lowering.call("winograd", *steps, operations=operations)


def _for_each_patch(lowering: Lowering, rows: Axis, size: Size, dtype: DType) -> View:
    # The extra line keeps the patches out of one another's cache sets.
    pitch = size + CACHE_LINE // dtype.itemsize
    whole = temporary(lowering.anchor.origin.name, TensorType(dtype, (rows.size, pitch)))
    return whole.through(lambda position: rows.index * pitch + position)


def _transform_patches(
    lowering: Lowering, op: Conv, size: int, rows: Axis, batch: Index, corner: list[Index], to: View
) -> Repeat:
    x, weights = lowering.anchor.operands
    image, channel = Image.of(lowering, x), Axis(weights.type.shape[-2])
    top, left = (place - window.before for place, window in zip(corner, op.windows, strict=True))

    def load(row: Index, column: Index) -> Expression:
        pixel = image.load(batch, (top + row, left + column), channel.index, op.fill)
        return cast(pixel, to.buffer.type.dtype)

    def store(row: Index, column: Index, value: Expression) -> Store:
        return Store(to.at((row * (size + 2) + column) * channel.size + channel.index), value)

    return Repeat(
        (rows,), both_axes(matrices(size, to.buffer.type.dtype).patch, channel, load, store)
    )


def _multiply(lowering: Lowering, size: int, rows: Axis, patches: View, sums: View) -> Product:
    weights = lowering.tensors.weights(lowering.anchor.operands[1])
    assert weights
    name, tensor = weights
    place, depth, columns = map(Axis, ((size + 2) ** 2, *tensor.type.shape[-2:]))
    dtype = patches.buffer.type.dtype
    instruction = _instruction(lowering.anchor, lowering.goals)
    sizes = Sizes(rows.size, columns.size, depth.size, dtype.itemsize)
    tile = choose_tile(sizes, instruction, lowering.goals)
    panels = Panels.of(place.size, depth.size, columns.size, tile, lowering.goals, int(depth.size))

    def read() -> Array:
        return transform_weights(size, replace(panels, matrices=9).pack(tensor.read()), dtype)

    packed = Lazy(panels.type(dtype), read, tensor.learned)
    buffer = lowering.tensors.constants.add(f"{name}.winograd.{panels.layout}", packed)
    right, edge = panels.loads(buffer, place.index, depth.index, columns.index)
    left, total = (
        Load(patches.at(place.index * depth.size + depth.index)),
        Total("add", lowering.anchor.type.dtype),
    )
    store = Store(sums.at(place.index * columns.size + columns.index), total)
    return Product((place,), rows, columns, (depth,), left, right, total, store, panels.tile, edge)


def _transform_back(
    lowering: Lowering, size: int, rows: Axis, batch: Index, corner: list[Index], sums: View
) -> Repeat:
    shape = lowering.anchor.type.shape
    axes = tuple(map(Axis, shape))
    position, channel = flatten([axis.index for axis in axes], shape), axes[-1]
    # The epilogue is written once, for a pixel inside the image, and then moved to each output.
    total = Total("add", lowering.anchor.type.dtype)
    epilogue = lowering.store(position, total)
    algebra = matrices(size, _patch_type(lowering.anchor))

    def load(row: Index, column: Index) -> Load:
        return Load(sums.at((row * (size + 2) + column) * channel.size + channel.index))

    def store(row: Index, column: Index, value: Expression) -> Store:
        space = corner[0] + row, corner[1] + column
        binding = dict(zip(axes, (batch, *space), strict=False))
        # The last patches may hang over the image's edge.
        inside = tuple(map(Guard, space, shape[1:3]))

        def moved(access: Access) -> Access:
            is_by_pixel = access is epilogue.access or not access.index.axes.isdisjoint(axes[1:3])
            return replace(access, guards=inside if is_by_pixel else ()).substitute(binding)

        move = Rebuilder(moved)
        move.copies[total] = divided(value, algebra.divisor)
        return move.store(epilogue)

    return Repeat((rows,), both_axes(algebra.back, channel, load, store))
