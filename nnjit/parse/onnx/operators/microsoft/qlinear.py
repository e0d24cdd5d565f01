"""Operators from bytes to bytes, as `quantize_static` writes them in its QOperator form.

Each does its float arithmetic in ONNX Runtime's order, since one step of difference in a layer
becomes many in the layers after it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, TypeAlias, Unpack

from nnjit.ir.graph import functions
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import concat, reduce, where
from nnjit.ir.graph.types import (
    F32,
    I32,
    DType,
    broadcast_shapes,
    require,
    require_equal,
)
from nnjit.ir.quantise import integers
from nnjit.ir.sizes import equal, product
from nnjit.parse.onnx.operators import pooling, quantised
from nnjit.parse.onnx.operators.quantised import integer_matmul, nonzero
from nnjit.parse.onnx.operators.windows import Sliding
from nnjit.parse.onnx.registry import Ints, Site, operator
from nnjit.parse.onnx.schemas import Byte, OtherByte, Real, Typed

Scale: TypeAlias = Annotated[Value, Typed("S", "float")]
ResultByte: TypeAlias = Annotated[Value, Typed("Y", "int8 uint8")]
Sum: TypeAlias = Annotated[Value, Typed("C", "int32")]
Flag: TypeAlias = Annotated[Value, Typed("F", "bool")]
Whole: TypeAlias = Annotated[Value, Typed("W", "int4 uint4 int8 uint8 int16 uint16 int32")]


def _number(x: Value, role: str) -> Value:
    require(equal(x.size, 1), f"a {role} is {x.type}, expected one number")
    return x.reshape(())


@dataclass(frozen=True)
class Steps:
    """A whole tensor's bytes stand for (stored − zero) × scale."""

    scale: Value
    zero: Value | None

    @staticmethod
    def of(scale: Value, zero: Value | None) -> Steps:
        zero = None if zero is None else _number(zero, "zero point")
        return Steps(_number(scale, "scale").cast(F32), nonzero(zero))

    @property
    def offset(self) -> Value:
        return self.scale.like(0) if self.zero is None else self.zero.cast(F32)

    def centred(self, x: Value) -> Value:
        return x.cast(F32) if self.zero is None else x.cast(F32) - self.offset

    def real(self, x: Value) -> Value:
        return self.centred(x) * self.scale

    def rounded(self, steps: Value, dtype: DType) -> Value:
        return integers.nearest(steps, self.zero, dtype)

    def stored(self, real: Value, dtype: DType) -> Value:
        return self.rounded(real / self.scale, dtype)


def _multiply_add(x: Value, factor: Value, addend: Value) -> Value:
    return x.apply("multiply_add", factor, addend)


def _in_layout(x: Value, is_last: bool, function: Callable[[Value], Value]) -> Value:
    """A function of channels-first images, for one that may have them last."""
    return function(x.move_axis(-1, 1)).move_axis(1, -1) if is_last else function(x)


@operator("com.microsoft.QuantizeLinear", widens=False)
def quantize_linear(
    x: Real, scale: Real, zero: Whole | None = None, *, axis: int = 1, site: Site
) -> Whole:
    return quantised.quantize_linear(x, scale, zero, axis=axis, site=site)


@operator("com.microsoft.DequantizeLinear", widens=False)
def dequantize_linear(
    x: Whole, scale: Real, zero: Whole | None = None, *, axis: int = 1, site: Site
) -> Real:
    return quantised.dequantize_linear(x, scale, zero, axis=axis, site=site)


