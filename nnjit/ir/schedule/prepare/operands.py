"""Gives integer products the operand types that the target's instruction takes."""

from __future__ import annotations

from dataclasses import replace

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import reduce
from nnjit.ir.graph.primitives import Conv, MatMul
from nnjit.ir.graph.types import I8, I16, I32, U8
from nnjit.ir.quantise.integers import summed_axes
from nnjit.ir.schedule.tile import instructions
from nnjit.targets import Target


def suit_operands(target: Target, value: Value) -> Value | None:
    """Converts the left side of an 8-bit product, mostly in the epilogue of the kernel before."""
    if not isinstance(op := value.op, Conv | MatMul) or not value.operands[1].is_constant:
        return None
    x, weights = value.operands
    if x.dtype not in (I8, U8) or (isinstance(op, Conv) and op.is_depthwise(weights.type)):
        return None
    if instructions.has_vnni(target) and weights.dtype == I8:
        wanted = U8
    elif target.is_x86:
        # The byte multiplication of older processors saturates.
        return value.builder.add(op, x.cast(I16), weights)
    else:
        wanted = weights.dtype if instructions.has_dot_product(target) else x.dtype
    if wanted == x.dtype:
        return None
    shift = 128 if wanted == U8 else -128
    moved = replace(op, fill=op.fill + shift) if isinstance(op, Conv) else op
    total = value.builder.add(moved, (x.bitcast(U8) ^ 128).bitcast(wanted), weights)
    return total + reduce(weights.cast(I32), "add", summed_axes(op, weights)) * -shift
