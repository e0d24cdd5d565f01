"""An executable's main loop: raw tensors from stdin, raw results to stdout, until input ends."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import accumulate

from nnjit.errors import Code
from nnjit.ir.graph.types import BOOL, I32
from nnjit.ir.kernel.expression import Buffer
from nnjit.ir.kernel.linkage import FAILURES
from nnjit.ir.kernel.program import Program, Status
from nnjit.ir.sizes import Symbol, rounded_up
from nnjit.llvm.builder import Function, Module, Pointer, Register, Variable
from nnjit.llvm.entry import plain
from nnjit.llvm.entry.abi import static_workspace
from nnjit.llvm.entry.binding import Binder
from nnjit.llvm.entry.meter import Meter
from nnjit.llvm.entry.sizes import chosen, status_of, true_bytes
from nnjit.llvm.entry.state import static_state
from nnjit.llvm.entry.system import STDERR, STDOUT, System, system_for
from nnjit.llvm.program.run import read_lengths

_ARCHIVE_FAILURES = [status for status in Status if status >= Status.ARCHIVE_MISSING]
_RUN_FAILURES = [Status.INDEX_OUT_OF_RANGE, Status.UNSUPPORTED_CPU]
_FAILED = 1


def define_executable(
    module: Module, program: Program, infer: str, binder: Binder | None, meter: Meter | None
) -> None:
    """`infer` is the model's function of that name, or its `call` if sizes vary."""
    system, code = system_for(program.target), Function(module)
    startup = code.pointer_parameter()
    if binder:
        _bind(system, startup, binder)

    def run(*arguments: Pointer) -> Register:
        return code.call(meter.around(infer, len(arguments)) if meter else infer, *arguments)

    serve = _serve_sized if program.symbols else _serve_fixed
    serve(_Streams(system, code), program, run)
    system.define_start(module, plain.define("main", code))


def _serve_fixed(streams: _Streams, program: Program, run: Callable[..., Register]) -> None:
    code, module = streams.code, streams.code.module
    input_bytes = sum(buffer.type.bytes for buffer in program.inputs)
    output_bytes = sum(buffer.type.bytes for buffer in program.outputs)
    input = code.symbol(module.zeroed("stdin", max(input_bytes, 1), program.align))
    output = code.symbol(module.zeroed("stdout", max(output_bytes, 1), program.align))
    types = ", ".join(str(buffer.type) for buffer in program.inputs)
    expected = f"expected {input_bytes} raw bytes on stdin for each inference: {types}"
    with streams.each_request(input, input_bytes, expected):
        streams.require_success(run(input, output))
        streams.send((output, code.size(output_bytes)))


def _serve_sized(streams: _Streams, program: Program, run: Callable[..., Register]) -> None:
    """The list of sizes comes before the inputs, and again before the outputs."""
    code, list_bytes = streams.code, len(program.symbols) * I32.itemsize
    sizes = code.symbol(code.module.zeroed("sizes", list_bytes, I32.itemsize))
    inputs = _static_tensors(code, program, program.inputs, "stdin")
    outputs = _static_tensors(code, program, program.outputs, "stdout")
    workspace = code.symbol(static_workspace(code.module, program))
    state = static_state(code, program)

    @contextmanager
    def each_span(pointers: Pointer, buffers: Sequence[Buffer]) -> Iterator[plain.Span]:
        with code.loop(len(buffers)) as slot:
            start = pointers.at(slot, code.target.pointer_bytes).load_pointer()
            yield start, chosen(program, sizes, [true_bytes(x.type) for x in buffers], slot)

    names = ", ".join(f"`{symbol}`" for symbol in program.symbols)
    types = ", ".join(str(buffer.type) for buffer in program.inputs)
    expected = (
        f"expected on stdin for each inference an int32 for each of {names}, and then {types}"
    )
    with streams.each_request(sizes, list_bytes, expected):
        given = [symbol for symbol in program.symbols if not symbol.is_found]
        read_lengths(program, state, sizes)
        streams.require_fit(status_of(program, sizes), sizes, given)
        with each_span(inputs, program.inputs) as span:
            streams.require_whole(streams.receive(span), span[1], expected)
        status = run(inputs, outputs, workspace, state, sizes)
        streams.require_fit(status, sizes, program.symbols)
        streams.require_success(status)
        streams.send((sizes, code.size(list_bytes)))
        with each_span(outputs, program.outputs) as span:
            streams.send(span)


def _static_tensors(
    code: Function, program: Program, buffers: Sequence[Buffer], name: str
) -> Pointer:
    """A table of pointers, each to room for the most that a tensor can take."""
    word, align = code.target.pointer_bytes, program.target.natural_align
    *starts, end = accumulate((rounded_up(x.type.bytes, align) for x in buffers), initial=0)
    room = code.symbol(code.module.zeroed(name, max(end, 1), program.align))
    pointers = code.symbol(code.module.zeroed(f"{name}.table", max(len(buffers), 1) * word, word))
    with code.loop(len(buffers)) as slot:
        pointers.at(slot, word).store(room.at(plain.size_at(plain.size_table(code, starts), slot)))
    return pointers


@dataclass(frozen=True)
class _Streams:
    """Whatever goes wrong ends the main function, `code`, with a message."""

    system: System
    code: Function

    @contextmanager
    def each_request(self, start: Pointer, length: int, expected: str) -> Iterator[None]:
        """Reads the first bytes of each in turn. The input may end only between two."""
        code = self.code
        has_run = Variable(code.constant(False, BOOL))
        with code.forever():
            count = self.receive((start, code.size(length)))
            code.return_when(count.equals(0) & has_run.value, 0)
            if length:
                self._fail_when(count.equals(0), Code.INPUT, f"the input is empty; {expected}")
                self.require_whole(count, code.size(length), expected)
            yield
            has_run.value = True

    def receive(self, span: plain.Span) -> Register:
        count, has_failed = _transfer(self.system.read, *span)
        self._fail_when(has_failed, Code.UNREADABLE, "cannot read the input")
        return count

    def send(self, span: plain.Span) -> None:
        count, _ = _transfer(partial(self.system.write, STDOUT), *span)
        self._fail_when(count < span[1], Code.UNWRITABLE, "cannot write the output")

    def require_whole(self, count: Register, length: Register, expected: str) -> None:
        self._fail_when(count < length, Code.INPUT, f"the input is cut short; {expected}")

    def require_success(self, status: Register) -> None:
        with self.code.when(~status.equals(Status.OK)):
            _explain(self.system, status, _RUN_FAILURES)
            _say(self.system, self.code, "\n")
            self.code.return_(_FAILED)

    def require_fit(self, status: Register, sizes: Pointer, symbols: Sequence[Symbol]) -> None:
        """The message has a line for each size, which `runtime/emulator.py` reads."""
        with self.code.when(status.equals(Status.SIZE)):
            _explain(self.system, status, [Status.SIZE])
            for at, symbol in enumerate(symbols):
                name, bounds = " ".join(symbol.name.split()), f"{symbol.least}..{symbol.most}"
                value = plain.decimal(sizes.at(at, I32.itemsize).load(I32))
                _say(self.system, self.code, f"\n  `{name}` = ", value, f", bounds {bounds}")
            _say(self.system, self.code, "\n")
            self.code.return_(_FAILED)

    def _fail_when(self, condition: Register, error: Code, message: str) -> None:
        with self.code.when(condition):
            _say(self.system, self.code, plain.complaint(self.code.module, error, message) + "\n")
            self.code.return_(_FAILED)


def _transfer(
    move: Callable[[plain.Span], Register], buffer: Pointer, length: Register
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
