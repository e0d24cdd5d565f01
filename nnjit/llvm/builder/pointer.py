"""An address, and the loads and stores through it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypeAlias

from nnjit.ir.graph.types import BOOL, F32, F64, I32, U8, DType
from nnjit.llvm.builder.body import Body
from nnjit.llvm.builder.register import Register, constant, join, type_name


@dataclass(frozen=True, eq=False)
class Pointer:
    """`is_constant` promises that nothing writes this memory, so that its loads are shared.

    The address is known to be a multiple of `align`.
    """

    code: Body
    name: str
    is_constant: bool = False
    align: int = 1

    type = "ptr"

    def __str__(self) -> str:
        return f"ptr {self.name}"

    def at(self, offset: Register | int, element_bytes: int = 1) -> Pointer:
        align = math.gcd(self.align, element_bytes * (offset if isinstance(offset, int) else 1))
        if isinstance(offset, int):
            if offset == 0:
                return self
            offset = Register(self.code, str(offset), self.code.size_type)
        text = f"getelementptr i{8 * element_bytes}, {self}, {offset}"
        return Pointer(self.code, self.code.pure(text), self.is_constant, align)

    def _is_pair(self, dtype: DType, lanes: int) -> bool:
        return self.code.target.pairs_floats and (dtype, lanes) == (F32, 2)

    def load(
        self, dtype: DType, lanes: int = 1, *, align: int = 0, in_order: bool = False
    ) -> Register:
        """LLVM may not move a load `in_order` ahead of an earlier one, nor share it."""
        if dtype == BOOL:
            return self.load(U8, lanes, in_order=in_order).cast(BOOL)
        if self._is_pair(dtype, lanes):
            if self.align < F64.itemsize:
                return join([self.at(at, 4).load(F32, in_order=in_order) for at in range(2)])
            return self.load(F64, in_order=in_order).fenced().bitcast(F32)
        text = f"{type_name(dtype, lanes)}, {self}, align {align or dtype.itemsize}"
        if in_order:
            return Register(self.code, self.code.instruction(f"load volatile {text}"), dtype, lanes)
        share = self.code.pure if self.is_constant else self.code.read
        return Register(self.code, share(f"load {text}"), dtype, lanes)

    def load_pointer(self, slot: int = 0) -> Pointer:
        width = self.code.target.pointer_bytes
        return Pointer(
            self.code, self.code.read(f"load ptr, {self.at(slot, width)}, align {width}")
        )

    def store(self, value: Argument, *, align: int = 0) -> None:
        width = self.code.target.pointer_bytes
        if isinstance(value, Register):
            value = value.cast(U8) if value.dtype == BOOL else value
            width = value.dtype.itemsize
        self.code.effect(f"store {value}, {self}, align {align or width}")

    def prefetch(self, level: int) -> None:
        hints = (constant(self.code, hint, I32) for hint in (0, 4 - level, 1))
        self.code.intrinsic("llvm.prefetch.p0", "void", self, *hints)

    def unless(self, condition: Register, other: Pointer) -> Pointer:
        chosen = self.code.pure(f"select {condition}, {other}, {self}")
        # Or LLVM chooses again for each offset from here.
        return Pointer(self.code, self.code.pure(f"freeze ptr {chosen}"))

    def equals(self, other: Pointer) -> Register:
        return Register(self.code, self.code.pure(f"icmp eq {self}, {other.name}"), BOOL)

    def is_null(self) -> Register:
        return self.equals(Pointer(self.code, "null"))


Argument: TypeAlias = Register | Pointer
