"""Spells casts to and from the storage types in integer and float32 arithmetic."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import minimum, where
from nnjit.ir.graph.primitives import Cast
from nnjit.ir.graph.types import (
    ARITHMETIC,
    F32,
    F64,
    FLOATS,
    I8,
    I32,
    U8,
    U16,
    DType,
    is_integral,
    number_facts,
)

_FRACTION_BITS, _BIAS = 23, 127
_MAGNITUDE, _INFINITY = 0x7FFF_FFFF, 0x7F80_0000


@dataclass(frozen=True)
class _Format:
    """A small floating-point format. A code is the bits of a value, as a number."""

    holder: DType
    sign: int
    fraction_bits: int
    bias: int
    largest: int
    overflow: int
    nan: int
    has_infinity: bool

    @property
    def shift(self) -> int:
        return _FRACTION_BITS - self.fraction_bits

    @property
    def rebias(self) -> int:
        return (_BIAS - self.bias) << self.fraction_bits

    @property
    def least(self) -> float:
        return math.ldexp(1, 1 - self.bias - self.fraction_bits)


@cache
def _format(dtype: DType) -> _Format:
    facts, holder = number_facts(dtype), U8 if dtype.itemsize == 1 else U16
    landmarks = np.array([float(facts.max), math.inf, math.nan], F32).astype(dtype)
    largest, overflow, nan = landmarks.view(holder).tolist()
    sign, bias, has_infinity = 1 << facts.bits - 1, 1 - facts.minexp, math.isinf(landmarks[1])
    return _Format(holder, sign, facts.nmant, bias, largest, overflow, nan, has_infinity)


def expand_narrow_casts(value: Value) -> Value | None:
    if not isinstance(value.op, Cast) or {value.dtype, value.operands[0].dtype} <= ARITHMETIC:
        return None
    (x,) = value.operands
    x = x if x.dtype in ARITHMETIC else _widened(x)
    return x.cast(value.dtype) if value.dtype in ARITHMETIC else _narrowed(x, value.dtype)


def _widened(x: Value) -> Value:
    if is_integral(x.dtype):
        facts: np.iinfo[np.int8] = number_facts(x.dtype)
        bits, lowest = x.bitcast(I8) & int(facts.max - facts.min), int(facts.min)
        return (bits ^ -lowest) + lowest if lowest else bits
    if x.dtype.name == "float8_e8m0fnu":
        code = x.bitcast(U8).cast(I32)
        power = where(code.equals(0), 1 << _FRACTION_BITS - 1, code << _FRACTION_BITS)
        return where(code.equals(255), math.nan, power.bitcast(F32))
    return _decoded(x, _format(x.dtype))


def _decoded(x: Value, format: _Format) -> Value:
    code = x.bitcast(format.holder).cast(I32)
    if format.bias == _BIAS:
        return (code << format.shift).bitcast(F32)
    magnitude = code & format.sign - 1
    normal = ((magnitude + format.rebias) << format.shift).bitcast(F32)
    y = where(magnitude < 1 << format.fraction_bits, magnitude.cast(F32) * format.least, normal)
    if format.largest < format.sign - 1:
        y = where(magnitude > format.largest, math.nan, y)
    if format.has_infinity:
        y = where(magnitude.equals(format.overflow), math.inf, y)
    y = where(code >= format.sign, -y, y)
    return where(code.equals(format.nan), math.nan, y) if format.overflow == format.sign else y


def _narrowed(x: Value, dtype: DType) -> Value:
    if is_integral(dtype):
        facts: np.iinfo[np.int8] = number_facts(dtype)
        if x.dtype in FLOATS:
            x = where((x >= facts.min) & (x <= facts.max), x, 0).cast(I32)
        return (x.cast(U8) & int(facts.max - facts.min)).bitcast(dtype)
    x = _rounded_to_odd(x) if x.dtype == F64 else x.cast(F32)
    if dtype.name == "float8_e8m0fnu":
        bits = x.bitcast(I32)
        half = 1 << _FRACTION_BITS - 1
        code = where(bits < half + half // 2, 0, (bits + half) >> _FRACTION_BITS)
        return where((bits > 0) & (bits < _INFINITY), code, 255).cast(U8).bitcast(dtype)
    format = _format(dtype)
    return _encoded(x, format).cast(format.holder).bitcast(dtype)


def _rounded_to_odd(x: Value) -> Value:
    """A float32 that rounds to any shorter format as the float64 itself would."""
    nearest = x.cast(F32)
    back, bits = nearest.cast(F64), nearest.bitcast(I32)
    odd = (bits - (abs(back) > abs(x)).cast(I32)) | 1
    return where(back.equals(x), bits, odd).bitcast(F32)


def _encoded(x: Value, format: _Format) -> Value:
    """Rounds to the nearest, and to the even one of two."""
    bits = x.bitcast(I32)
    magnitude = bits & _MAGNITUDE
    finite = minimum(magnitude, _INFINITY)
    carry = ((finite >> format.shift) & 1) + ((1 << format.shift - 1) - 1)
    code = ((finite + carry) >> format.shift) - format.rebias
    if format.bias != _BIAS:
        # Adding a number whose last place is the least subnormal makes the hardware round.
        anchor = x.like(math.ldexp(format.least, _FRACTION_BITS))
        subnormal = (abs(x) + anchor).bitcast(I32) - anchor.bitcast(I32)
        code = where(code < 1 << format.fraction_bits, subnormal, code)
    code = where(code > format.largest, format.overflow, code)
    is_negative = bits < 0
    if format.overflow == format.sign:
        # The code that would be minus zero is NaN.
        is_negative &= code > 0
    return where(magnitude > _INFINITY, format.nan, where(is_negative, code | format.sign, code))
