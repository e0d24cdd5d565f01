"""A program as code: a function for each distinct kernel, and one that calls them in turn."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial

from nnjit.ir.graph.types import BOOL, I32
from nnjit.ir.kernel.expression import Buffer, Lookup, Space
from nnjit.ir.kernel.program import Call, Placement, Program, Statement, Status, While
from nnjit.ir.kernel.steps import Nest, Product, Ranking, Repeat, Step, expressions, leaves, points
from nnjit.ir.sizes import Symbol
from nnjit.llvm.builder import Function, Module, Pointer, Register
from nnjit.llvm.isa.division import quotient, remainder
from nnjit.llvm.kernels import outline
from nnjit.llvm.kernels.kernel import Kernel
from nnjit.llvm.kernels.nest import emit_nest
from nnjit.llvm.kernels.ranking import emit_ranking
from nnjit.llvm.kernels.sizes import SizeList
from nnjit.llvm.kernels.tile import emit_product
from nnjit.llvm.program import threads

Observer = Callable[[Function, Call], None]


def define_run(
    module: Module, program: Program, placement: Placement, after: Observer | None = None
) -> str:
    """Defines `i32 (ptr inputs, ptr outputs, ptr workspace, ptr blob)`, which gives a `Status`.

    One that is not plain takes `ptr sizes, ptr state` too. `after` writes code to follow each call.
    """
    code = Function(module)
    inputs, outputs, workspace, blob = (code.pointer_parameter() for _ in range(4))
    sizes = state = None
    if not program.is_plain:
        entries, state = code.pointer_parameter(), code.pointer_parameter()
        sizes = entries if program.symbols else None
        read_lengths(program, state, entries)
        _enter(code, program, entries)
    if placement.offsets:
        blob = _opaque(blob)
    slots = {x: (inputs, at) for at, x in enumerate(program.inputs)}
    slots |= {x: (outputs, at) for at, x in enumerate(program.outputs)}

    def address(part: Register, buffer: Buffer) -> Pointer:
        if buffer in slots:
            start = slots[buffer][0].load_pointer(slots[buffer][1])
            return start.at(part * (buffer.type.bytes // program.parts))
        if state and buffer.space is Space.STATE:
            return state.at(program.state.offsets[buffer])
        if sizes and buffer.space is Space.SIZE:
            return sizes.at([x.name for x in program.symbols].index(buffer.name), I32.itemsize)
        if buffer in placement.inline:
            align = program.tensor_align
            return code.symbol(module.constant("weights", placement.inline[buffer], align))
        if buffer.space is Space.CONSTANT:
            return blob.at(placement.offsets[buffer])
        return workspace.at(program.plan.slots[buffer].offset)

    with code.loop(program.parts) as part:
        _Runner(code, program, partial(address, part), sizes, after).emit(program.statements)
    code.return_()
    return module.define("run", code, attributes="noinline")


def read_lengths(program: Program, state: Pointer, entries: Pointer) -> None:
    """Lists the sizes that the state holds. They are then checked as the caller's own are."""
    for at, symbol in enumerate(program.state.lengths):
        entry = entries.at(program.symbols.index(symbol), I32.itemsize)
        entry.store(state.at(at, I32.itemsize).load(I32))


def check_sizes(code: Function, program: Program, entries: Pointer) -> None:
    """Returns `Status.SIZE` unless the sizes that the caller gives suit the model."""
    given = [(at, x) for at, x in enumerate(program.symbols) if not x.is_found]
    for at, symbol in given:
        size = entries.at(at, I32.itemsize).load(I32)
        code.return_when((size < symbol.least) | (size > symbol.most), Status.SIZE)
    for call in program.checks:
        sizes = SizeList(code, entries, program.symbols[: len(given)])
        code.return_when(~sizes.hold(call.conditions), Status.SIZE)


def _enter(code: Function, program: Program, entries: Pointer) -> None:
    check_sizes(code, program, entries)
    # The control may go a way on which a size is never found.
    for at, symbol in enumerate(program.symbols):
        if symbol.is_found:
            entries.at(at, I32.itemsize).store(code.constant(symbol.least, I32))


