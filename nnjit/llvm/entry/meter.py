"""Lets an emulator measure an inference, in laps: an empty one, each call of a profile, the rest.

A Cortex-M image writes 64-bit readings before each result: their count, the bytes of stack, and
SysTick's ticks in each lap. Elsewhere a lap ends by calling a function whose name shows in the
emulator's log.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, TypeAlias

from nnjit.ir.graph.types import U64
from nnjit.ir.kernel.linkage import MARK_STEM, ImageSymbol
from nnjit.ir.kernel.program import Call, Program
from nnjit.llvm.builder import Function, Module, Pointer, Register, Variable
from nnjit.llvm.entry import plain
from nnjit.llvm.entry.cortex_m import Semihosted, linked, peek, poke, system_register, timer_wraps
from nnjit.llvm.entry.state import rewind
from nnjit.llvm.entry.system import STDOUT

Measure: TypeAlias = Literal["whole", "calls"]

_CONTROL, _RELOAD, _CURRENT = 0xE000_E010, 0xE000_E014, 0xE000_E018
_COUNT_AND_INTERRUPT = 0b111
_PERIOD = 2**24
_PAINT = 0x5AC3_A53C


class Meter:
    def __init__(self, module: Module, program: Program, measure: Measure) -> None:
        self._module, self._program = module, program
        self._slots = {call: at for at, call in enumerate(program.calls, 2) if measure == "calls"}
        self._count = len(self._slots) + 3
        self._readings = module.zeroed("readings", 8 * self._count, 8)

    def after(self, code: Function, call: Call) -> None:
        if call in self._slots:
            self._lap(code, self._slots[call])

    def around(self, infer: str, pointers: int) -> str:
        """Defines a function that measures `infer`, and takes as many `pointers` as it does."""
        code = Function(self._module)
        tensors = [code.pointer_parameter() for _ in range(pointers)]
        if code.target.is_cortex_m:
            self._by_timer(code, infer, tensors)
        else:
            self._lap(code, 0)
            status = code.call(infer, *tensors)
            self._lap(code, self._count - 1)
            code.return_(status)
        return plain.define("metered", code)

    def _by_timer(self, code: Function, infer: str, tensors: Sequence[Pointer]) -> None:
        """Runs twice, since the timer's interrupts would leave their marks on the stack."""
        readings = code.symbol(self._readings)
        bottom = linked(code, ImageSymbol.STACK_BOTTOM)
        top = Pointer(code, code.intrinsic("llvm.stacksave.p0", "ptr"))
        words = (plain.address(top) - plain.address(bottom)) / 4
        with code.loop(words) as index:
            poke(bottom.at(index, 4), _PAINT)
        status = code.call(infer, *tensors)
        code.return_when(~status.equals(0), status)
        if self._program.state.lengths:
            rewind(self._program, *tensors[-2:])
        clean = Variable(code.size(0))
        with code.forever() as leave:
            leave.when(~peek(bottom.at(clean.value, 4)).equals(_PAINT))
            clean.value += 1

        for address, value in (_RELOAD, _PERIOD - 1), (_CURRENT, 0):
            poke(system_register(code, address), value)
        poke(system_register(code, _CONTROL), _COUNT_AND_INTERRUPT)
        with code.loop(self._count) as index:
            readings.at(index, 8).store(code.constant(0, U64))
        self._lap(code, 0)
        self._lap(code, 1)
        code.call(infer, *tensors)
        self._lap(code, self._count - 1)
        poke(system_register(code, _CONTROL), 0)
        readings.store(((words - clean.value) * 4).cast(U64))
        Semihosted().write(STDOUT, plain.text(code, self._count.to_bytes(8, "little")))
        Semihosted().write(STDOUT, (readings, code.size(8 * self._count)))
        code.return_()

    def _lap(self, caller: Function, slot: int) -> None:
        code = Function(self._module)
        if not code.target.is_cortex_m:
            poke(code.symbol(self._readings), slot)
            code.return_()
            caller.call(plain.define(f"{MARK_STEM}{slot}", code))
            return
        reading, last = code.pointer_parameter(), code.symbol(code.module.zeroed("lap", 8, 8))
        now = _ticks(code)
        reading.store(reading.load(U64) + now - last.load(U64))
        last.store(now)
        code.return_()
        caller.call(plain.define("lap", code), caller.symbol(self._readings).at(slot, 8))


def _ticks(code: Function) -> Register:
    """The timer counts down, and interrupts on reaching 0."""
    ticks = Variable(code.constant(0, U64))
    with code.forever() as leave:
        wraps = peek(timer_wraps(code))
        within = -peek(system_register(code, _CURRENT)) % _PERIOD
        ticks.value = wraps.cast(U64) * _PERIOD + within.cast(U64)
        leave.when(peek(timer_wraps(code)).equals(wraps))
    return ticks.value
