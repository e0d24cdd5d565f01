"""Elementwise arithmetic, comparisons and logic."""

from __future__ import annotations

import functools
import math
from typing import Literal

import numpy as np

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import maximum, minimum, where
from nnjit.ir.graph.types import F64, FLOATS, I64, broadcast_shapes
from nnjit.parse.onnx.registry import operator

_DIRECT = {
    **{name: name.lower() for name in ("Acos", "Acosh", "Asin", "Asinh", "Atan", "Atanh", "Ceil")},
    **{name: name.lower() for name in ("Cos", "Cosh", "Exp", "Expm1", "Floor", "Log", "Log1p")},
    **{name: name.lower() for name in ("Sigmoid", "Sin", "Sinh", "Sqrt", "Tan", "Tanh")},
    **{name: name.lower() for name in ("And", "Or", "Xor", "Less")},
    "Abs": "absolute",
    "Neg": "negate",
    "Round": "round_even",
    "Add": "add",
    "Sum": "add",
    "Sub": "subtract",
    "Mul": "multiply",
    "Div": "divide",
    "Max": "maximum",
    "Min": "minimum",
    "Equal": "equal",
    "LessOrEqual": "less_equal",
    "BitwiseAnd": "and",
    "BitwiseOr": "or",
    "BitwiseXor": "xor",
}
_LARGEST_PRODUCT = 8
_FLOAT_MAX = float(np.finfo(np.float32).max)


def _register_direct(name: str, function: str) -> None:
    @operator(name)
    def direct(first: Value, *others: Value) -> Value:
        if not others and name not in ("Sum", "Max", "Min"):
            return first.apply(function)
        return functools.reduce(lambda total, x: total.apply(function, x), others, first)


for _name, _function in _DIRECT.items():
    _register_direct(_name, _function)


def as_float(x: Value) -> Value:
    """For functions of real numbers that ONNX also allows on integers."""
    return x if x.dtype in FLOATS else x.cast(F64)


@operator("Erf")
def erf(x: Value) -> Value:
    return as_float(x).apply("erf")


@operator("Greater")
def greater(left: Value, right: Value) -> Value:
    return left > right


@operator("GreaterOrEqual")
def greater_or_equal(left: Value, right: Value) -> Value:
    return left >= right


@operator("Not", "BitwiseNot")
def invert(x: Value) -> Value:
    return ~x


@operator("BitShift")
def bit_shift(x: Value, count: Value, *, direction: Literal["LEFT", "RIGHT"]) -> Value:
    return x << count if direction == "LEFT" else x >> count


@operator("Reciprocal")
def reciprocal(x: Value) -> Value:
    return 1 / x


@operator("Mean")
def mean(first: Value, *others: Value) -> Value:
    return sum(others, first) / (1 + len(others))


@operator("Sign")
def sign(x: Value) -> Value:
    return where(x > 0, 1, x if x.dtype.kind == "u" else where(x < 0, -1, x))


@operator("Mod")
def modulo(x: Value, divisor: Value, *, fmod: Literal[0, 1] = 0) -> Value:
    rest = x.apply("remainder", divisor)
    if fmod or x.dtype.kind == "u":
        return rest
    floored = where((rest < 0) ^ (divisor < 0), rest + divisor, rest)
    return where(rest.equals(0), where(divisor < 0, x.like(-0.0), 0), floored)


@operator("Pow")
def power(x: Value, exponent: Value) -> Value:
    number = exponent.scalar
    if number is not None and number in range(1, _LARGEST_PRODUCT + 1):
        return _product(x, int(number)).with_rank(max(x.rank, exponent.rank))
    if x.dtype not in FLOATS and exponent.dtype not in FLOATS:
        return _integer_power(x, exponent)
    base = as_float(x)
    return base.apply("power", exponent.cast(base.dtype))


def _product(x: Value, times: int) -> Value:
    if times == 1:
        return x
    half = _product(x, times // 2)
    return half * half * x if times % 2 else half * half


def _integer_power(x: Value, exponent: Value) -> Value:
    """By squaring, since float64 would lose the low bits. A negative power truncates."""
    exponent = exponent.cast(I64)
    total, square = x.like(1).broadcast(broadcast_shapes(x.shape, exponent.shape)), x
    # Any base but 0, 1 and -1 overflows before the exponent's seventh bit counts.
    for bit in range(6):
        total = where((exponent & 1 << bit).equals(0), total, total * square)
        square *= square
    vanishes = ((exponent < 0) & (abs(x) > 1)) | (x.equals(0) & ~exponent.equals(0))
    return where(vanishes, 0, total)


@operator("Clip")
def clip_between(x: Value, *, min: float = -_FLOAT_MAX, max: float = _FLOAT_MAX) -> Value:
    return minimum(maximum(x, min), max)


@operator("Clip", since=11)
def clip(x: Value, low: Value | None = None, high: Value | None = None) -> Value:
    x = x if low is None else maximum(x, low.reshape(()))
    return x if high is None else minimum(x, high.reshape(()))


@operator("IsNaN")
def is_nan(x: Value) -> Value:
    return ~x.equals(x)


@operator("IsInf")
def is_inf(x: Value, *, detect_negative: bool = True, detect_positive: bool = True) -> Value:
    # Nothing equals NaN.
    low = -math.inf if detect_negative else math.nan
    high = math.inf if detect_positive else math.nan
    return x.equals(low) | x.equals(high)


@operator("Where", widens=False)
def choose(condition: Value, yes: Value, no: Value) -> Value:
    return where(condition, yes, no)
