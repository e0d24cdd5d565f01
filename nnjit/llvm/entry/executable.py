"""An executable's main loop: raw tensors from stdin, raw results to stdout, until input ends."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from functools import partial

from nnjit.errors import Code
from nnjit.ir.graph.types import BOOL
from nnjit.ir.kernel.linkage import FAILURES
from nnjit.ir.kernel.program import Program, Status
from nnjit.llvm.builder.function import Function, Variable
from nnjit.llvm.builder.module import Module
from nnjit.llvm.builder.pointer import Pointer
from nnjit.llvm.builder.register import Register
from nnjit.llvm.entry import plain
from nnjit.llvm.entry.binding import Binder
from nnjit.llvm.entry.system import STDERR, STDOUT, System, system_for

_ARCHIVE_FAILURES = [status for status in Status if status >= Status.ARCHIVE_MISSING]
_RUN_FAILURES = [Status.INDEX_OUT_OF_RANGE, Status.UNSUPPORTED_CPU]
_FAILED = 1


def define_executable(module: Module, program: Program, infer: str, binder: Binder | None) -> None:
    system, code = system_for(program.target), Function(module)
    startup = code.pointer_parameter()
    if binder:
        _bind(system, startup, binder)

    input_bytes = sum(buffer.type.bytes for buffer in program.inputs)
    output_bytes = sum(buffer.type.bytes for buffer in program.outputs)
    input = code.symbol(module.zeroed("stdin", max(input_bytes, 1), program.align))
    output = code.symbol(module.zeroed("stdout", max(output_bytes, 1), program.align))
    types = ", ".join(str(buffer.type) for buffer in program.inputs)
    expected = f"expected {input_bytes} raw bytes on stdin for each inference: {types}"

    def fail_when(condition: Register, error: Code, message: str) -> None:
        with code.when(condition):
            _say(system, code, plain.complaint(module, error, message) + "\n")
            code.return_(_FAILED)

    has_run = Variable(code.constant(False, BOOL))
    with code.forever():
        count, has_failed = _transfer(system.read, input, input_bytes)
        fail_when(has_failed, Code.UNREADABLE, "cannot read the input")
        code.return_when(count.equals(0) & has_run.value, 0)
        if input_bytes:
            fail_when(count.equals(0), Code.INPUT, f"the input is empty; {expected}")
            fail_when(count < input_bytes, Code.INPUT, f"the input is cut short; {expected}")
        status = code.call(infer, input, output)
        with code.when(~status.equals(Status.OK)):
            _explain(system, status, _RUN_FAILURES)
            _say(system, code, "\n")
            code.return_(_FAILED)
        count, _ = _transfer(partial(system.write, STDOUT), output, output_bytes)
        fail_when(count < output_bytes, Code.UNWRITABLE, "cannot write the output")
        has_run.value = True
    system.define_start(module, plain.define("main", code))


def _transfer(
    move: Callable[[plain.Span], Register], buffer: Pointer, length: int
) -> tuple[Register, Register]:
    """Moves bytes until the buffer or the stream ends. Gives their count, and whether it failed."""
    code = Function.of(buffer)
    count, has_failed = Variable(code.size(0)), Variable(code.constant(False, BOOL))
    with code.forever() as leave:
        done = count.value
        leave.when(done.equals(length))
        moved = move((buffer.at(done), length - done))
        has_failed.value = moved < 0
        leave.when(moved <= 0)
        count.value = done + moved.cast(code.size_type)
    return count.value, has_failed.value


def _bind(system: System, startup: Pointer, binder: Binder) -> None:
    code = Function.of(startup)
    path = system.archive_path(startup, os.fsencode(binder.file_name))
    culprit = code.local("ptr")
    status = code.call(binder.symbol, *system.map(path), code.constant(True, BOOL), culprit)
    with code.when(~status.equals(Status.OK)):
        _explain(system, status, _ARCHIVE_FAILURES)
        _say(system, code, "\n  --> ", plain.until_zero(path))
        with code.when(status >= Status.TENSOR_MISSING):
            _say(system, code, ", tensor `", plain.until_zero(culprit.load_pointer()), "`")
        with code.when(status.equals(Status.ARCHIVE_MISSING)):
            _say(system, code, "\n  hint: give the archive's path as the first argument")
        _say(system, code, "\n")
        code.return_(_FAILED)


def _explain(system: System, status: Register, possible: Iterable[Status]) -> None:
    code = Function.of(status)
    for value in possible:
        with code.when(status.equals(value)):
            failure = FAILURES[value]
            _say(system, code, plain.complaint(code.module, failure.code, failure.meaning))


def _say(system: System, code: Function, *parts: str | plain.Span) -> None:
    for part in parts:
        system.write(STDERR, plain.text(code, part) if isinstance(part, str) else part)