@operator("com.microsoft.QGemm")
def quantised_gemm(
    left: Byte,
    left_scale: Scale,
    left_zero: Byte,
    right: OtherByte,
    right_scale: Scale,
    right_zero: OtherByte,
    bias: Sum | None = None,
    scale: Scale | None = None,
    zero: ResultByte | None = None,
    *,
    alpha: float = 1.0,
    transA: bool = False,
    transB: bool = False,
) -> Value:
    """With no scale of its own, the result is floats."""
    require(left.rank == right.rank == 2, f"expected matrices, found {left.type} and {right.type}")
    left = left.transpose((1, 0)) if transA else left
    right = right.transpose((1, 0)) if transB else right
    total = integer_matmul(left, right, _number(left_zero, "zero point"), right_zero)
    factor = alpha * _number(left_scale, "scale") * right_scale
    for x in (factor, *([] if bias is None else [bias])):
        message = f"{x.type} does not fit the product, {total.type}"
        require_equal(broadcast_shapes(x.shape, total.shape), total.shape, message)
    sums = (total if bias is None else total + bias).cast(F32)
    if scale is None or zero is None:
        require(scale is zero, "the result needs both a scale and a zero point, or neither")
        return sums * factor
    result = Steps.of(scale, zero)
    return result.rounded(sums * (factor / result.scale).cast(F32), zero.dtype)


@operator("com.microsoft.QLinearConv")
def quantised_conv(
    x: Byte,
    x_scale: Scale,
    x_zero: Byte,
    weights: OtherByte,
    weights_scale: Scale,
    weights_zero: OtherByte,
    scale: Scale,
    zero: ResultByte,
    bias: Sum | None = None,
    *,
    channels_last: bool = False,
    group: int = 1,
    **sliding: Unpack[Sliding],
) -> ResultByte:
    rest = x_scale, x_zero, weights, weights_scale, weights_zero, scale, zero, bias
    return _in_layout(
        x, channels_last, lambda x: quantised.quantised_conv(x, *rest, group=group, **sliding)
    )


@operator("com.microsoft.QLinearAdd")
def quantised_add(
    a: Byte,
    a_scale: Scale,
    a_zero: Byte | None,
    b: Byte,
    b_scale: Scale,
    b_zero: Byte | None,
    scale: Scale,
    zero: Byte | None = None,
) -> Byte:
    """All three zero points are one constant, which is added before the rounding."""
    first, second, result = (
        Steps.of(a_scale, a_zero),
        Steps.of(b_scale, b_zero),
        Steps.of(scale, zero),
    )
    # The side that stays the same along the last axis comes second.
    if a.shape[-1:] in ((), (1,)) and b.shape[-1:] not in ((), (1,)):
        a, first, b, second = b, second, a, first
    p, q = first.scale / result.scale, second.scale / result.scale
    total = result.offset - _multiply_add(p, first.offset, q * second.offset)
    total = _multiply_add(a.cast(F32), p, _multiply_add(b.cast(F32), q, total))
    return integers.nearest(total, None, a.dtype)


@operator("com.microsoft.QLinearMul")
def quantised_multiply(
    a: Byte,
    a_scale: Scale,
    a_zero: Byte | None,
    b: Byte,
    b_scale: Scale,
    b_zero: Byte | None,
    scale: Scale,
    zero: Byte | None = None,
) -> Byte:
    first, second, result = (
        Steps.of(a_scale, a_zero),
        Steps.of(b_scale, b_zero),
        Steps.of(scale, zero),
    )
    factor = first.scale * second.scale / result.scale
    steps = first.centred(a) * second.centred(b) * factor + result.offset
    return integers.nearest(steps, None, a.dtype)


@operator("com.microsoft.QLinearLeakyRelu")
def quantised_leaky_relu(
    x: Byte,
    x_scale: Scale,
    x_zero: Byte | None,
    scale: Scale,
    zero: Byte | None = None,
    *,
    alpha: float = 0.01,
) -> Byte:
    y = functions.leaky_relu(Steps.of(x_scale, x_zero).real(x), alpha)
    return Steps.of(scale, zero).stored(y, x.dtype)


@operator("com.microsoft.QLinearSigmoid")
def quantised_sigmoid(
    x: Byte, x_scale: Scale, x_zero: Byte | None, scale: Scale, zero: Byte | None = None
) -> Byte:
    y = functions.sigmoid(Steps.of(x_scale, x_zero).real(x))
    return Steps.of(scale, zero).stored(y, x.dtype)


