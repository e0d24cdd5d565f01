"""The instructions and branches of one function, which its values write into."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nnjit.ir.graph.types import DType
from nnjit.llvm.builder.module import Module


class Typed(Protocol):
    """A register or a pointer. As a string it is its type and its name."""

    @property
    def type(self) -> str: ...


class Body:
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

    def intrinsic(self, name: str, returns: str, *arguments: Typed) -> str:
        """Calls a function of LLVM's that touches no memory."""
        self.module.declare(name, returns, [argument.type for argument in arguments])
        text = f"call {returns} @{name}({', '.join(map(str, arguments))})"
        if returns != "void":
            return self.pure(text)
        self.line(text)
        return ""

    def interleave(self, strands: Iterable[Callable[[], object]]) -> None:
        """Writes runs of alike pure instructions, one from each in turn.

        The first may have more, which the others share. So their ends are lined up.
        """
        runs = []
        for strand in strands:
            start = len(self._lines)
            strand()
            runs.append(self._lines[start:])
            del self._lines[start:]
        for place in range(-max(map(len, runs)), 0):
            self._lines += [run[place] for run in runs if len(run) >= -place]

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
    def when(self, condition: Typed) -> Iterator[None]:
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

    def branch_out(self, condition: Typed, label: str) -> None:
        onward = self._name("next")
        self.line(f"br {condition}, label %{label}, label %{onward}")
        self._label(onward)

    def return_(self, value: Typed | int = 0) -> None:
        """A number is returned as a C int."""
        self.line(f"ret i32 {int(value)}" if isinstance(value, int) else f"ret {value}")
        self._label(self._name("dead"))

    def return_when(self, condition: Typed, value: Typed | int) -> None:
        with self.when(condition):
            self.return_(value)

    def text(self) -> str:
        align = max(8, self.target.vector_bytes * (not self.target.is_microcontroller))
        scratch = [f"  %scratch = alloca [{self._scratch_bytes} x i8], align {align}"]
        start = ["{", "entry:", *self._locals, *scratch * (self._scratch_bytes > 0)]
        return "\n".join([*start, *self._lines, "  unreachable", "}"])


@dataclass(frozen=True)
class Exit:
    code: Body
    label: str

    def when(self, condition: Typed) -> None:
        self.code.branch_out(condition, self.label)
