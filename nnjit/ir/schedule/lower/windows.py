"""Convolutions and pools as register tiles, straight from the image."""

from __future__ import annotations

import math
from collections.abc import Sequence

from nnjit.ir import tuning
from nnjit.ir.graph import scalar
from nnjit.ir.graph.nodes import Node
from nnjit.ir.graph.primitives import Conv, Pool, Window
from nnjit.ir.kernel.expression import Load, Total
from nnjit.ir.kernel.index import Axis, Index, flatten, unflatten
from nnjit.ir.kernel.steps import Pooling, Product, points
from nnjit.ir.schedule.goals import Goals
from nnjit.ir.schedule.lower import winograd
from nnjit.ir.schedule.lower.images import Image
from nnjit.ir.schedule.lower.lowering import Lowering
from nnjit.ir.schedule.lower.matmuls import Right, tiled
from nnjit.ir.schedule.tile.instructions import plain_instruction
from nnjit.ir.schedule.tile.tiles import choose_depthwise_tile
from nnjit.ir.sizes import product


def _under(
    windows: Sequence[Window], places: Sequence[Index], taps: Sequence[Index]
) -> list[Index]:
    return [
        place * window.stride + tap * window.dilation - window.before
        for window, place, tap in zip(windows, places, taps, strict=True)
    ]


def can_pool_in_registers(conv: Node, pool: Pool, goals: Goals) -> bool:
    """Whether the pool's windows are small and apart, and the convolution is a direct one."""
    apart = all(w.stride >= w.reach and w.before == w.after == 0 for w in pool.windows)
    small = math.prod(window.size for window in pool.windows) <= tuning.MOST_POOLED
    is_dense = isinstance(conv.op, Conv) and not conv.op.is_depthwise(conv.operands[1].type)
    return apart and small and is_dense and not winograd.choose(conv, goals)


def conv(lowering: Lowering, op: Conv) -> None:
    if op.is_depthwise(lowering.anchor.operands[1].type):
        _depthwise(lowering, "depthwise", op.windows, "add", op.fill)
    elif size := winograd.choose(lowering.anchor, lowering.goals):
        winograd.conv(lowering, op, size)
    else:
        direct(lowering, lowering.anchor)


def direct(lowering: Lowering, node: Node) -> None:
    """Rows are pixels, and the depth is the window. The anchor is the node, or its pool."""
    op, (x, weights) = node.op, node.operands
    assert isinstance(op, Conv)
    *window, channels, filters = weights.type.fixed_shape
    pool = (
        lowering.anchor.op.windows
        if isinstance(lowering.anchor.op, Pool)
        else [Window(1)] * len(window)
    )
    pixels = lowering.anchor.type.shape[:-1]
    group, rows, columns = Axis(op.groups), Axis(product(pixels)), Axis(filters // op.groups)
    depth, members = Axis(math.prod(window) * channels), Axis(math.prod(w.size for w in pool))

    batch, *places = unflatten(rows.index, pixels)
    places = _under(pool, places, unflatten(members.index, tuple(w.size for w in pool)))
    *taps, channel = unflatten(depth.index, (*window, channels))
    space = _under(op.windows, places, taps)
    left = Image.of(lowering, x).load(batch, space, group.index * channels + channel, op.fill)

    total = result = Total("add", node.type.dtype)
    column, pooling = group.index * columns.size + columns.index, None
    if isinstance(lowering.anchor.op, Pool):
        position = flatten([batch, *places, column], node.type.shape)
        lowering.elements.given({(node, position): total})
        result = Total(lowering.anchor.op.combiner, lowering.anchor.type.dtype)
        pooling = Pooling(
            members, result, lowering.elements.at(lowering.anchor.operands[0], position)
        )
    store = lowering.store(rows.index * filters + column, result)
    right = Right(weights, op.groups, group.index, is_stacked=False)
    step = tiled(lowering, (group, rows, columns, depth), left, right, total, store, pooling)
    lowering.call("conv", step, operations=2 * rows.size * members.size * filters * depth.size)


def pool(lowering: Lowering, op: Pool) -> None:
    fill = scalar.identity(op.combiner, lowering.anchor.type.dtype)
    _depthwise(lowering, "pool", op.windows, op.combiner, fill)


def _depthwise(
    lowering: Lowering, kind: str, windows: Sequence[Window], combiner: str, fill: float
) -> None:
    """Rows run along the image's last spatial axis, and each column keeps to its own channel."""
    x, *weights = lowering.anchor.operands
    axes = tuple(map(Axis, lowering.anchor.type.shape))
    taps = tuple(Axis(window.size) for window in windows)
    batch, *places, column = (axis.index for axis in axes)
    *outer, rows, columns = axes
    op = lowering.anchor.op
    filters_each = columns.size // op.groups if isinstance(op, Conv) else 1
    space = _under(windows, places, [tap.index for tap in taps])
    left = Image.of(lowering, x).load(batch, space, column // filters_each, fill)
    coordinates = [*(tap.index for tap in taps), Index(), column]
    right = None
    for filters in weights:
        right = Load(lowering.tensors.view(filters).at(flatten(coordinates, filters.type.shape)))

    total = Total(combiner, lowering.anchor.type.dtype)
    store = lowering.store(flatten([batch, *places, column], lowering.anchor.type.shape), total)
    instruction = plain_instruction(lowering.goals.target, total.dtype)
    tile = choose_depthwise_tile(rows.size, windows[-1].size, instruction, lowering.goals)
    step = Product(
        tuple(outer), rows, columns, taps, left, right, total, store, tile, is_depthwise=True
    )
    lowering.call(
        kind, step, operations=lowering.anchor.type.size * points(taps) * (1 + len(weights))
    )
