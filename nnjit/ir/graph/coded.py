"""A tensor that is stored as codes and scales, and the uses of it that can leave it so."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import pad_axis, part, repeat, take
from nnjit.ir.graph.nodes import Node, ancestry
from nnjit.ir.graph.primitives import Broadcast, Decode, IndexMap, Result, RoundBlocks
from nnjit.ir.graph.primitives.codes import CODE_BITS, is_scale_type
from nnjit.ir.graph.types import F32, F64, I8, U8, is_half

ROUNDED_BLOCK = 32
"""The most activations that share a scale."""
_WORD_OF_NIBBLES = 8


@dataclass(frozen=True)
class Coded:
    """(codes − zeros) × scales, where a scale serves `block` neighbours along `axis`.

    There is a zero point for each scale, or one for all, or none.
    """

    codes: Value
    scales: Value
    zeros: Value | None
    axis: int
    block: int

    @staticmethod
    def of(decoded: Value) -> Coded:
        """Undoes `decoded`."""
        assert isinstance(decoded.op, Decode)
        (codes, scales, zeros), (down, across) = decoded.operands, decoded.op.block
        return Coded(codes, scales, zeros, 0 if across == 1 else 1, max(down, across))

    def real(self) -> Value:
        """Spelled out, which any use can take. Constant folding then widens it."""
        dtype, size = F64 if self.scales.dtype == F64 else F32, self.codes.shape[self.axis]

        def spread(x: Value) -> Value:
            x = x.cast(dtype)
            return part(repeat(x, self.axis, self.block), self.axis, 0, size) if x.rank else x

        steps = self.codes.cast(dtype)
        return (steps if self.zeros is None else steps - spread(self.zeros)) * spread(self.scales)

    def transposed(self, order: Sequence[int] = (1, 0)) -> Coded:
        codes, scales = self.codes.transpose(order), self.scales.transpose(order)
        zeros = self.zeros
        if zeros is not None and zeros.rank:
            zeros = zeros.transpose(order)
        return Coded(codes, scales, zeros, list(order).index(self.axis), self.block)

    @property
    def can_stay(self) -> bool:
        """Whether it is a matrix of weights that kernels can read as it is."""
        parts = [x for x in (self.codes, self.scales, self.zeros) if x is not None]
        if not all(x.is_constant and x.size and _folds(x.node) for x in parts):
            return False
        are_codes = all(x.dtype.name in CODE_BITS for x in parts if x is not self.scales)
        return self.codes.rank == 2 and are_codes and is_scale_type(self.scales.dtype)

    def decoded(self) -> Value:
        """For the right side of a product, or the table of a look-up."""
        if not self.can_stay:
            return self.real()
        builder, zeros = self.codes.builder, self.zeros
        zeros = builder.literal(0, I8) if zeros is None else zeros
        zeros = zeros if zeros.dtype == U8 else zeros.cast(I8)
        block = (1, self.block) if self.axis else (self.block, 1)
        return builder.add(Decode(block), self.codes, self.scales, zeros)

    def can_round(self, x: Value) -> bool:
        """Whether its blocks run along x's last axis, which is fixed, in whole words of codes."""
        is_along = self.axis == 0 and x.shape[-1] == self.codes.shape[0]
        return self.can_stay and is_along and self.block % _WORD_OF_NIBBLES == 0

    def product(self, x: Value, *, rounds: bool = False) -> Value:
        """x times this [depth, columns] matrix. With `rounds`, x may be rounded to 8 bits."""
        weights, block = self.decoded(), math.gcd(self.block, ROUNDED_BLOCK)
        if not (rounds and self.can_round(x)):
            return x @ weights
        missing = -int(x.shape[-1]) % block
        codes = pad_axis(self.codes.bitcast(U8), 0, 0, missing).bitcast(self.codes.dtype)
        whole = replace(self, codes=codes).decoded() if missing else weights
        return x.builder.add(RoundBlocks(block), pad_axis(x, -1, 0, missing)) @ whole

    def rows(self, indices: Value) -> Value:
        """NumPy's `take` along the first axis. A table lies as a product's weights would."""
        table = self.transposed().decoded().transpose((1, 0)) if self.can_stay else self.real()
        return take(table, indices, 0)


def _folds(node: Node) -> bool:
    """Whether constant folding makes one tensor of it."""
    return not any(isinstance(x.op, Result) for x in ancestry([node])) and not any(
        isinstance(x.op, Broadcast) for x in through_index_maps(node)
    )


def through_index_maps(node: Node) -> list[Node]:
    """The node, and what it rearranges in turn. The last is no index map."""
    nodes = [node]
    while isinstance(nodes[-1].op, IndexMap):
        nodes.append(nodes[-1].operands[0])
    return nodes


def is_decoded(node: Node) -> bool:
    return isinstance(through_index_maps(node)[-1].op, Decode)


def are_wide_weights(node: Node) -> bool:
    """Whether it is a constant that arithmetic can be folded into, at no cost in bytes."""
    return node.is_constant and not is_half(node.type.dtype) and not is_decoded(node)
