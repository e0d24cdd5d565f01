"""Convolutions and matrix products: float, int8, and float with int8 weights."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from nnjit import limits
from nnjit.ir import sizes
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import maximum, minimum, pad, reduce, where
from nnjit.ir.graph.primitives import Conv, MatMul, Window
from nnjit.ir.graph.types import F32, F64, I8, I32, Array
from nnjit.ir.quantise import integers
from nnjit.parse.tflite.operators.images import spread_channels
from nnjit.parse.tflite.operators.windows import slid
from nnjit.parse.tflite.registry import Declared, Operand, operator
from nnjit.parse.tflite.requantise import activated, round_away, rounded_once, rounded_twice


@dataclass(frozen=True)
class _Layer:
    """`weights` are those of `stored`, laid out for `op`; they have their filters along `axis`."""

    op: Conv | MatMul
    stored: Operand
    axis: int
    weights: Value
    bias: Operand | None
    activation: int
    copies: int = 1
    """How often `weights` runs through the filters."""

    @property
    def scales(self) -> Array:
        if self.stored.zero_point:
            raise self.stored.unsupported("holds weights, so its zero point must be 0")
        scales = self.stored.channel_scales(self.axis)
        return np.tile(scales, self.copies) if scales.size > 1 else scales

    def result(self, out: Declared, source: Operand, x: Value, *, is_asymmetric: bool) -> Value:
        """x is the source's value as `op` takes it."""
        out.expect(x.dtype)
        self.stored.expect(x.dtype, I8)
        bias = None
        if self.bias:
            self.bias.expect(I32 if x.dtype == I8 else F32)
            count = self.weights.shape[-1] // self.copies
            bias = self.bias.value.reshape((count,)).broadcast((self.copies, count)).reshape((-1,))
        if x.dtype == I8:
            total = integers.product(self.op, x, self.weights, source.zero, None, bias)
            scales = float(source.scale) * self.scales.astype(F64) / float(out.scale)
            rounded = rounded_twice if isinstance(self.op, Conv) else rounded_once
            return rounded(total, scales, out, self.activation)
        if self.weights.dtype == I8:
            x, zero, scale = (_asymmetric if is_asymmetric else _symmetric)(x)
            total = integers.product(self.op, x, self.weights, zero).cast(F32)
            total *= scale * integers.table(x, self.scales, F32)
        else:
            total = x.builder.add(self.op, x, self.weights)
        return activated(total if bias is None else total + bias, out, self.activation)


def _symmetric(x: Value) -> tuple[Value, Value, Value]:
    """Each item of a batch as int8 over its own range, with the zero point and the scale."""
    largest = reduce(abs(x), "maximum", range(1, x.rank))
    inverse = where(largest.equals(0), 0, 127 / largest)
    stored = integers.saturate(round_away(x * inverse), I8, -127)
    return stored, stored.like(0), largest / 127


def _asymmetric(x: Value) -> tuple[Value, Value, Value]:
    axes = range(1, x.rank)
    low = minimum(reduce(x, "minimum", axes), 0).cast(F64)
    high = maximum(reduce(x, "maximum", axes), 0).cast(F64)
    scale = where(low.equals(high), 1, (high - low) / 255)
    zero = round_away((-128 - low / scale).cast(F32))
    stored = integers.saturate(round_away(zero + x * (1 / scale.cast(F32))), I8)
    return stored, integers.saturate(zero, I8), scale.cast(F32)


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
    ) -> Value:
        image, (_, *kernel, depth) = x.with_rank(4), filters.with_rank(4).shape
        steps = (stride_h, stride_w), (dilation_h_factor, dilation_w_factor)
        windows, groups = slid(image, padding, kernel, *steps), int(image.shape[-1])
        if is_depthwise:
            axis, weights = 3, filters.value.reshape((*kernel, 1, depth))
        else:
            axis, weights = 0, filters.value.transpose((1, 2, 3, 0))
            groups = max(1, groups // max(1, int(depth)))
        op, is_asymmetric = Conv(windows, groups), is_depthwise or len({*filters.entry.scales}) > 1
        layer = _Layer(op, filters, axis, weights, bias, fused_activation_function)
        return layer.result(out, x, image, is_asymmetric=is_asymmetric)


_register_convolution("CONV_2D", is_depthwise=False)
_register_convolution("DEPTHWISE_CONV_2D", is_depthwise=True)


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
        raise weights.unsupported("is shuffled, which is not supported")
    units, depth = weights.with_rank(2).shape
    matrix = weights.value.transpose((1, 0))
    layer = _Layer(MatMul(), weights, 0, matrix, bias, fused_activation_function)
    y = layer.result(out, x, x.value.reshape((-1, depth)), is_asymmetric=asymmetric_quantize_inputs)
    return y.reshape((*x.value.shape[:-1], units)) if keep_num_dims else y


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
) -> Value:
    """One convolution, with a set of filters for each place in a stride's block of the result."""
    x.expect(F32, I8)
    filters.expect(x.dtype)
    image, (count, *kernel, channels) = x.with_rank(4), filters.with_rank(4).shape
    strides, extents = (stride_h, stride_w), shape.sizes(4)[1:3]
    forward = slid(x.builder.literal(0).broadcast((1, *extents, 1)), padding, kernel, strides)
    limits.WINDOW.check(places := stride_h * stride_w, "the stride", x.builder.origin.place)
    taps = [math.ceil(w.size / w.stride) for w in forward]
    widths = [(0, n * w.stride - w.size) for n, w in zip(taps, forward, strict=True)]
    weights = pad(filters.value, [(0, 0), *widths, (0, 0)])
    weights = weights.reshape((count, taps[0], stride_h, taps[1], stride_w, channels))
    weights = weights.slice(1, None, None, -1).slice(3, None, None, -1)
    weights = weights.transpose((1, 3, 5, 2, 4, 0)).reshape((*taps, channels, places * count))
    windows = tuple(
        Window(
            n,
            before=n - 1,
            after=sizes.maximum(sizes.ceil_divide(w.before + new, w.stride) - old, 0),
        )
        for n, w, old, new in zip(taps, forward, image.shape[1:3], extents, strict=True)
    )
    layer = _Layer(Conv(windows), filters, 0, weights, bias, fused_activation_function, places)
    y = spread_channels(layer.result(out, x, image, is_asymmetric=False), *strides)
    for axis, window, extent in zip((1, 2), forward, extents, strict=True):
        y = y.slice(axis, window.before, window.before + extent)
    return y


@operator("BATCH_MATMUL")
def batch_matmul(
    out: Declared, x: Operand, y: Operand, *, adj_x: bool = False, adj_y: bool = False
) -> Value:
    for tensor in (y, out):
        tensor.expect(x.dtype)
    left = x.value.move_axis(-1, -2) if adj_x else x.value
    right = y.value.move_axis(-1, -2) if adj_y else y.value
    if x.dtype == F32:
        return left @ right
    total = integers.product(MatMul(), left, right, x.zero, y.zero)
    return rounded_twice(total, float(x.scale * y.scale) / float(out.scale), out)
