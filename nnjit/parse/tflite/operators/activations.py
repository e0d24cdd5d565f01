"""Functions of one tensor. Quantised, the curved ones are tables."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from nnjit.ir.graph import functions
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import maximum, where
from nnjit.ir.graph.types import F32, F64, I8, I16, I32, I64, Array
from nnjit.ir.quantise import integers
from nnjit.ir.quantise.integers import multiply_fraction, shift_rounding
from nnjit.parse.tflite import requantise, tables
from nnjit.parse.tflite.fixed_point import inverse_root
from nnjit.parse.tflite.registry import BYTES, STORED, Declared, Operand, operator
from nnjit.parse.tflite.tables import tabulated


def _curve(out: Declared, x: Operand, function: Callable[[Value], Value]) -> Value:
    def stored(x: Operand) -> Value:
        steps = function(x.centred.cast(F32) * float(x.scale)) * float(1 / out.scale)
        return integers.saturate(requantise.round_away(steps) + out.zero_point, x.dtype)

    out.expect(x.dtype)
    return function(x.value) if x.dtype == F32 else tabulated(x, stored)


def _chords(out: Declared, x: Operand, function: Callable[[Array], Array]) -> Value:
    """A curve in int16."""
    table = tables.points(function, x.scale, x.zero_point, out.scale)
    return tables.interpolated(x.value.cast(I32), table).cast(I16)


def _exactly(function: Callable[[Array], Array], x: Array) -> Array:
    """NumPy's float32 functions are a few bits less exact than the C library's."""
    return function(x.astype(F64)).astype(F32)


def _tanh_in_float32(x: Array) -> Array:
    """With the roundings of the C library's, which show where 1 + tanh(x) cancels."""
    size = np.minimum(abs(x), 22)
    large, small = _exactly(np.expm1, 2 * size), _exactly(np.expm1, -2 * size)
    upper = np.where(size < 1, -small / (small + 2), 1 - 2 / (large + 2))
    return np.asarray(np.copysign(upper, x))


def _applying(name: str) -> Callable[[Value], Value]:
    return lambda x: x.apply(name)


_FLOAT_FUNCTIONS: dict[str, Callable[[Value], Value]] = {
    **{name.upper(): _applying(name) for name in ("ceil", "cos", "floor", "sin")},
    "ROUND": _applying("round_even"),
    "SQUARE": lambda x: x * x,
}


def _register_float(kind: str, function: Callable[[Value], Value]) -> None:
    @operator(kind, dtypes=(F32,), keeps_type=True)
    def applied(out: Declared, x: Operand) -> Value:
        return function(x.value)


def _register_ramp(kind: str, activation: int) -> None:
    @operator(kind, dtypes=(F32, *STORED, I32))
    def ramp(out: Declared, x: Operand) -> Value:
        out.expect(x.dtype)
        if x.dtype not in STORED:
            return requantise.activated(x.value, out, activation)
        return requantise.rounded_twice(x.centred, float(x.factor / out.scale), out, activation)


for _kind, _function in _FLOAT_FUNCTIONS.items():
    _register_float(_kind, _function)
for _kind, _activation in requantise.ACTIVATIONS.items():
    _register_ramp(_kind, _activation)


@operator("LOGISTIC", keeps_type=True)
def logistic(out: Declared, x: Operand) -> Value:
    return tables.sigmoid(x) if x.dtype == I16 else _curve(out, x, functions.sigmoid)


@operator("TANH", keeps_type=True)
def tanh(out: Declared, x: Operand) -> Value:
    return tables.tanh(x) if x.dtype == I16 else _curve(out, x, _applying("tanh"))


@operator("ELU", dtypes=(F32, I8))
def elu(out: Declared, x: Operand) -> Value:
    return _curve(out, x, lambda real: where(real < 0, real.apply("expm1"), real))


@operator("EXP", dtypes=(F32, I8, I16), keeps_type=True)
def exp(out: Declared, x: Operand) -> Value:
    if x.dtype == I16:
        return _chords(out, x, lambda real: _exactly(np.exp, real))
    return _curve(out, x, _applying("exp"))


@operator("LOG", dtypes=(F32, I8, I16), keeps_type=True)
def log(out: Declared, x: Operand) -> Value:
    """Quantised, a number that has no logarithm gives the least result."""
    if x.dtype == F32:
        return x.value.apply("log")
    least = (np.iinfo(out.dtype).min - out.zero_point) * out.scale
    if x.dtype == I16:
        return _chords(out, x, lambda real: np.where(real > 0, _exactly(np.log, real), least))
    return _curve(
        out, x, lambda real: where(real > 0, real.cast(F64).apply("log").cast(F32), float(least))
    )


@operator("SQRT", dtypes=(F32, I8, I16), keeps_type=True)
def root(out: Declared, x: Operand) -> Value:
    """Quantised, the reference rounds it down."""

    def stored(x: Operand) -> Value:
        steps = maximum(x.real, 0).apply("sqrt") / float(out.scale)
        return integers.saturate(steps.apply("floor") + out.zero_point, x.dtype)

    if x.dtype == F32:
        return x.value.apply("sqrt")
    return stored(x) if x.dtype == I16 else tabulated(x, stored)


