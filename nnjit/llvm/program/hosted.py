"""The module that Python calls: the kernels that `compile` ships, with an entry for arrays."""

from __future__ import annotations

from nnjit.ir.graph.types import I64
from nnjit.ir.kernel.program import Call, Placement, Program
from nnjit.llvm.builder.function import Function
from nnjit.llvm.builder.module import Module
from nnjit.llvm.program import threads
from nnjit.llvm.program.clock import nanoseconds
from nnjit.llvm.program.run import define_run

PREFIX = "jit"

# Python takes longer to find an array's address than a small model takes to run, so the generated
# code reads it. Both offsets are fixed by macros that every extension module compiles in.
_TUPLE_ITEMS = tuple.__basicsize__
_ARRAY_DATA = object.__basicsize__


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
    items, count = code.pointer_parameter().at(_TUPLE_ITEMS), len(program.inputs + program.outputs)
    width = program.target.pointer_bytes
    others = range(count, count + (2 if program.is_plain else 4))
    table = code.local(f"[{others.stop} x ptr]")
    with code.loop(others.stop) as at:
        table.at(at, width).store(items.at(at, width).load_pointer().at(_ARRAY_DATA).load_pointer())
    if is_timed:
        code.symbol(clocks).store(nanoseconds(code))
    outputs = table.at(len(program.inputs), width)
    code.return_(code.call(run, table, outputs, *map(table.load_pointer, others)))
    module.export("call", code)

    threads.export_stop(module, program)
    if is_timed:
        code = Function(module)
        code.return_(code.symbol(clocks))
        module.export("clocks", code, "ptr")
    return module
