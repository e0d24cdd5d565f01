"""What convolutions and pools share: sliding windows, and the IR's channels-last layout."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, TypeAlias, TypedDict

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import along
from nnjit.ir.graph.primitives import Window
from nnjit.ir.graph.types import Shape, require, require_equal
from nnjit.parse.onnx.registry import Ints

# Some converters write the empty string for "NOTSET".
AutoPad: TypeAlias = Literal["NOTSET", "SAME_UPPER", "SAME_LOWER", "VALID", ""]


class Sliding(TypedDict, total=False):
    """The attributes that place a window. Each operator's schema says which of them it has."""

    auto_pad: AutoPad
    dilations: Ints
    kernel_shape: Ints
    pads: Ints
    strides: Ints


def channels_last(x: Value) -> Value:
    return x.move_axis(1, -1)


def channels_first(x: Value) -> Value:
    return x.move_axis(-1, 1)


def per_channel(values: Value, x: Value) -> Value:
    """A list with a value for each channel, shaped to broadcast against a channels-first `x`."""
    channels = x.shape[x.axis(1)]
    require_equal(values.shape, (channels,), f"expected {channels} values, found {values.type}")
    return along(values, 0, x.rank - 1)


def windows_of(
    extents: Shape,
    *,
    kernel_shape: Ints = (),
    strides: Ints = (),
    dilations: Ints = (),
    pads: Ints = (),
    auto_pad: AutoPad = "NOTSET",
) -> list[Window]:
    rank = len(extents)
    require(rank, "expected an input with a batch axis, channels and at least one spatial axis")
    strides, dilations, pads = strides or [1] * rank, dilations or [1] * rank, pads or [0, 0] * rank
    lists = {"kernel_shape": kernel_shape, "strides": strides, "dilations": dilations}
    for name, values in lists.items():
        fits = len(values) == rank and min(values) > 0
        require(fits, f"`{name}` is {list(values)}, expected {rank} positive numbers")
    require(len(pads) == 2 * rank, f"`pads` has {len(pads)} numbers, expected {2 * rank}")
    require(auto_pad in ("NOTSET", "") or not any(pads), "has both `pads` and `auto_pad`")
    windows = list(map(Window, kernel_shape, strides, dilations, pads[:rank], pads[rank:]))
    if auto_pad.startswith("SAME"):
        windows = list(map(Window.same, windows, extents))
    if auto_pad == "SAME_LOWER":
        windows = [replace(window, before=window.after, after=window.before) for window in windows]
    return windows


def filter_windows(x: Value, weights: Value, sliding: Sliding) -> list[Window]:
    """Those of a convolution, whose weights give the sizes."""
    sizes, given = list(map(int, weights.shape[2:])), sliding.get("kernel_shape")
    require(not given or given == sizes, f"weights {weights.type} do not fit {given}")
    return windows_of(x.shape[2:], **sliding | {"kernel_shape": sizes})
