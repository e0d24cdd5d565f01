"""Divides by sizes that vary, where LLVM would call a library that fixed sizes do not need."""

from __future__ import annotations

import numpy as np

from nnjit.llvm.builder import Function, Register, Variable

# So that LLVM shares a call and lifts it out of loops, as it would an instruction.
_PURE = "noinline speculatable willreturn memory(none)"


def quotient(left: Register, right: Register) -> Register:
    """Of unsigned scalars."""
    if not _needs_routine(right):
        return left.binary("udiv", right)
    code = Function.of(left)
    call = code.pure(f"call {left.type} {_define_quotient(left)}({left}, {right})")
    return Register(code, call, left.dtype)


def remainder(left: Register, right: Register) -> Register:
    if not _needs_routine(right):
        return left.binary("urem", right)
    return left - quotient(left, right) * right


def _needs_routine(divisor: Register) -> bool:
    """A Cortex-M that cannot divide calls the library for constants too, and is left to it."""
    target = divisor.code.target
    if divisor.dtype.itemsize > target.pointer_bytes:
        return not divisor.is_constant or int(divisor.name).bit_count() != 1
    lacks = target.is_arm_32 and not target.is_cortex_m and not target.has("hwdiv-arm")
    return lacks and not divisor.is_constant


def _define_quotient(like: Register) -> str:
    """Long division, in two steps for each bit of the quotient. It ends for a divisor of 0 too."""
    code, dtype = Function(like.code.module), np.dtype(f"u{like.dtype.itemsize}")
    dividend, divisor = code.parameter(dtype), code.parameter(dtype)
    multiple, bit = Variable(divisor.at_least(1)), Variable(divisor.like(1))
    with code.forever() as leave:
        leave.when(multiple.value > dividend >> 1)
        multiple.value, bit.value = multiple.value << 1, bit.value << 1
    rest, result = Variable(dividend), Variable(dividend.like(0))
    with code.forever() as leave:
        with code.when(rest.value >= multiple.value):
            rest.value, result.value = rest.value - multiple.value, result.value | bit.value
        multiple.value, bit.value = multiple.value >> 1, bit.value >> 1
        leave.when(bit.value.equals(0))
    code.return_(result.value)
    return code.module.define("divide", code, like.type, _PURE)
