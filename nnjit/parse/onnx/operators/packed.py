"""GGUF's block formats, decoded from their bytes."""

from __future__ import annotations

import math
from collections.abc import Callable

import ml_dtypes
import numpy as np
from onnx import TensorProto

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import concat, take, where
from nnjit.ir.graph.types import F16, F32, I8, I32, U8, U16, require
from nnjit.parse.onnx.registry import Ints, Site, Unsupported, operator

_ELEMENTS, _K_ELEMENTS = 32, 256
_LEVELS = (-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113)


def _half(blocks: Value, at: int) -> Value:
    low, high = (blocks.slice(1, place, place + 1).cast(U16) for place in (at, at + 1))
    return (low | high << 8).bitcast(F16).cast(F32)


def _nibbles(blocks: Value) -> Value:
    """The last 16 bytes hold the first half of the elements low, and the second half high."""
    data = blocks.slice(1, -16, None)
    return concat([data & 15, data >> 4], 1)


def _five_bits(blocks: Value) -> Value:
    """The 4 bytes before the nibbles hold each element's top bit."""
    tops = blocks.slice(1, -20, -16).reshape((blocks.shape[0], 4, 1))
    bits = (tops >> blocks.builder.literal(range(8), U8)) & 1
    return _nibbles(blocks) | bits.reshape((blocks.shape[0], _ELEMENTS)) << 4


def _levels(blocks: Value) -> Value:
    return take(blocks.builder.literal(_LEVELS, F32), _nibbles(blocks).cast(I32), 0)


def _microscaled(blocks: Value) -> Value:
    """The elements are doubled and the scale halved, since 2^128 is not a float32."""
    exponent = blocks.slice(1, 0, 1).cast(I32)
    half = where(exponent < 2, exponent.like(1 << 21) << exponent, (exponent - 1) << 23)
    elements = _nibbles(blocks).bitcast(np.dtype(ml_dtypes.float4_e2m1fn)).cast(F32)
    return half.bitcast(F32) * (2 * elements)


def _fields(data: Value, bits: int, run: int) -> Value:
    """Each run of bytes gives its lowest fields of so many bits, then its next ones, and so on."""
    count, length = data.shape
    shifts = data.builder.literal(np.arange(0, 8, bits)[:, None], U8)
    fields = (data.reshape((count, length // run, 1, run)) >> shifts) & (1 << bits) - 1
    return fields.reshape((count, length * 8 // bits))


def _in_groups(codes: Value, scales: Value, offsets: Value | None = None) -> Value:
    """A K block's groups have a scale each, and perhaps an offset."""
    count, groups = scales.shape
    y = codes.cast(F32).reshape((count, groups, _K_ELEMENTS // groups))
    y *= scales.reshape((count, groups, 1))
    return y if offsets is None else y - offsets.reshape((count, groups, 1))


def _q2_k(x: Value) -> Value:
    scales, offsets = ((x.slice(1, 0, 16) >> shift & 15).cast(F32) for shift in (0, 4))
    codes = _fields(x.slice(1, 16, 80), 2, 32)
    return _in_groups(codes, _half(x, 80) * scales, _half(x, 82) * offsets)


def _q3_k(x: Value) -> Value:
    codes = _fields(x.slice(1, 32, 96), 2, 32) | _fields(x.slice(1, 0, 32), 1, 32) << 2
    scales = _fields(x.slice(1, 96, 104), 4, 8) | _fields(x.slice(1, 104, 108), 2, 4) << 4
    return _in_groups(codes.cast(F32) - 4, _half(x, 108) * (scales.cast(F32) - 32))


def _q4_k(x: Value, tops: Value | None = None) -> Value:
    """Twelve bytes hold 8 scales and 8 offsets, of 6 bits each."""
    first, second, shared = (x.slice(1, at, at + 4) for at in (4, 8, 12))
    scales, offsets = (
        concat([own & 63, low | own >> 6 << 4], 1).cast(F32)
        for own, low in ((first, shared & 15), (second, shared >> 4))
    )
    low = _fields(x.slice(1, -128, None), 4, 32)
    codes = low if tops is None else low | tops << 4
    return _in_groups(codes, _half(x, 0) * scales, _half(x, 2) * offsets)


def _q6_k(x: Value) -> Value:
    codes = _fields(x.slice(1, 0, 128), 4, 64) | _fields(x.slice(1, 128, 192), 2, 32) << 4
    scales = x.slice(1, 192, 208).bitcast(I8).cast(F32)
    return _in_groups(codes.cast(F32) - 32, _half(x, 208) * scales)


# The bytes in a block, and its elements from those.
_FORMATS: dict[str, tuple[int, Callable[[Value], Value]]] = {
    "gguf:q4_0": (18, lambda x: _half(x, 0) * (_nibbles(x).cast(F32) - 8)),
    "gguf:q4_1": (20, lambda x: _half(x, 0) * _nibbles(x).cast(F32) + _half(x, 2)),
    "gguf:q5_0": (22, lambda x: _half(x, 0) * (_five_bits(x).cast(F32) - 16)),
    "gguf:q5_1": (24, lambda x: _half(x, 0) * _five_bits(x).cast(F32) + _half(x, 2)),
    "gguf:q8_0": (34, lambda x: _half(x, 0) * x.slice(1, 2, None).bitcast(I8).cast(F32)),
    "gguf:q8_1": (36, lambda x: _half(x, 0) * x.slice(1, 4, None).bitcast(I8).cast(F32)),
    "gguf:iq4_nl": (18, lambda x: _half(x, 0) * _levels(x)),
    "gguf:mxfp4": (17, _microscaled),
    "gguf:q2_k": (84, _q2_k),
    "gguf:q3_k": (110, _q3_k),
    "gguf:q4_k": (144, _q4_k),
    "gguf:q5_k": (176, lambda x: _q4_k(x, _fields(x.slice(1, 16, 48), 1, 32))),
    "gguf:q6_k": (210, _q6_k),
}


@operator("DequantizePacked")
def dequantize_packed(
    x: Value, *, format: str, shape: Ints, output_dtype: int = TensorProto.FLOAT, site: Site
) -> Value:
    if format not in _FORMATS:
        raise Unsupported(f"the format is `{format}`, expected one of {', '.join(_FORMATS)}")
    size, decode = _FORMATS[format]
    elements = _K_ELEMENTS if format.endswith("_k") else _ELEMENTS
    require(shape and shape[-1] % elements == 0, f"rows of {shape} are not whole blocks")
    y = decode(x.reshape((math.prod(shape) // elements, size)))
    return y.reshape(shape).cast(site.element_type(output_dtype))
