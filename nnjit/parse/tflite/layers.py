"""A product with weights and a bias, in each kind of model: float, integer, and between."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import beneath_index_maps, maximum, minimum, reduce, where
from nnjit.ir.graph.primitives import Conv, MatMul
from nnjit.ir.graph.types import F32, F64, I8, I16, I32, I64, U8, Array
from nnjit.ir.quantise import integers
from nnjit.ir.sizes import most, product
from nnjit.parse.tflite.registry import BYTES, Declared, Operand
from nnjit.parse.tflite.requantise import (
    activated,
    round_away,
    rounded_once,
    rounded_twice,
    rounded_wide,
)

# So many products of an int16 and an int8 cannot overflow an int32.
_SAFE_DEPTH = 511


@dataclass(frozen=True)
class Layer:
    """`weights` are those of `stored`, laid out for `op`; they have their filters along `axis`."""

    op: Conv | MatMul
    stored: Operand
    axis: int
    weights: Value
    bias: Operand | None
    activation: int
    copies: int = 1
    """How often `weights` runs through the filters."""
    has_narrow_sums: bool = False
    """Whether int16 is summed in int32, where no bias shows it."""

    @property
    def scales(self) -> Array:
        scales = self.stored.scales_along(self.axis, self.stored.value.shape)
        return np.tile(scales, self.copies) if scales.size > 1 else scales

    def result(self, out: Declared, source: Operand, x: Value, *, is_asymmetric: bool) -> Value:
        """x is the source's value as `op` takes it."""
        bias = None
        if self.bias:
            self.bias.expect(*[F32] if x.dtype == F32 else [I32, I64] if x.dtype == I16 else [I32])
            count = self.weights.shape[-1] // self.copies
            bias = self.bias.value.reshape((count,)).broadcast((self.copies, count)).reshape((-1,))
        if x.dtype != F32:
            return self._in_integers(out, source, x, bias)
        out.expect(F32)
        self.stored.expect(F32, *BYTES)
        if self.weights.dtype == F32:
            total = x.builder.add(self.op, x, self.weights)
        else:
            axes = range(1, x.rank)
            total = hybrid_product(self.op, x, self.weights, self.scales, axes, is_asymmetric)
        return activated(total if bias is None else total + bias, out, self.activation)

    def _in_integers(self, out: Declared, source: Operand, x: Value, bias: Value | None) -> Value:
        is_dense = isinstance(self.op, MatMul)
        out.expect(x.dtype, *[I16] * is_dense)
        self.stored.expect(U8 if x.dtype == U8 else I8)
        # The reference's kernels for a scale in each channel pass over the weights' zero point.
        is_offset = is_dense and self.scales.size == 1
        offset = self.stored.zero if is_offset and self.stored.zero_point else None
        if x.dtype == U8:
            # The instructions that multiply bytes are at their best with signed ones.
            x_zero, zero = _signed(source.zero), _signed(self.stored.zero)
            total = integers.product(self.op, _signed(x), _signed(self.weights), x_zero, zero, bias)
        elif x.dtype == I16 and (not self.has_narrow_sums if bias is None else bias.dtype == I64):
            total = wide_product(self.op, x, self.weights, source.zero_point, offset)
            total = total if bias is None else total + bias
        else:
            total = integers.product(self.op, x, self.weights, source.zero, offset, bias)
        scales = float(source.scale) * self.scales.astype(F64) / float(out.scale)
        if is_dense:
            return rounded_once(total, scales, out, self.activation)
        rounded = rounded_wide if total.dtype == I64 else rounded_twice
        return rounded(total, scales, out, self.activation)


def _signed(x: Value) -> Value:
    """Less 128."""
    return beneath_index_maps(x, lambda y: (y ^ 128).bitcast(I8))


def wide_product(
    op: Conv | MatMul, x: Value, weights: Value, zero: int, offset: Value | None = None
) -> Value:
    """Of int16 by int8, in int64. A long sum is made of one for each byte of x."""

    def of(part: Value, zero: int) -> Value:
        return integers.product(op, part, weights, x.builder.literal(zero, I32), offset).cast(I64)

    depth = product(weights.shape[axis] for axis in integers.summed_axes(op, weights))
    if most(depth) <= _SAFE_DEPTH and not zero and offset is None:
        return of(x, 0)
    return (of((x >> 8).cast(I8), zero >> 8) << 8) + of(_signed(x.cast(U8)), (zero & 255) - 128)


def hybrid_product(
    op: Conv | MatMul,
    x: Value,
    weights: Value,
    scales: Array,
    axes: Iterable[int],
    is_asymmetric: bool,
) -> Value:
    """Of floats by bytes. x becomes bytes too, with a scale from its range over these axes."""
    x, zero, scale = (_asymmetric if is_asymmetric else _symmetric)(x, list(axes))
    # Old converters declared such weights uint8, though they are signed.
    total = integers.product(op, x, weights.bitcast(I8), zero).cast(F32)
    return total * (scale * integers.table(x, scales, F32))


def _symmetric(x: Value, axes: list[int]) -> tuple[Value, Value, Value]:
    """As int8, with the zero point and the scale."""
    largest = reduce(abs(x), "maximum", axes)
    inverse = where(largest.equals(0), 0, 127 / largest)
    stored = integers.saturate(round_away(x * inverse), I8, -127)
    return stored, stored.like(0), largest / 127


def _asymmetric(x: Value, axes: list[int]) -> tuple[Value, Value, Value]:
    low = minimum(reduce(x, "minimum", axes), 0).cast(F64)
    high = maximum(reduce(x, "maximum", axes), 0).cast(F64)
    scale = where(low.equals(high), 1, (high - low) / 255)
    zero = round_away((-128 - low / scale).cast(F32))
    stored = integers.saturate(round_away(zero + x * (1 / scale.cast(F32))), I8)
    return stored, integers.saturate(zero, I8), scale.cast(F32)
