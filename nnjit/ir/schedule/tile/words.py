"""Packs a matrix of codes into 32-bit words along its depth, as `Load` describes them.

    words[k // 8][n] has the nibbles codes[k, n], or words[k // 4][n] the bytes.

A word is one lane of a vector, so the layout is the same for every target and instruction.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.primitives import Cast
from nnjit.ir.graph.primitives.codes import CODE_BITS
from nnjit.ir.graph.types import F32, I32, U8, Array, DType, TensorType
from nnjit.ir.kernel.expression import Compute, Expression, Load, Number, cast, compute
from nnjit.ir.sizes import ceil_divide

WORD_BITS = 32
_OFFSETS = {"int4": 8, "uint8": -128}
_COLUMNS_AT_ONCE = 256


@dataclass(frozen=True)
class CodedWeight:
    """(code − zero) × scale, of an int32 zero point and a float32 scale."""

    code: Load
    zero: Expression | None
    scale: Expression

    @property
    def decoded(self) -> Expression:
        steps = compute("subtract", self.code, self.zero) if self.zero else self.code
        return compute("multiply", cast(steps, F32), self.scale)


def shifted(zero: Expression | None, offset: int) -> Expression | None:
    """The zero point of codes that are so much greater. None stands for 0."""
    match zero or Number(0, I32):
        case Number(known) | Compute(Cast(), (Number(known),)):
            return Number(int(known) + offset, I32) if int(known) + offset else None
        case varying:
            return compute("add", varying, offset) if offset else varying


def word_format(dtype: DType) -> tuple[int, int]:
    """The bits of a code, and what is added to it to make a nibble unsigned or a byte signed."""
    return CODE_BITS[dtype.name], _OFFSETS.get(dtype.name, 0)


def in_words(codes: Lazy) -> Lazy:
    (depth, columns), (bits, offset) = codes.type.fixed_shape, word_format(codes.type.dtype)
    count = ceil_divide(depth, WORD_BITS // bits)

    def read() -> Array:
        stored, words = codes.read().view(U8), np.empty((columns, count), I32)
        for start in range(0, columns, _COLUMNS_AT_ONCE):
            piece = stored[:, start : start + _COLUMNS_AT_ONCE].T
            filled = np.zeros((len(piece), count * WORD_BITS // bits), U8)
            filled[:, :depth] = piece
            filled ^= abs(offset)
            fours = filled.view(I32)
            if bits == 4:
                fours &= 0x0F0F0F0F
                fours = fours[:, ::2] | fours[:, 1::2] << 4
            words[start : start + _COLUMNS_AT_ONCE] = fours
        return words.T

    return Lazy(TensorType(I32, (count, columns)), read, codes.learned)
