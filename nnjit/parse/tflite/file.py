"""Reads a .tflite flatbuffer into plain records, checking every offset, index and size."""

from __future__ import annotations

import inspect
import re
import struct
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import numpy as np
import tflite
from flatbuffers.number_types import Int32Flags

from nnjit import limits
from nnjit.errors import Code, NnjitError, Place, error
from nnjit.ir.graph.types import BOOL, F16, I8, I32, I64, NUMBERS, U8, U64, Array, DType, TensorType
from nnjit.parse.tflite.storage import Level, Sparsity

_VERSION = 3
_CODE_SLOT = 10
_DTYPES = {dtype.name.upper(): dtype for dtype in (*NUMBERS - {U64}, F16, BOOL)}
_PACKED_BITS = {"INT4": 4, "INT2": 2}
_DTYPES |= dict.fromkeys(_PACKED_BITS, I8)
# A complex number moves about as one word, with the real part in its low half.
_DTYPES["COMPLEX64"] = U64
# Types that are newer than the `tflite` package.
_NEW_TYPES = {19: "INT2", 20: "UINT4", 21: "FLOAT8_E4M3FN", 22: "FLOAT8_E5M2"}
# A handle holds the number of a resource variable.
_DTYPES["RESOURCE"] = I32
# What the generated accessors raise on an offset that leads outside the file.
_BAD_OFFSET = (struct.error, IndexError, ValueError, TypeError, OverflowError)


@dataclass(frozen=True, eq=False)
class Entry:
    """A tensor as the file declares it. `refusal` says why it cannot be compiled, if it cannot."""

    name: str
    dtype: DType
    shape: tuple[int, ...]
    signature: tuple[int, ...]
    """The shape, with -1 for each size that may be changed."""
    scales: Array
    zero_points: Array
    axis: int
    """The one that the scales run along, if there are several."""
    data: Array | None
    """The bytes of a constant."""
    refusal: str
    is_variable: bool
    """Whether it keeps its value from one call to the next."""
    is_handle: bool
    bits: int
    """Of each stored element."""
    sparsity: Sparsity | None


@dataclass(frozen=True, eq=False)
class Call:
    """An operator as the file uses it. An input that is left out has the index -1."""

    kind: str
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    intermediates: tuple[int, ...]
    """Tensors that only give the scales of values inside the operator."""
    options: dict[str, Any]
    """A custom operator has one, `custom`, with its bytes."""

    @property
    def subgraphs(self) -> list[int]:
        return [at for name, at in self.options.items() if name.endswith("subgraph_index")]


@dataclass(frozen=True, eq=False)
class Subgraph:
    tensors: tuple[Entry, ...]
    calls: tuple[Call, ...]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


File: TypeAlias = dict[int, Subgraph]
"""Subgraph 0, which is the model itself, and those that it leads to."""


@cache
def names_of(enumeration: type) -> dict[int, str]:
    return {number: name for name, number in vars(enumeration).items() if name[0] != "_"}


def decode(data: bytes, place: Place) -> File:
    if data[4:8] != b"TFL3":
        raise error(Code.MALFORMED_MODEL, "this is not a TFLite model", place)
    try:
        return _Reader(data, place).file()
    except _BAD_OFFSET:
        message = "an offset in the model leads outside the file"
        raise error(Code.MALFORMED_MODEL, message, place, "was it cut short?") from None


