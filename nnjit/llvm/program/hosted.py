"""The module that Python calls: the kernels that `compile` ships, with an entry for arrays."""

from __future__ import annotations

from nnjit.ir import tuning
from nnjit.ir.graph.types import I32, I64
from nnjit.ir.kernel.program import Call, Placement, Program, While
from nnjit.llvm.builder import Function, Module, Pointer, Register
from nnjit.llvm.program import threads
from nnjit.llvm.program.clock import nanoseconds
from nnjit.llvm.program.run import define_run

PREFIX = "jit"

# Python takes longer to find an array's address than a small model takes to run, so the generated
# code reads it. These offsets are fixed by macros that every extension module compiles in.
_TUPLE_ITEMS = tuple.__basicsize__
_FIELDS = object.__basicsize__
# In words from there on. An object's type comes just before, and a tuple's length first.
_TYPE, _DATA, _RANK, _SHAPE, _DTYPE, _FLAGS = -1, 0, 1, 2, 5, 6
_DENSE_AND_ALIGNED = 0x101
MISFIT = -1


def generate(program: Program, placement: Placement, *, is_timed: bool = False) -> Module:
    """Exports `call`, which takes a tuple of arrays: *inputs, *outputs, workspace, blob.

    The list of sizes and the state come last, unless the program is plain.
    A timed module exports `clocks` too: the time of the last event, then each call's total.
    """
    module = Module(PREFIX, program.target, optimize_size=program.optimize_size)
    numbers = {call: number for number, call in enumerate(program.calls, 1)}
    clocks = module.zeroed("clocks", 8 * (1 + len(numbers)), 8) if is_timed else ""

    def charge(code: Function, call: Call) -> None:
        last, total = code.symbol(clocks), code.symbol(clocks).at(numbers[call], 8)
        now = nanoseconds(code)
        total.store(total.load(I64) + now - last.load(I64))
        last.store(now)

    run = define_run(module, program, placement, charge if is_timed else None)
    code = Function(module)
    arrays = code.pointer_parameter()
    if is_timed:
        code.symbol(clocks).store(nanoseconds(code))
    code.return_(_call(program, run, arrays))
    module.export("call", code)
    if is_brief(program):
        _export_try(module, program, run)

    threads.export_stop(module, program)
    if is_timed:
        code = Function(module)
        code.return_(code.symbol(clocks))
        module.export("clocks", code, "ptr")
    return module


def is_brief(program: Program) -> bool:
    """Whether a call takes only microseconds, so that Python's part of it counts."""
    if program.symbols or any(isinstance(x, While) or x.shared for x in program.statements):
        return False
    touched = (x.type.bytes for call in program.calls for x in call.buffers)
    work = sum(int(call.operations) for call in program.calls) + program.parts * sum(touched)
    return work <= tuning.BRIEF_WORK


def _field(item: Pointer, word: int) -> Pointer:
    return item.at(_FIELDS + word * item.code.target.pointer_bytes)


def _item(items: Pointer, at: Register | int) -> Pointer:
    return items.at(_TUPLE_ITEMS).at(at, items.code.target.pointer_bytes).load_pointer()


def _call(program: Program, run: str, arrays: Pointer) -> Register:
    code, width = Function.of(arrays), program.target.pointer_bytes
    count = len(program.inputs + program.outputs)
    others = range(count, count + (2 if program.is_plain else 4))
    table = code.local(f"[{others.stop} x ptr]")
    with code.loop(others.stop) as at:
        table.at(at, width).store(_field(_item(arrays, at), _DATA).load_pointer())
    outputs = table.at(len(program.inputs), width)
    return code.call(run, table, outputs, *map(table.load_pointer, others))


def _export_try(module: Module, program: Program, run: str) -> None:
    """As `call`, for any objects as inputs. An array like each of those follows the state.

    It gives `MISFIT` unless each input is such an array, dense and aligned. It is a method of
    CPython's, whose `self` is an array with the address of `PyLong_FromSsize_t`.
    """
    code = Function(module)
    arrays, count = code.pointer_parameter(), len(program.inputs)
    samples = count + len(program.outputs) + 4
    length = _field(arrays, 0).load(code.size_type)
    code.return_when(~length.equals(samples + count), MISFIT)
    for at, buffer in enumerate(program.inputs):
        given, sample = _item(arrays, at), _item(arrays, samples + at)
        for word in (_TYPE, _DTYPE):
            is_same = _field(given, word).load_pointer().equals(_field(sample, word).load_pointer())
            code.return_when(~is_same, MISFIT)
        rank, flags = (_field(given, word).load(I32) for word in (_RANK, _FLAGS))
        is_dense = (flags & _DENSE_AND_ALIGNED).equals(_DENSE_AND_ALIGNED)
        code.return_when(~(rank.equals(buffer.type.rank) & is_dense), MISFIT)
        for axis, size in enumerate(buffer.type.fixed_shape):
            found = _field(given, _SHAPE).load_pointer().at(axis, code.size_type.itemsize)
            code.return_when(~found.load(code.size_type).equals(size), MISFIT)
    code.return_(_call(program, run, arrays))
    checked = module.define("checked", code)

    code = Function(module)
    maker = _field(code.pointer_parameter(), _DATA).load_pointer().load_pointer()
    status = code.call(checked, code.pointer_parameter()).cast(code.size_type)
    code.return_(Pointer(code, code.effect(f"call ptr {maker.name}({status})", has_result=True)))
    module.export("try", code, "ptr")
