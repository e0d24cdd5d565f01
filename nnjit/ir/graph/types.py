"""Element types and tensor types."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

from nnjit import limits
from nnjit.errors import Place
from nnjit.ir.sizes import (
    Condition,
    Dim,
    Size,
    at_most,
    equal,
    least,
    most,
    note,
    product,
    symbols_of,
)

Array: TypeAlias = npt.NDArray[Any]
DType: TypeAlias = np.dtype[Any]
Shape: TypeAlias = tuple[Size, ...]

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
    """A `Condition` on sizes, as `equal` and `at_most` give, is left for the code to check."""
    if isinstance(condition, Condition):
        note(condition, message)
    elif not condition:
        raise IllTyped(message)


def require_natural(sizes: Iterable[Size], message: str) -> None:
    for size in sizes:
        require(at_most(0, size), message)


def require_equal(first: Shape, second: Shape, message: str) -> None:
    require(len(first) == len(second), message)
    for pair in zip(first, second, strict=True):
        require(equal(*pair), message)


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
    def size(self) -> Size:
        return product(self.shape)

    @property
    def bytes(self) -> int:
        """The most that it can take."""
        return most(self.size) * self.dtype.itemsize

    @property
    def is_fixed(self) -> bool:
        return Dim not in map(type, self.shape)

    @property
    def fixed_shape(self) -> tuple[int, ...]:
        """Raises `Undecided` if a size varies."""
        return tuple(map(int, self.shape))

    def check_limits(
        self, subject: str, place: Place | None, end: Callable[[Size], int] = least
    ) -> None:
        """At the least of its sizes, or another `end`. An empty axis counts as 1."""
        limits.RANK.check(self.rank, subject, place)
        count = end(product(size if isinstance(size, Dim) else max(size, 1) for size in self.shape))
        limits.TENSOR_BYTES.check(count * self.dtype.itemsize, subject, place)

    def with_shape(self, shape: Shape) -> TensorType:
        return TensorType(self.dtype, shape)

    def __str__(self) -> str:
        return f"{_name(self.dtype)}{list(self.shape)}"


def simplest(sizes: Iterable[Size]) -> Size:
    """Of sizes that are equal as the code runs, the one to go by."""

    def intricacy(size: Size) -> tuple[object, ...]:
        return (
            sum(x.is_found for x in symbols_of(size)),
            isinstance(size, Dim),
            len(str(size)),
            str(size),
        )

    return min(sizes, key=intricacy)


def broadcast_shapes(*shapes: Shape) -> Shape:
    """Only a fixed 1 stretches. A size that varies must equal the others, even when it is 1."""
    rank = max(map(len, shapes), default=0)
    result = []
    for sizes in zip(*((1,) * (rank - len(shape)) + shape for shape in shapes), strict=True):
        stretched = dict.fromkeys(size for size in sizes if size != 1)
        result.append(simplest(stretched) if len(stretched) > 1 else next(iter(stretched), 1))
        for size in stretched if len(stretched) > 1 else ():
            listed = " and ".join(str(list(shape)) for shape in shapes)
            require(equal(size, result[-1]), f"shapes {listed} do not broadcast")
    return tuple(result)


def as_size(size: Size) -> Size:
    """Without NumPy's integers, which wrap."""
    return size if isinstance(size, Dim) else int(size)


def with_size(shape: Shape, axis: int, size: Size) -> Shape:
    return (*shape[:axis], size, *shape[axis + 1 :])


def dense_strides(shape: Shape) -> Shape:
    """Row-major strides, in elements."""
    return tuple(product(shape[axis + 1 :]) for axis in range(len(shape)))
