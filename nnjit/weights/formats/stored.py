"""What the readers of weight files have in common: the index of a file, and tensors on bytes."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np

from nnjit.errors import Code, Place, error
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import BOOL, Array, DType, TensorType

ARCHIVE_SUFFIXES = (".hnw", ".irpa")

Bytes: TypeAlias = bytes | memoryview

# A tensor is opened only when it is asked for, so a fault in one that is not needed is no error.
Index: TypeAlias = dict[str, Callable[[], Lazy]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Untyped(Lazy):
    """Bytes whose file does not say what they are. They take the type that the model expects."""

    read_as: Callable[[TensorType], Array]


def checked_type(dtype: DType, shape: object, subject: str, path: Path, code: Code) -> TensorType:
    """The type of a tensor whose shape comes from a file, and so might be anything."""
    place = Place(str(path))
    if not isinstance(shape, list | tuple) or not all_natural(shape):
        raise error(code, f"{subject} has a shape that is not a list of sizes", place)
    TensorType(dtype, tuple(shape)).check_limits(subject, place)
    return TensorType(dtype, tuple(shape))


def all_natural(values: Iterable[object]) -> bool:
    return all(type(value) is int and value >= 0 for value in values)


def as_array(data: Bytes | Array, type: TensorType) -> Array:
    """A view on dense bytes. Compiled code relies on a true value being exactly 1."""
    raw = data if isinstance(data, np.ndarray) else np.frombuffer(data, np.uint8)
    return (raw != 0 if type.dtype == BOOL else raw.view(type.dtype)).reshape(type.shape)


def as_bytes(array: Array) -> Array:
    """The dense bytes of a tensor, with no copy if it is dense already."""
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def is_float(dtype: DType) -> bool:
    return dtype.kind == "f" or dtype.name.startswith(("bfloat", "float"))


def rounded(array: Array, dtype: DType) -> Array | None:
    """Floats as other floats, or integers as other integers; None if a value is out of range."""
    if array.dtype == dtype:
        return array
    with np.errstate(all="ignore"):
        result = array.astype(dtype)
        if np.can_cast(array.dtype, dtype):
            return result
        kept = np.isfinite(result) == np.isfinite(array) if is_float(dtype) else result == array
    return result if np.all(kept) else None
