"""Elementwise arithmetic on two tensors, comparisons and logic."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from nnjit.ir.graph.builder import Builder, Value
from nnjit.ir.graph.functions import along, clip, maximum, where
from nnjit.ir.graph.primitives import Rounding
from nnjit.ir.graph.types import BOOL, F32, F64, I8, I16, I32, I64, U16, U32, DType
from nnjit.ir.quantise import integers
from nnjit.parse.tflite import requantise
from nnjit.parse.tflite.fixed_point import WIDE, bit_length
from nnjit.parse.tflite.registry import BYTES, NUMERIC, STORED, Declared, Operand, operator

# The operands are brought to one scale with this many bits to spare.
_SUM_BITS, _INT16_SUM_BITS, _DIFFERENCE_BITS, _COMPARISON_BITS = 20, 15, 7, 8
# How far from the true ratios the factors of a one-step sum are sought, nearest first.
_NUDGES = sorted(itertools.product(range(-3, 4), repeat=2), key=lambda pair: math.hypot(*pair))


def _aligned(x: Operand, unit: float, bits: int) -> Value:
    multiplier, shift = integers.fixed_point(requantise.checked(float(x.scale) / unit, x))
    return integers.rescale(x.centred << bits, multiplier, shift, Rounding.TWICE)


def _unit(x: Operand, y: Operand) -> float:
    return 2 * float(max(x.scale, y.scale))


def _reference_sum(out: Declared, x: Operand, y: Operand, sign: int, activation: int) -> Value:
    unit, bits = _unit(x, y), _INT16_SUM_BITS if x.dtype == I16 else _SUM_BITS
    total = _aligned(x, unit, bits) + _aligned(y, unit, bits) * sign
    return requantise.rounded_twice(total, unit / (2**bits * float(out.scale)), out, activation)


def _shifted_sum(out: Declared, x: Operand, y: Operand, sign: int, activation: int) -> Value | None:
    """If the scales are powers of 2, the finer operand is rounded to the result's."""
    powers = np.log2([x.scale, y.scale, out.scale])
    first, second = (np.rint(powers[2]) - np.rint(powers[:2])).astype(int).tolist()
    if (abs(powers - np.rint(powers)) >= 1e-3).any() or min(first, second) or first + second > 31:
        return None
    left, right = (
        integers.shift_rounding(*pair) for pair in ((x.centred, first), (y.centred, second))
    )
    return requantise.activated(left + right * sign, out, activation)


def _one_step_sum(
    out: Declared, x: Operand, y: Operand, sign: int, activation: int
) -> Value | None:
    """(ax + by + c) >> n, with numbers that give the reference's result for all 65,536 pairs.

    The reference rescales three times, but so finely that such numbers nearly always exist.
    """
    builder, every = Builder(), np.arange(256) + np.iinfo(x.dtype).min
    builder.origin, rows = x.builder.origin, every[:, None]
    wanted = _reference_sum(
        out,
        replace(x, value=builder.literal(rows, x.dtype)),
        replace(y, value=builder.literal(every, x.dtype)),
        sign,
        activation,
    ).known()
    ratios = np.array([x.scale, sign * y.scale], np.float64) / out.scale
    # The sum's own range and the constant's each take up to half of int32.
    reach = int(abs(every).max())
    places = int(np.log2(2**31 / (2 * reach * abs(ratios).sum() + reach + 2)))
    if wanted is None or places < 1:
        return None
    (low, high), floor = requantise.bounds(out, activation), wanted.astype(I64) << places
    least = np.where(wanted > low, floor, -(2**40))
    most = np.where(wanted < high, floor + 2**places - 1, 2**40)
    for nudge in _NUDGES:
        a, b = (np.rint(ratios * 2**places).astype(I64) + nudge).tolist()
        sums = a * rows + b * every
        c = int((least - sums).max())
        if c <= (most - sums).min() and abs(c) + reach * (abs(a) + abs(b)) < 2**31:
            total = x.value.cast(I32) * a + c + y.value.cast(I32) * b
            return requantise.activated(total >> places, out, activation)
    return None


