"""One function as it is written, with its values, variables and counted loops."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from nnjit.ir.graph.types import I32, DType
from nnjit.llvm.builder.body import Body
from nnjit.llvm.builder.pointer import Argument, Pointer
from nnjit.llvm.builder.register import Operand, Register, constant, type_name


class Variable:
    """A value that loops and conditions may change. LLVM keeps it in a register."""

    def __init__(self, initial: Register) -> None:
        self._code, self.dtype, self.lanes = Function.of(initial), initial.dtype, initial.lanes
        self._slot = self._code.local(initial.type)
        self.value = initial

    @property
    def value(self) -> Register:
        name = self._code.instruction(f"load {type_name(self.dtype, self.lanes)}, {self._slot}")
        return Register(self._code, name, self.dtype, self.lanes)

    @value.setter
    def value(self, value: Operand) -> None:
        if not isinstance(value, Register):
            value = self._code.constant(value, self.dtype)
        self._code.line(f"store {value.splat(self.lanes)}, {self._slot}")


class Function(Body):
    """A body that makes its own values: constants, parameters, stack, calls and counters."""

    @staticmethod
    def of(value: Argument) -> Function:
        """The function that a value is in."""
        assert isinstance(value.code, Function)
        return value.code

    def call(self, callee: str, *arguments: Argument, returns: DType = I32) -> Register:
        """`callee` is a symbol with its @, or a pointer's name."""
        text = f"call {type_name(returns)} {callee}({', '.join(map(str, arguments))})"
        return Register(self, self.effect(text, has_result=True), returns)

    @contextmanager
    def loop(self, count: Register | int) -> Iterator[Register]:
        """Counts from 0."""
        counter = Variable(self.size(0) if isinstance(count, int) else count.like(0))
        is_entered = isinstance(count, int) and count > 0
        with self.forever() as leave:
            index = counter.value
            if not is_entered:
                leave.when(index.equals(count))
            yield index
            following = counter.value = index.binary("add nuw", 1)
            if is_entered:
                leave.when(following.equals(count))

    def constant(self, number: float | np.generic, dtype: DType, lanes: int = 1) -> Register:
        return constant(self, number, dtype).splat(lanes)

    def vector(self, numbers: Sequence[float], dtype: DType) -> Register:
        lanes = [self.constant(number, dtype) for number in numbers]
        text = "<" + ", ".join(map(str, lanes)) + ">"
        return Register(self, text, dtype, len(lanes)) if len(lanes) > 1 else lanes[0]

    def size(self, number: int) -> Register:
        """An unsigned integer as wide as a pointer."""
        return Register(self, str(number), self.size_type)

    def parameter(self, dtype: DType, lanes: int = 1) -> Register:
        register = Register(self, self._name("%a"), dtype, lanes)
        self.parameters.append(str(register))
        return register

    def pointer_parameter(self, attributes: str = "") -> Pointer:
        name = self._name("%a")
        self.parameters.append(" ".join(filter(None, ("ptr", attributes, name))))
        return Pointer(self, name)

    def symbol(self, name: str, *, is_constant: bool = False) -> Pointer:
        return Pointer(self, name, is_constant)

    def local(self, type: str, align: int = 0) -> Pointer:
        name = self._name("%s")
        self._locals.append(f"  {name} = alloca {type}" + (f", align {align}" if align else ""))
        return Pointer(self, name)

    def scratch(self, size: int) -> Pointer:
        """Stack bytes for brief use. Every call gives the same ones."""
        self._scratch_bytes = max(self._scratch_bytes, size)
        return Pointer(self, "%scratch")
