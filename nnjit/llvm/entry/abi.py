"""The C functions of a model: they check their arguments and call the kernels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import accumulate

from nnjit.ir.kernel.expression import Buffer
from nnjit.ir.kernel.program import Program, Status
from nnjit.llvm.builder.function import Function
from nnjit.llvm.builder.module import Module
from nnjit.llvm.builder.pointer import Pointer
from nnjit.llvm.builder.register import Register
from nnjit.llvm.entry import cpu, plain
from nnjit.llvm.program import threads

# A longer table of pointers is static, since firmware has little stack.
_MOST_ON_STACK = 8
# A program's own destructors, which may still run the model, are numbered from 101 and come first.
_LAST_DESTRUCTORS = ".fini_array.00100"


def export_run(
    module: Module, program: Program, kernels: str, find_blob: Callable[[Function], Pointer]
) -> str:
    code = Function(module)
    inputs, outputs, workspace = (code.pointer_parameter() for _ in range(3))
    _check_tensors(inputs, program.inputs)
    _check_tensors(outputs, program.outputs)
    _check_apart(outputs, program.outputs, inputs, program.inputs)
    if len(program.outputs) > 1:
        _check_apart(outputs, program.outputs, outputs, program.outputs)
    if program.plan.bytes:
        _check_pointer(workspace, program.align)
    if features := cpu.needed_features(module):
        code.return_when(~cpu.has_features(code, features), Status.UNSUPPORTED_CPU)
    code.return_(code.call(kernels, inputs, outputs, workspace, find_blob(code)))
    return plain.export("run", code)


def export_infer(module: Module, program: Program, run: str) -> str:
    code = Function(module)
    inputs = _BackToBack(code.pointer_parameter(), program.inputs, "input")
    outputs = _BackToBack(code.pointer_parameter(), program.outputs, "output")
    workspace = module.zeroed("workspace", max(program.plan.bytes, 1), program.align)
    for place, aligned, length in inputs.moved:
        plain.copy((place, length), aligned)
    status = code.call(run, inputs.pointers, outputs.pointers, code.symbol(workspace))
    for place, aligned, length in outputs.moved:
        code.return_when(~status.equals(Status.OK), status)
        plain.copy((aligned, length), place)
    code.return_(status)
    return plain.export("infer", code)


def export_size(module: Module, name: str, buffers: Sequence[Buffer]) -> None:
    code = Function(module)
    code.return_(sum(buffer.type.size for buffer in buffers))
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


def _check_pointer(pointer: Pointer, align: Register | int) -> None:
    pointer.code.return_when(pointer.is_null(), Status.NULL_POINTER)
    pointer.code.return_when(plain.is_misaligned(pointer, align), Status.MISALIGNED)


def _tensor(pointers: Pointer, buffers: Sequence[Buffer], slot: Register) -> plain.Span:
    code = Function.of(pointers)
    lengths = plain.size_table(code, [buffer.type.bytes for buffer in buffers])
    return pointers.at(slot, code.target.pointer_bytes).load_pointer(), plain.size_at(lengths, slot)


def _check_tensors(pointers: Pointer, buffers: Sequence[Buffer]) -> None:
    if not buffers:
        return
    code = Function.of(pointers)
    code.return_when(pointers.is_null(), Status.NULL_POINTER)
    widths = plain.size_table(code, [buffer.type.dtype.itemsize for buffer in buffers])
    with code.loop(len(buffers)) as slot:
        start, length = _tensor(pointers, buffers, slot)
        with code.when(length > 0):
            _check_pointer(start, plain.size_at(widths, slot))


def _check_apart(
    outputs: Pointer, written: Sequence[Buffer], others: Pointer, buffers: Sequence[Buffer]
) -> None:
    if not buffers:
        return
    code = Function.of(outputs)
    with code.loop(len(written)) as slot:
        start, length = _tensor(outputs, written, slot)
        with code.loop(slot if others is outputs else len(buffers)) as other_slot:
            other, other_length = _tensor(others, buffers, other_slot)
            distance = plain.address(other) - plain.address(start)
            meets = (distance < length) | (-distance < other_length)
            code.return_when(meets & (length > 0) & (other_length > 0), Status.OVERLAP)
