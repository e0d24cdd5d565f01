"""The Fourier transform, and the parts of its complex results."""

from __future__ import annotations

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.fourier import transformed
from nnjit.ir.graph.functions import pad_axis, without_axes
from nnjit.ir.graph.types import F32, U32, require
from nnjit.parse.tflite.registry import COMPLEX, Declared, Operand, operator


def complex_number(real: Value, imaginary: Value) -> Value:
    low, high = (part.bitcast(U32).cast(COMPLEX) for part in (real, imaginary))
    return low | high << 32


def real_part(x: Value) -> Value:
    return x.cast(U32).bitcast(F32)


@operator("REAL", dtypes=(COMPLEX,))
def real(out: Declared, x: Operand) -> Value:
    return real_part(x.value)


@operator("IMAG", dtypes=(COMPLEX,))
def imaginary(out: Declared, x: Operand) -> Value:
    return real_part(x.value >> 32)


@operator("COMPLEX_ABS", dtypes=(COMPLEX,))
def magnitude(out: Declared, x: Operand) -> Value:
    a, b = real(out, x), imaginary(out, x)
    return (a * a + b * b).apply("sqrt")


@operator("RFFT2D", dtypes=(F32,))
def fourier_transform(out: Declared, x: Operand, lengths: Operand) -> Value:
    """Of the last two axes, each cut or padded to its length."""
    y, (height, width) = x.value, lengths.numbers(2)
    require(min(height, width) > 0, "a transform's length must be positive")
    for axis, length in ((-2, height), (-1, width)):
        y = y.slice(axis, 0, length)
        y = pad_axis(y, axis, 0, length - y.shape[axis])
    y = transformed(y.reshape((*y.shape, 1)), width // 2 + 1)
    if height > 1:
        y = transformed(y.move_axis(-3, -2), height).move_axis(-3, -2)
    return without_axes(complex_number(y.slice(-1, 0, 1), y.slice(-1, 1, 2)), [y.rank - 1])
