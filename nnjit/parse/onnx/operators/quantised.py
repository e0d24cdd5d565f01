"""Quantisation, and products of 8-bit integers with their zero points folded out as sums."""

from __future__ import annotations

from typing import Unpack

import ml_dtypes
from onnx import TensorProto

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import (
    along,
    clip,
    fitted,
    maximum,
    minimum,
    part,
    reduce,
    repeat,
    where,
)
from nnjit.ir.graph.primitives import Conv, MatMul
from nnjit.ir.graph.types import (
    ARITHMETIC,
    F32,
    F64,
    I8,
    U8,
    DType,
    is_integral,
    require,
    require_equal,
    with_size,
)
from nnjit.ir.quantise import integers
from nnjit.ir.sizes import most
from nnjit.parse.onnx.operators.casts import converted
from nnjit.parse.onnx.operators.convolution import filters_last
from nnjit.parse.onnx.operators.products import as_matrices
from nnjit.parse.onnx.operators.windows import (
    Sliding,
    channels_first,
    channels_last,
    filter_windows,
)
from nnjit.parse.onnx.registry import Site, Unsupported, operator
from nnjit.parse.onnx.static import known

# More zero points than this belong to blocks of weights, and are weights themselves.
_MOST_CHANNELS = 2**16


def nonzero(zero_point: Value | None) -> Value | None:
    """The zero point, unless it is known to be 0 throughout."""
    if zero_point is None or not zero_point.is_constant or zero_point.size > _MOST_CHANNELS:
        return zero_point
    return zero_point if known(zero_point.cast(F32), "a zero point").any() else None


