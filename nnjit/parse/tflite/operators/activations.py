"""Functions of one tensor. In int8 the curved ones are tables of their 256 results."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nnjit.ir.graph import functions
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import clip, maximum, reduce, where
from nnjit.ir.graph.types import F32, I8, I16, I32, U8
from nnjit.ir.quantise import integers
from nnjit.ir.quantise.integers import shift_rounding
from nnjit.parse.tflite import requantise
from nnjit.parse.tflite.registry import Declared, Operand, operator


def _tabulated(x: Operand, function: Callable[[Operand], Value]) -> Value:
    every = x.builder.literal(np.arange(256, dtype=U8).view(I8))
    return integers.look_up(x.value, function(replace(x, value=every)))


def _curve(out: Declared, x: Operand, function: Callable[[Value], Value]) -> Value:
    def stored(x: Operand) -> Value:
        steps = function(x.centred.cast(F32) * float(x.scale)) * float(1 / out.scale)
        return integers.saturate(requantise.round_away(steps) + out.zero_point, I8)

    out.expect(x.dtype)
    return function(x.value) if x.dtype == F32 else _tabulated(x, stored)


def _applying(name: str) -> Callable[[Value], Value]:
    return lambda x: x.apply(name)


_CURVES: dict[str, Callable[[Value], Value]] = {
    "LOGISTIC": functions.sigmoid,
    "TANH": _applying("tanh"),
    "EXP": _applying("exp"),
    "ELU": lambda x: where(x < 0, x.apply("expm1"), x),
}
_FLOAT_FUNCTIONS: dict[str, Callable[[Value], Value]] = {
    **{name.upper(): _applying(name) for name in ("ceil", "cos", "floor", "log", "sin", "sqrt")},
    "ABS": abs,
    "NEG": Value.__neg__,
    "ROUND": _applying("round_even"),
    "RSQRT": lambda x: 1 / x.apply("sqrt"),
    "SQUARE": lambda x: x * x,
}


def _register_curve(kind: str, function: Callable[[Value], Value]) -> None:
    @operator(kind, dtypes=(F32, I8) if kind in _CURVES else (F32,))
    def curve(out: Declared, x: Operand) -> Value:
        return _curve(out, x, function)


def _register_ramp(kind: str, activation: int) -> None:
    @operator(kind)
    def ramp(out: Declared, x: Operand) -> Value:
        out.expect(x.dtype)
        if x.dtype == F32:
            return requantise.activated(x.value, out, activation)
        return requantise.rounded_twice(x.centred, float(x.scale / out.scale), out, activation)


for _kind, _function in (_CURVES | _FLOAT_FUNCTIONS).items():
    _register_curve(_kind, _function)
for _kind, _activation in requantise.ACTIVATIONS.items():
    _register_ramp(_kind, _activation)


@operator("GELU")
def gelu(out: Declared, x: Operand, *, approximate: bool = False) -> Value:
    return _curve(out, x, lambda real: functions.gelu(real, approximate=approximate))


def _bent(out: Declared, x: Operand, below: Value, scale: np.float32) -> Value:
    """x where it is positive, and elsewhere `below`, which counts in steps of `scale`."""
    out.expect(I8)
    above = requantise.rounded_twice(x.centred, float(x.scale / out.scale), out)
    below = requantise.rounded_twice(below, float(scale / out.scale), out)
    return where(x.centred < 0, below, above)


@operator("LEAKY_RELU")
def leaky_relu(out: Declared, x: Operand, *, alpha: float = 0) -> Value:
    if x.dtype == F32:
        return functions.leaky_relu(x.value, alpha)
    return _bent(out, x, -x.centred if alpha < 0 else x.centred, x.scale * abs(np.float32(alpha)))


@operator("PRELU")
def parametric_relu(out: Declared, x: Operand, slope: Operand) -> Value:
    slope.expect(x.dtype)
    if x.dtype == F32:
        return functions.leaky_relu(x.value, slope.value)
    return _bent(out, x, x.centred * slope.centred, x.scale * slope.scale)


@operator("HARD_SWISH")
def hard_swish(out: Declared, x: Operand) -> Value:
    out.expect(x.dtype)
    if x.dtype == F32:
        return functions.hard_swish(x.value)
    return _tabulated(x, lambda every: _hard_swish_in_16_bits(out, every))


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
    return clip(result + out.zero_point, -128, 127).cast(I8)


@operator("LOG_SOFTMAX", dtypes=(F32,))
def log_softmax(out: Declared, x: Operand) -> Value:
    return functions.log_softmax(x.value)


@operator("L2_NORMALIZATION", dtypes=(F32,))
def l2_normalisation(out: Declared, x: Operand) -> Value:
    return x.value / maximum(reduce(x.value * x.value, "add", [-1]).apply("sqrt"), 1e-6)
