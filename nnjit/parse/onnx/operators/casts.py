"""Conversions between element types."""

from __future__ import annotations

from typing import Literal, TypeAlias

import ml_dtypes
import numpy as np

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import clip, where
from nnjit.ir.graph.types import ARITHMETIC, F32, F64, U8, U32, DType
from nnjit.parse.onnx.registry import Site, operator

Rounding: TypeAlias = Literal["up", "down", "nearest"]

_POWERS_OF_TWO = np.dtype(ml_dtypes.float8_e8m0fnu)


def converted(x: Value, dtype: DType, saturate: bool = True, rounding: Rounding = "up") -> Value:
    if dtype in ARITHMETIC or not dtype.name.startswith("float8") or dtype == x.dtype:
        return x.cast(dtype)
    if dtype == _POWERS_OF_TWO:
        return _power_of_two(x.cast(F32), saturate, rounding)
    x = x if x.dtype == F64 else x.cast(F32)
    largest = float(ml_dtypes.finfo(dtype).max)
    return (clip(x, -largest, largest) if saturate else x).cast(dtype)


def _power_of_two(x: Value, saturate: bool, rounding: Rounding) -> Value:
    """float8e8m0 is the exponent field of a float32, with 255 for NaN."""
    bits = abs(x).bitcast(U32)
    carry = {"up": (1 << 23) - 1, "down": 0, "nearest": 1 << 22}[rounding]
    exponent = (bits + carry) >> 23
    # The least value, 2^-127, is a subnormal float32 with only the half bit set.
    exponent = where(bits <= 1 << 22, 0, exponent)
    if saturate:
        exponent = where(x.equals(x), clip(exponent, 0, 254), 255)
    else:
        exponent = where((bits < 1 << 22) | (exponent > 254), 255, exponent)
    return exponent.cast(U8).bitcast(_POWERS_OF_TWO)


@operator("Cast", widens=False)
def cast(
    x: Value, *, to: int, saturate: bool = True, round_mode: Rounding = "up", site: Site
) -> Value:
    return converted(x, site.element_type(to), saturate, round_mode)


@operator("CastLike", widens=False)
def cast_like(
    x: Value, target: Value, *, saturate: bool = True, round_mode: Rounding = "up"
) -> Value:
    return converted(x, target.dtype, saturate, round_mode)


@operator("BitCast", widens=False)
def bit_cast(x: Value, *, to: int, site: Site) -> Value:
    dtype = site.element_type(to)
    x = x.cast(U8) if x.dtype == np.bool_ else x
    return x.bitcast(U8).cast(dtype) if dtype == np.bool_ else x.bitcast(dtype)
