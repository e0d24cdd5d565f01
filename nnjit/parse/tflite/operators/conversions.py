"""Operators that change a tensor's element type or quantisation."""

from __future__ import annotations

import numpy as np

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import clip, reduce
from nnjit.ir.graph.types import F16, F32, I16, I32, INTEGERS, DType, require
from nnjit.ir.quantise import integers
from nnjit.parse.tflite import requantise
from nnjit.parse.tflite.operators.spectra import complex_number, real_part
from nnjit.parse.tflite.registry import COMPLEX, STORED, Declared, Operand, movement, operator


@operator("QUANTIZE", dtypes=(F32, *STORED, I32))
def quantise(out: Declared, x: Operand) -> Value:
    out.expect(*STORED, *[I32] * (x.dtype == I16))
    if x.dtype != F32:
        return requantise.rounded_twice(x.centred, float(x.scale) / float(out.scale), out)
    scales, zeros = (x.builder.literal(y, F32) for y in out.coding(x.value.shape))
    if not out.scales.all():
        raise out.malformed("has a scale that is not a positive number")
    return integers.saturate(requantise.round_away(x.value / scales) + zeros, out.dtype)


@operator("DEQUANTIZE", dtypes=(F16, *STORED))
def dequantise(out: Declared, x: Operand) -> Value:
    if x.dtype != F16 and not x.has_scales:
        raise x.malformed("has no quantisation")
    return x.real


@movement("DENSIFY")
def densify(out: Declared, x: Operand) -> Value:
    """A sparse constant is dense as soon as it is read."""
    return x.value


@operator("FAKE_QUANT", dtypes=(F32,))
def fake_quantise(out: Declared, x: Operand, *, min: float, max: float, num_bits: int) -> Value:
    """The range moves a little, so that 0 is one of its steps."""
    require(min < max and 1 <= num_bits <= 24, f"{num_bits} bits cannot cover {min} to {max}")
    steps = 2**num_bits - 1
    scale = (np.float32(max) - np.float32(min)) / steps
    zero = np.float32(np.floor(np.clip(float(-np.float32(min) / scale), 0, steps) + 0.5))
    low, high = float(-zero * scale), float((steps - zero) * scale)
    stored = requantise.round_away((clip(x.value, low, high) - low) * float(1 / scale))
    return stored * float(scale) + low


@operator("CAST", dtypes=())
def cast(out: Declared, x: Operand) -> Value:
    if x.dtype == out.dtype:
        return x.value
    y = real_part(x.value) if x.dtype == COMPLEX else x.value
    return (
        complex_number(y.cast(F32), x.builder.literal(0, F32))
        if out.dtype == COMPLEX
        else y.cast(out.dtype)
    )


def _unsigned(dtype: DType) -> DType:
    return np.dtype(f"u{dtype.itemsize}")


@operator("BITCAST", dtypes=(F32, *sorted(INTEGERS - {COMPLEX}, key=str)))
def bitcast(out: Declared, x: Operand) -> Value:
    """A wider element is a row of narrower ones along the last axis, low part first."""
    old, new = _unsigned(x.dtype), _unsigned(out.dtype)
    bits, (narrow, wide) = x.value.bitcast(old), sorted([old, new])
    shifts = x.builder.literal(8 * np.arange(0, wide.itemsize, narrow.itemsize), wide)
    if new < old:
        bits = (bits.reshape((*bits.shape, 1)) >> shifts).cast(new)
    elif new > old:
        require(bits.shape[-1:] == shifts.shape, f"rows of {x.value.type} are no {out.dtype}")
        bits = reduce(bits.cast(new) << shifts, "add", [-1], keep=False)
    return bits.bitcast(out.dtype)