def _register_sum(kind: str, sign: int) -> None:
    @operator(kind, dtypes=NUMERIC)
    def add(
        out: Declared,
        x: Operand,
        y: Operand,
        *,
        fused_activation_function: int = 0,
        pot_scale_int16: bool = False,
    ) -> Value:
        for tensor in (y, out):
            tensor.expect(x.dtype)
        if not x.is_quantised:
            total = x.value + y.value if sign > 0 else x.value - y.value
            return requantise.activated(total, out, fused_activation_function)
        terms = out, x, y, sign, fused_activation_function
        if x.dtype == I16:
            short = _shifted_sum(*terms) if pot_scale_int16 else None
        else:
            short = _one_step_sum(*terms)
        return _reference_sum(*terms) if short is None else short


_register_sum("ADD", 1)
_register_sum("SUB", -1)


@operator("ADD_N", dtypes=(F32, I32))
def add_all(out: Declared, *terms: Operand) -> Value:
    return functools.reduce(Value.__add__, (term.value for term in terms))


@operator("MUL", dtypes=(*NUMERIC, U32))
def multiply(out: Declared, x: Operand, y: Operand, *, fused_activation_function: int = 0) -> Value:
    y.expect(x.dtype)
    out.expect(x.dtype, *BYTES if x.dtype == I16 and x.is_quantised else ())
    if not x.is_quantised:
        return requantise.activated(x.value * y.value, out, fused_activation_function)
    scale = float(x.factor * y.scale / out.scale)
    if scale >= requantise.LARGEST_SCALE:
        # The reference's shift overflows. Any product but 0 lies beyond the result's range.
        steps = (clip(x.centred * y.centred, -1, 1) << 16) + out.zero_point
        return requantise.activated(steps, out, fused_activation_function)
    return requantise.rounded_twice(x.centred * y.centred, scale, out, fused_activation_function)


@operator("DIV", dtypes=(F32, *STORED, I32), keeps_type=True)
def divide(out: Declared, x: Operand, y: Operand, *, fused_activation_function: int = 0) -> Value:
    """Quantised, it multiplies by a reciprocal, with both shifted up as far as they go."""
    y.expect(x.dtype)
    if not x.is_quantised:
        return requantise.activated(x.value / y.value, out, fused_activation_function)
    scale = requantise.checked(float(x.scale) / (float(y.scale) * float(out.scale)), out)
    multiplier, right = map(int, integers.fixed_point(scale))
    above, below = where(y.centred < 0, -x.centred, x.centred), maximum(abs(y.centred), 1)
    bits = 8 * x.dtype.itemsize
    length, room = bit_length(below, 1, bits), 31 - bit_length(above ^ above >> 31, 0, bits)
    quotient = WIDE.times(above << room, WIDE.reciprocal(below << 32 - length & WIDE.most))
    shift = maximum(length + room + (right - 1), 0)
    steps = integers.shift_rounding(WIDE.times(quotient, multiplier), shift)
    return requantise.activated(steps + out.zero_point, out, fused_activation_function)


def _is_overshot(x: Value, y: Value) -> Value:
    """Where a quotient that is rounded towards zero lies above the true one."""
    rest = x.apply("remainder", y)
    return where(y < 0, rest > 0, rest < 0)


@operator("FLOOR_DIV", dtypes=(F32, I8, I16, I32))
def floor_divide(out: Declared, x: Operand, y: Operand) -> Value:
    if x.dtype == F32:
        # In float32 a quotient just below a whole number would round up to it.
        return (x.value.cast(F64) / y.value.cast(F64)).apply("floor").cast(F32)
    return x.value / y.value - _is_overshot(x.value, y.value).cast(x.dtype)


