"""Element types and static tensor types."""

from __future__ import annotations

import importlib
import math
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]
DType: TypeAlias = np.dtype[Any]
Shape: TypeAlias = tuple[int, ...]

BOOL: DType = np.dtype(np.bool_)
I8: DType = np.dtype(np.int8)
I16: DType = np.dtype(np.int16)
I32: DType = np.dtype(np.int32)
I64: DType = np.dtype(np.int64)
U8: DType = np.dtype(np.uint8)
U16: DType = np.dtype(np.uint16)
U32: DType = np.dtype(np.uint32)
U64: DType = np.dtype(np.uint64)
F16: DType = np.dtype(np.float16)
F32: DType = np.dtype(np.float32)
F64: DType = np.dtype(np.float64)

FLOATS = frozenset({F32, F64})
INTEGERS = frozenset({I8, I16, I32, I64, U8, U16, U32, U64})
NUMBERS = FLOATS | INTEGERS
# Any other element type (float16, and those of `ml_dtypes`) is for storage: it can be moved,
# selected and cast, and has no arithmetic.
ARITHMETIC = NUMBERS | {BOOL}


def dtype_named(name: str) -> DType:
    """`ml_dtypes` takes a second to import, so only a model with one of its types waits for it."""
    dtype: DType = np.dtype(getattr(np if hasattr(np, name) else _ml_dtypes(), name))
    return dtype


def number_facts(dtype: DType) -> Any:
    """The `iinfo` or `finfo` of any type of number."""
    home = np if hasattr(np, dtype.name) else _ml_dtypes()
    return home.iinfo(dtype) if is_integral(dtype) else home.finfo(dtype)


def _ml_dtypes() -> Any:
    return importlib.import_module("ml_dtypes")


@cache
def _name(dtype: DType) -> str:
    """NumPy works it out anew each time, which takes longer than most type rules."""
    return dtype.name


def is_half(dtype: DType) -> bool:
    return _name(dtype) in ("float16", "bfloat16")


def is_integral(dtype: DType) -> bool:
    """Counts the storage types of 2 and 4 bits too."""
    return _name(dtype).startswith(("int", "uint"))


class IllTyped(Exception):
    """A type rule rejects its operands. The builder adds the place and the code."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise IllTyped(message)


@dataclass(frozen=True)
class TensorType:
    dtype: DType
    shape: Shape

    @staticmethod
    def of(array: Array) -> TensorType:
        return TensorType(array.dtype, array.shape)

    @property
    def rank(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def bytes(self) -> int:
        return self.size * self.dtype.itemsize

    def with_shape(self, shape: Shape) -> TensorType:
        return TensorType(self.dtype, shape)

    def __str__(self) -> str:
        return f"{_name(self.dtype)}{list(self.shape)}"


def broadcast_shapes(*shapes: Shape) -> Shape:
    rank = max(map(len, shapes), default=0)
    result = []
    for sizes in zip(*((1,) * (rank - len(shape)) + shape for shape in shapes), strict=True):
        stretched = set(sizes) - {1}
        if len(stretched) > 1:
            listed = " and ".join(str(list(shape)) for shape in shapes)
            raise IllTyped(f"shapes {listed} do not broadcast")
        result.append(stretched.pop() if stretched else 1)
    return tuple(result)


def with_size(shape: Shape, axis: int, size: int) -> Shape:
    return (*shape[:axis], size, *shape[axis + 1 :])


def rounded_up(size: int, unit: int) -> int:
    return size + -size % unit


def dense_strides(shape: Shape) -> Shape:
    """Row-major strides, in elements."""
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
