"""What an executable asks of the system that it runs on, with no C library in between."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nnjit.errors import Code, error
from nnjit.ir.graph.types import U8
from nnjit.ir.kernel.linkage import start_symbol
from nnjit.llvm.builder import (
    Argument,
    Function,
    Module,
    Pointer,
    Register,
    Variable,
    bytes_constant,
)
from nnjit.llvm.entry import plain
from nnjit.llvm.entry.cortex_m import Semihosted
from nnjit.targets import Target

STDIN, STDOUT, STDERR = range(3)


class System(Protocol):
    """`read` and `write` give the bytes moved as a signed size, which is negative on failure."""

    def read(self, buffer: plain.Span) -> Register: ...

    def write(self, stream: int, buffer: plain.Span) -> Register: ...

    def archive_path(self, startup: Pointer, name: bytes) -> Pointer:
        """The first argument, else `name` beside the executable, ended by a zero."""

    def map(self, path: Pointer) -> plain.Span:
        """The whole of a file, at an address that is null if it cannot be had."""

    def define_start(self, module: Module, main: str) -> None:
        """Defines the entry point, which exits with the result of `i32 main(ptr startup)`."""


@dataclass(frozen=True)
class _Calls:
    read: int
    write: int
    openat: int
    lseek: int
    mmap: int
    readlinkat: int
    exit_group: int


_HERE = -100  # AT_FDCWD
_FROM_END, _READABLE, _PRIVATE = 2, 1, 2
_PATH_BYTES = 4096


@dataclass(frozen=True)
class Linux:
    calls: _Calls
    system_call: bytes
    """A C function of six arguments and then the call's number."""
    prelude: bytes
    """Makes the stack pointer the first argument of the C function that it runs into."""

    def _call(self, code: Function, number: int, *arguments: Argument | int) -> Register:
        word = code.size(0).type
        signature = f"{word} {{}}({', '.join([word] * 7)})"
        stub = code.module.machine_code("system_call", signature, self.system_call)
        padded = (*arguments, *[0] * (6 - len(arguments)), number)
        words = (plain.address(x) if isinstance(x, Pointer) else x for x in padded)
        registers = [code.size(x) if isinstance(x, int) else x for x in words]
        return code.call(stub, *registers, returns=np.dtype(f"i{code.target.pointer_bytes}"))

    def read(self, buffer: plain.Span) -> Register:
        return self._call(Function.of(buffer[0]), self.calls.read, STDIN, *buffer)

    def write(self, stream: int, buffer: plain.Span) -> Register:
        return self._call(Function.of(buffer[0]), self.calls.write, stream, *buffer)

    def archive_path(self, startup: Pointer, name: bytes) -> Pointer:
        code = Function.of(startup)
        path = code.symbol(code.module.zeroed("path", _PATH_BYTES + len(name) + 1, 1))
        link, _ = plain.text(code, "/proc/self/exe\0")
        length = self._call(code, self.calls.readlinkat, _HERE, link, path, _PATH_BYTES)
        folder = Variable(code.size(0))
        with code.loop(length.at_least(0).cast(code.size_type)) as index:
            folder.value = path.at(index).load(U8).equals(ord("/")).select(index + 1, folder.value)
        plain.copy(plain.text(code, name + b"\0"), path.at(folder.value))
        # The stack starts with the count of arguments, and then their addresses.
        return path.unless(plain.size_at(startup, 0) > 1, startup.load_pointer(2))

    def map(self, path: Pointer) -> plain.Span:
        code = Function.of(path)
        file = self._call(code, self.calls.openat, _HERE, path)
        length = self._call(code, self.calls.lseek, file, 0, _FROM_END)
        # An empty file cannot be mapped, but it is malformed and not missing.
        extent = length.at_least(1)
        start = self._call(code, self.calls.mmap, 0, extent, _READABLE, _PRIVATE, file)
        has_failed = (length < 0) | ((start < 0) & (start > -4096))
        mapped = Pointer(code, code.pure(f"inttoptr {has_failed.select(0, start)} to ptr"))
        return mapped, length.cast(code.size_type)

    def define_start(self, module: Module, main: str) -> None:
        code = Function(module)
        status = code.call(main, code.pointer_parameter())
        self._call(code, self.calls.exit_group, status.cast(code.size_type))
        head = f"define dso_local void @{start_symbol(module.prefix)}({code.parameters[0]})"
        attributes = f"nounwind {plain.attributes(module)} prologue {bytes_constant(self.prelude)}"
        module.data(f"{head} {attributes} {code.text()}")


def _words(*instructions: int) -> bytes:
    return np.array(instructions, "<u4").tobytes()


_GENERIC_CALLS = _Calls(63, 64, 56, 62, 222, 78, 94)
_ARM = Linux(
    _Calls(3, 4, 322, 19, 192, 332, 248),
    # push {r4, r5, r7, lr}; load r4, r5 and r7 from the stack; svc 0; pop {r4, r5, r7, pc}
    _words(0xE92D40B0, 0xE59D4010, 0xE59D5014, 0xE59D7018, 0xEF000000, 0xE8BD80B0),
    _words(0xE1A0000D),  # mov r0, sp
)
# A dynamic loader jumps to the prelude, which therefore starts as a guarded branch must land.
_LINUX = {
    "x86_64": Linux(
        _Calls(0, 1, 257, 8, 9, 267, 231),
        bytes.fromhex("4989ca 488b442408 0f05 c3"),  # mov r10, rcx; mov rax, [rsp+8]; syscall; ret
        bytes.fromhex("f30f1efa 4889e7 50"),  # endbr64; mov rdi, rsp; push rax
    ),
    "aarch64": Linux(
        _GENERIC_CALLS,
        _words(0xAA0603E8, 0xD4000001, 0xD65F03C0),  # mov x8, x6; svc 0; ret
        _words(0xD503245F, 0x910003E0),  # bti c; mov x0, sp
    ),
    **dict.fromkeys(("armv5te", "armv6", "armv7"), _ARM),
    "riscv64": Linux(
        _GENERIC_CALLS,
        _words(0x00080893, 0x00000073, 0x00008067),  # mv a7, a6; ecall; ret
        _words(0x00010513),  # mv a0, sp
    ),
}


def system_for(target: Target) -> System:
    if target.is_cortex_m:
        return Semihosted()
    if "linux" not in target.triple or target.architecture not in _LINUX:
        message = f"an executable cannot be built for `{target.triple}`"
        raise error(Code.TARGET, message, hint="use `--emit lib`, and link it into your program")
    return _LINUX[target.architecture]
