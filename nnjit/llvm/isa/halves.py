"""Between float32 and the floats of 16 bits, which registers hold as integers."""

from __future__ import annotations

from nnjit.ir.graph.types import F16, F32, I32, U16, U32, DType
from nnjit.llvm.builder import Register, type_name

_BFLOAT_SHIFT = 16
_HALF_SHIFT, _HALF_REBIAS, _HALF_INFINITY, _HALF_LEAST_NORMAL = 13, 112 << 23, 0x7C00, 0x400


def _retyped(x: Register, scalar: str) -> str:
    return scalar if x.lanes == 1 else f"<{x.lanes} x {scalar}>"


def widen(x: Register) -> Register:
    code, bits = x.code, x.bitcast(U16).cast(I32)
    if x.dtype != F16:
        return (bits << _BFLOAT_SHIFT).bitcast(F32)
    if code.target.converts_float16:
        type = _retyped(x, "half")
        half = code.pure(f"bitcast {x} to {type}")
        wide = code.pure(f"fpext {type} {half} to {type_name(F32, x.lanes)}")
        return Register(code, wide, F32, x.lanes)
    # LLVM would call a helper.
    magnitude = bits & 0x7FFF
    rebias = (magnitude < _HALF_INFINITY).select(bits.like(_HALF_REBIAS), 2 * _HALF_REBIAS)
    subnormal = (magnitude.cast(F32) * 2.0**-24).bitcast(I32)
    unsigned = (magnitude < _HALF_LEAST_NORMAL).select(
        subnormal, (magnitude << _HALF_SHIFT) + rebias
    )
    return (unsigned | (bits ^ magnitude) << 16).bitcast(F32)


def shorten(x: Register, dtype: DType) -> Register:
    """To the nearest bfloat16, and to the even one of two."""
    code = x.code
    if code.target.has("bf16") or (code.target.has("avx512bf16") and x.lanes in (8, 16, 32)):
        type = _retyped(x, "bfloat")
        short = code.pure(f"fptrunc {x} to {type}")
        bits = code.pure(f"bitcast {type} {short} to {type_name(dtype, x.lanes)}")
        return Register(code, bits, dtype, x.lanes)
    whole = x.bitcast(U32)
    rounded = (whole + (whole >> _BFLOAT_SHIFT & 1) + 0x7FFF) >> _BFLOAT_SHIFT
    return x.is_nan().select(0x7FC0, rounded).cast(U16).bitcast(dtype)
