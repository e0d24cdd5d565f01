"""The body of one function as it is written: instructions, variables, loops and conditions."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from nnjit.ir.graph.types import I32, DType
from nnjit.llvm.builder.pointer import Argument, Pointer
from nnjit.llvm.builder.register import Operand, Register, constant_text, type_name

if TYPE_CHECKING:
    from nnjit.llvm.builder.module import Module


class Variable:
    """A value that loops and conditions may change. LLVM keeps it in a register."""

    def __init__(self, initial: Register) -> None:
        self._code, self.dtype, self.lanes = initial.code, initial.dtype, initial.lanes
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


class Function:
    """Writes LLVM's text form, and shares each instruction with an equal one that dominates it."""

    def __init__(self, module: Module) -> None:
        self.module, self.target = module, module.target
        self.size_type: DType = np.dtype(f"u{self.target.pointer_bytes}")
        self.parameters: list[str] = []
        self._locals: list[str] = []
        self._lines: list[str] = []
        self._names = self._scratch_bytes = 0
        self._pure: dict[Hashable, str] = {}
        self._reads: dict[str, str] = {}

    # Instructions

    def _name(self, prefix: str) -> str:
        self._names += 1
        return f"{prefix}{self._names}"

    def line(self, text: str) -> None:
        self._lines.append(f"  {text}")

    def instruction(self, text: str) -> str:
        name = self._name("%v")
        self.line(f"{name} = {text}")
        return name

    def pure(self, text: str) -> str:
        name = self._pure.get(text)
        if name is None:
            name = self._pure[text] = self.instruction(text)
        return name

    def shared(self, key: Hashable, make: Callable[[], str]) -> str:
        """The result of several pure instructions, written only if they do not dominate already."""
        name = self._pure.get(key)
        if name is None:
            name = self._pure[key] = make()
        return name

    def read(self, text: str) -> str:
        """An instruction that reads memory: shared until the next write or branch."""
        if text not in self._reads:
            self._reads[text] = self.instruction(text)
        return self._reads[text]

    def effect(self, text: str, *, has_result: bool = False) -> str:
        """An instruction that may write memory."""
        self._reads.clear()
        if has_result:
            return self.instruction(text)
        self.line(text)
        return ""

    def intrinsic(self, name: str, returns: str, *arguments: Argument) -> str:
        """Calls a function of LLVM's that touches no memory."""
        self.module.declare(name, returns, [argument.type for argument in arguments])
        text = f"call {returns} @{name}({', '.join(map(str, arguments))})"
        if returns != "void":
            return self.pure(text)
        self.line(text)
        return ""

    def call(self, callee: str, *arguments: Argument, returns: DType = I32) -> Register:
        """`callee` is a symbol with its @, or a pointer's name."""
        text = f"call {type_name(returns)} {callee}({', '.join(map(str, arguments))})"
        return Register(self, self.effect(text, has_result=True), returns)

    # Values

    def constant(self, number: float | np.generic, dtype: DType, lanes: int = 1) -> Register:
        return Register(self, constant_text(number, dtype), dtype).splat(lanes)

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

    # Control flow

    def _label(self, label: str) -> None:
        self._reads.clear()
        self._lines.append(f"{label}:")

    @contextmanager
    def _scope(self, label: str) -> Iterator[None]:
        self._label(label)
        known = len(self._pure)
        yield
        while len(self._pure) > known:
            self._pure.popitem()

    @contextmanager
    def when(self, condition: Register) -> Iterator[None]:
        body, after = self._name("then"), self._name("end")
        self.line(f"br {condition}, label %{body}, label %{after}")
        with self._scope(body):
            yield
            self.line(f"br label %{after}")
        self._label(after)

    @contextmanager
    def forever(self) -> Iterator[Exit]:
        """A loop that runs until the body leaves it."""
        body, after = self._name("loop"), self._name("end")
        self.line(f"br label %{body}")
        with self._scope(body):
            yield Exit(self, after)
            self.line(f"br label %{body}")
        self._label(after)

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

    def branch_out(self, condition: Register, label: str) -> None:
        onward = self._name("next")
        self.line(f"br {condition}, label %{label}, label %{onward}")
        self._label(onward)

    def return_(self, value: Argument | int = 0) -> None:
        """A number is returned as a C int."""
        self.line(f"ret {self.constant(value, I32) if isinstance(value, int) else value}")
        self._label(self._name("dead"))

    def return_when(self, condition: Register, value: Argument | int) -> None:
        with self.when(condition):
            self.return_(value)

    def text(self) -> str:
        align = max(8, self.target.vector_bytes * (not self.target.is_microcontroller))
        scratch = [f"  %scratch = alloca [{self._scratch_bytes} x i8], align {align}"]
        start = ["{", "entry:", *self._locals, *scratch * (self._scratch_bytes > 0)]
        return "\n".join([*start, *self._lines, "  unreachable", "}"])


@dataclass(frozen=True)
class Exit:
    code: Function
    label: str

    def when(self, condition: Register) -> None:
        self.code.branch_out(condition, self.label)
