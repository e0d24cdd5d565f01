"""Each instruction set's way to multiply several narrow numbers and add them to a 32-bit sum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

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


def call(name: str, dtype: DType, lanes: int, *operands: Register) -> Register:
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


def _word_pairs(left: Register, right: Register) -> Register:
    name = {8: "sse2.pmadd.wd", 16: "avx2.pmadd.wd", 32: "avx512.pmaddw.d.512"}[left.lanes]
    return call(f"x86.{name}", I32, left.lanes // 2, left, right)


def _pairs(total: Register, left: Operand, right: Operand) -> Register:
    return _add(total, _word_pairs(*left, *right))


def add_vnni(total: Register, left: Operand, right: Operand) -> Register:
    return call(f"x86.avx512.vpdpbusd.{32 * total.lanes}", I32, total.lanes, total, *left, *right)


def _neon(total: Register) -> str:
    return "aarch64.neon" if total.code.target.architecture == "aarch64" else "arm.neon"


def add_dot(total: Register, left: Operand, right: Operand) -> Register:
    name = "sdot" if left[0].is_signed else "udot"
    return call(f"{_neon(total)}.{name}.v4i32.v16i8", I32, 4, total, *right, *left)


def _neon_pairs(total: Register, left: Operand, right: Operand) -> Register:
    """With a signed byte on either side, a product fits 16 bits."""
    return _add(total, neighbours_added(left[0].cast(I16) * right[0].cast(I16)))


def neighbours_added(halves: Register) -> Register:
    """Each two int16 lanes as one of int32."""
    target = halves.code.target
    if target.is_x86:
        return _word_pairs(halves, halves.like(1).splat(halves.lanes))
    name = "saddlp" if target.architecture == "aarch64" else "vpaddls"
    return call(f"{_neon(halves)}.{name}.v4i32.v8i16", I32, 4, halves)


def _add_bfloat16(total: Register, left: Operand, right: Operand) -> Register:
    code, type = total.code, f"<{2 * total.lanes} x bfloat>"
    sides = (_Typed(type, code.pure(f"bitcast {x} to {type}")) for x in (*right, *left))
    name = (
        "x86.avx512bf16.dpbf16ps.512" if code.target.is_x86 else "aarch64.neon.bfdot.v4f32.v8bf16"
    )
    return replace(total, name=code.intrinsic(f"llvm.{name}", total.type, total, *sides))


@dataclass(frozen=True)
class _Typed:
    """A value of a type that no `Register` has."""

    type: str
    name: str

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


def _helium_vector(side: Side) -> Operand:
    loaded = side.pointer.load(side.dtype, side.terms, in_order=True)
    return (loaded if side.terms == 16 else loaded.cast(I16),)


def _helium(total: Register, left: Operand, right: Operand) -> Register:
    is_unsigned, *plain = (total.like(flag) for flag in (not left[0].is_signed, 0, 0))
    name = f"arm.mve.vmldava.{left[0].suffix}"
    return call(name, I32, 1, is_unsigned, *plain, total, *left, *right)


def _split_word(side: Side) -> Operand:
    """The even bytes as two halves of a word, and the odd ones."""
    word, name = _word(side), "arm.sxtb16" if side.dtype.kind == "i" else "arm.uxtb16"
    return call(name, I32, 1, word), call(name, I32, 1, word.intrinsic("fshr", word, 8))


def _smlad(total: Register, left: Operand, right: Operand) -> Register:
    for halves in zip(left, right, strict=True):
        total = call("arm.smlad", I32, 1, *halves, total)
    return total


EMITTERS = {
    "pairs": Emitter(_repeated, _as_halves(_vector), _pairs),
    "vnni": Emitter(_repeated, _vector, add_vnni),
    "dot": Emitter(_repeated, _vector, add_dot),
    "bfloat16": Emitter(_repeated, _vector, _add_bfloat16),
    "neon pairs": Emitter(_repeated, _vector, _neon_pairs),
    "helium": Emitter(_helium_vector, _helium_vector, _helium),
    "smlad": Emitter(_split_word, _split_word, _smlad),
}
