"""Rounds a [depth, columns] matrix of float32 weights to a narrower type, in NumPy."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nnjit.ir.graph.types import F32, I8, Array, dtype_named

BLOCK = 32
SCALE_TYPE = "bfloat16"
"""It has float32's range. Its rounding costs nothing, since the codes are chosen after it."""
LARGEST = {"int4": 7, "int8": 127}
# The steps that a block's extreme weight may be worth. The end with more codes is negative.
_TRIED = {"int4": (-8, -7, -7.5, -8.5), "int8": (-127,)}
_LARGEST_SCALE = 255 * 2.0**117
"""The greatest bfloat16 that stays finite when a code of −8 multiplies it."""
_ELEMENTS_AT_ONCE = 2**16


def _pieces(weights: Array) -> Iterator[tuple[tuple[slice, slice], Array]]:
    """Each is [blocks, BLOCK, columns], and small enough for a cache."""
    depth, columns = weights.shape
    rows = min(depth, 32 * BLOCK)
    width = max(1, _ELEMENTS_AT_ONCE // rows)
    for top in range(0, depth, rows):
        for start in range(0, columns, width):
            piece = weights[top : top + rows, start : start + width]
            blocks = np.zeros((-(-len(piece) // BLOCK), BLOCK, piece.shape[1]), F32)
            blocks.reshape(-1, piece.shape[1])[: len(piece)] = piece
            yield np.s_[top // BLOCK : top // BLOCK + len(blocks), start : start + width], blocks


def _nearest(blocks: Array, scales: Array, kind: str) -> Array:
    steps = blocks / np.where(scales == 0, F32.type(1), scales)[:, None]
    return np.clip(np.rint(steps, out=steps), -LARGEST[kind] - 1, LARGEST[kind], out=steps)


def choose_scales(weights: Array, kind: str) -> Array:
    """Of a few for each block, the one that leaves the least error.

    Each weight's squared error counts by its own square. Plain least squares would clip the few
    large weights, and those matter most.
    """
    result = np.empty((-(-len(weights) // BLOCK), weights.shape[1]), dtype_named(SCALE_TYPE))
    for place, blocks in _pieces(weights):
        high, low = blocks.max(1), blocks.min(1)
        extreme = np.where(high >= -low, high, low)
        if len(_TRIED[kind]) == 1:
            result[place] = extreme / _TRIED[kind][0]
            continue
        blocks /= np.where(extreme == 0, F32.type(1), extreme)[:, None]
        gains, fits, importance = [], [], blocks * blocks
        for worth in _TRIED[kind]:
            codes = _nearest(blocks, np.full((1, 1), 1 / worth, F32), kind)
            weighed = codes * importance
            agreement, size = (np.einsum("bkn,bkn->bn", weighed, x) for x in (blocks, codes))
            # By least squares, the scale is agreement / size, and takes this much off the error.
            fits.append(agreement / np.maximum(size, 1))
            gains.append(agreement * fits[-1])
        scales = extreme * np.choose(np.argmax(gains, 0), fits)
        result[place] = np.clip(scales, -_LARGEST_SCALE, _LARGEST_SCALE)
    return result


def choose_codes(weights: Array, scales: Array, kind: str) -> Array:
    codes = np.empty((len(scales), BLOCK, weights.shape[1]), I8)
    for (rows, columns), blocks in _pieces(weights):
        codes[rows, :, columns] = _nearest(blocks, scales[rows, columns].astype(F32), kind)
    if kind == "int4":
        codes &= 15
    return codes.reshape(-1, weights.shape[1])[: len(weights)].view(dtype_named(kind))


def rounded(weights: Array, kind: str) -> Array:
    """The float32 values that the narrow ones stand for."""
    if kind not in LARGEST:
        return weights.astype(dtype_named(kind)).astype(F32)
    scales = choose_scales(weights, kind)
    spread = np.repeat(scales.astype(F32), BLOCK, 0)[: len(weights)]
    return np.asarray(choose_codes(weights, scales, kind).astype(F32) * spread)