def _opaque(pointer: Pointer) -> Pointer:
    """LLVM would carry a known address into the kernels, and there add its offset at every load."""
    code, slot = Function.of(pointer), Function.of(pointer).local("ptr")
    slot.store(pointer)
    return Pointer(code, code.instruction(f"load volatile ptr, {slot}"))


@dataclass
class _Runner:
    code: Function
    program: Program
    address: Callable[[Buffer], Pointer]
    entries: Pointer | None
    after: Observer | None
    kernels: dict[Hashable, str] = field(default_factory=dict)

    def emit(self, statements: Iterable[Statement]) -> None:
        for statement in statements:
            if isinstance(statement, While):
                with self.code.forever() as leave:
                    leave.when(~self.address(statement.flag).load(BOOL))
                    self.emit(statement.body)
            else:
                self._call(statement)

    def _sizes(self) -> SizeList:
        return SizeList(self.code, self.entries, self.program.symbols)

    def _call(self, call: Call) -> None:
        if call.steps:
            self._run_kernel(call)
        if call.conditions:
            self.code.return_when(~self._sizes().hold(call.conditions), Status.SIZE)
        if self.after:
            self.after(self.code, call)

    def _run_kernel(self, call: Call) -> None:
        code, arguments = self.code, [self.address(buffer) for buffer in call.buffers]
        arguments += [self.entries] if self.entries else []
        if call.signature not in self.kernels:
            self.kernels[call.signature] = _define_kernel(code.module, call, self.program.symbols)
        kernel = self.kernels[call.signature]
        if call.shared:
            slots, count = self.program.plan.slots, self.program.threads
            strides = [
                slots[x].bytes // count if x.space is Space.SCRATCH else 0 for x in call.buffers
            ]
            strides += [0] if self.entries else []
            tasks = self._sizes().count(sum(points(step.outer) for step in call.steps))
            is_worth = self._sizes().exact(call.worth) > 0
            status = threads.call_shared(code, kernel, arguments, strides, tasks, is_worth, count)
        else:
            status = code.call(kernel, *arguments)
        if any(isinstance(x, Lookup) for step, _ in leaves(call.steps) for x in expressions(step)):
            code.return_when(~status.equals(0), status)


def _define_kernel(module: Module, call: Call, symbols: Sequence[Symbol]) -> str:
    """A shared kernel takes the number of a task too, and does only that one."""
    code = Function(module)
    pointers = {buffer: _parameter(code, buffer) for buffer in call.buffers}
    sizes = SizeList(code, code.pointer_parameter() if symbols else None, symbols)
    kernel = Kernel(sizes, pointers, outline.choose(call, module.target))
    if call.shared:
        task = code.parameter(code.size_type)
        for step in call.steps:
            assert isinstance(step, Repeat)
            with code.when(task < sizes.count(points(step.outer))), ExitStack() as stack:
                for at, axis in enumerate(step.outer):
                    outer = quotient(task, sizes.count(points(step.outer[at + 1 :])))
                    digit = remainder(outer, sizes.count(axis.size))
                    stack.enter_context(kernel.bind(axis, digit))
                _emit(kernel, step.steps)
                code.return_()
            task -= sizes.count(points(step.outer))
    else:
        _emit(kernel, call.steps)
    code.return_()
    return module.define_kernel(call.kind.replace(" ", "_"), code)


def _parameter(code: Function, buffer: Buffer) -> Pointer:
    is_constant = buffer.space is Space.CONSTANT
    pointer = code.pointer_parameter("noalias readonly" if is_constant else "")
    return replace(pointer, is_constant=is_constant, align=buffer.align)


def _emit(kernel: Kernel, steps: Iterable[Step]) -> None:
    for step in steps:
        match step:
            case Nest():
                emit_nest(kernel, step)
            case Product():
                emit_product(kernel, step)
            case Ranking():
                emit_ranking(kernel, step)
            case Repeat():
                with kernel.loops(step.outer):
                    _emit(kernel, step.steps)
