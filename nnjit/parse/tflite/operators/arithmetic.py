"""Elementwise arithmetic on two tensors, comparisons and logic."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nnjit.ir.graph.builder import Builder, Value
from nnjit.ir.graph.functions import where
from nnjit.ir.graph.primitives import Rounding
from nnjit.ir.graph.types import BOOL, F32, I8, I32, I64
from nnjit.ir.quantise import integers
from nnjit.parse.tflite import requantise
from nnjit.parse.tflite.registry import Declared, Operand, operator

_NUMBERS = F32, I8, I32, I64
# The operands are brought to one scale with this many bits to spare.
_SUM_BITS, _DIFFERENCE_BITS, _COMPARISON_BITS = 20, 7, 8
# How far from the true ratios the factors of a one-step sum are sought, nearest first.
_NUDGES = sorted(itertools.product(range(-3, 4), repeat=2), key=lambda pair: math.hypot(*pair))


def _aligned(x: Operand, unit: float, bits: int) -> Value:
    x.expect(I8)
    multiplier, shift = integers.fixed_point(requantise.checked(float(x.scale) / unit, x))
    return integers.rescale(x.centred << bits, multiplier, shift, Rounding.TWICE)


def _unit(x: Operand, y: Operand) -> float:
    return 2 * float(max(x.scale, y.scale))


def _reference_sum(out: Declared, x: Operand, y: Operand, sign: int, activation: int) -> Value:
    unit = _unit(x, y)
    total = _aligned(x, unit, _SUM_BITS) + _aligned(y, unit, _SUM_BITS) * sign
    scale = unit / (2**_SUM_BITS * float(out.scale))
    return requantise.rounded_twice(total, scale, out, activation)


def _one_step_sum(
    out: Declared, x: Operand, y: Operand, sign: int, activation: int
) -> Value | None:
    """(ax + by + c) >> n, with numbers that give the reference's result for all 65,536 pairs.

    The reference rescales three times, but so finely that such numbers nearly always exist.
    """
    builder, every = Builder(), np.arange(-128, 128)
    builder.origin, rows = x.builder.origin, every[:, None]
    wanted = _reference_sum(
        out,
        replace(x, value=builder.literal(rows, I8)),
        replace(y, value=builder.literal(every, I8)),
        sign,
        activation,
    ).known()
    ratios = np.array([x.scale, sign * y.scale], np.float64) / out.scale
    # The sum's own range and the constant's each take up to half of int32.
    places = int(np.log2(2**31 / (256 * abs(ratios).sum() + 130)))
    if wanted is None or places < 1:
        return None
    (low, high), floor = requantise.bounds(out, activation), wanted.astype(I64) << places
    least = np.where(wanted > low, floor, -(2**40))
    most = np.where(wanted < high, floor + 2**places - 1, 2**40)
    for nudge in _NUDGES:
        a, b = (np.rint(ratios * 2**places).astype(I64) + nudge).tolist()
        sums = a * rows + b * every
        c = int((least - sums).max())
        if c <= (most - sums).min() and abs(c) + 128 * (abs(a) + abs(b)) < 2**31:
            total = x.value.cast(I32) * a + c + y.value.cast(I32) * b
            return requantise.activated(total >> places, out, activation)
    return None


def _register_sum(kind: str, sign: int) -> None:
    @operator(kind, dtypes=_NUMBERS)
    def add(out: Declared, x: Operand, y: Operand, *, fused_activation_function: int = 0) -> Value:
        out.expect(x.dtype)
        if x.dtype != I8:
            total = x.value + y.value if sign > 0 else x.value - y.value
            return requantise.activated(total, out, fused_activation_function)
        y.expect(I8)
        terms = out, x, y, sign, fused_activation_function
        short = _one_step_sum(*terms)
        return _reference_sum(*terms) if short is None else short


_register_sum("ADD", 1)
_register_sum("SUB", -1)


@operator("ADD_N", dtypes=(F32, I32))
def add_all(out: Declared, *terms: Operand) -> Value:
    return functools.reduce(Value.__add__, (term.value for term in terms))


@operator("MUL", dtypes=_NUMBERS)
def multiply(out: Declared, x: Operand, y: Operand, *, fused_activation_function: int = 0) -> Value:
    for tensor in (y, out):
        tensor.expect(x.dtype)
    if x.dtype != I8:
        return requantise.activated(x.value * y.value, out, fused_activation_function)
    scale = float(x.scale * y.scale / out.scale)
    return requantise.rounded_twice(x.centred * y.centred, scale, out, fused_activation_function)


@operator("DIV", dtypes=(F32, I32))
def divide(out: Declared, x: Operand, y: Operand, *, fused_activation_function: int = 0) -> Value:
    return requantise.activated(x.value / y.value, out, fused_activation_function)


def _is_overshot(x: Value, y: Value) -> Value:
    """Where a quotient that is rounded towards zero lies above the true one."""
    rest = x.apply("remainder", y)
    return where(y < 0, rest > 0, rest < 0)


@operator("FLOOR_DIV", dtypes=(I32,))
def floor_divide(out: Declared, x: Operand, y: Operand) -> Value:
    return x.value / y.value - _is_overshot(x.value, y.value).cast(I32)


@operator("FLOOR_MOD", dtypes=(I32, I64))
def floor_remainder(out: Declared, x: Operand, y: Operand) -> Value:
    return x.value.apply("remainder", y.value) + where(_is_overshot(x.value, y.value), y.value, 0)


@operator("SQUARED_DIFFERENCE", dtypes=(F32, I8, I32))
def squared_difference(out: Declared, x: Operand, y: Operand) -> Value:
    out.expect(x.dtype)
    if x.dtype != I8:
        return (x.value - y.value) * (x.value - y.value)
    unit = _unit(x, y)
    difference = _aligned(x, unit, _DIFFERENCE_BITS) - _aligned(y, unit, _DIFFERENCE_BITS)
    scale = unit * unit / (4**_DIFFERENCE_BITS * float(out.scale))
    return requantise.rounded_twice(difference * difference, scale, out)


def _plain(function: str) -> Callable[..., Value]:
    return lambda out, x, y: x.value.apply(function, y.value)


def _extreme(function: str) -> Callable[..., Value]:
    def chosen(out: Declared, x: Operand, y: Operand) -> Value:
        y.expect_alike(x)
        return x.value.apply(function, y.value)

    return chosen


operator("POW", dtypes=(F32,))(_plain("power"))
operator("LOGICAL_AND", dtypes=(BOOL,))(_plain("and"))
operator("LOGICAL_OR", dtypes=(BOOL,))(_plain("or"))
operator("MAXIMUM", dtypes=_NUMBERS, keeps_coding=True)(_extreme("maximum"))
operator("MINIMUM", dtypes=_NUMBERS, keeps_coding=True)(_extreme("minimum"))


def _comparison(compare: Callable[[Value, Value], Value]) -> Callable[..., Value]:
    def compared(out: Declared, x: Operand, y: Operand) -> Value:
        if x.dtype != I8:
            return compare(x.value, y.value)
        return compare(_aligned(x, 1, _COMPARISON_BITS), _aligned(y, 1, _COMPARISON_BITS))

    return compared


_COMPARISONS: dict[str, Callable[[Value, Value], Value]] = {
    "EQUAL": Value.equals,
    "NOT_EQUAL": lambda x, y: ~x.equals(y),
    "LESS": Value.__lt__,
    "LESS_EQUAL": Value.__le__,
    "GREATER": Value.__gt__,
    "GREATER_EQUAL": Value.__ge__,
}
for _kind, _compare in _COMPARISONS.items():
    operator(_kind, dtypes=(*_NUMBERS, BOOL))(_comparison(_compare))


@operator("LOGICAL_NOT", dtypes=(BOOL,))
def negation(out: Declared, x: Operand) -> Value:
    return ~x.value


@operator("SELECT_V2", dtypes=(BOOL,))
def select(out: Declared, condition: Operand, yes: Operand, no: Operand) -> Value:
    for choice in (yes, no):
        out.expect_alike(choice)
    return where(condition.value, yes.value, no.value)
