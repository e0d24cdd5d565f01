"""The scalar vocabulary of `nnjit.ir.graph.scalar`, on registers of any width."""

from __future__ import annotations

import operator
from collections.abc import Callable

import numpy as np

from nnjit.ir.graph import scalar
from nnjit.ir.graph.primitives import Apply, Bitcast, Cast, Elementwise, Rescale, Select, Shorten
from nnjit.ir.graph.types import INTEGERS, DType, dtype_named, is_half
from nnjit.ir.kernel.expression import Compute, Total
from nnjit.llvm.builder import Register
from nnjit.llvm.isa import fixed_point, halves
from nnjit.llvm.maths import elementary


def _extreme(name: str, left: Register, right: Register) -> Register:
    if not left.is_float:
        return left.intrinsic(("s" if left.is_signed else "u") + name[:3], right)
    if left.code.target.architecture == "aarch64":
        return left.intrinsic(name, right)
    if left.is_constant:
        left, right = right, left
    bounded = left.at_least(right) if name == "maximum" else left.at_most(right)
    # LLVM drops this test where the right side is a number, as in ReLU. Without the fence it would
    # join the two conditions, which costs a processor without vectors more than two choices.
    return right.is_nan().select(right, bounded if right.is_constant else bounded.fenced())


def _divide(left: Register, right: Register) -> Register:
    if left.is_float:
        return left / right
    quotient = left / _safe_divisor(right)
    if left.is_signed:
        quotient = right.equals(-1).select(-left, quotient)
    return right.equals(0).select(0, quotient)


def _remainder(left: Register, right: Register) -> Register:
    return elementary.remainder(left, right) if left.is_float else left % _safe_divisor(right)


def _safe_divisor(divisor: Register) -> Register:
    """1 in place of the divisors that can trap."""
    traps = divisor.equals(0) | divisor.equals(-1) if divisor.is_signed else divisor.equals(0)
    return traps.select(1, divisor)


def _shift(shift: Callable[[Register, Register], Register]) -> Callable[..., Register]:
    """LLVM leaves a shift by the width or more undefined, so that one takes two steps."""

    def shifted(x: Register, count: Register) -> Register:
        last = 8 * x.dtype.itemsize - 1
        beyond = count.bitcast(np.dtype(f"u{x.dtype.itemsize}")) > last
        near = shift(x, beyond.select(last, count))
        return beyond.select(shift(near, x.like(1)), near)

    return shifted


def cast(x: Register, dtype: DType) -> Register:
    if is_half(x.dtype):
        return halves.widen(x).cast(dtype)
    if not (x.is_float and dtype in INTEGERS):
        return x.cast(dtype)
    limits = np.iinfo(dtype)
    inside = (x.is_nan() | (x <= float(limits.min))).select(0, x).cast(dtype)
    above, below = x >= float(limits.max + 1), x <= float(limits.min)
    return above.select(limits.max, below.select(limits.min, inside))


FUNCTIONS: dict[str, Callable[..., Register]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "multiply_add": Register.multiply_add,
    "divide": _divide,
    "remainder": _remainder,
    "maximum": lambda left, right: _extreme("maximum", left, right),
    "minimum": lambda left, right: _extreme("minimum", left, right),
    "negate": operator.neg,
    "absolute": abs,
    "equal": Register.equals,
    "less": operator.lt,
    "less_equal": operator.le,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "shift_left": _shift(operator.lshift),
    "shift_right": _shift(operator.rshift),
    "nearest_integer": fixed_point.nearest_integer,
    **elementary.FUNCTIONS,
    # Only kernels use these.
    "largest_number": Register.at_least,
    "exp_nonpositive": elementary.exp_nonpositive,
}


def apply(op: Elementwise, *operands: Register) -> Register:
    match op:
        case Apply(function):
            return FUNCTIONS[function](*operands)
        case Select():
            return operands[0].select(*operands[1:])
        case Cast(dtype):
            return cast(operands[0], dtype)
        case Shorten():
            return halves.shorten(operands[0], dtype_named("bfloat16"))
        case Bitcast(dtype):
            return operands[0].bitcast(dtype)
        case Rescale():
            return fixed_point.rescale(op, *operands)


def identity(total: Total) -> float:
    combiner = "maximum" if total.combiner == "largest_number" else total.combiner
    return scalar.identity(combiner, total.dtype)


def is_elementary(op: Elementwise) -> bool:
    return isinstance(op, Apply) and op.function in elementary.FUNCTIONS


def cost(part: Compute) -> int:
    """Roughly, in instructions."""
    return 16 if is_elementary(part.op) else 5 if isinstance(part.op, Rescale) else 1


def across_lanes(combiner: str, x: Register) -> Register:
    """Combines the lanes of a vector, by halves."""
    combine = FUNCTIONS[combiner]
    if x.lanes == 1:
        return x
    half = 1 << (x.lanes - 1).bit_length() - 1
    low, high = x.shuffle(range(half)), x.shuffle(range(half, x.lanes))
    if low.lanes == high.lanes:
        return across_lanes(combiner, combine(low, high))
    return combine(across_lanes(combiner, low), across_lanes(combiner, high))
