"""Operators that change a tensor's element type or quantisation."""

from __future__ import annotations

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.types import F16, F32, I8, I16, I32, U8, with_size
from nnjit.ir.quantise import integers
from nnjit.parse.tflite import requantise
from nnjit.parse.tflite.registry import Declared, Operand, operator

_STORED = I8, U8, I16


@operator("QUANTIZE", dtypes=(F32, *_STORED))
def quantise(out: Declared, x: Operand) -> Value:
    out.expect(*_STORED, *[I32] * (x.dtype == I16))
    if x.dtype != F32:
        return requantise.rounded_twice(x.centred, float(x.scale) / float(out.scale), out)
    steps = requantise.round_away(x.value / float(out.scale))
    return integers.saturate(steps + out.zero_point, out.dtype)


@operator("DEQUANTIZE", dtypes=(F16, *_STORED))
def dequantise(out: Declared, x: Operand) -> Value:
    if x.dtype == F16:
        return x.value.cast(F32)
    scales = x.channel_scales(x.entry.axis)
    shape = with_size((1,) * x.value.rank, x.entry.axis, scales.size) if scales.size > 1 else ()
    return x.centred.cast(F32) * x.builder.literal(scales.reshape(shape), F32)


@operator("CAST", dtypes=())
def cast(out: Declared, x: Operand) -> Value:
    return x.value.cast(out.dtype)
