"""GGUF's block formats of 32 elements, decoded from their bytes."""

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

_ELEMENTS = 32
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
}


@operator("DequantizePacked")
def dequantize_packed(
    x: Value, *, format: str, shape: Ints, output_dtype: int = TensorProto.FLOAT, site: Site
) -> Value:
    if format not in _FORMATS:
        raise Unsupported(f"the format is `{format}`, expected one of {', '.join(_FORMATS)}")
    size, decode = _FORMATS[format]
    require(shape and shape[-1] % _ELEMENTS == 0, f"rows of {shape} are not whole blocks")
    y = decode(x.reshape((math.prod(shape) // _ELEMENTS, size)))
    return y.reshape(shape).cast(site.element_type(output_dtype))
