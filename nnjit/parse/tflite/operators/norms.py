"""Operators that scale each element by those beside it."""

from __future__ import annotations

from nnjit import limits
from nnjit.ir.graph import functions
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import maximum, reduce
from nnjit.ir.graph.primitives import Window
from nnjit.ir.graph.types import F32, U8, require
from nnjit.ir.quantise import integers
from nnjit.parse.tflite.fixed_point import inverse_root
from nnjit.parse.tflite.registry import BYTES, Declared, Operand, operator


@operator("L2_NORMALIZATION", dtypes=(F32, *BYTES), keeps_type=True)
def l2_normalisation(out: Declared, x: Operand) -> Value:
    """A quantised result counts in steps of 1/128."""
    if x.dtype == F32:
        return x.value / maximum(reduce(x.value * x.value, "add", [-1]).apply("sqrt"), 1e-6)
    multiplier, shift = inverse_root(reduce(x.centred * x.centred, "add", [-1]))
    # In int8 the reference takes the 128 into its shift, which rounds in another place.
    left = shift.like(7) if x.dtype == U8 else maximum(7 - shift, 0)
    scaled = integers.multiply_fraction(x.centred << left, multiplier)
    steps = integers.shift_rounding(scaled, shift + left - 7)
    return integers.saturate(steps + (128 if x.dtype == U8 else 0), x.dtype)


@operator("LOCAL_RESPONSE_NORMALIZATION", dtypes=(F32,))
def local_response_norm(
    out: Declared, x: Operand, *, radius: int, bias: float, alpha: float, beta: float
) -> Value:
    require(radius >= 0, "a radius cannot be negative")
    limits.WINDOW.check(size := 2 * radius + 1, "the operator", x.builder.origin.place)
    window = Window(size, before=radius, after=radius)
    return functions.local_response_norm(x.value, window, 1, alpha, beta, bias)
