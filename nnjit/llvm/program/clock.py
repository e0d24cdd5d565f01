"""Reads the host's steady clock from generated code."""

from __future__ import annotations

from nnjit.ir.graph.types import I32, I64
from nnjit.llvm.builder import Function, Register

# CLOCK_MONOTONIC; and CLOCK_UPTIME_RAW, since a Mac rounds the former to microseconds.
_POSIX_CLOCKS = {"linux": 1, "macosx": 8}
_PER_SECOND = 10**9


def nanoseconds(code: Function) -> Register:
    if code.target.system == "windows":
        ticks, rate = (_ask(code, f"QueryPerformance{x}") for x in ("Counter", "Frequency"))
        return ticks / rate * _PER_SECOND + ticks % rate * _PER_SECOND / rate
    time, word = code.local("[2 x i64]"), code.size_type
    callee = code.module.declare("clock_gettime", "i32", ["i32", "ptr"])
    code.call(callee, code.constant(_POSIX_CLOCKS[code.target.system], I32), time)
    return time.load(word).cast(I64) * _PER_SECOND + time.at(word.itemsize).load(word).cast(I64)


def _ask(code: Function, function: str) -> Register:
    answer = code.local("i64")
    code.call(code.module.declare(function, "i32", ["ptr"]), answer)
    return answer.load(I64)