class _Reader:
    def __init__(self, data: bytes, place: Place) -> None:
        self.data, self.place = data, place
        self.model = tflite.Model.GetRootAs(data)
        # Many tables may point at one vector, so the file's length is no bound on its contents.
        self.items = self.tensors = self.calls = 0

    def _malformed(self, message: str) -> NnjitError:
        return error(Code.MALFORMED_MODEL, message, self.place)

    def _count(self, items: int) -> None:
        self.items += items
        limits.METADATA_ITEMS.check(self.items, "the model's description", self.place)

    def _vector(self, table: Any, field: str) -> Array:
        length = table and getattr(table, f"{field}Length")()
        self._count(length or 0)
        return getattr(table, f"{field}AsNumpy")() if length else np.zeros(0, I64)

    def _numbers(self, table: Any, field: str) -> tuple[int, ...]:
        return tuple(self._vector(table, field).tolist())

    def _text(self, text: bytes | None) -> str:
        self._count(len(text or b"") // 16)
        return (text or b"").decode(errors="replace")

    def file(self) -> File:
        if (version := self.model.Version()) != _VERSION:
            message = f"expected version {_VERSION} of the TFLite schema, found {version}"
            raise error(Code.UNSUPPORTED, message, self.place)
        if (
            not (count := self.model.SubgraphsLength())
            or not self.model.Subgraphs(0).OutputsLength()
        ):
            raise self._malformed("the model has no graph with outputs")
        file, waiting = File(), [0]
        while waiting:
            if (index := waiting.pop()) not in range(count):
                raise self._malformed(f"subgraph {index} is used, but there are {count}")
            if index not in file:
                file[index] = self._subgraph(self.model.Subgraphs(index))
                waiting += [at for call in file[index].calls for at in call.subgraphs]
        return file

    def _subgraph(self, graph: Any) -> Subgraph:
        self.tensors += graph.TensorsLength()
        self.calls += graph.OperatorsLength()
        limits.TENSORS.check(self.tensors, "the model", self.place)
        limits.LAYERS.check(self.calls, "the model", self.place)
        tensors = tuple(self._entry(graph.Tensors(at), at) for at in range(graph.TensorsLength()))
        calls = tuple(self._call(graph.Operators(at)) for at in range(graph.OperatorsLength()))
        inputs, outputs = self._numbers(graph, "Inputs"), self._numbers(graph, "Outputs")
        used = {*inputs, *outputs}.union(
            *({*x.inputs} - {-1} | {*x.outputs, *x.intermediates} for x in calls)
        )
        if missing := sorted(used.difference(range(len(tensors)))):
            raise self._malformed(f"tensor {missing[0]} is used, but there are {len(tensors)}")
        return Subgraph(tensors, calls, inputs, outputs)

    def _entry(self, tensor: Any, index: int) -> Entry:
        name, shape = self._text(tensor.Name()) or f"tensor_{index}", self._numbers(tensor, "Shape")
        type_names = _NEW_TYPES | names_of(tflite.TensorType)
        type_name = type_names.get(tensor.Type(), f"number {tensor.Type()}")
        dtype, coding = _DTYPES.get(type_name, U8), tensor.Quantization()
        refusals = {
            f"is of type {type_name}": type_name not in _DTYPES,
            "is quantised in blocks or in a custom way": coding and coding.DetailsType(),
        }
        if min(shape, default=0) < 0:
            raise self._malformed(f"tensor `{name}` has the shape {list(shape)}")
        TensorType(dtype, shape).check_limits(f"tensor `{name}`", self.place)
        return Entry(
            name,
            dtype,
            shape,
            self._numbers(tensor, "ShapeSignature") or shape,
            self._vector(coding, "Scale"),
            self._vector(coding, "ZeroPoint"),
            coding.QuantizedDimension() if coding else 0,
            self._bytes(tensor.Buffer(), name),
            next((reason for reason, holds in refusals.items() if holds), ""),
            tensor.IsVariable(),
            type_name == "RESOURCE",
            _PACKED_BITS.get(type_name, 8 * dtype.itemsize),
            self._sparsity(tensor.Sparsity()),
        )

    def _sparsity(self, table: Any) -> Sparsity | None:
        if table is None:
            return None
        self._count(count := table.DimMetadataLength())
        levels = tuple(self._level(table.DimMetadata(at)) for at in range(count))
        order, blocked = (self._numbers(table, field) for field in ("TraversalOrder", "BlockMap"))
        return Sparsity(order, blocked, levels)

    def _level(self, table: Any) -> Level:
        def vector(kind: int, stored: Any) -> Array:
            name = names_of(tflite.SparseIndexVector).get(kind, "NONE")
            values = None if name == "NONE" or stored is None else _opened(name, stored)
            return values.ValuesAsNumpy() if values and values.ValuesLength() else np.zeros(0, I32)

        is_dense = table.Format() == tflite.DimensionType.DENSE
        return Level(
            table.DenseSize(),
            None if is_dense else vector(table.ArraySegmentsType(), table.ArraySegments()),
            vector(table.ArrayIndicesType(), table.ArrayIndices()),
        )

    def _bytes(self, index: int, name: str) -> Array | None:
        if index >= max(1, count := self.model.BuffersLength()):
            raise self._malformed(f"tensor `{name}` uses buffer {index}, but there are {count}")
        if not index:
            return None
        buffer = self.model.Buffers(index)
        if buffer.Offset() > 1:
            return np.frombuffer(self.data, U8, buffer.Size(), buffer.Offset())
        return buffer.DataAsNumpy() if buffer.DataLength() else None

    def _call(self, operator: Any) -> Call:
        if (index := operator.OpcodeIndex()) >= (count := self.model.OperatorCodesLength()):
            raise self._malformed(f"an operator has code {index}, but there are {count}")
        code = self.model.OperatorCodes(index)
        # A writer may fill in either field, and the accessor of the new one hides it below 127.
        number = max(code._tab.GetSlot(_CODE_SLOT, 0, Int32Flags), code.DeprecatedBuiltinCode())
        kind = names_of(tflite.BuiltinOperator).get(number, f"number {number}")
        options = self._options(operator)
        if kind == "CUSTOM":
            kind = f"CUSTOM {self._text(code.CustomCode())}"
            options = {"custom": self._vector(operator, "CustomOptions").tobytes()}
        inputs, outputs, inner = (
            self._numbers(operator, field) for field in ("Inputs", "Outputs", "Intermediates")
        )
        return Call(kind, inputs, outputs, inner, options)

    def _options(self, operator: Any) -> dict[str, Any]:
        name = names_of(tflite.BuiltinOptions).get(operator.BuiltinOptionsType(), "NONE")
        stored = operator.BuiltinOptions()
        if name == "NONE":
            name = names_of(tflite.BuiltinOptions2).get(operator.BuiltinOptions2Type(), "NONE")
            stored = operator.BuiltinOptions2()
        if name == "NONE" or stored is None:
            return {}
        table = _opened(name, stored)
        return {
            _keyword(field): self._numbers(table, field) if is_vector else getattr(table, field)()
            for field, is_vector in _fields(name).items()
        }


def _opened(name: str, stored: Any) -> Any:
    """A member of a union, as the table that it is."""
    table = getattr(tflite, name)()
    table.Init(stored.Bytes, stored.Pos)
    return table


def _keyword(field: str) -> str:
    return re.sub(r"\B(?=[A-Z])", "_", field).lower()


@cache
def _fields(table: str) -> dict[str, bool]:
    """The fields of a generated table, and for each whether it is a vector."""
    methods = {name: x for name, x in vars(getattr(tflite, table)).items() if inspect.isfunction(x)}
    vectors = [name.removesuffix("AsNumpy") for name in methods if name.endswith("AsNumpy")]
    return {
        name: name in vectors
        for name in methods
        if name != "Init" and not any(name.startswith(x) and name != x for x in vectors)
    }
