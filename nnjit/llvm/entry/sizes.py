"""What the C functions work out from the caller's list of sizes: lengths and shapes."""

from __future__ import annotations

from collections.abc import Sequence

from nnjit.ir.graph.nodes import symbols_in
from nnjit.ir.graph.types import I32, TensorType
from nnjit.ir.kernel.program import Program, Status
from nnjit.ir.sizes import Size, maximum, minimum, most, product, substitute, symbols_of
from nnjit.llvm.builder import Function, Module, Pointer, Register
from nnjit.llvm.entry import plain
from nnjit.llvm.kernels.sizes import SizeList
from nnjit.llvm.program.run import check_sizes


def status_of(program: Program, sizes: Pointer) -> Register:
    """`Status.OK` if the sizes that the caller gives suit the model. Only then do formulas hold."""
    caller = Function.of(sizes)
    code = Function(caller.module)
    entries = code.pointer_parameter()
    plain.check_pointer(entries, I32.itemsize)
    check_sizes(code, program, entries)
    code.return_()
    return caller.call(plain.define("check_sizes", code), sizes)


def require_fit(program: Program, sizes: Pointer) -> None:
    status = status_of(program, sizes)
    sizes.code.return_when(~status.equals(Status.OK), status)


def true_bytes(type: TensorType) -> Size:
    return type.size * type.dtype.itemsize


def room_bytes(type: TensorType) -> Size:
    """Known before a call: each axis is as long as the sizes yet to be found can make it."""

    def longest(size: Size) -> Size:
        for symbol in sorted((x for x in symbols_of(size) if x.is_found), key=str):
            ends = (substitute(size, {symbol.name: end}) for end in (symbol.least, symbol.most))
            size = maximum(*ends)
        return size

    return minimum(product(map(longest, type.shape)), most(type.size)) * type.dtype.itemsize


def chosen(program: Program, sizes: Pointer, formulas: Sequence[Size], at: Register) -> Register:
    """The value of one formula. A table of them all would take too much of firmware's stack."""
    caller = Function.of(at)
    if len(numbers := [x for x in formulas if isinstance(x, int)]) == len(formulas):
        return plain.size_at(plain.size_table(caller, numbers), at)
    code, distinct = Function(caller.module), list(dict.fromkeys(formulas))
    entries, slot = code.pointer_parameter(), code.parameter(code.size_type)
    number = plain.size_at(plain.size_table(code, [*map(distinct.index, formulas)]), slot)
    for other, formula in enumerate(distinct[1:], 1):
        with code.when(number.equals(other)):
            code.return_(SizeList(code, entries, program.symbols).count(formula))
    code.return_(SizeList(code, entries, program.symbols).count(distinct[0]))
    return caller.call(plain.define("formula", code, at.type), sizes, at, returns=code.size_type)


def export_output_shape(module: Module, program: Program) -> None:
    """It reads a found size only if the output has it, so most shapes can be had before a call."""
    code = Function(module)
    output, sizes, shape = code.parameter(I32), code.pointer_parameter(), code.pointer_parameter()
    if program.symbols:
        require_fit(program, sizes)
    alike: dict[tuple[Size, ...], Register] = {}
    for at, buffer in enumerate(program.outputs):
        key = buffer.type.shape
        alike[key] = output.equals(at) | alike[key] if key in alike else output.equals(at)
    for formulas, is_meant in alike.items():
        with code.when(is_meant):
            _write_shape(program, sizes, formulas, shape)
            code.return_()
    code.return_(Status.INDEX_OUT_OF_RANGE)
    plain.export("output_shape", code)


def _write_shape(
    program: Program, sizes: Pointer, formulas: tuple[Size, ...], shape: Pointer
) -> None:
    code = Function.of(shape)
    if formulas:
        plain.check_pointer(shape, I32.itemsize)
    for at, symbol in enumerate(program.symbols):
        if symbol.is_found and symbol in symbols_in(formulas):
            size = sizes.at(at, I32.itemsize).load(I32)
            code.return_when((size < symbol.least) | (size > symbol.most), Status.SIZE)
    values = SizeList(code, sizes, program.symbols)
    for formula in (x for x in formulas if most(x) >= 2**31):
        code.return_when(values.count(formula) >= 2**31, Status.SIZE)
    for axis, formula in enumerate(formulas):
        shape.at(axis, I32.itemsize).store(values.count(formula).cast(I32))
