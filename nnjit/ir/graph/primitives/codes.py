"""Numbers held as small integers, the codes, with one scale for each block of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nnjit.ir.graph import scalar
from nnjit.ir.graph.types import F32, I8, U8, Array, DType, TensorType, is_half, require
from nnjit.ir.sizes import ceil_divide

CODE_BITS = {"int4": 4, "uint4": 4, "int8": 8, "uint8": 8}
LARGEST_CODE = 127
LEAST_MAGNITUDE = 1e-30
"""A block of activations counts as this large at least, so that its scale has a reciprocal."""


def is_scale_type(dtype: DType) -> bool:
    return dtype == F32 or is_half(dtype)


@dataclass(frozen=True)
class Decode:
    """A float32 matrix of weights, (codes − zeros) × scales, that is never stored as such.

    One scale serves a `block` of so many rows by so many columns, and the last ones may be partial.
    There is a zero point for each scale, or one for all. Only products and look-ups may read it.
    """

    block: tuple[int, int]

    def infer(self, codes: TensorType, scales: TensorType, zeros: TensorType) -> TensorType:
        require(codes.rank == 2 and codes.dtype.name in CODE_BITS, f"{codes} is not a code matrix")
        shape = tuple(map(ceil_divide, codes.fixed_shape, self.block))
        fits = scales.shape == shape and is_scale_type(scales.dtype)
        require(fits, f"expected {list(shape)} scales, found {scales}")
        fits = zeros.shape in (shape, ()) and zeros.dtype in (I8, U8)
        require(fits, f"expected {list(shape)} zero points, found {zeros}")
        return TensorType(F32, codes.shape)

    def evaluate(self, codes: Array, scales: Array, zeros: Array) -> Array:
        blocks = np.ix_(*(np.arange(n) // x for n, x in zip(codes.shape, self.block, strict=True)))
        steps = scalar.cast(codes, F32) - (zeros[blocks] if zeros.ndim else zeros)
        return np.asarray(steps * (scales.astype(F32) if is_half(scales.dtype) else scales)[blocks])


@dataclass(frozen=True)
class RoundBlocks:
    """Rounds each block along the last axis to whole steps, of 1/127 of its largest magnitude.

    As the left side of a product with a `Decode`, it lets each block be summed in integers.
    """

    block: int

    def infer(self, x: TensorType) -> TensorType:
        fits = x.dtype == F32 and x.rank and x.shape[-1] % self.block == 0
        require(fits, f"{x} is not in whole float32 blocks of {self.block}")
        return x

    def evaluate(self, x: Array) -> Array:
        blocks = x.astype(F32).reshape(-1, self.block)
        largest = np.maximum(abs(blocks).max(-1, keepdims=True), F32.type(LEAST_MAGNITUDE))
        codes = np.rint(blocks * (F32.type(LARGEST_CODE) / largest))
        return np.asarray(codes * (largest / F32.type(LARGEST_CODE))).reshape(x.shape)
