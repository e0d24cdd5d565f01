"""Reads the table of a `.gguf` file, versions 2 and 3.

The `gguf` package's own reader trusts every count in the file, and builds an array for each word
of a tokeniser; so the table is read here, and the package is left to dequantise.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from pathlib import Path

from nnjit import files, limits
from nnjit.errors import Code, NnjitError, Place, error
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import F32, Shape
from nnjit.ir.sizes import rounded_up
from nnjit.weights.formats import blocks
from nnjit.weights.formats.entries import Entry, check_entry, dtype_of, open_entry
from nnjit.weights.formats.stored import Index, checked_type

_ELEMENTS = {0: "f32", 1: "f16", 24: "i8", 25: "i16", 26: "i32", 27: "i64", 28: "f64", 30: "bf16"}

# The types of the values in the file's metadata: the width of each number, and the two others.
_WIDTHS = {0: 1, 1: 1, 2: 2, 3: 2, 4: 4, 5: 4, 6: 4, 7: 1, 10: 8, 11: 8, 12: 8}
_U32, _STRING, _ARRAY = 4, 8, 9


@dataclass
class _Cursor:
    path: Path
    data: memoryview
    at: int = 0
    items: int = 0

    def fault(self, text: str) -> NnjitError:
        return error(Code.WEIGHT, f"`{self.path}` {text}")

    def take(self, length: int) -> memoryview:
        start, self.at = self.at, self.at + length
        if self.at > len(self.data):
            raise self.fault("is cut short or damaged: its table runs past its end")
        limits.INDEX_BYTES.check(self.at, "the file")
        return self.data[start : self.at]

    def number(self, width: int) -> int:
        return int.from_bytes(self.take(width), "little")

    def text(self) -> str:
        return str(self.take(self.number(8)), errors="replace")

    def skip(self, kind: int, count: int = 1, depth: int = 0) -> None:
        limits.NESTING.check(depth, "the metadata", Place(str(self.path)))
        if kind in _WIDTHS:
            self.take(count * _WIDTHS[kind])
            return
        if kind not in (_STRING, _ARRAY):
            raise self.fault(f"has metadata of the unknown type {kind}")
        self.items += count
        limits.METADATA_ITEMS.check(self.items, "the metadata", Place(str(self.path)))
        for _ in range(count):
            if kind == _STRING:
                self.take(self.number(8))
            else:
                self.skip(self.number(4), self.number(8), depth + 1)


def index_gguf(path: Path) -> Index:
    cursor, place = _Cursor(path, files.mapped(path, code=Code.WEIGHT)), Place(str(path))
    if bytes(cursor.data[:4]) != b"GGUF":
        raise cursor.fault("is not a .gguf file")
    cursor.take(4)
    if (version := cursor.number(4)) not in (2, 3):
        is_swapped = version in (2 << 24, 3 << 24)
        raise cursor.fault("is big-endian" if is_swapped else f"is version {version}, not 2 or 3")
    tensors, keys, alignment = cursor.number(8), cursor.number(8), 32
    limits.TENSORS.check(max(tensors, keys), "the file", place)
    for _ in range(keys):
        key, kind = cursor.text(), cursor.number(4)
        if key != "general.alignment":
            cursor.skip(kind)
        elif kind != _U32 or (alignment := cursor.number(4)).bit_count() != 1:
            raise cursor.fault("has an alignment that is not a power of two")

    rows: dict[str, tuple[Shape, int, int]] = {}
    for _ in range(tensors):
        name, rank = cursor.text(), cursor.number(4)
        limits.RANK.check(rank, f"tensor `{name}`", place)
        if name in rows:
            raise cursor.fault(f"has two tensors named `{name}`")
        innermost_first = [cursor.number(8) for _ in range(rank)]
        rows[name] = tuple(reversed(innermost_first)), cursor.number(4), cursor.number(8)
    base, size = rounded_up(cursor.at, alignment), len(cursor.data)
    return {
        name: partial(_open, path, size, name, shape, kind, base + offset)
        for name, (shape, kind, offset) in rows.items()
    }


def _open(path: Path, size: int, name: str, shape: Shape, kind: int, offset: int) -> Lazy:
    subject = f"tensor `{name}`"
    dtype = dtype_of(_ELEMENTS[kind]) if kind in _ELEMENTS else F32
    type = checked_type(dtype, shape, subject, path, Code.WEIGHT)
    encoding, length = "", type.bytes
    if kind not in _ELEMENTS:
        encoding, length = blocks.describe(kind, type, subject, Place(str(path)))
    entry = Entry(name, type, path, offset, length, encoding=encoding)
    return open_entry(check_entry(entry, size, Code.WEIGHT), Code.WEIGHT)
