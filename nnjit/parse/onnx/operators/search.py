"""Compares numbers as integers, and finds them in tables that are known at compile time."""

from __future__ import annotations

import numpy as np

from nnjit.ir.graph.builder import Builder, Value
from nnjit.ir.graph.functions import take, where
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import FLOATS, I32, Array, DType


def table(builder: Builder, role: str, array: Array) -> Value:
    """A weight that the current node holds in its attributes."""
    return builder.constant(f"{builder.origin.name}.{role}", Lazy.of(array))


def elements(attribute: Value) -> Array:
    """Those of a tensor that is an attribute, as a list."""
    return np.ravel(np.asarray(attribute.known()))


def _bit_fields(dtype: DType) -> tuple[DType, int, int]:
    """A float's signed integer type, the mask of its magnitude, and the bits of infinity."""
    signed = np.dtype(f"i{dtype.itemsize}")
    return signed, int(np.iinfo(signed).max), int(np.array(np.inf, dtype).view(signed))


def ranks(x: Value, *, nan_is_highest: bool = True) -> Value:
    """Integers in the order of the numbers. Neighbours differ by 1, and both zeros are 0.

    NaN is the type's largest integer or its negation. No floating-point unit is needed, nor can one
    that flushes subnormal numbers change a result.
    """
    if x.dtype not in FLOATS:
        return x
    signed, mask, infinity = _bit_fields(x.dtype)
    bits = x.bitcast(signed)
    size = bits & mask
    return where(size > infinity, mask if nan_is_highest else -mask, where(bits < 0, -size, size))


def known_ranks(x: Array) -> Array:
    """As `ranks`, with NaN highest."""
    if x.dtype not in FLOATS:
        return x
    signed, mask, infinity = _bit_fields(x.dtype)
    size = x.view(signed) & mask
    return np.where(size > infinity, mask, np.where(np.signbit(x), -size, size)).astype(signed)


def position_in(keys: Array, x: Value, role: str) -> Value:
    """Where each integer is among sorted, distinct keys; or their count, if it is not there."""
    places, count = x.builder.literal(0, I32).broadcast(x.shape), len(keys)
    if not count:
        return places
    entries, span = table(x.builder, role, keys.astype(x.dtype)), count
    # A binary search with no branch: the last key that is at most x is in [places, places + span).
    while half := span // 2:
        places = where(take(entries, places + half, 0) <= x, places + half, places)
        span -= half
    return where(take(entries, places, 0).equals(x), places, count)
