"""A model's tensors as constants of the graph, and its element types at the chosen precision."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from onnx import SparseTensorProto, TensorProto

from nnjit.errors import Code, Place, error
from nnjit.ir.graph.builder import LITERAL_ELEMENTS, Value
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import BOOL, F16, FLOATS, I64, Array, DType, TensorType, dtype_named
from nnjit.parse.onnx.static import Specialiser
from nnjit.weights.formats import onnx_tensors
from nnjit.weights.sources import Weights

_PRECISIONS = FLOATS | {F16, dtype_named("bfloat16")}


def element_type(data_type: int, subject: str, place: Place | None) -> DType:
    dtype = onnx_tensors.element_type(data_type, subject, place)
    if dtype.kind == "c":
        message = f"{subject} holds complex numbers, which cannot be compiled"
        raise error(Code.UNSUPPORTED, message, place)
    return dtype


def is_structure(type: TensorType) -> bool:
    """Whether an initializer is a setting, such as a shape or an exponent, and not a weight.

    Any other becomes a setting too if an operator needs its value at compile time.
    """
    is_list = type.dtype in (I64, BOOL) and type.size <= LITERAL_ELEMENTS
    return type.rank == 0 or type.size == 0 or is_list


@dataclass(frozen=True)
class Tensors:
    builder: Specialiser
    folder: Path | None
    precision: DType | None
    replacements: Weights | None
    """Where a tensor's value comes from, if this has its name."""

    def at_precision(self, dtype: DType) -> DType:
        return self.precision if self.precision is not None and dtype in _PRECISIONS else dtype

    def element_type(self, data_type: int) -> DType:
        origin = self.builder.origin
        return self.at_precision(element_type(data_type, f"`{origin.name}`", origin.place))

    def lazy(self, proto: TensorProto | SparseTensorProto) -> Lazy:
        place = self.builder.origin.place
        if isinstance(proto, TensorProto):
            element_type(proto.data_type, f"tensor `{proto.name}`", place)
            return onnx_tensors.lazy_tensor(proto, self.folder, place)
        values, indices = self.lazy(proto.values), self.lazy(proto.indices)
        return _dense(proto.values.name, tuple(proto.dims), values, indices, place)

    def initializer(self, name: str, tensor: Lazy) -> Value:
        return self._constant(name, tensor, is_literal=is_structure(tensor.type))

    def attribute(self, name: str, tensor: Lazy) -> Value:
        return self._constant(name, tensor, is_literal=tensor.type.size <= LITERAL_ELEMENTS)

    def _constant(self, name: str, tensor: Lazy, *, is_literal: bool) -> Value:
        builder, source = self.builder, self.replacements
        # Another export of the model may have other shapes under the same names.
        is_shape = is_literal and tensor.type.dtype == I64
        if source is not None and name in source.index and not is_shape:
            tensor = source.tensor(name, tensor.type, builder.origin.place)
        value = builder.literal(tensor.read()) if is_literal else builder.constant(name, tensor)
        return value.cast(self.at_precision(value.dtype))


def _dense(
    name: str, shape: tuple[int, ...], values: Lazy, indices: Lazy, place: Place | None
) -> Lazy:
    """The indices are positions in the flattened tensor, or a row of coordinates each."""
    values.type.with_shape(tuple(shape)).check_limits(f"tensor `{name}`", place)
    malformed = error(Code.MALFORMED_MODEL, f"the sparse tensor `{name}` is inconsistent", place)
    if min(shape, default=0) < 0:
        raise malformed

    def read() -> Array:
        dense, where = np.zeros(shape, values.type.dtype), indices.read()
        try:
            flat = where if where.ndim == 1 else np.ravel_multi_index(tuple(where.T), shape)
            dense.reshape(-1)[flat] = values.read()
        except (IndexError, TypeError, ValueError):
            raise malformed from None
        return dense

    return Lazy(TensorType(values.type.dtype, shape), read)