def _spread(parameter: Value, x: Value, axis: int, block_size: int) -> Value:
    """A scale or zero point for a tensor, an axis or blocks, shaped to broadcast against `x`."""
    if parameter.size == 1 and not block_size:
        return parameter.reshape(())
    axis = x.axis(axis)
    size = x.shape[axis]
    expected = with_size(x.shape, axis, -(-size // block_size)) if block_size else (size,)
    require_equal(
        parameter.shape, expected, f"expected {list(expected)} scales, found {parameter.type}"
    )
    if block_size:
        return part(repeat(parameter, axis, min(block_size, most(size))), axis, 0, size)
    return along(parameter, axis, x.rank)


def _real(x: Value, precision: DType) -> Value:
    """Rounded to the precision, in a type that has arithmetic."""
    if precision not in ARITHMETIC and precision.itemsize > 1:
        x = x.cast(precision)
    return x.cast(F64 if precision == F64 else F32)


def _rounded(x: Value, zero_point: Value | None, dtype: DType) -> Value:
    if x.dtype == F32 and dtype in (I8, U8):
        return integers.nearest(x, zero_point, dtype)
    limits, whole = ml_dtypes.iinfo(dtype), x.apply("round_even")
    shifted = whole if zero_point is None else whole + zero_point.cast(x.dtype)
    return clip(shifted, limits.min, limits.max).cast(dtype)


@operator("QuantizeLinear", widens=False)
def quantize_linear(
    x: Value,
    scale: Value,
    zero_point: Value | None = None,
    *,
    axis: int = 1,
    block_size: int = 0,
    output_dtype: int = 0,
    precision: int = 0,
    saturate: bool = True,
    site: Site,
) -> Value:
    dtype = site.element_type(output_dtype or TensorProto.UINT8)
    if zero_point is not None:
        fits = not output_dtype or dtype == zero_point.dtype
        require(fits, f"the zero point is {zero_point.dtype}, expected {dtype}")
        dtype = zero_point.dtype
    working = site.element_type(precision) if precision else scale.dtype
    divisor = _real(_spread(scale, x, axis, block_size), working)
    quotient = _real(_real(x, working) / divisor, working)
    if (offset := nonzero(zero_point)) is not None:
        offset = _spread(offset, x, axis, block_size).cast(quotient.dtype)
    if is_integral(dtype):
        return _rounded(quotient, offset, dtype)
    return converted(quotient if offset is None else quotient + offset, dtype, saturate)


@operator("DequantizeLinear", widens=False)
def dequantize_linear(
    x: Value,
    scale: Value,
    zero_point: Value | None = None,
    *,
    axis: int = 1,
    block_size: int = 0,
    output_dtype: int = 0,
    site: Site,
) -> Value:
    dtype = site.element_type(output_dtype) if output_dtype else scale.dtype
    y = x.cast(F64 if dtype == F64 else F32)
    if (offset := nonzero(zero_point)) is not None:
        y -= _spread(offset, x, axis, block_size).cast(y.dtype)
    return (y * _spread(scale, x, axis, block_size).cast(y.dtype)).cast(dtype)


@operator("DynamicQuantizeLinear")
def dynamic_quantize_linear(x: Value) -> tuple[Value, Value, Value]:
    low = minimum(reduce(x, "minimum", range(x.rank), keep=False), 0)
    high = maximum(reduce(x, "maximum", range(x.rank), keep=False), 0)
    scale = where(high.equals(low), 1, (high - low) / 255)
    zero_point = _rounded(-low / scale, None, U8)
    return _rounded(x / scale, zero_point, U8), scale, zero_point


def _by_row(parameter: Value) -> Value:
    return parameter.reshape((parameter.size, 1)) if parameter.rank == 1 else parameter


def integer_matmul(
    left: Value, right: Value, left_zero: Value | None, right_zero: Value | None
) -> Value:
    if (left_zero := nonzero(left_zero)) is not None:
        left_zero = _by_row(left_zero)
    return integers.product(MatMul(), left, right, left_zero, nonzero(right_zero))


@operator("MatMulInteger")
def matmul_integer(
    left: Value, right: Value, left_zero: Value | None = None, right_zero: Value | None = None
) -> Value:
    return as_matrices(lambda a, b: integer_matmul(a, b, left_zero, right_zero), left, right)


@operator("QLinearMatMul")
def quantised_matmul(
    left: Value,
    left_scale: Value,
    left_zero: Value,
    right: Value,
    right_scale: Value,
    right_zero: Value,
    scale: Value,
    zero_point: Value,
) -> Value:
    factor = _by_row(left_scale) * right_scale / _by_row(scale)

    def product(a: Value, b: Value) -> Value:
        total = integer_matmul(a, b, left_zero, right_zero).cast(factor.dtype)
        return _rounded(total * factor, nonzero(_by_row(zero_point)), zero_point.dtype)

    if not all(is_integral(value.dtype) for value in (left, right, zero_point)):
        raise Unsupported("only 8-bit integers can be multiplied this way")
    return as_matrices(product, left, right)


def _convolved(
    x: Value,
    weights: Value,
    conv: Conv,
    zero: Value | None,
    own: Value | None,
    bias: Value | None = None,
) -> Value:
    """Channels last. `zero` is the input's zero point, and `own` that of the weights."""
    x, weights = channels_last(x), filters_last(weights)
    if (zero := nonzero(zero)) is not None:
        zero = zero.reshape(())
    if (own := nonzero(own)) is not None:
        own = _by_filter(own, weights)
    return integers.product(conv, x, weights, zero, own, bias)


def _by_filter(parameter: Value, y: Value) -> Value:
    return parameter.reshape(() if parameter.size == 1 else y.shape[-1:])


@operator("ConvInteger")
def conv_integer(
    x: Value,
    weights: Value,
    x_zero: Value | None = None,
    weights_zero: Value | None = None,
    *,
    group: int = 1,
    **sliding: Unpack[Sliding],
) -> Value:
    conv = Conv(tuple(filter_windows(x, weights, sliding)), group)
    return channels_first(_convolved(x, weights, conv, x_zero, weights_zero))


@operator("QLinearConv")
def quantised_conv(
    x: Value,
    x_scale: Value,
    x_zero: Value,
    weights: Value,
    weights_scale: Value,
    weights_zero: Value,
    scale: Value,
    zero_point: Value,
    bias: Value | None = None,
    *,
    group: int = 1,
    **sliding: Unpack[Sliding],
) -> Value:
    conv = Conv(tuple(filter_windows(x, weights, sliding)), group)
    if bias is not None:
        bias = fitted(bias, weights.shape[:1], f"expected a bias of shape [{weights.shape[0]}]")
    total = _convolved(x, weights, conv, x_zero, weights_zero, bias)
    factor = x_scale.reshape(()) * _by_filter(weights_scale, total) / scale.reshape(())
    real = total.cast(factor.dtype) * factor
    return channels_first(_rounded(real, nonzero(zero_point.reshape(())), zero_point.dtype))
