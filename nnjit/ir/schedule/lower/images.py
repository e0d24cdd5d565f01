"""Reads a channels-last image at coordinates that may lie in its padding."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from nnjit.ir import tuning
from nnjit.ir.graph.nodes import Node
from nnjit.ir.kernel.expression import Access, Guard, Load
from nnjit.ir.kernel.index import ZERO, Axis, Index, flatten
from nnjit.ir.schedule.lower.lowering import Lowering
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
        may_stride = (
            most(axes[-1].size) < tuning.THIN_CHANNELS or lowering.goals.target.is_microcontroller
        )
        if None in (*others, channel_stride) or not (channel_stride == 1 or may_stride):
            access = lowering.dense_copy(node).at(position)
        return Image(axes, access)

    def load(self, batch: Index, space: Sequence[Index], channel: Index, fill: float) -> Load:
        place = dict(zip(self.axes, (batch, *space, channel), strict=True))
        index = self.access.index.substitute(place)
        guards = tuple(map(Guard, space, (axis.size for axis in self.axes[1:-1])))
        unguarded = channel if self.access.index.stride(self.axes[-1]) == 1 else ZERO
        return Load(Access(self.access.buffer, index, guards, unguarded).substitute({}), fill)
