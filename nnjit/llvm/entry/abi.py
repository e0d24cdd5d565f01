"""The C functions of a model: they check their arguments and call the kernels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import TypeAlias

from nnjit.ir.graph.types import I32
from nnjit.ir.kernel.expression import Buffer
from nnjit.ir.kernel.program import Program, Status
from nnjit.llvm.builder import Function, Module, Pointer, Register
from nnjit.llvm.entry import cpu, plain
from nnjit.llvm.entry.sizes import chosen, require_fit, room_bytes
from nnjit.llvm.entry.state import static_state
from nnjit.llvm.program import threads
from nnjit.llvm.program.run import read_lengths

FindBlob: TypeAlias = Callable[[Function], Pointer]

# A longer table of pointers is static, since firmware has little stack.
_MOST_ON_STACK = 8
# A program's own destructors, which may still run the model, are numbered from 101 and come first.
_LAST_DESTRUCTORS = ".fini_array.00100"


def export_run(module: Module, program: Program, kernels: str, find_blob: FindBlob) -> str:
    code = Function(module)
    inputs, outputs, workspace = (code.pointer_parameter() for _ in range(3))
    _check_arguments(program, inputs, outputs, workspace, code.symbol("null"))
    code.return_(code.call(kernels, inputs, outputs, workspace, find_blob(code)))
    return plain.export("run", code)


def export_call(module: Module, program: Program, kernels: str, find_blob: FindBlob) -> str:
    code = Function(module)
    inputs, outputs, workspace, state, sizes = (code.pointer_parameter() for _ in range(5))
    held = _checked_state(program, state, workspace, sizes) if program.state.bytes else None
    if program.symbols:
        require_fit(program, sizes)
    _check_arguments(program, inputs, outputs, workspace, sizes, held)
    code.return_(code.call(kernels, inputs, outputs, workspace, find_blob(code), sizes, state))
    return plain.export("call", code)


def _checked_state(
    program: Program, state: Pointer, workspace: Pointer, sizes: Pointer
) -> plain.Span:
    """Lists its lengths too, since those of the tensors may depend on them."""
    code = Function.of(state)
    span = state, code.size(program.state.bytes)
    plain.check_pointer(state, program.state_align)
    if program.plan.bytes:
        _check_apart(span, (workspace, code.size(program.plan.bytes)))
    if program.symbols:
        plain.check_pointer(sizes, I32.itemsize)
        _check_apart(span, (sizes, code.size(len(program.symbols) * I32.itemsize)))
        read_lengths(program, state, sizes)
    return span


def _check_apart(first: plain.Span, second: plain.Span) -> None:
    (start, length), (other, other_length) = first, second
    distance = plain.address(other) - plain.address(start)
    meets = (distance < length) | (-distance < other_length)
    start.code.return_when(meets & (length > 0) & (other_length > 0), Status.OVERLAP)


def _check_arguments(
    program: Program,
    inputs: Pointer,
    outputs: Pointer,
    workspace: Pointer,
    sizes: Pointer,
    state: plain.Span | None = None,
) -> None:
    code = Function.of(inputs)
    read = _Tensors(program, program.inputs, inputs, sizes)
    written = _Tensors(program, program.outputs, outputs, sizes)
    read.check_pointers(state)
    written.check_pointers(state)
    written.check_apart(read)
    if len(program.outputs) > 1:
        written.check_apart(written)
    if program.plan.bytes:
        plain.check_pointer(workspace, program.align)
    if features := cpu.needed_features(code.module):
        code.return_when(~cpu.has_features(code, features), Status.UNSUPPORTED_CPU)


def static_workspace(module: Module, program: Program) -> str:
    return module.zeroed("workspace", max(program.plan.bytes, 1), program.align)


def export_infer(module: Module, program: Program, run: str) -> str:
    """`run` is the model's function of that name, or its `call` if it has state."""
    code = Function(module)
    inputs = _BackToBack(code.pointer_parameter(), program.inputs, "input")
    outputs = _BackToBack(code.pointer_parameter(), program.outputs, "output")
    workspace = static_workspace(module, program)
    for place, aligned, length in inputs.moved:
        plain.copy((place, length), aligned)
    rest = () if program.is_plain else (static_state(code, program), code.symbol("null"))
    status = code.call(run, inputs.pointers, outputs.pointers, code.symbol(workspace), *rest)
    for place, aligned, length in outputs.moved:
        code.return_when(~status.equals(Status.OK), status)
        plain.copy((aligned, length), place)
    code.return_(status)
    return plain.export("infer", code)


