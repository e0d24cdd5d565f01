"""A tensor as the table of a container file lists it: where its bytes are, and what they mean."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from nnjit import files
from nnjit.errors import Code, NnjitError, Place, error
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import F16, NUMBERS, U8, Array, DType, TensorType, dtype_named
from nnjit.weights.formats import blocks
from nnjit.weights.formats.stored import Bytes, Index, Untyped, as_array

_NARROW = (
    *("float8_e4m3fn", "float8_e4m3fnuz", "float8_e5m2", "float8_e5m2fnuz", "float8_e8m0fnu"),
    *("float6_e2m3fn", "float6_e3m2fn", "float4_e2m1fn", "int4", "uint4", "int2", "uint2"),
)

# What archives call each of NumPy's element types. Those narrower than a byte take a byte each.
DTYPE_NAMES = {
    **{dtype.name: f"{dtype.kind}{8 * dtype.itemsize}" for dtype in (*NUMBERS, F16)},
    "bfloat16": "bf16",
    **{name: name for name in ("bool", *_NARROW)},
}
ELEMENTS = {element: name for name, element in DTYPE_NAMES.items()}

_PIECE_BYTES = 2**23


def dtype_of(element: str) -> DType:
    return dtype_named(ELEMENTS[element])


def malformed(path: Path, fault: str) -> NnjitError:
    return error(Code.ARCHIVE_MALFORMED, f"the archive is malformed: {fault}", Place(str(path)))


@dataclass(frozen=True)
class Entry:
    name: str
    type: TensorType | None
    """None if the file does not say."""
    path: Path
    offset: int
    length: int
    sha256: bytes | None = None
    encoding: str = ""
    """The name of a kind of quantised block, such as "Q8_0". `type` is then float32."""
    pattern: bytes = b""
    """A splat is these bytes repeated, and takes no room in the file."""
    alias: str = ""

    @property
    def element(self) -> str:
        """The name of what is stored, such as "f32" or "Q8_0"; empty if the file does not say."""
        return self.encoding or (DTYPE_NAMES[self.type.dtype.name] if self.type else "")


def check_entry(entry: Entry, size: int, code: Code) -> Entry:
    """Holds an entry's length to its type, and its range to a file of `size` bytes."""
    subject, place = f"tensor `{entry.name}`", Place(str(entry.path))
    if entry.type and not entry.encoding and entry.length != entry.type.bytes:
        expected = f"expected {entry.type.bytes:,} for {entry.type}"
        raise error(code, f"{subject} has {entry.length:,} bytes, {expected}", place)
    if not entry.pattern and entry.offset + entry.length > size:
        message = f"{subject} ends at byte {entry.offset + entry.length:,} of {size:,}"
        raise error(code, message, place, "was the file cut short in a download or a copy?")
    return entry


def by_name(entries: Iterable[Entry], code: Code) -> dict[str, Entry]:
    named: dict[str, Entry] = {}
    for entry in entries:
        if named.setdefault(entry.name, entry) is not entry:
            raise error(code, f"two tensors are named `{entry.name}`", Place(str(entry.path)))
    return named


def index_entries(named: Mapping[str, Entry], code: Code) -> Index:
    index: Index = {name: partial(open_entry, entry, code) for name, entry in named.items()}
    for name, entry in named.items():
        index.setdefault(entry.alias or name, index[name])
    return index


def digest(entry: Entry, code: Code) -> bytes:
    """The SHA-256 of an entry's bytes, with little of them in memory at a time."""
    hasher = hashlib.sha256()
    for start in range(0, entry.length, _PIECE_BYTES):
        hasher.update(_bytes(entry, start, min(_PIECE_BYTES, entry.length - start), code))
    return hasher.digest()


def _bytes(entry: Entry, start: int, length: int, code: Code) -> Bytes:
    if entry.pattern:
        return entry.pattern * (length // len(entry.pattern))
    return files.mapped(entry.path, entry.offset + start, length, code)


def check_digest(entry: Entry, code: Code) -> None:
    if entry.sha256 is not None and digest(entry, code) != entry.sha256:
        message = f"tensor `{entry.name}` does not match its checksum"
        hint = "the file is damaged; copy or write it again"
        raise error(Code.TENSOR_CHECKSUM, message, Place(str(entry.path)), hint)


def open_entry(entry: Entry, code: Code) -> Lazy:
    """The checksum, if there is one, is checked the first time that the tensor is read."""
    check = cache(partial(check_digest, entry, code))

    def raw() -> Bytes:
        check()
        return _bytes(entry, 0, entry.length, code)

    def read(type: TensorType) -> Array:
        if entry.pattern and type.dtype.itemsize % len(entry.pattern) == 0:
            check()
            value = as_array(_bytes(entry, 0, type.dtype.itemsize, code), type.with_shape(()))
            return np.broadcast_to(value, type.fixed_shape)
        return as_array(raw(), type)

    if entry.type is None:
        flat = TensorType(U8, (entry.length,))
        return Untyped(flat, partial(read, flat), read_as=read)
    if entry.encoding:
        subject, place = f"tensor `{entry.name}`", Place(str(entry.path))
        return blocks.open_blocks(entry.type, entry.encoding, entry.length, raw, subject, place)
    return Lazy(entry.type, partial(read, entry.type))


def json_object(text: Bytes) -> dict[str, Any] | None:
    """None for anything but a JSON object in UTF-8."""
    try:
        value = json.loads(bytes(text).decode())
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None
