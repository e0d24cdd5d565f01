"""Convolutions and pools as register tiles, straight from the image."""

from __future__ import annotations

import math
from collections.abc import Sequence

from nnjit.ir.graph import scalar
from nnjit.ir.graph.nodes import Node
from nnjit.ir.graph.primitives import Conv, Pool, Window
from nnjit.ir.kernel.expression import Load, Total
from nnjit.ir.kernel.index import Axis, Index, flatten, unflatten
from nnjit.ir.kernel.steps import Pooling, Product, points
from nnjit.ir.schedule.goals import Goals
from nnjit.ir.schedule.lower import winograd
from nnjit.ir.schedule.lower.images import Image
from nnjit.ir.schedule.lower.lowering import Task
from nnjit.ir.schedule.lower.matmuls import Right, tiled
from nnjit.ir.schedule.tile.instructions import plain_multiplier
from nnjit.ir.schedule.tile.tiles import choose_sliding_tile

_MOST_MEMBERS = 4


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
    small = math.prod(window.size for window in pool.windows) <= _MOST_MEMBERS
    is_dense = isinstance(conv.op, Conv) and not conv.op.is_depthwise(conv.operands[1].type)
    return apart and small and is_dense and not winograd.choose(conv, goals)


def conv(task: Task, op: Conv) -> None:
    if op.is_depthwise(task.anchor.operands[1].type):
        _slide(task, "depthwise", op.windows, "add", op.fill)
    elif size := winograd.choose(task.anchor, task.goals):
        winograd.conv(task, op, size)
    else:
        direct(task, task.anchor)


def direct(task: Task, node: Node) -> None:
    """Rows are pixels, and the depth is the window. The task's anchor is the node, or its pool."""
    op, (x, weights) = node.op, node.operands
    assert isinstance(op, Conv)
    *window, channels, filters = weights.type.shape
    pool = task.anchor.op.windows if isinstance(task.anchor.op, Pool) else [Window(1)] * len(window)
    pixels = task.anchor.type.shape[:-1]
    group, rows, columns = Axis(op.groups), Axis(math.prod(pixels)), Axis(filters // op.groups)
    depth, members = Axis(math.prod(window) * channels), Axis(math.prod(w.size for w in pool))

    batch, *places = unflatten(rows.index, pixels)
    places = _under(pool, places, unflatten(members.index, tuple(w.size for w in pool)))
    *taps, channel = unflatten(depth.index, (*window, channels))
    space = _under(op.windows, places, taps)
    left = Image.of(task, x).load(batch, space, group.index * channels + channel, op.fill)

    total = result = Total("add", node.type.dtype)
    column, pooling = group.index * columns.size + columns.index, None
    if isinstance(task.anchor.op, Pool):
        position = flatten([batch, *places, column], node.type.shape)
        task.elements.given({(node, position): total})
        result = Total(task.anchor.op.combiner, task.anchor.type.dtype)
        pooling = Pooling(members, result, task.elements.at(task.anchor.operands[0], position))
    store = task.store(rows.index * filters + column, result)
    right = Right(weights, op.groups, group.index, is_stacked=False)
    product = tiled(task, (group, rows, columns, depth), left, right, total, store, pooling)
    task.call("conv", product, operations=2 * rows.size * members.size * filters * depth.size)


def pool(task: Task, op: Pool) -> None:
    fill = scalar.identity(op.combiner, task.anchor.type.dtype)
    _slide(task, "pool", op.windows, op.combiner, fill)


def _slide(task: Task, kind: str, windows: Sequence[Window], combiner: str, fill: float) -> None:
    """Rows run along the image's last spatial axis, and each column keeps to its own channel."""
    x, *weights = task.anchor.operands
    axes = tuple(map(Axis, task.anchor.type.shape))
    taps = tuple(Axis(window.size) for window in windows)
    batch, *places, column = (axis.index for axis in axes)
    *outer, rows, columns = axes
    space = _under(windows, places, [tap.index for tap in taps])
    left = Image.of(task, x).load(batch, space, column // (columns.size // x.type.shape[-1]), fill)
    coordinates = [*(tap.index for tap in taps), Index(), column]
    right = tuple(
        Load(task.tensors.view(w).at(flatten(coordinates, w.type.shape))) for w in weights
    )

    total = Total(combiner, task.anchor.type.dtype)
    store = task.store(flatten([batch, *places, column], task.anchor.type.shape), total)
    multiplier = plain_multiplier(task.goals.target, total.dtype)
    tile = choose_sliding_tile(rows.size, windows[-1].size, multiplier, task.goals)
    product = Product(
        tuple(outer), rows, columns, taps, left, right, total, store, tile, slides=True
    )
    task.call(kind, product, operations=task.anchor.type.size * points(taps) * (1 + len(weights)))