@operator("FLOOR_MOD", dtypes=(F32, I8, I16, I32, I64))
def floor_remainder(out: Declared, x: Operand, y: Operand) -> Value:
    return x.value.apply("remainder", y.value) + where(_is_overshot(x.value, y.value), y.value, 0)


@operator("SQUARED_DIFFERENCE", dtypes=(F32, I8, I32))
def squared_difference(out: Declared, x: Operand, y: Operand) -> Value:
    for tensor in (y, out):
        tensor.expect(x.dtype)
    if x.dtype != I8:
        return (x.value - y.value) * (x.value - y.value)
    unit = _unit(x, y)
    difference = _aligned(x, unit, _DIFFERENCE_BITS) - _aligned(y, unit, _DIFFERENCE_BITS)
    scale = unit * unit / (4**_DIFFERENCE_BITS * float(out.scale))
    return requantise.rounded_twice(difference * difference, scale, out)


def _plain(function: str) -> Callable[..., Value]:
    return lambda out, x, y: x.value.apply(function, y.value)


operator("LOGICAL_AND", dtypes=(BOOL,))(_plain("and"))
operator("LOGICAL_OR", dtypes=(BOOL,))(_plain("or"))
operator("BITWISE_XOR", dtypes=(*STORED, U16, I32, U32))(_plain("xor"))
# The reference compares the stored values, whatever their scales.
operator("MAXIMUM", dtypes=NUMERIC, keeps_type=True)(_plain("maximum"))
operator("MINIMUM", dtypes=NUMERIC, keeps_type=True)(_plain("minimum"))


@operator("RIGHT_SHIFT", dtypes=(*STORED, U16, I32, U32))
def shift_right(out: Declared, x: Operand, y: Operand) -> Value:
    return x.value >> clip(y.value, 0, 8 * x.dtype.itemsize - 1)


@operator("POW", dtypes=(F32, I32))
def power(out: Declared, x: Operand, y: Operand) -> Value:
    if x.dtype == F32:
        return x.value.apply("power", y.value)
    result, square = x.value.like(1), x.value
    for bit in range(31):
        result, square = (
            where((y.value & 1 << bit).equals(0), result, result * square),
            square * square,
        )
    return result


@operator("ATAN2", dtypes=(F32, F64))
def angle(out: Declared, y: Operand, x: Operand) -> Value:
    def is_negative(value: Value) -> Value:
        """As its sign bit says, so that -0 is."""
        return value.bitcast(I32 if value.dtype == F32 else I64) < 0

    up, across = abs(y.value), abs(x.value)
    ratio = where(up.equals(across), (up > 0).cast(up.dtype), up / across)
    size = where(is_negative(x.value), math.pi - ratio.apply("atan"), ratio.apply("atan"))
    return where(is_negative(y.value), -size, size)


def _comparison(
    compare: Callable[[Value, Value], Value], scaled: Sequence[DType]
) -> Callable[..., Value]:
    def compared(out: Declared, x: Operand, y: Operand) -> Value:
        y.expect(x.dtype)
        if not x.is_quantised or x.dtype not in scaled:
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
    # The reference orders int16 by its stored values.
    _scaled = STORED if _kind in ("EQUAL", "NOT_EQUAL") else BYTES
    operator(_kind, dtypes=(*NUMERIC, BOOL))(_comparison(_compare, _scaled))


@operator("LOGICAL_NOT", dtypes=(BOOL,))
def negation(out: Declared, x: Operand) -> Value:
    return ~x.value


@operator("SELECT_V2", dtypes=(BOOL,))
def select(out: Declared, condition: Operand, yes: Operand, no: Operand) -> Value:
    return where(condition.value, yes.value, no.value)


@operator("SELECT", dtypes=(BOOL,))
def select_rows(out: Declared, condition: Operand, yes: Operand, no: Operand) -> Value:
    """A list of conditions runs along the first axis."""
    flags, rank = condition.value, yes.value.rank
    flags = along(flags, 0, rank) if flags.rank == 1 and rank else flags
    return where(flags, yes.value, no.value)
