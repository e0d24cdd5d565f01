"""Takes codes out of their words, and multiplies four of them at once by four signed bytes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from nnjit.ir.graph.types import I8, I16, I32, U8, U32
from nnjit.llvm.builder import Register
from nnjit.llvm.isa.multiply_add import Operand, add_dot, add_vnni, call, neighbours_added


def code(word: Register, number: Register, bits: int) -> Register:
    if bits == 8:
        return word << 24 - 8 * number >> 24
    return (word.bitcast(U32) >> (8 * (number & 3) + (number & 4)).bitcast(U32) & 15).bitcast(I32)


def four_codes(word: Register, first: int, bits: int) -> Register:
    """As the bytes of a word."""
    if bits == 8:
        return word
    if first and not word.code.target.is_x86:
        return (word.bitcast(U8) >> first).bitcast(I32)
    return (word.bitcast(U32) >> first & 0x0F0F0F0F).bitcast(I32)


@dataclass(frozen=True)
class BlockEmitter:
    """Each side is made ready from words of four bytes. `finish` gives a block's int32 sum.

    Without it the sum is int32 throughout. With it, the sum begins as zero.
    """

    left: Callable[[Register], Operand]
    right: Callable[[Register, int], Operand]
    add_products: Callable[[Register, Operand, Operand], Register]
    finish: Callable[[Register], Register] | None = None


def _bytes(word: Register, _: int = 8) -> Operand:
    return (word.bitcast(I8),)


def _unsigned(word: Register, bits: int) -> Operand:
    return (word.bitcast(U8) ^ 128 if bits == 8 else word.bitcast(U8),)


def _byte_pairs(unsigned: Register, signed: Register) -> Register:
    name = {32: "avx2.pmadd.ub.sw", 64: "avx512.pmaddubs.w.512", 16: "ssse3.pmadd.ub.sw.128"}
    return call(f"x86.{name[signed.lanes]}", I16, signed.lanes // 2, unsigned, signed)


def _add_nibbles(total: Register, left: Operand, right: Operand) -> Register:
    """A block has at most 16 products for each half of a lane, and 16 × 15 × 128 fits it."""
    return (total.bitcast(I16) + _byte_pairs(*right, *left)).bitcast(I32).fenced()


def _with_magnitude(word: Register, _: int) -> Operand:
    return word.bitcast(I8), abs(word.bitcast(I8))


def _add_signed(total: Register, left: Operand, right: Operand) -> Register:
    """The code's sign moves to the activation, which is never −128. So no pair saturates."""
    signed = call("x86.avx2.psign.b", I8, 32, left[0], right[0])
    return (total + neighbours_added(_byte_pairs(right[1], signed))).fenced()


def _even_and_odd(word: Register, _: int = 8) -> Operand:
    return word.bitcast(I16) << 8 >> 8, word.bitcast(I16) >> 8


def _add_halves(total: Register, left: Operand, right: Operand) -> Register:
    return (total + neighbours_added(left[0] * right[0] + left[1] * right[1])).fenced()


BLOCK_EMITTERS = {
    "vnni codes": BlockEmitter(_bytes, _unsigned, lambda total, x, y: add_vnni(total, y, x)),
    "dot codes": BlockEmitter(_bytes, _bytes, add_dot),
    "nibble pairs": BlockEmitter(
        _bytes, _bytes, _add_nibbles, lambda total: neighbours_added(total.bitcast(I16))
    ),
    "signed pairs": BlockEmitter(_bytes, _with_magnitude, _add_signed),
    "byte pairs": BlockEmitter(_even_and_odd, _even_and_odd, _add_halves),
}
