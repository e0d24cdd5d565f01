"""Matrix products as register tiles."""

from __future__ import annotations

from dataclasses import dataclass, replace

from nnjit.ir.graph.coded import is_decoded
from nnjit.ir.graph.nodes import Node
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.primitives import MatMul
from nnjit.ir.graph.types import I16, Array, Shape, is_half, simplest
from nnjit.ir.kernel.expression import Access, Load, Space, Store, Total
from nnjit.ir.kernel.index import Axis, Index, flatten, unflatten, untangle
from nnjit.ir.kernel.layouts import PANEL_WIDTH
from nnjit.ir.kernel.steps import Pooling, Product, Tile, substituted
from nnjit.ir.schedule.lower import codes
from nnjit.ir.schedule.lower.lowering import Lowering
from nnjit.ir.schedule.tile.instructions import choose_instruction
from nnjit.ir.schedule.tile.panels import Panels
from nnjit.ir.schedule.tile.tiles import Sizes, choose_tile
from nnjit.ir.schedule.views import temporary
from nnjit.ir.sizes import Dim, Size, ceil_divide, most, product


@dataclass(frozen=True)
class Right:
    """One of a node's [depth, columns] matrices. They are stacked, or else side by side."""

    node: Node
    matrices: Size
    matrix: Index
    is_stacked: bool = True


