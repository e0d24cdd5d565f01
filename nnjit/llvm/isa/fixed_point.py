"""Rounding to integers, in each instruction set's own multiplications and rounding shifts."""

from __future__ import annotations

from dataclasses import dataclass

from nnjit.ir.graph.primitives import Rescale, Rounding
from nnjit.ir.graph.scalar import WHOLE
from nnjit.ir.graph.types import I32, I64, U64
from nnjit.llvm.builder import Function, Register

_ARM_LANES = 4


@dataclass(frozen=True)
class _Intrinsics:
    """The high half of a doubled product, cut and rounded; and a rounding shift to the left."""

    product: str
    rounded_product: str
    shift: str
    shift_flags: tuple[int, ...] = ()


_AARCH64 = _Intrinsics("aarch64.neon.sqdmulh", "aarch64.neon.sqrdmulh", "aarch64.neon.srshl")
_NEON = _Intrinsics("arm.neon.vqdmulh", "arm.neon.vqrdmulh", "arm.neon.vrshifts")
_HELIUM = _Intrinsics("arm.mve.vqdmulh", "arm.mve.vqrdmulh", "arm.mve.vshl.vector.v4i32", (0, 1, 0))


def nearest_integer(x: Register) -> Register:
    return (x + float(WHOLE)).bitcast(I32) - int(WHOLE.view(I32))


def rescale(op: Rescale, x: Register, multiplier: Register, shift: Register) -> Register:
    target, shift = x.code.target, shift.cast(I32)
    lanes = max(x.lanes, multiplier.lanes, shift.lanes)
    if lanes > 1 and target.vector_bytes and not target.is_x86:
        return _on_arm(op, *(operand.splat(lanes) for operand in (x, multiplier, shift)))
    is_rounded = op.rounding is not Rounding.ONCE
    if lanes > 1 and target.is_x86:
        product = _product_in_pairs(x.splat(lanes), multiplier.splat(lanes), is_rounded)
    else:
        product = _product(x, multiplier, is_rounded)
    # The last shift is by a constant, which Arm's saturating instructions do for nothing.
    return (_tilted(op, product) >> shift - 1) + (2 * op.offset + 1) >> 1


def _tilted(op: Rescale, product: Register) -> Register:
    """One less when negative, which turns ties upwards into ties away from zero."""
    return product + (product >> 31) if op.rounding is Rounding.TWICE else product


def _product(x: Register, multiplier: Register, is_rounded: bool) -> Register:
    """Twice the multiplier wraps by 2³², which adding x undoes: on Arm, all in one SMMLAR."""
    wide = x.cast(I64) * (multiplier << 1).cast(I64)
    return ((wide + 2**31 if is_rounded else wide) >> 32).cast(I32) + x


def _product_in_pairs(x: Register, multiplier: Register, is_rounded: bool) -> Register:
    """x86 multiplies the even lanes into 64 bits, so the odd ones take a second turn."""
    lanes = x.lanes
    width = lanes + lanes % 2

    def widened(side: Register, first: int) -> Register:
        if first or width != lanes:
            side = side.shuffle([min(lane // 2 * 2 + first, lanes - 1) for lane in range(width)])
        return side.bitcast(I64) << 32 >> 32

    def products(first: int) -> Register:
        left, right = widened(x, first), widened(multiplier, first)
        # Or LLVM would move the shift below into a known multiplier, and past its 32 bits.
        return (left * right + (2**30 if is_rounded else 0)).bitcast(U64).fenced()

    even, odd = (products(0) >> 31).bitcast(I32), (products(1) << 1).bitcast(I32)
    return even.shuffle([lane + width * (lane % 2) for lane in range(lanes)], odd)


def _on_arm(op: Rescale, x: Register, multiplier: Register, shift: Register) -> Register:
    code, lanes = Function.of(x), x.lanes
    if lanes != _ARM_LANES:
        return _by_whole_vectors(op, x, multiplier, shift)
    is_64_bit = code.target.architecture == "aarch64"
    names = _HELIUM if code.target.is_microcontroller else _AARCH64 if is_64_bit else _NEON
    multiply = names.product if op.rounding is Rounding.ONCE else names.rounded_product
    product = _tilted(op, x.intrinsic(multiply, multiplier))
    flags = (code.constant(flag, I32) for flag in names.shift_flags)
    shifted = code.intrinsic(f"llvm.{names.shift}.{x.suffix}", x.type, product, -shift, *flags)
    return Register(code, shifted, I32, lanes) + op.offset


def _by_whole_vectors(op: Rescale, *operands: Register) -> Register:
    """The intrinsics take vectors of one width only."""
    lanes = operands[0].lanes
    result = operands[0]
    for start in range(0, lanes, _ARM_LANES):
        picked = [min(lane, lanes - 1) for lane in range(start, start + _ARM_LANES)]
        part = _on_arm(op, *(operand.shuffle(picked) for operand in operands))
        spread = part.shuffle([lane % _ARM_LANES for lane in range(lanes)])
        result = result.shuffle([lane + lanes * (lane in picked) for lane in range(lanes)], spread)
    return result
