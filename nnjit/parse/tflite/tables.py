"""Functions of a quantised tensor as tables: of every byte, or of points along int16's range."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import minimum, take, where
from nnjit.ir.graph.types import F64, I16, I32, U8, U16, Array
from nnjit.ir.quantise import integers
from nnjit.parse.tflite.registry import Operand

_STEPS, _STEP_BITS = 512, 7
_LOW, _HIGH = -(2**15), 2**15 - 1


def tabulated(x: Operand, function: Callable[[Operand], Value]) -> Value:
    every = x.builder.literal(np.arange(256, dtype=U8).view(x.dtype))
    return integers.look_up(x.value, function(replace(x, value=every)))


def _rounded(x: Array) -> Array:
    return np.asarray(np.trunc(x.astype(F64) + np.sign(x) / 2), x.dtype)


def points(
    function: Callable[[Array], Array], scale: np.floating, zero_point: int, result: np.floating
) -> Array:
    """Each is lowered by half the error of the chord that starts at it.

    The arithmetic is in the type of the scales, which are those of the operand and of the result.
    """
    first, last = scale * (_LOW - zero_point), scale * (_HIGH - zero_point)
    step, factor = (last - first) / _STEPS, 2**16 / (result * _HIGH - result * _LOW)
    places = first + np.arange(_STEPS + 1, dtype=scale.dtype) * step
    values, middles = function(places) * factor, function(places[:-1] + step / 2) * factor
    errors = _rounded((values[1:] + _rounded(values[:-1])) / 2) - _rounded(middles)
    end = _rounded(function(np.array([last])) * factor)
    table = np.append(_rounded(values[:-1]) - _rounded(errors / 2), end)
    return np.asarray(np.clip(np.nan_to_num(table, nan=_HIGH), _LOW, _HIGH), I16)


def interpolated(x: Value, table: Array) -> Value:
    """x and the result are int16 values, held in int32."""
    at, slopes = (x >> _STEP_BITS) + _STEPS // 2, np.diff(table)
    base, slope = (take(x.builder.literal(y, I16), at, 0).cast(I32) for y in (table, slopes))
    return base + (slope * (x & (1 << _STEP_BITS) - 1) + (1 << _STEP_BITS - 1) >> _STEP_BITS)


def _sigmoids() -> Array:
    """Of 0, 1/24, 2/24 and so on, in 16 bits. Each is raised by about half its chord's error."""
    here, middle, after = (2**16 / (1 + np.exp(-(np.arange(255) + x) / 24)) for x in (0, 0.5, 1))
    return np.append(np.rint(here + 0.49 * (middle - (here + after) / 2)), 2**16 - 1)


def _upper_sigmoid(x: Operand, bits: int, exact_powers: tuple[int, ...]) -> tuple[Value, Value]:
    """x in steps of 1/(3 × 2¹²), and the curve's value at its size, with `bits` more bits."""
    power, multiplier, shift = float(np.log2(x.scale)), float(x.scale) * 3 * 2**12, 0
    if abs(power - round(power)) < 1e-3 and round(power) in exact_powers:
        multiplier = 3 << round(power) + 12
    else:
        while multiplier <= _HIGH / 2 and shift <= 30:
            multiplier, shift = multiplier * 2, shift + 1
    if multiplier > 2**16 - 1:
        raise x.unsupported("has a scale so coarse that the curve's arithmetic overflows")
    steps = x.centred * int(multiplier) + (1 << shift >> 1) >> shift
    table, at = x.builder.literal(_sigmoids(), U16), minimum(abs(steps) >> bits, 254)
    base, after = (take(table, at + more, 0).cast(I32) for more in (0, 1))
    return steps, (base << bits) + (abs(steps) & 2**bits - 1) * (after - base)


def sigmoid(x: Operand) -> Value:
    steps, upper = _upper_sigmoid(x, 9, (-12,))
    upper = where(abs(steps) < 255 << 9, upper, _HIGH << 10)
    return (where(steps < 0, 2**25 - 1 - upper, upper) + 2**9 >> 10).cast(I16)


def tanh(x: Operand) -> Value:
    """2 sigmoid(2x) − 1"""
    steps, upper = _upper_sigmoid(x, 8, (-12, -11))
    size = where(abs(steps) < 255 << 8, upper, 2**16 - 1 << 8) - 2**23
    return (where(steps < 0, -1 - size, size) + 2**7 >> 8).cast(I16)
