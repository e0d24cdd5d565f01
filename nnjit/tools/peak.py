"""A bare loop of multiply-adds: the most arithmetic that a core can do."""

from __future__ import annotations

import ctypes
import time
from functools import reduce

from nnjit.ir.graph.types import F32
from nnjit.llvm import machine
from nnjit.llvm.builder import Function, Module, Register, Variable
from nnjit.targets import Target

# Enough independent sums to hide the latency of two or three units.
_SUMS, _STEPS, _TRIES = 12, 500_000, 20


def peak_operations_per_second(target: Target) -> float:
    """In float32, on one core of this machine, with the target's vectors."""
    module, lanes = Module("peak", target), target.lanes(F32.itemsize)
    code, entry = Function(module), Function(module)
    # The values come from memory and go back there, so that LLVM keeps all the arithmetic.
    memory = code.pointer_parameter()
    x, *starts = (memory.at(at * lanes, F32.itemsize).load(F32, lanes) for at in range(_SUMS + 1))
    sums = list(map(Variable, starts))
    with code.loop(_STEPS):
        for total in sums:
            total.value = total.value.multiply_add(x, x)
    memory.store(reduce(Register.__add__, (total.value for total in sums)))
    code.return_()
    entry.return_(entry.call(module.define_kernel("loop", code), entry.pointer_parameter()))
    module.export("run", entry)

    loaded = machine.LoadedObject(machine.object_code(module), target)
    loop = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)(loaded.address("peak_run"))
    zeros, seconds = (ctypes.c_float * (lanes * (_SUMS + 1)))(), []
    for _ in range(_TRIES):
        start = time.perf_counter()
        loop(zeros)
        seconds.append(time.perf_counter() - start)
    return 2 * lanes * _SUMS * _STEPS / min(seconds)
