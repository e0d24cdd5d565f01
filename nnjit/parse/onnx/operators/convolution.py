"""Convolutions, forward and transposed."""

from __future__ import annotations

import itertools
import math
from typing import Unpack

from nnjit.ir.graph import functions
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.primitives import Window
from nnjit.ir.graph.types import require, require_equal, with_size
from nnjit.ir.sizes import equal, maximum, product
from nnjit.parse.onnx.operators.slices import pad
from nnjit.parse.onnx.operators.windows import (
    Sliding,
    channels_first,
    channels_last,
    filter_windows,
)
from nnjit.parse.onnx.registry import Ints, operator


def filters_last(weights: Value) -> Value:
    """From ONNX's [filters, channels, *window] to the IR's [*window, channels, filters]."""
    return weights.transpose((*range(2, weights.rank), 1, 0))


def biased(y: Value, bias: Value | None) -> Value:
    if bias is None:
        return y
    require_equal(bias.shape, y.shape[-1:], f"the bias is {bias.type}, expected [{y.shape[-1]}]")
    return y + bias


@operator("Conv")
def conv(
    x: Value,
    weights: Value,
    bias: Value | None = None,
    *,
    group: int = 1,
    **sliding: Unpack[Sliding],
) -> Value:
    windows = filter_windows(x, weights, sliding)
    y = functions.conv(channels_last(x), filters_last(weights), windows, group)
    return channels_first(biased(y, bias))


@operator("ConvTranspose")
def conv_transpose(
    x: Value,
    weights: Value,
    bias: Value | None = None,
    *,
    group: int = 1,
    output_padding: Ints = (),
    output_shape: Ints = (),
    **sliding: Unpack[Sliding],
) -> Value:
    # Here it pads the output, and not the input.
    auto_pad = sliding.pop("auto_pad", "NOTSET")
    windows = filter_windows(x, weights, sliding)
    rank = len(windows)
    channels = weights.type.fixed_shape[0]
    require(equal(channels, x.shape[1]), f"weights {weights.type} do not fit {x.type}")
    require(group > 0 and channels % group == 0, f"{group} groups cannot share {x.type}")
    y = _spread(channels_last(x), weights, windows, group)

    before, after = [], []
    extras = output_padding or [0] * rank
    for axis, (window, extent, extra) in enumerate(zip(windows, x.shape[2:], extras, strict=True)):
        whole = (extent - 1) * window.stride + window.reach + extra
        first, last = window.before, window.after
        if output_shape or auto_pad.startswith("SAME"):
            size = output_shape[axis - rank] if output_shape else extent * window.stride
            # An output larger than the windows reach grows at its end alone.
            first = (maximum(whole - size, 0) + (auto_pad != "SAME_UPPER")) // 2
            last = whole - size - first
        before.append(-first)
        after.append(whole - last - y.shape[axis + 1])
    return channels_first(biased(pad(y, [*before, *after], None, range(1, rank + 1)), bias))


def _spread(x: Value, weights: Value, windows: list[Window], groups: int) -> Value:
    """The uncropped transposed convolution, without multiplying by inserted zeros.

    The outputs at one offset within the stride use only every stride-th weight. So one plain
    convolution computes all the offsets as further filters, which are then interleaved.
    """
    rank, strides = len(windows), [window.stride for window in windows]
    channels, filters = weights.shape[0] // groups, weights.shape[1]
    taps = [-(-window.reach // window.stride) for window in windows]
    for axis, (window, count) in enumerate(zip(windows, taps, strict=True), 2):
        weights = _dilated(weights, axis, window.dilation, count * window.stride)

    split = itertools.chain(*zip(taps, strides, strict=True))
    weights = weights.reshape((groups, channels, filters, *split))
    tap_axes, offset_axes = range(3, weights.rank, 2), range(4, weights.rank, 2)
    for axis in tap_axes:
        weights = weights.slice(axis, None, None, -1)
    weights = weights.transpose((*tap_axes, 1, 0, *offset_axes, 2))
    weights = weights.reshape((*taps, channels, groups * math.prod(strides) * filters))
    y = functions.conv(x, weights, [Window(n, before=n - 1, after=n - 1) for n in taps], groups)

    batch, *coarse, _ = y.shape
    y = y.reshape((batch, *coarse, groups, *strides, filters))
    interleaved = itertools.chain(*((1 + axis, 2 + rank + axis) for axis in range(rank)))
    y = y.transpose((0, *interleaved, 1 + rank, y.rank - 1))
    return y.reshape((batch, *map(product, zip(coarse, strides, strict=True)), groups * filters))


def _dilated(weights: Value, axis: int, dilation: int, length: int) -> Value:
    """With zeros between the elements along the axis, and after them up to `length`."""
    shape = weights.shape
    spaced = weights.reshape((*shape[: axis + 1], 1, *shape[axis + 1 :]))
    spaced = pad(spaced, [0, dilation - 1], None, [axis + 1])
    weights = spaced.reshape(with_size(shape, axis, shape[axis] * dilation))
    return pad(weights, [0, length - weights.shape[axis]], None, [axis])
