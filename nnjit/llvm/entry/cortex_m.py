"""A Cortex-M image for QEMU: its vectors and reset code, and files by semihosting."""

from __future__ import annotations

from nnjit.errors import Code
from nnjit.ir.graph.types import I32, U8, U32
from nnjit.ir.kernel.linkage import ARCHIVE_ALIGN, VECTORS_SECTION, ImageSymbol, start_symbol
from nnjit.llvm.builder import Argument, Function, Module, Pointer, Register, Variable
from nnjit.llvm.entry import plain

_OPEN, _WRITE, _READ, _LENGTH, _COMMAND_LINE, _EXIT = 0x01, 0x05, 0x06, 0x0C, 0x15, 0x20
_APPLICATION_EXIT = 0x20026
_READ_BINARY = 1
# Opening `:tt` to read, to write or to append gives stdin, stdout or stderr.
_STREAM_MODES = (0, 4, 8)
_BREAKPOINT = bytes.fromhex("abbe 7047")  # bkpt 0xab; bx lr
_LINE_BYTES = 512
_CPACR, _FPU_ACCESS = 0xE000_ED88, 0xF << 20
_FAULT_VECTORS = 13


def system_register(code: Function, address: int) -> Pointer:
    return Pointer(code, f"inttoptr (i32 {address} to ptr)")


def peek(place: Pointer) -> Register:
    return Register(
        place.code, place.code.effect(f"load volatile i32, {place}", has_result=True), U32
    )


def poke(place: Pointer, value: Register | int) -> None:
    word = Function.of(place).constant(value, U32) if isinstance(value, int) else value
    place.code.effect(f"store volatile {word}, {place}")


def linked(code: Function, symbol: ImageSymbol) -> Pointer:
    return code.symbol(code.module.external(symbol))


def timer_wraps(code: Function) -> Pointer:
    """Counts SysTick's interrupts."""
    return code.symbol(code.module.zeroed("wraps", 4, 4))


def _ask(code: Function, operation: int, *arguments: Argument | int) -> Register:
    block = code.local(f"[{len(arguments)} x i32]", 4)
    for at, argument in enumerate(arguments):
        block.at(at, 4).store(code.size(argument) if isinstance(argument, int) else argument)
    stub = code.module.machine_code("semihost", "i32 {}(i32, ptr)", _BREAKPOINT)
    return code.call(stub, code.constant(operation, I32), block)


def _transfer(operation: int, file: Register, buffer: plain.Span) -> Register:
    """The host answers with the number of bytes that it did not move."""
    return buffer[1].cast(I32) - _ask(Function.of(file), operation, file, *buffer)


def _stream(code: Function, number: int) -> Register:
    kept = code.symbol(code.module.zeroed(f"stream.{number}", 4, 4))
    with code.when(kept.load(I32).equals(0)):
        name, length = plain.text(code, ":tt\0")
        kept.store(_ask(code, _OPEN, name, _STREAM_MODES[number], length - 1))
    return kept.load(I32)


class Semihosted:
    """The `System` of a board whose debugger, or emulator, lends it the host's files."""

    def read(self, buffer: plain.Span) -> Register:
        return _transfer(_READ, _stream(Function.of(buffer[0]), 0), buffer)

    def write(self, stream: int, buffer: plain.Span) -> Register:
        caller = Function.of(buffer[0])
        code = Function(caller.module)
        code.return_(_transfer(_WRITE, _stream(code, stream), plain.span_parameter(code)))
        return caller.call(plain.define("write", code), *buffer)

    def archive_path(self, startup: Pointer, name: bytes) -> Pointer:
        """The command line is the image's path, and then perhaps a space and the argument."""
        code = Function.of(startup)
        line = code.symbol(code.module.zeroed("path", _LINE_BYTES + len(name) + 1, 1))
        _ask(code, _COMMAND_LINE, line, _LINE_BYTES)
        folder = Variable(code.size(0))
        argument = Variable(code.size(0))
        with code.loop(_LINE_BYTES) as index, code.when(argument.value.equals(0)):
            letter = line.at(index).load(U8)
            folder.value = letter.equals(ord("/")).select(index + 1, folder.value)
            argument.value = letter.equals(ord(" ")).select(index + 1, 0)
        with code.when(argument.value.equals(0)):
            plain.copy(plain.text(code, name + b"\0"), line.at(folder.value))
        return line.at(argument.value)

    def map(self, path: Pointer) -> plain.Span:
        """Reads the file into the RAM that the image leaves free."""
        code = Function.of(path)
        free, end = linked(code, ImageSymbol.FREE), linked(code, ImageSymbol.RAM_END)
        start = free.at(-plain.address(free) % ARCHIVE_ALIGN)
        file = _ask(code, _OPEN, path, _READ_BINARY, plain.until_zero(path)[1])
        length = _ask(code, _LENGTH, file).cast(U32)
        with code.when((file > 0) & (length > plain.address(end) - plain.address(start))):
            self._stop(code, Code.LIMIT, "the archive does not fit in the board's free RAM")
        moved = Variable(code.constant(-1, I32))
        with code.when(file > 0):
            moved.value = _transfer(_READ, file, (start, length))
        return start.unless(moved.value < 0, code.symbol("null")), moved.value.cast(U32)

    def _stop(self, code: Function, error: Code, message: str) -> None:
        self.write(2, plain.text(code, plain.complaint(code.module, error, message) + "\n"))
        _ask(code, _EXIT, _APPLICATION_EXIT, 1)

    def define_start(self, module: Module, main: str) -> None:
        code = Function(module)
        if module.target.has("fpregs"):
            poke(system_register(code, _CPACR), _FPU_ACCESS)
            for barrier in ("dsb", "isb"):
                code.intrinsic(f"llvm.arm.{barrier}", "void", code.constant(15, I32))
        zeros, free = linked(code, ImageSymbol.STACK_TOP), linked(code, ImageSymbol.FREE)
        with code.loop((plain.address(free) - plain.address(zeros)) / 4) as index:
            poke(zeros.at(index, 4), 0)
        _ask(code, _EXIT, _APPLICATION_EXIT, code.call(main, code.symbol("null")))
        code.return_()
        reset = module.export(start_symbol(module.prefix).removeprefix(f"{module.prefix}_"), code)

        code = Function(module)
        self._stop(code, Code.EXECUTION, "the core faulted")
        code.return_()
        fault = plain.define("fault", code)

        code = Function(module)
        poke(timer_wraps(code), peek(timer_wraps(code)) + 1)
        code.return_()
        handlers = [reset, *[fault] * _FAULT_VECTORS, plain.define("tick", code)]
        table = ", ".join(f"ptr {x}" for x in (module.external(ImageSymbol.STACK_TOP), *handlers))
        vectors = f'constant [16 x ptr] [{table}], section "{VECTORS_SECTION}"'
        module.data(f"@{module.prefix}_vectors = {vectors}, align 4")
