"""GGML's quantised blocks, such as Q8_0 and Q4_K. The `gguf` package knows what they mean."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnjit.errors import Code, Place, error
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import F16, F32, Array, TensorType, dtype_named
from nnjit.weights.formats.stored import Bytes

# Dequantising makes several temporaries of the result's size, so it goes in pieces.
_BLOCKS_AT_ONCE = 2**12
# The encodings whose codes the kernels can read, with the type of those.
_KEPT = {"Q4_0": "int4", "Q8_0": "int8"}


@dataclass(frozen=True, eq=False, kw_only=True)
class Blocks(Lazy):
    """`read` dequantises the blocks, and `raw` gives their `length` bytes as they are stored."""

    encoding: str
    length: int
    raw: Callable[[], Bytes]


def _package(subject: str, place: Place) -> Any:
    try:
        return importlib.import_module("gguf")
    except ImportError:
        message = f"{subject} is in quantised blocks, which need the `gguf` package"
        raise error(Code.MISSING_TOOL, message, place, "pip install 'nnjit[gguf]'") from None


def describe(kind: int | str, type: TensorType, subject: str, place: Place) -> tuple[str, int]:
    """The name of a kind of block, given by number or by name, and the bytes of a tensor in it."""
    sizes = _package(subject, place).GGML_QUANT_SIZES
    known = next((each for each in sizes if kind in (each.value, each.name)), None)
    if known is None or sizes[known][0] == 1:
        raise error(Code.WEIGHT, f"{subject} has the unknown element type {kind}", place)
    elements, width = sizes[known]
    if not type.shape or type.shape[-1] % elements:
        message = f"{subject} has shape {list(type.shape)}, whose rows are not whole {known.name}"
        raise error(Code.WEIGHT, f"{message} blocks of {elements}", place)
    return known.name, type.size // elements * width


def open_blocks(
    type: TensorType,
    encoding: str,
    length: int,
    raw: Callable[[], Bytes],
    subject: str,
    place: Place,
) -> Blocks:
    _, expected = describe(encoding, type, subject, place)
    if length != expected:
        message = f"{subject} has {length:,} bytes, expected {expected:,} in {encoding}"
        raise error(Code.WEIGHT, message, place)

    def read() -> Array:
        gguf = _package(subject, place)
        kind = gguf.GGMLQuantizationType[encoding]
        elements, width = gguf.GGML_QUANT_SIZES[kind]
        stored = np.frombuffer(raw(), np.uint8).reshape(-1, width)
        values = np.empty((len(stored), elements), F32)
        for start in range(0, len(stored), _BLOCKS_AT_ONCE):
            piece = slice(start, start + _BLOCKS_AT_ONCE)
            try:
                with np.errstate(all="ignore"):
                    flat = gguf.dequantize(stored[piece].ravel(), kind)
            except NotImplementedError:
                message = f"{subject} is in {encoding} blocks, which cannot be dequantised"
                raise error(Code.WEIGHT, message, place) from None
            values[piece] = flat.reshape(-1, elements)
        return values.reshape(type.shape)

    stored = _codes_and_scales(type, encoding, raw) if encoding in _KEPT else ()
    return Blocks(type, read, stored=stored, encoding=encoding, length=length, raw=raw)


def _codes_and_scales(
    type: TensorType, encoding: str, raw: Callable[[], Bytes]
) -> tuple[Lazy, Lazy]:
    """A block is a float16 scale and 32 codes. Nibbles are 8 too high, the first 16 lying low."""
    *rows, depth = type.fixed_shape
    dtype, shape = dtype_named(_KEPT[encoding]), (*rows, depth // 32)

    def blocks() -> Array:
        return np.frombuffer(raw(), np.uint8).reshape(*shape, -1 if type.size else 2)

    def codes() -> Array:
        data = blocks()[..., F16.itemsize :]
        if encoding == "Q4_0":
            data = np.concatenate([data & 15, data >> 4], -1) ^ 8
        return data.reshape(type.shape).view(dtype)

    def scales() -> Array:
        return blocks()[..., : F16.itemsize].copy().view(F16).reshape(shape)

    return Lazy(TensorType(dtype, type.shape), codes), Lazy(TensorType(F16, shape), scales)
