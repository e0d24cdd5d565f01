"""An SSA value, scalar or vector, with Python's operators. A scalar widens to meet a vector."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from nnjit.ir.graph.types import BOOL, F32, F64, FLOATS, DType
from nnjit.llvm.builder.body import Body

_SCALAR_TYPES = {BOOL: "i1", F32: "float", F64: "double"}


@functools.cache
def type_name(dtype: DType, lanes: int = 1) -> str:
    """Storage types are integers of their width."""
    scalar = _SCALAR_TYPES.get(dtype) or f"i{8 * dtype.itemsize}"
    return scalar if lanes == 1 else f"<{lanes} x {scalar}>"


def _constant_text(number: float | np.generic, dtype: DType) -> str:
    with np.errstate(over="ignore"):
        value = np.asarray(number).astype(dtype)
    if dtype == BOOL:
        return "true" if value else "false"
    if dtype in FLOATS:
        return f"0x{int(value.astype(F64).view(np.uint64)):016X}"
    return str(value.view(f"i{dtype.itemsize}"))


@dataclass(frozen=True, eq=False)
class Register:
    code: Body
    name: str
    dtype: DType
    lanes: int = 1

    __array_ufunc__ = None

    @property
    def type(self) -> str:
        return type_name(self.dtype, self.lanes)

    @property
    def suffix(self) -> str:
        """The type, as the name of an intrinsic spells it."""
        scalar = f"f{8 * self.dtype.itemsize}" if self.is_float else type_name(self.dtype)
        return scalar if self.lanes == 1 else f"v{self.lanes}{scalar}"

    @property
    def is_float(self) -> bool:
        return self.dtype in FLOATS

    @property
    def is_signed(self) -> bool:
        return self.dtype.kind == "i"

    @property
    def is_constant(self) -> bool:
        return not self.name.startswith("%")

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def like(self, other: Operand) -> Register:
        return other if isinstance(other, Register) else constant(self.code, other, self.dtype)

    def _result(self, text: str, dtype: DType | None = None, lanes: int = 0) -> Register:
        dtype = self.dtype if dtype is None else dtype
        return Register(self.code, self.code.pure(text), dtype, lanes or self.lanes)

    def _meet(self, *others: Operand) -> list[Register]:
        registers = [self, *map(self.like, others)]
        lanes = max(register.lanes for register in registers)
        return [register.splat(lanes) for register in registers]

    # Lanes

    def splat(self, lanes: int) -> Register:
        if lanes == self.lanes:
            return self
        assert self.lanes == 1, f"{self.lanes} lanes cannot meet {lanes}"
        if self.is_constant:
            return Register(self.code, f"splat ({self})", self.dtype, lanes)
        vector = type_name(self.dtype, lanes)
        first = self._result(f"insertelement {vector} poison, {self}, i32 0", lanes=lanes)
        return first.shuffle([0] * lanes)

    def lane(self, position: int) -> Register:
        if self.lanes == 1:
            return self
        return self._result(f"extractelement {self}, i32 {position}", lanes=1)

    def shuffle(self, positions: Sequence[int], other: Register | None = None) -> Register:
        """Picks lanes, counting on into `other`. A position of -1 leaves its lane undefined."""
        if len(positions) == 1:
            first = positions[0] < self.lanes or other is None
            return (self if first or other is None else other).lane(positions[0] % self.lanes)
        if self.lanes == 1:
            return join([other if at == 1 and other is not None else self for at in positions])
        mask = ", ".join(f"i32 {at if at >= 0 else 'poison'}" for at in positions)
        second = f"{self.type} poison" if other is None else other
        text = f"shufflevector {self}, {second}, <{len(positions)} x i32> <{mask}>"
        return self._result(text, lanes=len(positions))

    def resized(self, lanes: int) -> Register:
        """The first lanes, followed by undefined ones if there are too few."""
        positions = [at if at < self.lanes else -1 for at in range(lanes)]
        return self if lanes == self.lanes else self.shuffle(positions)

    # Types

    def cast(self, dtype: DType) -> Register:
        """C's conversion. A float outside the range of an integer gives an undefined value."""
        if dtype == self.dtype:
            return self
        if dtype == BOOL:
            return ~self.equals(0)
        grows = dtype.itemsize > self.dtype.itemsize or self.dtype == BOOL
        if self.is_float and dtype in FLOATS:
            opcode = "fpext" if grows else "fptrunc"
        elif self.is_float:
            opcode = "fptosi" if dtype.kind == "i" else "fptoui"
        elif dtype in FLOATS:
            opcode = "sitofp" if self.is_signed else "uitofp"
        elif grows:
            opcode = "sext" if self.is_signed else "zext"
        else:
            opcode = "trunc" if dtype.itemsize < self.dtype.itemsize else "bitcast"
        converted = self._result(f"{opcode} {self} to {type_name(dtype, self.lanes)}", dtype)
        # An undefined value must not spread as poison through the selects that discard it.
        return converted._result(f"freeze {converted}") if opcode[:4] == "fpto" else converted

    def bitcast(self, dtype: DType) -> Register:
        """The same bits. The lanes change if the element's width does."""
        lanes = self.lanes * self.dtype.itemsize // dtype.itemsize
        if type_name(dtype, lanes) == self.type:
            return Register(self.code, self.name, dtype, lanes)
        return self._result(f"bitcast {self} to {type_name(dtype, lanes)}", dtype, lanes)

    # Arithmetic

    def binary(self, opcode: str, other: Operand, dtype: DType | None = None) -> Register:
        left, right = self._meet(other)
        assert left.type == right.type, f"{opcode} of {left.type} and {right.type}"
        return left._result(f"{opcode} {left}, {right.name}", dtype)

    def _by_kind(self, floating: str, signed: str, unsigned: str = "") -> str:
        return floating if self.is_float else signed if self.is_signed else unsigned or signed

    def intrinsic(self, name: str, *others: Operand) -> Register:
        """Calls `llvm.NAME`, whose operands and result all have one type."""
        operands = self._meet(*others)
        first = operands[0]
        call = self.code.intrinsic(f"llvm.{name}.{first.suffix}", first.type, *operands)
        return Register(self.code, call, self.dtype, first.lanes)

    def fenced(self) -> Register:
        """The same value, which LLVM may not merge with the arithmetic around it."""
        # Only floats have a fence.
        as_float = self.bitcast(np.dtype(f"f{self.dtype.itemsize}"))
        return as_float.intrinsic("arithmetic.fence").bitcast(self.dtype)

    def multiply_add(self, factor: Operand, addend: Operand) -> Register:
        """self × factor + addend, rounded once where the target can."""
        if self.is_float and self.code.target.fuses(self.dtype.itemsize):
            return self.intrinsic("fma", factor, addend)
        return self * factor + addend

    def select(self, yes: Operand, no: Operand) -> Register:
        """Chooses by this bool. At least one of the choices is a register."""
        typed = yes if isinstance(yes, Register) else no
        assert isinstance(typed, Register)
        condition, first, second = self._meet(typed.like(yes), typed.like(no))
        return first._result(f"select {condition}, {first}, {second}")

    def __add__(self, other: Operand) -> Register:
        return self.binary(self._by_kind("fadd", "add"), other)

    def __radd__(self, other: float) -> Register:
        return self + other

    def __sub__(self, other: Operand) -> Register:
        return self.binary(self._by_kind("fsub", "sub"), other)

    def __rsub__(self, other: float) -> Register:
        return self.like(other) - self

    def __mul__(self, other: Operand) -> Register:
        return self.binary(self._by_kind("fmul", "mul"), other)

    def __rmul__(self, other: float) -> Register:
        return self * other

    def __truediv__(self, other: Operand) -> Register:
        return self.binary(self._by_kind("fdiv", "sdiv", "udiv"), other)

    def __rtruediv__(self, other: float) -> Register:
        return self.like(other) / self

    def __mod__(self, other: Operand) -> Register:
        return self.binary("srem" if self.is_signed else "urem", other)

    def __neg__(self) -> Register:
        return self._result(f"fneg {self}") if self.is_float else 0 - self

    def __abs__(self) -> Register:
        return self.intrinsic("fabs") if self.is_float else (self < 0).select(-self, self)

    def __and__(self, other: Operand) -> Register:
        return self.binary("and", other)

    def __or__(self, other: Operand) -> Register:
        return self.binary("or", other)

    def __xor__(self, other: Operand) -> Register:
        return self.binary("xor", other)

    def __invert__(self) -> Register:
        return self ^ -1

    def __lshift__(self, other: Operand) -> Register:
        return self.binary("shl", other)

    def __rshift__(self, other: Operand) -> Register:
        return self.binary("ashr" if self.is_signed else "lshr", other)

    # Comparisons are false when either side is NaN.

    def equals(self, other: Operand) -> Register:
        return self.binary(self._by_kind("fcmp oeq", "icmp eq"), other, BOOL)

    def __lt__(self, other: Operand) -> Register:
        return self._below(self._by_kind("fcmp olt", "icmp slt", "icmp ult"), other)

    def __le__(self, other: Operand) -> Register:
        return self._below(self._by_kind("fcmp ole", "icmp sle", "icmp ule"), other)

    def _below(self, opcode: str, other: Operand) -> Register:
        left, right = self._meet(other)
        if left.is_float and left.lanes > 1 and self.code.target.has("mve.fp"):
            # Seeing a splat here, LLVM would pick Helium's "less than", which holds for a NaN.
            right = right.fenced()
        return left.binary(opcode, right, BOOL)

    def __gt__(self, other: Operand) -> Register:
        return self.like(other) < self

    def __ge__(self, other: Operand) -> Register:
        return self.like(other) <= self

    def is_nan(self) -> Register:
        return self.binary("fcmp uno", self, BOOL)

    def at_least(self, bound: Operand) -> Register:
        """One instruction on x86. A NaN here stays; one in the bound is ignored."""
        _, bound = self._meet(bound)
        if self.is_float and bound.is_constant and self.code.target.is_x86:
            # Seeing a zero, LLVM would compare and mask.
            bound = bound.fenced()
        return (self < bound).select(bound, self)

    def at_most(self, bound: Operand) -> Register:
        return (self > bound).select(bound, self)

    def __bool__(self) -> bool:
        raise TypeError("a register has no value at compile time; use `select` or `code.when`")


Operand: TypeAlias = Register | float


def constant(code: Body, number: float | np.generic, dtype: DType) -> Register:
    return Register(code, _constant_text(number, dtype), dtype)


def join(scalars: Sequence[Register]) -> Register:
    """A vector of these lanes."""
    first, lanes = scalars[0], len(scalars)
    if lanes == 1:
        return first
    name, vector = "poison", type_name(first.dtype, lanes)
    for position, scalar in enumerate(scalars):
        name = first.code.pure(f"insertelement {vector} {name}, {scalar}, i32 {position}")
    return Register(first.code, name, first.dtype, lanes)


def concatenate(parts: Sequence[Register]) -> Register:
    """Scalars, or one or two vectors, as one. The second vector may be the narrower."""
    first, last = parts[0], parts[-1]
    if first.lanes == 1 or len(parts) == 1:
        return join(parts)
    assert len(parts) == 2
    return first.shuffle(range(first.lanes + last.lanes), last.resized(first.lanes))
