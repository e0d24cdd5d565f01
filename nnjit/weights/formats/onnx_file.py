"""Reads an ONNX file, leaving its large initializers where they are.

Protobuf can only parse a message whole. So each initializer's bytes are cut out of the message
first, and it is marked as external data whose file is the model's own.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from onnx import GraphProto, ModelProto, StringStringEntryProto, TensorProto

from nnjit import files, limits
from nnjit.errors import Code

# A key of the external data: the file as it was when the offsets were found.
STAMP = "nnjit.stamp"

_LEFT_BYTES = 2**16
_MOST_FIELDS = 2**20
_ROUTE = (
    ModelProto.GRAPH_FIELD_NUMBER,
    GraphProto.INITIALIZER_FIELD_NUMBER,
    TensorProto.RAW_DATA_FIELD_NUMBER,
)
_VARINT, _DELIMITED = 0, 2
_FIXED_WIDTHS = {1: 8, 5: 4}


class _Irregular(Exception):
    """The file is not as exporters write it. Protobuf's own parser can decide what it means."""


def stamp(path: Path) -> str:
    status = path.stat()
    return f"{status.st_size} {status.st_mtime_ns}"


def read_model(path: Path, above: int = 0, code: Code = Code.UNREADABLE) -> ModelProto:
    """A file of at most `above` bytes is read whole. Raises protobuf's `DecodeError`."""
    model, name, size = ModelProto(), path.name, files.size(path, code)
    if size > above and name.isprintable() and "\\" not in name:
        limits.MODEL_BYTES.check(size, f"`{path}`")
        with suppress(_Irregular), files.reading(path, code), path.open("rb") as file:
            cutter = _Cutter(file, {"location": name, STAMP: stamp(path)})
            model.ParseFromString(cutter.message(0, size, _ROUTE))
            return model
    model.ParseFromString(files.read_bytes(path, limits.MODEL_BYTES, code))
    return model


class _Cutter:
    """Reads and does not map: to touch one byte of a mapping can make megabytes of it resident."""

    def __init__(self, file: BinaryIO, reference: dict[str, str]) -> None:
        self._file, self._reference, self._seen = file, reference, 0

    def message(self, start: int, end: int, route: tuple[int, ...]) -> bytes:
        """The message in that range, with the field at the end of the route cut out of it."""
        pieces: list[bytes] = []
        for tag, first, body, last in self._fields(start, end):
            if tag != route[0] << 3 | _DELIMITED or last - body < _LEFT_BYTES:
                pieces.append(self._bytes(first, last))
            elif route[1:]:
                inner = self.message(body, last, route[1:])
                pieces += [_varint(tag), _varint(len(inner)), inner]
            else:
                fields = self._reference | {"offset": str(body), "length": str(last - body)}
                entries = [StringStringEntryProto(key=k, value=v) for k, v in fields.items()]
                marks = TensorProto(data_location=TensorProto.EXTERNAL, external_data=entries)
                # Last, since of two values for a field the later one stands.
                rest = self.message(last, end, (0,))
                return b"".join([*pieces, rest, marks.SerializeToString()])
        return b"".join(pieces)

    def _fields(self, at: int, end: int) -> Iterator[tuple[int, int, int, int]]:
        """Each field's tag, and where it starts, where its value starts, and where it ends."""
        while at < end:
            tag, body = self._number(at)
            if tag & 7 == _VARINT:
                _, last = self._number(body)
            elif tag & 7 == _DELIMITED:
                length, body = self._number(body)
                last = body + length
            else:
                last = body + _FIXED_WIDTHS.get(tag & 7, end)
            self._seen += 1
            if last > end or tag < 8 or self._seen > _MOST_FIELDS:
                raise _Irregular
            yield tag, at, body, last
            at = last

    def _number(self, at: int) -> tuple[int, int]:
        value = 0
        for count, byte in enumerate(self._bytes(at, at + 10)):
            value |= (byte & 0x7F) << 7 * count
            if byte < 0x80:
                return value, at + count + 1
        raise _Irregular

    def _bytes(self, start: int, end: int) -> bytes:
        self._file.seek(start)
        return self._file.read(end - start)


def _varint(value: int) -> bytes:
    groups = [value >> shift & 0x7F for shift in range(0, max(value.bit_length(), 1), 7)]
    return bytes([*(group | 0x80 for group in groups[:-1]), groups[-1]])
