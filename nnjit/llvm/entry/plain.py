"""What the code around the kernels is written with. It must run on any CPU of its architecture."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from nnjit.errors import Code
from nnjit.ir.graph.types import BOOL, I32, U8, U32
from nnjit.ir.kernel.program import Status
from nnjit.llvm.builder import Function, Module, Pointer, Register, Variable

Span: TypeAlias = tuple[Pointer, Register]
"""An address and a length in bytes."""


def attributes(module: Module) -> str:
    return '"target-cpu"="x86-64"' if module.target.is_x86 else ""


def define(stem: str, code: Function, returns: str = "i32") -> str:
    """A function that runs once or seldom, and so is better small than fast."""
    return code.module.define(stem, code, returns, f"noinline optsize {attributes(code.module)}")


def export(name: str, code: Function) -> str:
    return code.module.export(name, code, attributes=attributes(code.module))


def text(code: Function, data: str | bytes) -> Span:
    data = data.encode(errors="backslashreplace") if isinstance(data, str) else data
    return code.symbol(code.module.constant("text", data, 1)), code.size(len(data))


def complaint(module: Module, error: Code, message: str) -> str:
    return f"error[{error}]: model `{module.prefix}`: {message}"


def until_zero(start: Pointer) -> Span:
    code = Function.of(start)
    length = Variable(code.size(0))
    with code.forever() as leave:
        leave.when(start.at(length.value).load(U8).equals(0))
        length.value += 1
    return start, length.value


def decimal(number: Register) -> Span:
    """The text of an int32, until the next one. It subtracts, since some cores cannot divide."""
    caller = Function.of(number)
    code, digits = Function(caller.module), caller.module.zeroed("digits", 11, 1)
    value, start = code.parameter(I32), code.symbol(digits)
    start.store(code.constant(ord("-"), U8))
    sign, magnitude = (value < 0).cast(code.size_type), abs(value).bitcast(U32).cast(code.size_type)
    length, rest = Variable(sign), Variable(magnitude)
    with code.loop(10) as place:
        power = size_at(size_table(code, [10**n for n in reversed(range(10))]), place)
        digit = Variable(code.constant(ord("0"), U8))
        with code.forever() as leave:
            leave.when(rest.value < power)
            rest.value, digit.value = rest.value - power, digit.value + 1
        start.at(length.value).store(digit.value)
        length.value += ((magnitude >= power) | power.equals(1)).cast(code.size_type)
    code.return_(length.value)
    function = define("decimal", code, sign.type)
    return caller.symbol(digits), caller.call(function, number, returns=code.size_type)


def size_table(code: Function, numbers: Sequence[int]) -> Pointer:
    data = np.array(numbers, code.size_type).tobytes()
    symbol = code.module.constant("sizes", data, code.target.pointer_bytes)
    return code.symbol(symbol, is_constant=True)


def size_at(table: Pointer, index: Register | int) -> Register:
    size_type = table.code.size_type
    return table.at(index, size_type.itemsize).load(size_type)


def address(pointer: Pointer) -> Register:
    """For tests of alignment and order. No pointer is ever made from it."""
    code = Function.of(pointer)
    name = code.pure(f"ptrtoint {pointer} to {code.size(0).type}")
    return Register(code, name, code.size_type)


def is_misaligned(pointer: Pointer, align: Register | int) -> Register:
    return ~(address(pointer) & (align - 1)).equals(0)


def check_pointer(pointer: Pointer, align: Register | int) -> None:
    pointer.code.return_when(pointer.is_null(), Status.NULL_POINTER)
    pointer.code.return_when(is_misaligned(pointer, align), Status.MISALIGNED)


def copy(source: Span, destination: Pointer) -> None:
    start, length = source
    with Function.of(destination).loop(length) as index:
        destination.at(index).store(start.at(index).load(U8))


def span_parameter(code: Function) -> Span:
    return code.pointer_parameter(), code.parameter(code.size_type)


def fits(offset: Register, length: Register | int, whole: Register) -> Register:
    """Whether a range lies within `whole` bytes. No sum is made, so none can wrap."""
    return (offset <= whole) & (whole - offset >= length)


def starts_with(data: Span, start: Span | bytes) -> Register:
    caller = Function.of(data[0])
    code = Function(caller.module)
    (left, available), (right, length) = span_parameter(code), span_parameter(code)
    code.return_when(available < length, 0)
    with code.loop(length) as index:
        code.return_when(~left.at(index).load(U8).equals(right.at(index).load(U8)), 0)
    code.return_(1)
    expected = text(caller, start) if isinstance(start, bytes) else start
    return caller.call(define("starts_with", code), *data, *expected).cast(BOOL)
