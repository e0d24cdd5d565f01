"""Chooses a product's multiply-add instruction, and gives it the operand types that it needs."""

from __future__ import annotations

from dataclasses import replace

from nnjit.ir.builder import Value
from nnjit.ir.functions import reduce
from nnjit.ir.primitives import Conv, MatMul
from nnjit.ir.primitives.products import sum_type
from nnjit.ir.quantised import summed_axes
from nnjit.ir.steps import Multiplier
from nnjit.ir.types import F64, FLOATS, I8, I16, I32, U8, DType
from nnjit.targets import Target

# General registers that a product's loop needs: addresses and a counter.
_BOOKKEEPING = 4


def plain_multiplier(target: Target, dtype: DType) -> Multiplier:
    """One product for each lane."""
    lanes, is_fused = target.lanes(dtype.itemsize), target.fuses(dtype.itemsize)
    registers = target.registers
    if not target.vector_bytes:
        if dtype not in FLOATS or not (is_fused or target.has("vfp3d16")):
            return Multiplier("plain", 1, 1, target.general_registers - _BOOKKEEPING)
        if target.pairs_floats:
            # One load serves as many products as it has lanes.
            lanes, pairs = F64.itemsize // dtype.itemsize, registers // 2 - (not is_fused)
            return Multiplier("plain", 1, lanes, pairs, load_cost=1 / lanes)
    # A product that is not fused takes a register on its way to the sum.
    return Multiplier("plain", 1, lanes, registers - (not is_fused or dtype not in FLOATS))


def choose_multiplier(target: Target, left: DType, right: DType, run: int) -> Multiplier:
    """`run` is how many elements along the depth lie side by side in both operands."""
    lanes, registers, types = target.lanes(I32.itemsize), target.registers, (left, right)
    choices = []
    if target.is_x86 and left == I16 and right in (I8, U8):
        choices.append(Multiplier("pairs", 2, lanes, registers - 1))
    if _has_vnni(target) and types == (U8, I8):
        choices.append(Multiplier("vnni", 4, lanes, registers))
    if _has_dot_product(target) and left == right and left in (I8, U8):
        choices.append(Multiplier("dot", 4, lanes, registers))
    if target.has("neon") and {left, right} in ({I8}, {I8, U8}):
        choices.append(Multiplier("neon pairs", 2, lanes, registers - 1, product_cost=2))
    if target.has("mve") and left == right and left in (I8, U8):
        # The sums are in general registers, and four of them make a vector for the epilogue.
        choices += [Multiplier("helium", n, 1, 6, most_rows=1) for n in (16, 8) if run % n == 0]
    elif target.has("dsp") and target.is_cortex_m and {left, right} <= {I8, U8}:
        free = target.general_registers - _BOOKKEEPING
        choices.append(Multiplier("smlad", 4, 1, free, 2, product_cost=2, load_cost=3))
    plain = plain_multiplier(target, sum_type(left, right))
    return next((choice for choice in choices if choice.group <= run), plain)


def _has_vnni(target: Target) -> bool:
    """At the width of the target's vectors."""
    return target.has({64: "avx512vnni", 32: "avxvnni"}.get(target.vector_bytes, ""))


def _has_dot_product(target: Target) -> bool:
    return target.has("dotprod") and target.has("neon")


def suit_operands(target: Target, value: Value) -> Value | None:
    """Converts the left side of an 8-bit product, mostly in the epilogue of the kernel before."""
    if not isinstance(op := value.op, Conv | MatMul) or not value.operands[1].is_constant:
        return None
    x, weights = value.operands
    if x.dtype not in (I8, U8) or (isinstance(op, Conv) and op.is_depthwise(weights.type)):
        return None
    if _has_vnni(target) and weights.dtype == I8:
        wanted = U8
    elif target.is_x86:
        # The byte multiplication of older processors saturates.
        return value.builder.add(op, x.cast(I16), weights)
    else:
        wanted = weights.dtype if _has_dot_product(target) else x.dtype
    if wanted == x.dtype:
        return None
    shift = 128 if wanted == U8 else -128
    moved = replace(op, fill=op.fill + shift) if isinstance(op, Conv) else op
    total = value.builder.add(moved, (x.bitcast(U8) ^ 128).bitcast(wanted), weights)
    return total + reduce(weights.cast(I32), "add", summed_axes(op, weights)) * -shift