@operator("RSQRT", dtypes=(F32, I8, I16), keeps_type=True)
def reciprocal_root(out: Declared, x: Operand) -> Value:
    """Quantised, a number that is not positive gives the largest result."""

    def stored(x: Operand) -> Value:
        multiplier, shift = inverse_root(x.centred)
        # It keeps 20 bits after the point.
        fine = multiply_fraction(multiplier.like(2**20) >> shift, multiplier)
        scale = 1 / float(np.sqrt(x.scale) * out.scale) / 2**20
        return where(x.centred > 0, requantise.rounded_twice(fine, scale, out), 127)

    if x.dtype == I16:
        most = np.iinfo(I16).max * out.scale
        return _chords(out, x, lambda real: np.where(real > 0, 1 / np.sqrt(real), most))
    return 1 / x.value.apply("sqrt") if x.dtype == F32 else tabulated(x, stored)


@operator("GELU", keeps_type=True)
def gelu(out: Declared, x: Operand, *, approximate: bool = False) -> Value:
    def in_float32(real: Array) -> Array:
        if approximate:
            inner = np.float32(math.sqrt(2 / math.pi)) * (real + 0.044715 * real * real * real)
            return np.asarray(0.5 * real * (1 + _tanh_in_float32(inner)))
        return 0.5 * real * _exactly(np.vectorize(math.erfc), real * -math.sqrt(0.5))

    if x.dtype == I16:
        return _chords(out, x, in_float32)
    return _curve(out, x, lambda real: functions.gelu(real, approximate=approximate))


@operator("ABS", dtypes=(F32, I8, I16, I32), keeps_type=True)
def absolute(out: Declared, x: Operand) -> Value:
    if not x.is_quantised:
        return abs(x.value)
    return requantise.rounded_twice(abs(x.centred), float(x.scale) / float(out.scale), out)


@operator("NEG", dtypes=(F32, I8, I16, I32, I64), keeps_type=True)
def negative(out: Declared, x: Operand) -> Value:
    return -x.value


@operator("SIGN", dtypes=(F32, F64, I32), keeps_type=True)
def sign(out: Declared, x: Operand) -> Value:
    return (x.value > 0).cast(x.dtype) - (x.value < 0).cast(x.dtype)


def _bent(out: Declared, x: Operand, below: Value, unit: np.float32) -> Value:
    """x where it is positive, and elsewhere `below`, whose steps are `unit` times those of x."""
    out.expect(x.dtype)
    above, below = (
        requantise.rounded_twice(steps, float(scale / out.scale), out)
        for steps, scale in ((x.centred, x.factor), (below, x.factor * unit))
    )
    return where(x.centred < 0, below, above)


@operator("LEAKY_RELU")
def leaky_relu(out: Declared, x: Operand, *, alpha: float = 0) -> Value:
    if x.dtype == F32:
        return functions.leaky_relu(x.value, alpha)
    return _bent(out, x, -x.centred if alpha < 0 else x.centred, abs(np.float32(alpha)))


@operator("PRELU")
def parametric_relu(out: Declared, x: Operand, slope: Operand) -> Value:
    slope.expect(I8 if x.dtype == I16 else x.dtype)
    if x.dtype == F32:
        return functions.leaky_relu(x.value, slope.value)
    return _bent(out, x, x.centred * slope.centred, slope.scale)


@operator("HARD_SWISH", dtypes=(F32, *BYTES))
def hard_swish(out: Declared, x: Operand) -> Value:
    out.expect(x.dtype)
    if x.dtype == F32:
        return functions.hard_swish(x.value)
    return tabulated(x, lambda every: _hard_swish_in_16_bits(out, every))


def _hard_swish_in_16_bits(out: Declared, x: Operand) -> Value:
    """x times a gate, which runs from 0 to 1 as x / 3 runs from -1 to 1."""

    def scaled(value: Value, scale: np.float32) -> tuple[Value, int]:
        """The product with the scale's 15-bit multiplier, and the shift that is left to do."""
        multiplier, shift = map(int, integers.fixed_point(requantise.checked(float(scale), out)))
        return value * min(multiplier + 2**15 >> 16, 2**15 - 1) + 2**14 >> 15, shift

    def widened(value: Value, places: int) -> Value:
        return integers.saturate(value << min(places, 16), I16).cast(I32)

    fine, step = x.centred << 7, x.scale / np.float32(128)
    gate_scale = step / np.float32(3 / 2**15)
    left = -scaled(fine, gate_scale)[1]
    gate = scaled(widened(fine, max(left - 1, 0)), gate_scale)[0]
    gate = widened(gate, 1) if left > 0 else shift_rounding(gate, -left)
    result, shift = scaled(fine, step / out.scale)
    if shift < 0:
        raise out.unsupported("has a scale over 128 times finer than its operand's")
    result = shift_rounding((gate + 2**15 >> 1) * result / 2**15, shift)
    return integers.saturate(result + out.zero_point, x.dtype)
