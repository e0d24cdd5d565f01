"""ONNX's `TensorProto` as a lazy tensor, with external data mapped from the model's folder."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from google.protobuf.message import DecodeError
from onnx import TensorProto, helper, numpy_helper

from nnjit import files, limits
from nnjit.errors import Code, NnjitError, Place, error
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import Array, DType, TensorType
from nnjit.weights.formats import onnx_file
from nnjit.weights.formats.stored import Bytes, Index, as_array, as_bytes

# The types that a file packs several to a byte, by their width in bits.
_PACKED_BITS: dict[int, int] = {
    TensorProto.INT2: 2,
    TensorProto.UINT2: 2,
    TensorProto.INT4: 4,
    TensorProto.UINT4: 4,
    TensorProto.FLOAT4E2M1: 4,
    TensorProto.FLOAT6E2M3: 6,
    TensorProto.FLOAT6E3M2: 6,
}


def element_type(data_type: int, subject: str, place: Place | None) -> DType:
    if data_type == TensorProto.STRING:
        raise error(Code.UNSUPPORTED, f"{subject} holds strings, which cannot be compiled", place)
    try:
        return np.dtype(helper.tensor_dtype_to_np_dtype(data_type))
    except KeyError:
        message = f"{subject} has the unknown element type {data_type}"
        raise error(Code.MALFORMED_MODEL, message, place) from None


def lazy_tensor(proto: TensorProto, folder: Path | None, place: Place | None) -> Lazy:
    """Missing external data is an error only when read. Reading it maps it, which costs little."""
    subject = f"tensor `{proto.name}`"
    type = TensorType(element_type(proto.data_type, subject, place), tuple(proto.dims))
    if min(type.shape, default=0) < 0:
        raise _malformed(proto, f"has the shape {list(type.shape)}", place)
    type.check_limits(subject, place)
    bits = _PACKED_BITS.get(proto.data_type, 8 * type.dtype.itemsize)
    length = -(-int(type.size) * bits // 8)

    if proto.data_location == TensorProto.EXTERNAL:
        window = _external(proto, length, folder, place)
        return Lazy(type, lambda: _from_bytes(window(), type, bits))
    if proto.HasField("raw_data"):
        if (found := len(proto.raw_data)) != length:
            raise _malformed(proto, f"has {found} bytes, expected {length} for {type}", place)
        return Lazy(type, lambda: _from_bytes(proto.raw_data, type, bits))

    def from_fields() -> Array:
        try:
            return as_array(as_bytes(numpy_helper.to_array(proto)), type)
        except (ValueError, TypeError, OverflowError):
            raise _malformed(proto, f"does not hold the values of {type}", place) from None

    from_fields()
    return Lazy(type, from_fields)


def _malformed(proto: TensorProto, fault: str, place: Place | None) -> NnjitError:
    return error(Code.MALFORMED_MODEL, f"tensor `{proto.name}` {fault}", place)


def _from_bytes(data: Bytes, type: TensorType, bits: int) -> Array:
    raw = np.frombuffer(data, np.uint8)
    if bits < 8:
        fields = np.unpackbits(raw, count=type.size * bits, bitorder="little").reshape(-1, bits)
        raw = np.packbits(fields, axis=1, bitorder="little").ravel()
    return as_array(raw, type)


def _external(
    proto: TensorProto, length: int, folder: Path | None, place: Place | None
) -> Callable[[], memoryview]:
    fields = {entry.key: entry.value for entry in proto.external_data}
    name, location = proto.name, fields.get("location", "")
    try:
        offset, stated = int(fields.get("offset") or 0), int(fields.get("length") or length)
    except ValueError:
        raise _malformed(proto, "has an external range that is not a number", place) from None
    if not location or not isinstance(location, str) or offset < 0:
        raise _malformed(proto, "does not say where its external data is", place)
    if stated != length:
        raise _malformed(proto, f"has {stated} bytes of external data, expected {length}", place)

    path, stamp = None, fields.get(onnx_file.STAMP)
    if folder is not None:
        path = files.beside(folder.absolute() / Path(place.file if place else "_").name, location)
        if path is None:
            fault = f"keeps its data in `{location}`, outside the model's folder"
            raise _malformed(proto, fault, place)

    def window() -> memoryview:
        if path is None:
            message = f"tensor `{name}` keeps its data in the external file `{location}`"
            raise error(Code.WEIGHT, message, place, "give the model by its path")
        with files.reading(path, Code.WEIGHT, place):
            if not path.exists():
                message = f"the model's external data file `{location}` is missing"
                raise error(Code.WEIGHT, message, place, f"put it at `{path}`")
            if stamp and stamp != onnx_file.stamp(path):
                message = f"`{path}` has changed since it was opened"
                raise error(Code.WEIGHT, message, place, "load the model again")
        return files.mapped(path, offset, length, Code.WEIGHT, place)

    return window


def index_initializers(path: Path) -> Index:
    try:
        place, model = Place(str(path)), onnx_file.read_model(path, code=Code.WEIGHT)
    except DecodeError:
        raise error(Code.WEIGHT, f"`{path}` is not a whole ONNX file") from None
    protos = [proto for proto in model.graph.initializer if isinstance(proto.name, str)]
    return {proto.name: partial(lazy_tensor, proto, path.parent, place) for proto in protos}


def open_tensor(path: Path) -> tuple[str, Lazy]:
    """The name and the value of a `.pb` file's one tensor."""
    place, proto = Place(str(path)), TensorProto()
    with suppress(DecodeError):
        proto.ParseFromString(files.read_bytes(path, limits.MODEL_BYTES))
        if proto.data_type and isinstance(proto.name, str):
            return proto.name, lazy_tensor(proto, path.parent, place)
    raise error(Code.INPUT, f"`{path}` is not an ONNX tensor")


def write_tensor(file: IO[bytes], name: str, array: Array) -> None:
    limits.MODEL_BYTES.check(array.nbytes, f"`{name}`")
    file.write(numpy_helper.from_array(array, name).SerializeToString())
