"""Reads a channels-last image at coordinates that may lie in its padding."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from nnjit.ir import tuning
from nnjit.ir.graph.nodes import Node
from nnjit.ir.graph.primitives import Conv
from nnjit.ir.graph.types import INTEGERS
from nnjit.ir.kernel.expression import Access, Guard, Load
from nnjit.ir.kernel.index import ZERO, Axis, Index, flatten
from nnjit.ir.schedule.lower.lowering import Lowering
from nnjit.ir.schedule.tile.instructions import choose_instruction
from nnjit.ir.sizes import most


@dataclass(frozen=True)
class Image:
    """`access` is linear in the axes, so that it holds outside their ranges too."""

    axes: tuple[Axis, ...]
    access: Access

    @staticmethod
    def of(lowering: Lowering, node: Node) -> Image:
        axes = tuple(map(Axis, node.type.shape))
        position = flatten([axis.index for axis in axes], node.type.shape)
        access = lowering.tensors.view(node).at(position)
        *others, channel_stride = map(access.index.stride, axes)
        is_thin = most(axes[-1].size) < tuning.THIN_CHANNELS and not _takes_neighbours(lowering)
        may_stride = is_thin or lowering.goals.target.is_microcontroller
        if None in (*others, channel_stride) or not (channel_stride == 1 or may_stride):
            access = lowering.dense_copy(node).at(position)
        return Image(axes, access)

    def load(self, batch: Index, space: Sequence[Index], channel: Index, fill: float) -> Load:
        place = dict(zip(self.axes, (batch, *space, channel), strict=True))
        index = self.access.index.substitute(place)
        guards = tuple(map(Guard, space, (axis.size for axis in self.axes[1:-1])))
        unguarded = channel if self.access.index.stride(self.axes[-1]) == 1 else ZERO
        return Load(Access(self.access.buffer, index, guards, unguarded).substitute({}), fill)


def _takes_neighbours(lowering: Lowering) -> bool:
    """Whether a convolution is faster for having each pixel's channels side by side."""
    node, goals = lowering.anchor, lowering.goals
    if not isinstance(node.op, Conv) or node.op.groups > 1 or goals.saves_memory:
        return False
    x, weights = (x.type for x in node.operands)
    if goals.keeps_layouts and x.dtype in INTEGERS:
        return False
    adjacent = math.prod(weights.fixed_shape[-3:-1])
    return choose_instruction(goals.target, x.dtype, weights.dtype, adjacent).terms > 1
