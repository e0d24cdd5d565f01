"""The bounds of the scalar functions, selections and casts."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from nnjit.ir.graph import scalar
from nnjit.ir.graph.primitives import Rescale
from nnjit.ir.graph.types import BOOL, F32, F64, FLOATS, I32, INTEGERS, Array, DType
from nnjit.tools.ranges.interval import LARGE, Interval, drift, hull, is_whole, limits, number, tiny

# What the inline elementary functions promise, 4 ulp and 1e-14, and a little for NumPy's own error.
FUNCTION_ERROR = {F32: 2.0**-21 + 1e-14, F64: 1.2e-14}
_ALL = -math.inf, math.inf


def _corners(function: Callable[[Array, Array], Array], x: Interval, y: Interval) -> Interval:
    """For a function that is monotonic in each operand."""
    values = [function(a, b) for a in (x.low, x.high) for b in (y.low, y.high)]
    return Interval.between(reduce(np.minimum, values), reduce(np.maximum, values), x.nan or y.nan)


def _where(condition: Array, yes: Interval, no: Interval) -> Interval:
    low, high = np.where(condition, yes.low, no.low), np.where(condition, yes.high, no.high)
    return Interval.between(low, high, np.where(condition, yes.nan, no.nan))


def _is_infinite(x: Interval) -> Array:
    return np.asarray(np.isinf(x.magnitude))


# Arithmetic


def _joining(dtype: DType, x: Interval, total: Interval) -> Interval:
    """A kernel may start a sum from its bias, x, which then takes part in every rounding."""
    if not total.terms:
        return x
    error = drift(dtype, total.terms)
    # No rounding loses more than the term added, and `total` allows `error` times their sum.
    most = 2 * total.magnitude / error
    below, above = (np.minimum(error * abs(bound), most) for bound in (x.low, x.high))
    return x.with_bounds(x.low - below, x.high + above)


def add(dtype: DType, x: Interval, y: Interval) -> Interval:
    cancels = (x.holds(math.inf) & y.holds(-math.inf)) | (x.holds(-math.inf) & y.holds(math.inf))
    if dtype in FLOATS:
        x, y = _joining(dtype, x, y), _joining(dtype, y, x)
    total = Interval.between(x.low + y.low, x.high + y.high, x.nan or y.nan).or_nan(cancels)
    return replace(total.rounded(dtype), terms=max(x.terms, y.terms))


def exact_product(x: Interval, y: Interval) -> Interval:
    product = _corners(lambda a, b: np.where((a == 0) | (b == 0), 0, a * b), x, y)
    return product.or_nan((x.holds(0) & _is_infinite(y)) | (y.holds(0) & _is_infinite(x)))


def multiply(dtype: DType, x: Interval, y: Interval) -> Interval:
    """A fused multiply-add does not round the product. One of float32s is exact in float64."""
    product = exact_product(abs(x), abs(x)) if x is y else exact_product(x, y)
    return (product.loosened(drift(F64, 1)) if dtype == F64 else product).rounded_outwards(dtype)


def divide(dtype: DType, x: Interval, y: Interval) -> Interval:
    quotient = _corners(np.divide, x, y)
    if dtype in FLOATS:
        undefined = (x.holds(0) & y.holds(0)) | (_is_infinite(x) & _is_infinite(y))
        quotient = _where(y.holds(0), quotient.with_bounds(*_ALL), quotient).or_nan(undefined)
        return quotient.rounded(dtype)
    quotient = quotient.loosened((x.magnitude >= LARGE) * drift(F64, 1)).map(np.trunc)
    no_larger = hull(x, -x if dtype.kind == "i" else number(0))
    return _where(y.holds(0), no_larger, quotient).rounded(dtype)


def _remainder(dtype: DType, x: Interval, y: Interval) -> Interval:
    most = y.magnitude if dtype in FLOATS else np.maximum(y.magnitude - 1, 0)
    rest = hull(x, number(0)).clipped(-most, most)
    return rest.or_nan(dtype in FLOATS and (y.holds(0) | _is_infinite(x) | y.nan))


def _power(dtype: DType, x: Interval, y: Interval) -> Interval:
    size = _corners(np.power, abs(x).map(np.abs), y)
    is_fixed = y.low == y.high
    is_positive = (x.low > 0) | ((x.low == 0) & (y.low >= 0)) | (is_fixed & (y.low % 2 == 0))
    size = _approximate(dtype, size)
    power = _where(is_positive, size, hull(size, -size))
    power = power.or_nan((x.low < 0) & ~(is_fixed & (y.low % 1 == 0)))
    # 1 to any power, and anything to the power of 0, is 1.
    return hull(power, number(1)) if x.nan or y.nan else power


def _extreme(choose: np.ufunc, dtype: DType, x: Interval, y: Interval) -> Interval:
    return Interval.between(choose(x.low, y.low), choose(x.high, y.high), x.nan or y.nan)


# Comparisons and bits


def _truth(must: Array, may: Array, *operands: Interval) -> Interval:
    return Interval.between(must & (not any(x.nan for x in operands)), may)


def _compare(holds: np.ufunc, dtype: DType, x: Interval, y: Interval) -> Interval:
    return _truth(holds(x.high, y.low), holds(x.low, y.high), x, y)


def _equal(dtype: DType, x: Interval, y: Interval) -> Interval:
    must = (x.high <= y.low) & (y.high <= x.low)
    return _truth(must, (x.low <= y.high) & (y.low <= x.high), x, y)


def _and(dtype: DType, x: Interval, y: Interval) -> Interval:
    if dtype == BOOL:
        return _extreme(np.minimum, dtype, x, y)
    most = np.minimum(*(np.where(mask.low >= 0, mask.high, math.inf) for mask in (x, y)))
    return _where(np.isfinite(most), Interval.between(0, most), Interval.anything(dtype))


def _or(dtype: DType, x: Interval, y: Interval) -> Interval:
    return _extreme(np.maximum, dtype, x, y) if dtype == BOOL else Interval.anything(dtype)


def _xor(dtype: DType, x: Interval, y: Interval) -> Interval:
    if dtype != BOOL:
        return Interval.anything(dtype)
    return add(dtype, number(1), -_equal(dtype, x, y))


def _shift(direction: int, dtype: DType, x: Interval, count: Interval) -> Interval:
    width = 8 * dtype.itemsize
    count = _where(count.low < 0, Interval.between(0, width), count.clipped(0, width))
    return _corners(lambda a, b: np.floor(a * 2 ** (direction * b)), x, count).rounded(dtype)


# Elementary functions


def _approximate(dtype: DType, exact: Interval) -> Interval:
    return exact.loosened(FUNCTION_ERROR[dtype], tiny(dtype)).rounded_outwards(dtype)


def _monotonic(
    name: str, domain: tuple[float, float] = _ALL, image: tuple[float, float] = _ALL
) -> Callable[[DType, Interval], Interval]:
    """Compiled code never leaves `image`, whatever its error."""

    def bound(dtype: DType, x: Interval) -> Interval:
        inside = x.clipped(*domain)
        ends = [scalar.FUNCTIONS[name].meaning(end) for end in (inside.low, inside.high)]
        outside = (x.low < domain[0]) | (x.high > domain[1])
        exact = Interval.between(np.minimum(*ends), np.maximum(*ends), x.nan).or_nan(outside)
        return _approximate(dtype, exact).clipped(*image)

    return bound


def _meets(x: Interval, phase: float, period: float) -> Array:
    """Whether x may hold `phase` plus a whole number of periods."""
    turns = x.map(lambda bound: (bound - phase) / period).widened(1e-14 * (1 + x.magnitude))
    return np.asarray(np.floor(turns.high) >= turns.low)


def _wave(function: np.ufunc, crest: float, dtype: DType, x: Interval) -> Interval:
    ends = function(x.low), function(x.high)
    low = np.where(_meets(x, crest + math.pi, math.tau), -1, np.minimum(*ends))
    high = np.where(_meets(x, crest, math.tau), 1, np.maximum(*ends))
    exact = Interval.between(low, high, x.nan).or_nan(_is_infinite(x))
    return _approximate(dtype, exact).clipped(-1, 1)


def _tan(dtype: DType, x: Interval) -> Interval:
    """No float is close enough to a pole to overflow."""
    branch = _approximate(dtype, x.map(np.tan))
    tangent = _where(_meets(x, math.pi / 2, math.pi), x.with_bounds(*limits(dtype)), branch)
    return tangent.or_nan(_is_infinite(x))


_UNIT, _POSITIVE = (-1, 1), (0, math.inf)


def _nearest_integer(dtype: DType, x: Interval) -> Interval:
    is_small = (x.magnitude <= 2**22) & (not x.nan)
    return _where(is_small, replace(x, nan=False).map(np.rint), Interval.anything(I32))


FUNCTIONS: dict[str, Callable[..., Interval]] = {
    "add": add,
    "subtract": lambda dtype, x, y: add(dtype, x, -y),
    "multiply": multiply,
    "multiply_add": lambda dtype, x, y, z: add(dtype, multiply(dtype, x, y), z),
    "divide": divide,
    "remainder": _remainder,
    "power": _power,
    "maximum": partial(_extreme, np.maximum),
    "minimum": partial(_extreme, np.minimum),
    "negate": lambda dtype, x: (-x).rounded(dtype),
    "absolute": lambda dtype, x: abs(x).rounded(dtype),
    "equal": _equal,
    "less": partial(_compare, np.less),
    "less_equal": partial(_compare, np.less_equal),
    "and": _and,
    "or": _or,
    "xor": _xor,
    "shift_left": partial(_shift, 1),
    "shift_right": partial(_shift, -1),
    "floor": lambda dtype, x: x.map(np.floor),
    "ceil": lambda dtype, x: x.map(np.ceil),
    "round_even": lambda dtype, x: x.map(np.rint),
    "nearest_integer": _nearest_integer,
    "sqrt": _monotonic("sqrt", _POSITIVE),
    "log": _monotonic("log", _POSITIVE),
    "log1p": _monotonic("log1p", (-1, math.inf)),
    "acosh": _monotonic("acosh", (1, math.inf)),
    "sigmoid": _monotonic("sigmoid", image=(0, 1)),
    "sin": partial(_wave, np.sin, math.pi / 2),
    "cos": partial(_wave, np.cos, 0),
    "tan": _tan,
    "cosh": lambda dtype, x: _monotonic("cosh")(dtype, abs(x)),
    **{name: _monotonic(name) for name in ("exp", "expm1", "atan", "sinh", "asinh")},
    **{name: _monotonic(name, image=_UNIT) for name in ("erf", "tanh")},
    **{name: _monotonic(name, _UNIT) for name in ("asin", "acos", "atanh")},
}


def select(condition: Interval, yes: Interval, no: Interval) -> Interval:
    return _where(condition.low == 1, yes, _where(condition.high == 0, no, hull(yes, no)))


def cast(x: Interval, source: DType, dtype: DType) -> Interval:
    if dtype == BOOL:
        return Interval.between(~x.holds(0), (x.magnitude > 0) | x.nan)
    if not is_whole(dtype):
        # NumPy may reach a storage type by way of float32, which rounds twice.
        return (x if dtype in FLOATS else x.rounded_outwards(F32)).rounded(dtype)
    if is_whole(source):
        return x.rounded(dtype)
    # A NaN becomes 0, and so does a float outside the range of a storage type.
    x = replace(hull(x, number(0)), nan=False) if x.nan or dtype not in INTEGERS else x
    return x.map(np.trunc).clipped(*limits(dtype)).past_large().clipped(*limits(dtype))


def rescale(op: Rescale, x: Interval, multiplier: Interval, shift: Interval) -> Interval:
    """It works on twice the result, in int32. Its two roundings are off by under 2.5 there."""
    scale = exact_product(multiplier, (-shift.clipped(1, 32)).map(lambda bits: 2 ** (bits - 30)))
    doubled = exact_product(x, scale).map(lambda bound: bound + 2 * op.offset).widened(2.5)
    return doubled.rounded(I32).map(lambda bound: bound / 2).rounded(I32)
