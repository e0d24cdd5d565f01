"""Gives narrow products the operand types that the target's instruction takes."""

from __future__ import annotations

from dataclasses import replace

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import beneath_index_maps, reduce
from nnjit.ir.graph.primitives import Conv, MatMul
from nnjit.ir.graph.types import F32, I8, I16, I32, U8, is_half
from nnjit.ir.quantise.integers import summed_axes
from nnjit.ir.schedule.tile import instructions
from nnjit.ir.sizes import most
from nnjit.targets import Target


def widen_left(target: Target, value: Value) -> Value | None:
    """With no instruction for bfloat16, the kernel that rounds the left side also widens it."""
    is_product = isinstance(value.op, Conv | MatMul)
    if not is_product or not is_half(value.operands[0].dtype) or instructions.has_bfloat16(target):
        return None
    left, right = value.operands
    return value.builder.add(value.op, beneath_index_maps(left, lambda x: x.cast(F32)), right)


def suit_operands(target: Target, value: Value) -> Value | None:
    """Converts the left side of an 8-bit product, mostly in the epilogue of the kernel before."""
    if not isinstance(op := value.op, Conv | MatMul):
        return None
    x, weights = value.operands
    if x.dtype not in (I8, U8) or (isinstance(op, Conv) and op.is_depthwise(weights.type)):
        return None
    if not weights.is_constant:
        # A computed matrix is packed in pairs as the code runs, which one row does not repay.
        if not (target.is_x86 and isinstance(op, MatMul) and most(x.shape[-2]) > 1):
            return None
        return value.builder.add(op, beneath_index_maps(x, lambda y: y.cast(I16)), weights)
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