@operator("com.microsoft.QLinearSoftmax")
def quantised_softmax(
    x: Byte,
    x_scale: Scale,
    x_zero: Byte | None,
    scale: Scale,
    zero: Byte,
    *,
    opset: int,
    axis: int = -1,
) -> Byte:
    """ONNX Runtime counts the whole steps in 1, and so divides by a slightly larger scale."""
    axes = [axis] if opset >= 13 else range(x.axis(axis), x.rank)
    shares, result = functions.softmax(Steps.of(x_scale, None).real(x), axes), Steps.of(scale, zero)
    return result.rounded(shares * (1 / result.scale).apply("floor"), x.dtype)


@operator("com.microsoft.QLinearConcat")
def quantised_concat(scale: Scale, zero: Byte, *rest: Value, axis: int) -> Byte:
    """Each part is followed by its scale and its zero point."""
    require(len(rest) % 3 == 0, "each part needs a scale and a zero point")
    result, parts = Steps.of(scale, zero), []
    for x, x_scale, x_zero in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
        fits = x.dtype == x_zero.dtype == zero.dtype
        require(
            fits, f"a part is {x.dtype} with a zero point of {x_zero.dtype}, expected {zero.dtype}"
        )
        parts.append(result.stored(Steps.of(x_scale, x_zero).real(x), x.dtype))
    return concat(parts, axis)


@operator("com.microsoft.QLinearWhere")
def quantised_where(
    condition: Flag,
    a: Byte,
    a_scale: Scale,
    a_zero: Byte,
    b: Byte,
    b_scale: Scale,
    b_zero: Byte,
    scale: Scale,
    zero: Byte,
) -> Byte:
    y = where(condition, Steps.of(a_scale, a_zero).real(a), Steps.of(b_scale, b_zero).real(b))
    return Steps.of(scale, zero).stored(y, a.dtype)


def _mean(x: Value, source: Steps, result: Steps, axes: Ints) -> Value:
    sums = reduce(x.cast(I32), "add", axes)
    count = sums.like(product(x.shape[x.axis(axis)] for axis in axes))
    sums = sums if source.zero is None else sums - source.zero.cast(I32) * count
    factor = source.scale / (result.scale * count.cast(F32))
    return result.rounded(sums.cast(F32) * factor, x.dtype)


@operator("com.microsoft.QLinearGlobalAveragePool")
def quantised_global_average_pool(
    x: Byte, x_scale: Scale, x_zero: Byte, scale: Scale, zero: Byte, *, channels_last: bool = False
) -> Byte:
    space = range(1, x.rank - 1) if channels_last else range(2, x.rank)
    return _mean(x, Steps.of(x_scale, x_zero), Steps.of(scale, zero), space)


@operator("com.microsoft.QLinearAveragePool")
def quantised_average_pool(
    x: Byte,
    x_scale: Scale,
    x_zero: Byte | None,
    scale: Scale,
    zero: Byte | None = None,
    *,
    ceil_mode: bool = False,
    channels_last: bool = False,
    count_include_pad: bool = False,
    **sliding: Unpack[Sliding],
) -> Byte:
    def average(x: Value) -> Value:
        return pooling.average_pool(
            x, ceil_mode=ceil_mode, count_include_pad=count_include_pad, **sliding
        )

    y = _in_layout(Steps.of(x_scale, x_zero).real(x), channels_last, average)
    return Steps.of(scale, zero).stored(y, x.dtype)


@operator("com.microsoft.NhwcMaxPool")
def channels_last_max_pool(
    x: Byte, *, ceil_mode: bool = False, site: Site, **sliding: Unpack[Sliding]
) -> Byte:
    return _in_layout(
        x, True, lambda x: pooling.max_pool(x, ceil_mode=ceil_mode, site=site, **sliding)[0]
    )
