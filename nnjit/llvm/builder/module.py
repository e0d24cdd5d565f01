"""One LLVM module as it is written: its functions, data and declarations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from nnjit.targets import Target

# No exceptions, and no calls to memset or memcpy in place of loops.
_FREESTANDING = 'nounwind "no-builtins"'
# Linux guards a program's indirect branches only if a note in every object allows it.
# LLVM writes the note for these flags of a module. The attribute is what a function needs beside.
_BRANCH_GUARDS = {
    "x86_64": (("cf-protection-branch", "cf-protection-return"), ""),
    "aarch64": (("branch-target-enforcement",), '"branch-target-enforcement"'),
}
_ESCAPED = [f"\\{byte:02X}" for byte in range(256)]


def bytes_constant(data: bytes) -> str:
    return f'[{len(data)} x i8] c"{"".join(map(_ESCAPED.__getitem__, data))}"'


class Code(Protocol):
    """The body of a function."""

    parameters: list[str]

    def text(self) -> str: ...


class Module:
    """Every symbol starts with `prefix`, a C identifier. Methods give a symbol with its @."""

    def __init__(
        self, prefix: str, target: Target, *, optimize_size: bool = False, is_linked: bool = False
    ) -> None:
        """`is_linked` is for code that becomes part of a program, and is not loaded by LLVM."""
        self.prefix, self.target, self.optimize_size = prefix, target, optimize_size
        self._unwinding = "uwtable" * (is_linked and target.system != "none")
        guards = _BRANCH_GUARDS if is_linked and target.system == "linux" else {}
        self._flags, self._guard = guards.get(target.architecture, ((), ""))
        self.exports: list[str] = []
        self._declarations: dict[str, str] = {}
        self._data: list[str] = []
        self._functions: list[str] = []
        self._symbols: dict[object, str] = {}

    def declare(self, name: str, returns: str, parameters: Sequence[str]) -> str:
        if name not in self._declarations:
            self._declarations[name] = f"declare {returns} @{name}({', '.join(parameters)})"
        return f"@{name}"

    def external(self, name: str) -> str:
        """An address that the linker gives."""
        self._declarations[name] = f"@{name} = external global [0 x i8]"
        return f"@{name}"

    def _private_symbol(self, stem: str, contents: object) -> tuple[str, bool]:
        """The symbol of a definition, and whether it is new."""
        is_new = contents not in self._symbols
        name = f"@{self.prefix}.{stem}.{len(self._symbols)}"
        return self._symbols.setdefault(contents, name), is_new

    def _section(self, kind: str, symbol: str) -> str:
        """A section for each symbol lets the linker drop those that a program does not use."""
        is_elf = self.target.object_format == "elf"
        return f' section ".{kind}.{symbol[1:]}"' if is_elf else ""

    def _define(self, symbol: str, definition: str, kind: str, align: int) -> None:
        section = self._section(kind, symbol)
        self._data.append(f"{symbol} = {definition}{section and ',' + section}, align {align}")

    def constant(self, stem: str, data: bytes, align: int) -> str:
        """Read-only bytes, stored once however often they are asked for."""
        symbol, is_new = self._private_symbol(stem, (data, align))
        if is_new:
            self._define(symbol, f"internal constant {bytes_constant(data)}", "rodata", align)
        return symbol

    def zeroed(self, name: str, size: int, align: int) -> str:
        """Writable memory that starts as zeros."""
        symbol, is_new = self._private_symbol(name, ("zeroed", name))
        if is_new:
            self._define(symbol, f"internal global [{size} x i8] zeroinitializer", "bss", align)
        return symbol

    def data(self, definition: str) -> None:
        self._data.append(definition)

    def _function(
        self, code: Code, symbol: str, linkage: str, returns: str, attributes: str
    ) -> None:
        size = "optsize" * self.optimize_size
        attributes = f"{_FREESTANDING} {self._unwinding} {self._guard} {attributes} {size}"
        head = f"define {linkage} {returns} {symbol}({', '.join(code.parameters)}) {attributes}"
        self._functions.append(f"{head}{self._section('text', symbol)} {code.text()}")

    def define(self, stem: str, code: Code, returns: str = "i32", attributes: str = "") -> str:
        """A private function, emitted once however often it is written."""
        contents = (*code.parameters, returns, attributes, code.text())
        symbol, is_new = self._private_symbol(stem, contents)
        if is_new:
            self._function(code, symbol, "internal", returns, attributes)
        return symbol

    def define_kernel(self, stem: str, code: Code) -> str:
        """Only kernels use an x86 target's features: the code that checks for them must not."""
        features = ",".join(self.target.features)
        wide = f' "target-features"="{features}" "min-legal-vector-width"="512"'
        return self.define(stem, code, attributes="noinline" + wide * self.target.is_x86)

    def export(self, name: str, code: Code, returns: str = "i32", attributes: str = "") -> str:
        self.exports.append(f"{self.prefix}_{name}")
        self._function(code, f"@{self.exports[-1]}", "dso_local", returns, attributes)
        return f"@{self.exports[-1]}"

    def machine_code(self, stem: str, signature: str, instructions: bytes) -> str:
        """A function given as bytes, since inline assembly works only for the host.

        `signature` is LLVM's, with `{}` for the symbol. It must be called directly and, but on
        32-bit Arm, leave the stack alone: its unwind table says that it does.
        """
        symbol, is_new = self._private_symbol(stem, instructions)
        unwinding = "" if self.target.is_arm_32 else self._unwinding
        attributes = f"naked noinline optnone nounwind {unwinding}"
        if is_new:
            self._functions.append(
                f"define internal {signature.format(symbol)} {attributes}"
                f"{self._section('text', symbol)} prologue {bytes_constant(instructions)}"
                " {\n  unreachable\n}"
            )
        return symbol

    def text(self) -> str:
        head = f'source_filename = "{self.prefix}"\ntarget triple = "{self.target.triple}"'
        groups = [head, "\n".join(self._data), *self._functions, *self._declarations.values()]
        if self._flags:
            # 8 asks that modules which are merged keep the lesser value.
            flags = [f'!{at} = !{{i32 8, !"{name}", i32 1}}' for at, name in enumerate(self._flags)]
            numbers = ", ".join(f"!{at}" for at in range(len(flags)))
            groups.append("\n".join([f"!llvm.module.flags = !{{{numbers}}}", *flags]))
        return "\n\n".join(filter(None, groups)) + "\n"
