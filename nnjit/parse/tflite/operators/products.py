"""Convolutions and matrix products."""

from __future__ import annotations

import math
import struct
from collections.abc import Sequence
from dataclasses import replace

import tflite

from nnjit import limits
from nnjit.errors import Code
from nnjit.ir import sizes
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import pad, pad_axis
from nnjit.ir.graph.primitives import Conv, MatMul, Window
from nnjit.ir.graph.types import F32, I8, I16, I32, I64, U8, require
from nnjit.ir.quantise import integers
from nnjit.ir.sizes import Size
from nnjit.parse.tflite.layers import Layer, hybrid_product, wide_product
from nnjit.parse.tflite.operators.images import spread_channels
from nnjit.parse.tflite.operators.windows import SAME, slid
from nnjit.parse.tflite.registry import STORED, Declared, Operand, operator
from nnjit.parse.tflite.requantise import rounded_twice, rounded_wide


def _is_narrow(bias_type: int) -> bool:
    return bool(bias_type == tflite.TensorType.INT32)


def _register_convolution(kind: str, *, is_depthwise: bool) -> None:
    @operator(kind)
    def convolution(
        out: Declared,
        x: Operand,
        filters: Operand,
        bias: Operand | None = None,
        *,
        padding: int,
        stride_h: int,
        stride_w: int,
        dilation_h_factor: int,
        dilation_w_factor: int,
        fused_activation_function: int,
        quantized_bias_type: int = 0,
    ) -> Value:
        image, (_, *kernel, depth) = x.with_rank(4), filters.with_rank(4).shape
        steps = (stride_h, stride_w), (dilation_h_factor, dilation_w_factor)
        windows, groups = slid(image, padding, kernel, *steps), int(image.shape[-1])
        if is_depthwise:
            axis, weights = 3, filters.value.reshape((*kernel, 1, depth))
        else:
            if filters.dtype == I8 and filters.zero_points.any():
                raise filters.malformed("holds int8 filters, so its zero point must be 0")
            axis, weights = 0, filters.value.transpose((1, 2, 3, 0))
            groups = max(1, groups // max(1, int(depth)))
        op, is_asymmetric = Conv(windows, groups), is_depthwise or len({*filters.entry.scales}) > 1
        layer = Layer(
            op,
            filters,
            axis,
            weights,
            bias,
            fused_activation_function,
            1,
            _is_narrow(quantized_bias_type),
        )
        return layer.result(out, x, image, is_asymmetric=is_asymmetric)


_register_convolution("CONV_2D", is_depthwise=False)
_register_convolution("DEPTHWISE_CONV_2D", is_depthwise=True)


@operator("CONV_3D", dtypes=(F32,))
def convolution_3d(
    out: Declared,
    x: Operand,
    filters: Operand,
    bias: Operand | None = None,
    *,
    padding: int,
    stride_d: int,
    stride_h: int,
    stride_w: int,
    dilation_d_factor: int,
    dilation_h_factor: int,
    dilation_w_factor: int,
    fused_activation_function: int,
) -> Value:
    filters.expect(F32)
    volume, weights = x.with_rank(5), filters.with_rank(5)
    dilations = dilation_d_factor, dilation_h_factor, dilation_w_factor
    op = Conv(slid(volume, padding, weights.shape[:3], (stride_d, stride_h, stride_w), dilations))
    layer = Layer(op, filters, 4, weights, bias, fused_activation_function)
    return layer.result(out, x, volume, is_asymmetric=False)


@operator("FULLY_CONNECTED")
def fully_connected(
    out: Declared,
    x: Operand,
    weights: Operand,
    bias: Operand | None = None,
    *,
    fused_activation_function: int = 0,
    weights_format: int = 0,
    keep_num_dims: bool = False,
    asymmetric_quantize_inputs: bool = False,
) -> Value:
    if weights_format:
        raise weights.unsupported("is shuffled")
    units, depth = weights.with_rank(2).shape
    matrix = weights.value.transpose((1, 0))
    layer = Layer(MatMul(), weights, 0, matrix, bias, fused_activation_function)
    y = layer.result(out, x, x.value.reshape((-1, depth)), is_asymmetric=asymmetric_quantize_inputs)
    return y.reshape((*x.value.shape[:-1], units)) if keep_num_dims else y


def _transposed(
    out: Declared,
    x: Operand,
    layer: Layer,
    padding: int,
    strides: Sequence[int],
    extents: Sequence[Size],
) -> Value:
    """One convolution, with a set of filters for each place in a stride's block of the result.

    The layer comes with weights of [filters, *window, channels].
    """
    rank, (count, *kernel, channels) = len(strides), layer.weights.shape
    image, axes = x.with_rank(rank + 2), range(1, 2 * rank, 2)
    result = x.builder.literal(0).broadcast((1, *extents, 1))
    forward = slid(result, padding, kernel, strides, [1] * rank)
    limits.WINDOW.check(places := math.prod(strides), "the stride", x.builder.origin.place)
    taps = [math.ceil(w.size / w.stride) for w in forward]
    widths = [(0, n * w.stride - w.size) for n, w in zip(taps, forward, strict=True)]
    nothing = layer.stored.zero if x.dtype == U8 else 0
    weights = pad(layer.weights, [(0, 0), *widths, (0, 0)], nothing)
    weights = weights.reshape(
        (count, *(n for pair in zip(taps, strides, strict=True) for n in pair), channels)
    )
    for axis in axes:
        weights = weights.slice(axis, None, None, -1)
    weights = weights.transpose((*axes, 2 * rank + 1, *(axis + 1 for axis in axes), 0))
    windows = tuple(
        Window(
            n,
            before=n - 1,
            after=sizes.maximum(sizes.ceil_divide(w.before + new, w.stride) - old, 0),
        )
        for n, w, old, new in zip(taps, forward, image.shape[1:-1], extents, strict=True)
    )
    weights = weights.reshape((*taps, channels, places * count))
    layer = replace(layer, op=Conv(windows), weights=weights, copies=places)
    y = spread_channels(layer.result(out, x, image, is_asymmetric=True), *strides)
    for axis, (window, extent) in enumerate(zip(forward, extents, strict=True), 1):
        y = y.slice(axis, window.before, window.before + extent)
    return y


@operator("TRANSPOSE_CONV", dtypes=(I32,))
def transpose_conv(
    out: Declared,
    shape: Operand,
    filters: Operand,
    x: Operand,
    bias: Operand | None = None,
    *,
    padding: int,
    stride_h: int,
    stride_w: int,
    fused_activation_function: int,
    quantized_bias_type: int = 0,
) -> Value:
    x.expect(F32, *STORED)
    is_narrow = _is_narrow(quantized_bias_type)
    layer = Layer(
        Conv(()), filters, 0, filters.with_rank(4), bias, fused_activation_function, 1, is_narrow
    )
    return _transposed(out, x, layer, padding, (stride_h, stride_w), shape.sizes(4)[1:3])


@operator("CUSTOM Convolution2DTransposeBias", dtypes=(F32,))
def transpose_conv_of_mediapipe(
    out: Declared, x: Operand, filters: Operand, bias: Operand, *, custom: bytes
) -> Value:
    """Its options are a C struct, in which the kinds of padding count from 1."""
    if len(custom) < 12:
        raise x.builder.error(Code.MALFORMED_MODEL, "its options are cut short")
    kind, stride_w, stride_h = struct.unpack_from("<3i", custom)
    filters.expect(F32)
    strides, weights = (stride_h, stride_w), filters.with_rank(4)
    require(min(strides) > 0, "a stride must be positive")
    axes = zip(x.with_rank(4).shape[1:3], weights.shape[1:3], strides, strict=True)
    extents = [
        old * stride + (0 if kind - 1 == SAME else max(int(size) - stride, 0))
        for old, size, stride in axes
    ]
    layer = Layer(Conv(()), filters, 0, weights, bias, 0)
    return _transposed(out, x, layer, kind - 1, strides, extents)


@operator("CONV_3D_TRANSPOSE", dtypes=(I32,))
def transpose_conv_3d(
    out: Declared,
    shape: Operand,
    filters: Operand,
    x: Operand,
    bias: Operand | None = None,
    *,
    padding: int,
    stride_d: int,
    stride_h: int,
    stride_w: int,
    dilation_d_factor: int,
    dilation_h_factor: int,
    dilation_w_factor: int,
    fused_activation_function: int,
) -> Value:
    for tensor in (x, filters):
        tensor.expect(F32)
    weights = filters.with_rank(5).move_axis(3, 0)
    for axis, gap in enumerate((dilation_d_factor, dilation_h_factor, dilation_w_factor), 1):
        require(gap > 0, "a dilation must be positive")
        limits.WINDOW.check(gap, "the dilation", x.builder.origin.place)
        before, after = weights.shape[: axis + 1], weights.shape[axis + 1 :]
        spaced = pad_axis(weights.reshape((*before, 1, *after)), axis + 1, 0, gap - 1)
        weights = spaced.reshape((*before[:-1], -1, *after)).slice(axis, 0, 1 - gap or None)
    layer = Layer(Conv(()), filters, 3, weights, bias, fused_activation_function)
    return _transposed(out, x, layer, padding, (stride_d, stride_h, stride_w), shape.sizes(5)[1:4])


@operator("BATCH_MATMUL", dtypes=(F32, I8, I16))
def batch_matmul(
    out: Declared,
    x: Operand,
    y: Operand,
    *,
    adj_x: bool = False,
    adj_y: bool = False,
    asymmetric_quantize_inputs: bool = False,
) -> Value:
    y.expect(x.dtype, I8)
    out.expect(x.dtype, *[I32] * (x.dtype == I8))
    left = x.value.move_axis(-1, -2) if adj_x else x.value
    right = y.value.move_axis(-1, -2) if adj_y else y.value
    if y.dtype == F32:
        return left @ right
    if x.dtype == F32:
        scales = y.scales_along(y.value.axis(-2 if adj_y else -1), y.value.shape)
        return hybrid_product(MatMul(), left, right, scales, [-1], asymmetric_quantize_inputs)
    if out.dtype == I32:
        return left @ right
    scale = float(x.factor * y.scale) / float(out.scale)
    if x.dtype == I8:
        return rounded_twice(integers.product(MatMul(), left, right, x.zero, y.zero), scale, out)
    if y.dtype == I8:
        return rounded_wide(wide_product(MatMul(), left, right, x.zero_point, y.zero), scale, out)
    return rounded_wide(
        (left.cast(I64) - x.zero_point) @ (right.cast(I64) - y.zero_point), scale, out
    )
