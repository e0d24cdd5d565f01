"""Chooses a product's multiply-add instruction."""

from __future__ import annotations

from dataclasses import replace

from nnjit.ir import tuning
from nnjit.ir.graph.primitives.products import sum_type
from nnjit.ir.graph.types import F32, F64, FLOATS, I8, I16, I32, U8, DType, is_half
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
    if has_bfloat16(target) and left == right and left.name == "bfloat16":
        choices.append(Instruction("bfloat16", 2, lanes, registers))
    plain = plain_instruction(target, sum_type(left, right))
    if is_half(right):
        plain = replace(plain, unpacking_cost=tuning.WIDENING_COST)
    return next((choice for choice in choices if choice.terms <= adjacent), plain)


def decoding_instruction(target: Target) -> Instruction:
    """A vector of weights takes registers for its word too, and decoding needs constants."""
    plain = plain_instruction(target, F32)
    free = plain.registers - 3
    return replace(plain, registers=free, operand_registers=2, unpacking_cost=tuning.DECODING_COST)


def block_instruction(target: Target, bits: int) -> tuple[Instruction, int]:
    """For four signed bytes by four codes of a word, and what it adds to each code first."""
    lanes, registers, offset = target.lanes(I32.itemsize), target.registers, 0
    if has_vnni(target):
        name, cost, offset = "vnni codes", 1, 128 if bits == 8 else 0
    elif has_dot_product(target):
        name, cost = "dot codes", 1
    elif target.has("avx2") and bits == 4:
        name, cost = "nibble pairs", 1
    elif target.has("avx2") and lanes == 8:
        name, cost = "signed pairs", 2
    elif target.is_x86 or target.has("neon"):
        name, cost = "byte pairs", 3
    else:
        return replace(plain_instruction(target, I32), sum_registers=2), 0
    # With few registers, the float sums are better left on the stack until a block ends.
    each = 2 if registers > 16 else 1
    return Instruction(
        name, 4, lanes, registers - cost, 2, cost, sum_registers=each, unpacking_cost=1
    ), offset


def has_bfloat16(target: Target) -> bool:
    return target.has("bf16") or (target.has("avx512bf16") and target.vector_bytes == 64)


def has_vnni(target: Target) -> bool:
    """At the width of the target's vectors."""
    return target.has({64: "avx512vnni", 32: "avxvnni"}.get(target.vector_bytes, ""))


def has_dot_product(target: Target) -> bool:
    return target.has("dotprod") and target.has("neon")
