"""Products whose weights stay codes, and the rounding of activations for integer sums."""

from __future__ import annotations

from dataclasses import replace

from nnjit.ir import tuning
from nnjit.ir.graph.nodes import Node
from nnjit.ir.graph.primitives import RoundBlocks
from nnjit.ir.graph.primitives.codes import LARGEST_CODE, LEAST_MAGNITUDE
from nnjit.ir.graph.primitives.elementwise import Apply
from nnjit.ir.graph.types import F32, I8, I32, TensorType
from nnjit.ir.kernel.expression import Compute, Load, Number, Store, Total, cast, compute
from nnjit.ir.kernel.index import Axis
from nnjit.ir.kernel.steps import Blockwise, Instruction, Nest, Pooling, Product, Sweep, Tile
from nnjit.ir.schedule.goals import Goals
from nnjit.ir.schedule.lower.lowering import Lowering
from nnjit.ir.schedule.lower.tensors import Rounded
from nnjit.ir.schedule.tile.instructions import block_instruction, decoding_instruction
from nnjit.ir.schedule.tile.tiles import Sizes, choose_tile
from nnjit.ir.schedule.tile.words import shifted
from nnjit.ir.schedule.views import temporary
from nnjit.ir.sizes import Dim


def round_blocks(lowering: Lowering, op: RoundBlocks) -> None:
    """Stores codes, scales and sums, which only `blockwise` can read. The floats never exist."""
    node = lowering.anchor
    blocks, within = Axis(node.type.size // op.block), Axis(op.block)
    types = (I8, node.type.size), (F32, blocks.size), (I32, blocks.size)
    homes = Rounded(*(temporary(node.origin.name, TensorType(x, (n,))) for x, n in types))
    position = blocks.index * op.block + within.index
    x = lowering.elements.at(node.operands[0], position)

    found, total = Total("maximum", F32), Total("add", I32)
    largest = compute("maximum", found, LEAST_MAGNITUDE)
    steps = compute("multiply", x, compute("divide", Number(LARGEST_CODE, F32), largest))
    code = Compute(Apply("nearest_integer"), (steps,), I32)
    sweeps = (
        Sweep(((found, compute("absolute", x)),)),
        Sweep(((total, code),), (Store(homes.codes.at(position), cast(code, I8)),)),
    )
    # An infinity leaves codes that mean nothing. ∞ − ∞ makes their scale NaN, and so every sum.
    checked = compute("add", largest, compute("subtract", largest, largest))
    stores = (
        Store(homes.scales.at(blocks.index), compute("divide", checked, LARGEST_CODE)),
        Store(homes.sums.at(blocks.index), compute("negate", total)),
    )
    lowering.call("round", Nest((blocks,), stores, (within,), sweeps))
    lowering.tensors.rounded[node] = homes


def decoding(
    lowering: Lowering,
    axes: tuple[Axis, Axis, Axis, Axis],
    left: Load,
    weights: Node,
    total: Total,
    store: Store,
    pooling: Pooling | None,
) -> Product:
    """The tile decodes each vector of weights, and multiplies floats."""
    outer, rows, columns, depth = axes
    weight = lowering.elements.coded(weights, depth.index * columns.size + columns.index)
    members = int(pooling.members.size) if pooling else 1
    height = tuning.DECODING_ROWS if isinstance(rows.size, Dim) else rows.size
    sizes = Sizes(height, columns.size, depth.size, 1, members)
    tile = _tile(sizes, decoding_instruction(lowering.goals.target), lowering.goals)
    step = Product((outer,), rows, columns, (depth,), left, weight.code, total, store, tile)
    return replace(step, pooling=pooling, decoded=weight.decoded)


def blockwise(lowering: Lowering) -> Product:
    """The anchor multiplies rounded activations by coded weights. Each block adds to the total

    (Σₖ x_code × code − zero × Σₖ x_code) × x_scale × scale.
    """
    (x, weights), target = lowering.anchor.operands, lowering.goals.target
    assert isinstance(x.op, RoundBlocks)
    (depth, width), length = weights.type.fixed_shape, x.op.block
    rows, columns = Axis(x.type.size // depth), Axis(width)
    blocks, within = Axis(depth // length), Axis(length)
    k = blocks.index * length + within.index
    weight = lowering.elements.coded(weights, k * width + columns.index)
    instruction, offset = block_instruction(target, weight.code.bits)

    rounded, block = lowering.tensors.rounded[x], rows.index * blocks.size + blocks.index
    zero = shifted(weight.zero, offset)
    start = zero and compute("multiply", Load(rounded.sums.at(block)), zero)
    scale = compute("multiply", Load(rounded.scales.at(block)), weight.scale)
    left, total = Load(rounded.codes.at(rows.index * depth + k)), Total("add", F32)
    store = lowering.store(rows.index * width + columns.index, total)
    tile = _tile(Sizes(rows.size, width, depth, 1), instruction, lowering.goals)
    step = Product(
        (Axis(1),), rows, columns, (blocks, within), left, weight.code, total, store, tile
    )
    return replace(step, blockwise=Blockwise(start, scale))


def _tile(sizes: Sizes, instruction: Instruction, goals: Goals) -> Tile:
    """The layout of codes does not depend on it, so other shapes share them in any case."""
    tile = choose_tile(sizes, instruction, replace(goals, shares_weights=False))
    return replace(tile, streams=not goals.target.is_microcontroller)
