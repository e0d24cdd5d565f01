"""The scalar vocabulary of elementwise nodes: each function's types and its NumPy meaning."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nnjit.ir.graph.types import (
    ARITHMETIC,
    BOOL,
    F32,
    F64,
    FLOATS,
    I32,
    INTEGERS,
    NUMBERS,
    Array,
    DType,
    is_integral,
    number_facts,
)


@dataclass(frozen=True)
class Function:
    """All operands have one element type, from `accepts`. So has the result, unless `returns`."""

    arity: int
    accepts: frozenset[DType]
    meaning: Callable[..., Array]
    returns: DType | None = None


def _divide(left: Array, right: Array) -> Array:
    """Integers round towards zero, and give 0 for a divisor of 0."""
    if left.dtype in FLOATS:
        return np.asarray(left / right)
    return np.asarray((left - np.fmod(left, right)) // right)


def _multiply_add(x: Array, factor: Array, addend: Array) -> Array:
    return np.asarray(x.astype(F64) * factor + addend).astype(x.dtype)


def _erf(x: Array) -> Array:
    return np.fromiter(map(math.erf, x.ravel().tolist()), x.dtype, x.size).reshape(x.shape)


def _sigmoid(x: Array) -> Array:
    small = np.exp(-np.abs(x))
    return np.asarray(np.where(x < 0, small, 1) / (1 + small))


# A float32 of this size counts in ones, and has the count in its low bits.
WHOLE = np.float32(1.5 * 2**23)


def _nearest_integer(x: Array) -> Array:
    return np.asarray(np.asarray(x.astype(F32) + WHOLE).view(I32) - WHOLE.view(I32))


_BITS = INTEGERS | {BOOL}

FUNCTIONS: dict[str, Function] = {
    # Integer arithmetic wraps.
    "add": Function(2, NUMBERS, np.add),
    "subtract": Function(2, NUMBERS, np.subtract),
    "multiply": Function(2, NUMBERS, np.multiply),
    # Rounded once where the target has the instruction, and elsewhere twice.
    "multiply_add": Function(3, frozenset({F32}), _multiply_add),
    "divide": Function(2, NUMBERS, _divide),
    # The remainder has the dividend's sign. An integer divisor of 0 gives 0.
    "remainder": Function(2, NUMBERS, np.fmod),
    "power": Function(2, FLOATS, np.power),
    # A NaN on either side is the result. Either zero may win between 0 and -0.
    "maximum": Function(2, ARITHMETIC, np.maximum),
    "minimum": Function(2, ARITHMETIC, np.minimum),
    "negate": Function(1, NUMBERS, np.negative),
    "absolute": Function(1, NUMBERS, np.abs),
    "equal": Function(2, ARITHMETIC, np.equal, BOOL),
    "less": Function(2, NUMBERS, np.less, BOOL),
    "less_equal": Function(2, NUMBERS, np.less_equal, BOOL),
    "and": Function(2, _BITS, np.bitwise_and),
    "or": Function(2, _BITS, np.bitwise_or),
    "xor": Function(2, _BITS, np.bitwise_xor),
    # A count that is negative, or not below the width, shifts every bit out.
    "shift_left": Function(2, INTEGERS, np.left_shift),
    "shift_right": Function(2, INTEGERS, np.right_shift),
    "floor": Function(1, FLOATS, np.floor),
    "ceil": Function(1, FLOATS, np.ceil),
    "round_even": Function(1, FLOATS, np.rint),
    # Ties go to even. Beyond ±2²² the result means nothing, and for a NaN its low byte is 0.
    "nearest_integer": Function(1, frozenset({F32}), _nearest_integer, I32),
    "sqrt": Function(1, FLOATS, np.sqrt),
    "exp": Function(1, FLOATS, np.exp),
    "expm1": Function(1, FLOATS, np.expm1),
    "log": Function(1, FLOATS, np.log),
    "log1p": Function(1, FLOATS, np.log1p),
    "sigmoid": Function(1, FLOATS, _sigmoid),
    "erf": Function(1, FLOATS, _erf),
    "sin": Function(1, FLOATS, np.sin),
    "cos": Function(1, FLOATS, np.cos),
    "tan": Function(1, FLOATS, np.tan),
    "asin": Function(1, FLOATS, np.arcsin),
    "acos": Function(1, FLOATS, np.arccos),
    "atan": Function(1, FLOATS, np.arctan),
    "sinh": Function(1, FLOATS, np.sinh),
    "cosh": Function(1, FLOATS, np.cosh),
    "tanh": Function(1, FLOATS, np.tanh),
    "asinh": Function(1, FLOATS, np.arcsinh),
    "acosh": Function(1, FLOATS, np.arccosh),
    "atanh": Function(1, FLOATS, np.arctanh),
}

# Added in turn, so many float32 terms can be 3e-5 off. A longer sum takes more care.
LONG_SUM = 1024

# The functions that can reduce, scan or combine many values into one.
COMBINERS: dict[str, np.ufunc] = {
    "add": np.add,
    "multiply": np.multiply,
    "maximum": np.maximum,
    "minimum": np.minimum,
}


def identity(combiner: str, dtype: DType) -> float:
    """The result of combining no values."""
    lowest: float
    highest: float
    if dtype in FLOATS:
        lowest, highest = -math.inf, math.inf
    elif dtype == BOOL:
        lowest, highest = False, True
    else:
        lowest, highest = int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)
    return {"add": 0, "multiply": 1, "maximum": lowest, "minimum": highest}[combiner]


def running_type(dtype: DType, count: int) -> DType:
    """What so many values are combined in. NumPy adds along most axes in turn, which drifts."""
    return F64 if dtype == F32 and count > LONG_SUM else dtype


def combined(combiner: str, x: Array, axes: tuple[int, ...]) -> Array:
    """The axes stay, with size 1."""
    dtype = running_type(x.dtype, math.prod(x.shape[axis] for axis in axes))
    start = identity(combiner, x.dtype)
    total = COMBINERS[combiner].reduce(x, axes, dtype, keepdims=True, initial=start)
    return np.asarray(total, x.dtype)


def cast(x: Array, dtype: DType) -> Array:
    """Floats become integers by truncation and saturate, with NaN as 0. Integers wrap.

    A float outside the range of a 2-bit or 4-bit integer becomes 0, as in ONNX's tests.
    """
    if x.dtype not in ARITHMETIC:
        x = x.astype(np.int8 if is_integral(x.dtype) else np.float32)
    if dtype not in ARITHMETIC and is_integral(dtype):
        narrow = number_facts(dtype)
        if x.dtype in FLOATS:
            x = np.where((x >= narrow.min) & (x <= narrow.max), x, 0)
        x = x.astype(np.int8)
    if x.dtype in FLOATS and dtype in INTEGERS:
        limits = np.iinfo(dtype)
        above, below = x >= float(limits.max + 1), x <= float(limits.min)
        inside = np.where(above | below | np.isnan(x), 0, x).astype(dtype)
        return np.where(above, limits.max, np.where(below, limits.min, inside))
    return x.astype(dtype)