def matmul(lowering: Lowering, _: MatMul) -> None:
    left, right = lowering.anchor.operands
    if left in lowering.tensors.rounded:
        operations = 2 * lowering.anchor.type.size * right.type.shape[0]
        lowering.call("matmul", codes.blockwise(lowering), operations=operations)
        return
    *leading, height, width = lowering.anchor.type.shape
    stacks = left.type.shape[:-2], right.type.shape[:-2]
    # Against one right matrix, a stack of left ones is one tall matrix.
    is_tall = product(stacks[1]) == 1
    together = product(leading) if is_tall else _sharing(lowering, right, stacks[0], leading)
    batch, rows = Axis(1 if is_tall else product(leading) // together), Axis(together * height)
    columns, depth = Axis(width), Axis(simplest([left.type.shape[-1], right.type.shape[-2]]))
    which = unflatten(batch.index * together, tuple(leading))
    left_matrix, right_matrix = (flatten(which, stack) for stack in stacks)

    row = left_matrix * height + rows.index
    x = Load(lowering.tensors.view(left).at(row * depth.size + depth.index))
    total = Total("add", lowering.anchor.type.dtype)
    store = lowering.store((batch.index * rows.size + rows.index) * width + columns.index, total)
    weights = Right(right, product(stacks[1]), right_matrix)
    step = tiled(lowering, (batch, rows, columns, depth), x, weights, total, store)
    lowering.call("matmul", step, operations=2 * lowering.anchor.type.size * depth.size)


def _sharing(lowering: Lowering, right: Node, stack: Shape, leading: list[Size]) -> Size:
    """How many left matrices in a row meet one right one, as a group of heads meets its cache."""
    if lowering.tensors.weights(right) or not (view := lowering.tensors.view(right)).is_panels:
        return 1
    if not product(stack) == product(right.type.shape[:-2]) == product(leading):
        return 1
    axes = tuple(map(Axis, shape := (product(leading), *right.type.shape[-2:])))
    index = view.at(flatten([axis.index for axis in axes], shape)).index
    parts, whole = untangle(axes[0], [index])
    return 1 if index.substitute({axes[0]: whole}).depends_on(parts[-1]) else parts[-1].size


def tiled(
    lowering: Lowering,
    axes: tuple[Axis, Axis, Axis, Axis],
    left: Load,
    right: Right,
    total: Total,
    store: Store,
    pooling: Pooling | None = None,
) -> Product:
    """Chooses the tile for (outer, rows, columns, depth), and packs the right side for it."""
    if is_decoded(right.node):
        return codes.decoding(lowering, axes, left, right.node, total, store, pooling)
    outer, rows, columns, depth = axes
    parts, whole = untangle(depth, left.access.indices)
    access, dtype = left.access.substitute({depth: whole}), right.node.type.dtype
    is_adjacent = access.index.stride(parts[-1]) == 1 and access.is_dense_along(parts[-1])
    is_weights = bool(lowering.tensors.weights(right.node))
    is_panels = not is_weights and lowering.tensors.view(right.node).is_panels
    takes_pairs = is_half(dtype) or (left.dtype == I16 and dtype.itemsize == 1)
    adjacent = 1
    if is_adjacent and is_weights and isinstance(parts[-1].size, int):
        adjacent = parts[-1].size
    elif is_adjacent and takes_pairs and len(parts) == 1 and not is_weights and not is_panels:
        # It is packed as the code runs, in pairs.
        adjacent = 1 if lowering.goals.saves_memory else min(2, most(depth.size))
    instruction = choose_instruction(lowering.goals.target, left.dtype, dtype, adjacent)

    members = int(pooling.members.size) if pooling else 1
    sizes = Sizes(rows.size, columns.size, depth.size, dtype.itemsize, members)
    tile = choose_tile(sizes, instruction, lowering.goals, PANEL_WIDTH if is_panels else 1)
    panels = Panels.of(right.matrices, depth.size, columns.size, tile, lowering.goals, adjacent)
    tile, load, edge = _right_side(lowering, right, panels, (depth.index, columns.index), rows.size)
    step = Product((outer,), rows, columns, parts, left, load, total, store, tile, edge, pooling)
    return substituted(step, {depth: whole})


def _right_side(
    lowering: Lowering, right: Right, panels: Panels, point: tuple[Index, Index], rows: Size
) -> tuple[Tile, Load, Load | None]:
    """Weights are packed now. A computed matrix is packed by a call, if enough rows read it."""
    node, across = right.node, 1 if right.is_stacked else right.matrices
    if weights := lowering.tensors.weights(node):
        name, tensor = weights

        def read() -> Array:
            return panels.pack(tensor.read().reshape(-1, across, panels.columns).swapaxes(0, 1))

        packed = Lazy(panels.type(tensor.type.dtype), read, tensor.learned)
        buffer = lowering.tensors.constants.add(f"{name}.{panels.layout}", packed)
        return panels.tile, *panels.loads(buffer, right.matrix, *point)

    def source(matrix: Index, k: Index, column: Index) -> Access:
        row = matrix * panels.depth + k if right.is_stacked else k * across + matrix
        return lowering.tensors.view(node).at(row * panels.columns + column)

    matrix, k, column = Axis(panels.matrices), Axis(panels.depth), Axis(panels.columns)
    vector, lane = Axis(ceil_divide(panels.columns, panels.tile.lanes)), Axis(panels.tile.lanes)
    in_vectors = {column: vector.index * lane.size + lane.index}
    whole = source(matrix.index, k.index, column.index)
    if lowering.tensors.view(node).is_panels and whole.substitute(in_vectors).is_dense_along(lane):
        # A state has room after its last column, and no next panel worth fetching.
        is_state = whole.buffer.space is Space.STATE
        overhangs = is_state and isinstance(panels.columns, Dim)
        tile = replace(panels.tile, panel=0 if is_state else panels.tile.panel, padded=overhangs)
        tile = replace(tile, streams=bool(tile.panel))
        return tile, Load(source(right.matrix, *point)), None
    is_dense = whole.is_dense_along(column) and panels.tile.instruction.terms == 1
    if lowering.goals.saves_memory or (is_dense and most(rows) <= panels.tile.height):
        return replace(panels.tile, panel=0, padded=False), Load(source(right.matrix, *point)), None
    copy = temporary(node.origin.name, panels.type(node.type.dtype))
    lowering.call("pack", *panels.packing(source, copy))
    return panels.tile, *panels.loads(copy.buffer, right.matrix, *point)
