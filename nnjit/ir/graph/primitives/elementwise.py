"""Primitives that work element by element. Their operands broadcast as in NumPy."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from typing import TypeAlias

import numpy as np

from nnjit.ir.graph import scalar
from nnjit.ir.graph.types import (
    BOOL,
    F32,
    I8,
    I32,
    I64,
    Array,
    DType,
    IllTyped,
    TensorType,
    broadcast_shapes,
    dtype_named,
    require,
)


@dataclass(frozen=True)
class Apply:
    """A function of `scalar.FUNCTIONS`."""

    function: str

    def infer(self, *operands: TensorType) -> TensorType:
        function = scalar.FUNCTIONS[self.function]
        require(len(operands) == function.arity, f"{self.function} takes {function.arity} operands")
        dtype = operands[0].dtype
        for other in operands[1:]:
            if other.dtype != dtype:
                raise IllTyped(f"cannot {self.function} {dtype} and {other.dtype}")
        if dtype not in function.accepts:
            raise IllTyped(f"{self.function} is not defined on {dtype}")
        result = dtype if function.returns is None else function.returns
        return TensorType(result, broadcast_shapes(*(x.shape for x in operands)))

    def evaluate(self, *operands: Array) -> Array:
        return scalar.FUNCTIONS[self.function].meaning(*operands)


@dataclass(frozen=True)
class Select:
    def infer(self, condition: TensorType, yes: TensorType, no: TensorType) -> TensorType:
        require(condition.dtype == BOOL, f"expected a bool condition, found {condition.dtype}")
        require(yes.dtype == no.dtype, f"cannot choose between {yes.dtype} and {no.dtype}")
        return yes.with_shape(broadcast_shapes(condition.shape, yes.shape, no.shape))

    def evaluate(self, condition: Array, yes: Array, no: Array) -> Array:
        return np.where(condition, yes, no)


@dataclass(frozen=True)
class Cast:
    dtype: DType

    def infer(self, x: TensorType) -> TensorType:
        return TensorType(self.dtype, x.shape)

    def evaluate(self, x: Array) -> Array:
        return scalar.cast(x, self.dtype)


@dataclass(frozen=True)
class Shorten:
    """The nearest bfloat16, as a product's operand. Code may take a subnormal number for 0."""

    def infer(self, x: TensorType) -> TensorType:
        require(x.dtype == F32, f"expected float32, found {x.dtype}")
        return TensorType(dtype_named("bfloat16"), x.shape)

    def evaluate(self, x: Array) -> Array:
        return x.astype(F32).astype(dtype_named("bfloat16"))


@dataclass(frozen=True)
class Bitcast:
    dtype: DType

    def infer(self, x: TensorType) -> TensorType:
        fits = x.dtype.itemsize == self.dtype.itemsize and BOOL not in (x.dtype, self.dtype)
        require(fits, f"cannot read the bits of {x.dtype} as {self.dtype}")
        return TensorType(self.dtype, x.shape)

    def evaluate(self, x: Array) -> Array:
        return x.view(self.dtype)


class Rounding(Enum):
    ONCE = auto()
    """To the nearest integer, ties upwards."""
    TWICE = auto()
    """The product with the multiplier, ties upwards; and then the shift, ties away from zero."""
    TWICE_UP = auto()
    """As TWICE, with all ties upwards: cheaper, and the same for any result above zero."""


@dataclass(frozen=True)
class Rescale:
    """x × (multiplier / 2³¹) / 2^shift, rounded to an integer, plus `offset`.

    The int32 multiplier is at least 2³⁰, and the int8 shift is from 1 to 32.
    """

    rounding: Rounding
    offset: int = 0

    def infer(self, x: TensorType, multiplier: TensorType, shift: TensorType) -> TensorType:
        fits = (x.dtype, multiplier.dtype, shift.dtype) == (I32, I32, I8)
        require(fits, f"cannot rescale {x.dtype} by {multiplier.dtype} and {shift.dtype}")
        return x.with_shape(broadcast_shapes(x.shape, multiplier.shape, shift.shape))

    def evaluate(self, x: Array, multiplier: Array, shift: Array) -> Array:
        half = 0 if self.rounding is Rounding.ONCE else 2**30
        product = (x.astype(I64) * multiplier + half) >> 31
        if self.rounding is Rounding.TWICE:
            product = product - (product < 0)
        halves = (product >> (shift - 1)) + 2 * self.offset + 1
        return np.asarray(np.asarray(halves).astype(I32) >> 1)


Elementwise: TypeAlias = Apply | Select | Cast | Shorten | Bitcast | Rescale
