"""Each instruction set's way to multiply several small integers and add them to a 32-bit sum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nnjit.ir.graph.types import I16, I32, DType
from nnjit.llvm.builder import Pointer, Register, type_name

Operand = tuple[Register, ...]


@dataclass(frozen=True)
class Side:
    """`terms` neighbours along the depth, for each of `columns`. The sums have `lanes`."""

    pointer: Pointer
    dtype: DType
    terms: int
    columns: int
    lanes: int


@dataclass(frozen=True)
class Emitter:
    left: Callable[[Side], Operand]
    right: Callable[[Side], Operand]
    add_products: Callable[[Register, Operand, Operand], Register]


def _call(name: str, dtype: DType, lanes: int, *operands: Register) -> Register:
    code = operands[0].code
    result = code.intrinsic(f"llvm.{name}", type_name(dtype, lanes), *operands)
    return Register(code, result, dtype, lanes)


def _word(side: Side) -> Register:
    dtype = np.dtype(f"i{side.terms * side.dtype.itemsize}")
    return side.pointer.load(dtype, align=1, in_order=True)


def _repeated(side: Side) -> Operand:
    """The same terms in every lane."""
    return (_word(side).splat(side.lanes).bitcast(side.dtype),)


def _vector(side: Side) -> Operand:
    loaded = side.pointer.load(side.dtype, side.columns * side.terms, in_order=True)
    return (loaded.resized(side.lanes * side.terms),)


def _as_halves(load: Callable[[Side], Operand]) -> Callable[[Side], Operand]:
    return lambda side: (load(side)[0].cast(I16),)


def _add(total: Register, products: Register) -> Register:
    """The fence keeps LLVM from regrouping sums into more registers."""
    return (total + products).fenced()


def _pairs(total: Register, left: Operand, right: Operand) -> Register:
    name = {4: "sse2.pmadd.wd", 8: "avx2.pmadd.wd", 16: "avx512.pmaddw.d.512"}[total.lanes]
    return _add(total, _call(f"x86.{name}", I32, total.lanes, *left, *right))


def _vnni(total: Register, left: Operand, right: Operand) -> Register:
    return _call(f"x86.avx512.vpdpbusd.{32 * total.lanes}", I32, total.lanes, total, *left, *right)


def _neon(total: Register) -> str:
    return "aarch64.neon" if total.code.target.architecture == "aarch64" else "arm.neon"


def _dot(total: Register, left: Operand, right: Operand) -> Register:
    name = "sdot" if left[0].is_signed else "udot"
    return _call(f"{_neon(total)}.{name}.v4i32.v16i8", I32, 4, total, *right, *left)


def _neon_pairs(total: Register, left: Operand, right: Operand) -> Register:
    """With a signed byte on either side, a product fits 16 bits."""
    name = "saddlp" if total.code.target.architecture == "aarch64" else "vpaddls"
    products = left[0].cast(I16) * right[0].cast(I16)
    return _add(total, _call(f"{_neon(total)}.{name}.v4i32.v8i16", I32, 4, products))


def _helium_vector(side: Side) -> Operand:
    loaded = side.pointer.load(side.dtype, side.terms, in_order=True)
    return (loaded if side.terms == 16 else loaded.cast(I16),)


def _helium(total: Register, left: Operand, right: Operand) -> Register:
    is_unsigned, *plain = (total.like(flag) for flag in (not left[0].is_signed, 0, 0))
    name = f"arm.mve.vmldava.{left[0].suffix}"
    return _call(name, I32, 1, is_unsigned, *plain, total, *left, *right)


def _split_word(side: Side) -> Operand:
    """The even bytes as two halves of a word, and the odd ones."""
    word, name = _word(side), "arm.sxtb16" if side.dtype.kind == "i" else "arm.uxtb16"
    return _call(name, I32, 1, word), _call(name, I32, 1, word.intrinsic("fshr", word, 8))


def _smlad(total: Register, left: Operand, right: Operand) -> Register:
    for halves in zip(left, right, strict=True):
        total = _call("arm.smlad", I32, 1, *halves, total)
    return total


EMITTERS = {
    "pairs": Emitter(_repeated, _as_halves(_vector), _pairs),
    "vnni": Emitter(_repeated, _vector, _vnni),
    "dot": Emitter(_repeated, _vector, _dot),
    "neon pairs": Emitter(_repeated, _vector, _neon_pairs),
    "helium": Emitter(_helium_vector, _helium_vector, _helium),
    "smlad": Emitter(_split_word, _split_word, _smlad),
}
