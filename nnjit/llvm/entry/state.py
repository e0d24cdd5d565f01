"""Makes a stream's state fresh: the caller's, or the static one of `infer` and of an executable."""

from __future__ import annotations

from nnjit.ir.graph.types import BOOL, I32, U8, U32
from nnjit.ir.kernel.program import Program, Status
from nnjit.ir.sizes import ceil_divide
from nnjit.llvm.builder import Function, Module, Pointer
from nnjit.llvm.entry import plain


def export_reset(module: Module, program: Program) -> None:
    """It only marks the static state, so that the linker can drop that if `infer` is not used."""
    code = Function(module)
    state = code.pointer_parameter()
    if program.state:
        if not program.symbols:
            with code.when(state.is_null()):
                _is_started(code).store(code.constant(False, BOOL))
                code.return_()
        plain.check_pointer(state, program.state_align)
        _refresh(program, state)
    code.return_(Status.OK)
    plain.export("reset", code)


def static_state(code: Function, program: Program) -> Pointer:
    """It is filled on first use, since firmware may have no start-up code that copies data."""
    if not program.state:
        return code.symbol("null")
    length = max(program.state.bytes, 1)
    state = code.symbol(code.module.zeroed("state", length, program.state_align))
    with code.when(~_is_started(code).load(BOOL)):
        _refresh(program, state)
        _is_started(code).store(code.constant(True, BOOL))
    return state


def rewind(program: Program, state: Pointer, sizes: Pointer) -> None:
    """Gives the state the lengths that it had before the call that set these sizes."""
    for at, symbol in enumerate(program.state.lengths):
        length = sizes.at(program.symbols.index(symbol), I32.itemsize).load(I32)
        state.at(at, I32.itemsize).store(length)


def _is_started(code: Function) -> Pointer:
    return code.symbol(code.module.zeroed("is_started", 1, 1))


def _refresh(program: Program, state: Pointer) -> None:
    caller = Function.of(state)
    code = Function(caller.module)
    start = code.pointer_parameter()
    with code.loop(ceil_divide(program.state.fixed_bytes, U32.itemsize)) as index:
        start.at(index, U32.itemsize).store(code.constant(0, U32))
    for offset, data in program.state.initial():
        # An int8 state starts as its zero point throughout, which needs no copy in flash.
        if (data == data[0]).all():
            with code.loop(data.size) as index:
                start.at(index + offset).store(code.constant(int(data[0]), U8))
        else:
            plain.copy(plain.text(code, data.tobytes()), start.at(offset))
    code.return_()
    caller.call(plain.define("refresh", code), state)
