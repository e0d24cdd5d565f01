"""Chooses a product's multiply-add instruction."""

from __future__ import annotations

from nnjit.ir.graph.primitives.products import sum_type
from nnjit.ir.graph.types import F64, FLOATS, I8, I16, I32, U8, DType
from nnjit.ir.kernel.steps import Instruction
from nnjit.targets import Target

# General registers that a product's loop needs: addresses and a counter.
_BOOKKEEPING = 4


def plain_instruction(target: Target, dtype: DType) -> Instruction:
    """One product for each lane."""
    lanes, is_fused = target.lanes(dtype.itemsize), target.fuses(dtype.itemsize)
    registers = target.registers
    if not target.vector_bytes:
        if dtype not in FLOATS or not (is_fused or target.has("vfp2")):
            return Instruction("plain", 1, 1, target.general_registers - _BOOKKEEPING)
        if target.pairs_floats:
            # One load serves as many products as it has lanes.
            lanes, pairs = F64.itemsize // dtype.itemsize, registers // 2 - (0 if is_fused else 1)
            return Instruction("plain", 1, lanes, pairs, load_cost=1 / lanes)
    # A product that is not fused takes a register on its way to the sum.
    return Instruction(
        "plain", 1, lanes, registers if is_fused and dtype in FLOATS else registers - 1
    )


def choose_instruction(target: Target, left: DType, right: DType, adjacent: int) -> Instruction:
    """`adjacent` is how many elements along the depth lie side by side in both operands."""
    lanes, registers, types = target.lanes(I32.itemsize), target.registers, (left, right)
    choices = []
    if target.is_x86 and left == I16 and right in (I8, U8):
        choices.append(Instruction("pairs", 2, lanes, registers - 1))
    if has_vnni(target) and types == (U8, I8):
        choices.append(Instruction("vnni", 4, lanes, registers))
    if has_dot_product(target) and left == right and left in (I8, U8):
        choices.append(Instruction("dot", 4, lanes, registers))
    if target.has("neon") and {left, right} in ({I8}, {I8, U8}):
        choices.append(Instruction("neon pairs", 2, lanes, registers - 1, product_cost=2))
    if target.has("mve") and left == right and left in (I8, U8):
        # The sums are in general registers, and four of them make a vector for the epilogue.
        choices += [
            Instruction("helium", n, 1, 6, most_rows=1) for n in (16, 8) if adjacent % n == 0
        ]
    elif target.has("dsp") and target.is_cortex_m and {left, right} <= {I8, U8}:
        free = target.general_registers - _BOOKKEEPING
        choices.append(Instruction("smlad", 4, 1, free, 2, product_cost=2, load_cost=3))
    plain = plain_instruction(target, sum_type(left, right))
    return next((choice for choice in choices if choice.terms <= adjacent), plain)


def has_vnni(target: Target) -> bool:
    """At the width of the target's vectors."""
    return target.has({64: "avx512vnni", 32: "avxvnni"}.get(target.vector_bytes, ""))


def has_dot_product(target: Target) -> bool:
    return target.has("dotprod") and target.has("neon")