def export_size(module: Module, name: str, buffers: Sequence[Buffer]) -> None:
    code = Function(module)
    code.return_(sum(int(buffer.type.size) for buffer in buffers))
    plain.export(name, code)


def export_stop(module: Module, program: Program) -> None:
    """It is a destructor too, since `dlclose` takes the workers' code away."""
    stop = threads.export_stop(module, program)
    if threads.has_workers(program):
        slot, align = f"@{module.prefix}.destructor", module.target.pointer_bytes
        place = f'section "{_LAST_DESTRUCTORS}", align {align}'
        module.data(f"{slot} = internal global ptr {stop}, {place}")
        kept = f'[1 x ptr] [ptr {slot}], section "llvm.metadata"'
        module.data(f"@llvm.compiler.used = appending global {kept}")


class _BackToBack:
    """Pointers to tensors that follow one another. One left misaligned moves to static memory."""

    def __init__(self, start: Pointer, buffers: Sequence[Buffer], side: str) -> None:
        code = Function.of(start)
        word = code.target.pointer_bytes
        if len(buffers) <= _MOST_ON_STACK:
            self.pointers = code.local(f"[{len(buffers)} x ptr]")
        else:
            self.pointers = code.symbol(code.module.zeroed(f"{side}s", len(buffers) * word, word))
        self.moved: list[tuple[Pointer, Pointer, Register]] = []
        if any(buffer.type.bytes for buffer in buffers):
            code.return_when(start.is_null(), Status.NULL_POINTER)
        offsets = accumulate((buffer.type.bytes for buffer in buffers), initial=0)
        for slot, (buffer, offset) in enumerate(zip(buffers, offsets, strict=False)):
            place, width, length = start.at(offset), buffer.type.dtype.itemsize, buffer.type.bytes
            if offset % width and length:
                aligned = code.symbol(code.module.zeroed(f"{side}.{slot}", length, width))
                self.moved.append((place, aligned, code.size(length)))
                place = aligned
            self.pointers.at(slot, word).store(place)


@dataclass(frozen=True)
class _Tensors:
    """The inputs or the outputs of one call."""

    program: Program
    buffers: Sequence[Buffer]
    pointers: Pointer
    sizes: Pointer

    def span(self, slot: Register) -> plain.Span:
        start = self.pointers.at(slot, self.program.target.pointer_bytes).load_pointer()
        lengths = [room_bytes(buffer.type) for buffer in self.buffers]
        return start, chosen(self.program, self.sizes, lengths, slot)

    def check_pointers(self, state: plain.Span | None) -> None:
        if not self.buffers:
            return
        code = Function.of(self.pointers)
        code.return_when(self.pointers.is_null(), Status.NULL_POINTER)
        widths = plain.size_table(code, [buffer.type.dtype.itemsize for buffer in self.buffers])
        with code.loop(len(self.buffers)) as slot:
            start, length = self.span(slot)
            with code.when(length > 0):
                plain.check_pointer(start, plain.size_at(widths, slot))
            if state:
                _check_apart(state, (start, length))

    def check_apart(self, others: _Tensors) -> None:
        if not others.buffers:
            return
        code = Function.of(self.pointers)
        with code.loop(len(self.buffers)) as slot:
            span = self.span(slot)
            with code.loop(slot if others is self else len(others.buffers)) as other_slot:
                _check_apart(span, others.span(other_slot))
