"""Reads `.safetensors`: the length of a JSON table, the table, and the tensors' bytes."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from nnjit import files, limits
from nnjit.errors import Code, Place, error
from nnjit.ir.graph.payload import Lazy
from nnjit.weights.formats.entries import (
    ELEMENTS,
    Entry,
    check_entry,
    dtype_of,
    json_object,
    open_entry,
)
from nnjit.weights.formats.stored import Index, checked_type

_RENAMED = {"F8_E4M3": "float8_e4m3fn", "F8_E5M2": "float8_e5m2", "F8_E8M0": "float8_e8m0fnu"}


def index_safetensors(path: Path) -> Index:
    size = files.size(path, Code.WEIGHT)
    length = int.from_bytes(files.mapped(path, 0, 8, Code.WEIGHT), "little")
    table = None
    if 8 + length <= size:
        limits.INDEX_BYTES.check(length, f"`{path}`")
        table = json_object(files.mapped(path, 8, length, Code.WEIGHT))
    if table is None:
        raise error(Code.WEIGHT, f"`{path}` is not a whole .safetensors file")
    table.pop("__metadata__", None)
    return {name: partial(_open, path, size, 8 + length, name, row) for name, row in table.items()}


def _open(path: Path, size: int, base: int, name: str, row: object) -> Lazy:
    subject, place = f"tensor `{name}`", Place(str(path))
    match row:
        case {"dtype": str(element), "shape": shape, "data_offsets": [int(start), int(end)]}:
            spelling = _RENAMED.get(element, element.lower())
        case _:
            raise error(Code.WEIGHT, f"{subject} lacks a type, a shape or a range", place)
    if not 0 <= start <= end:
        raise error(Code.WEIGHT, f"{subject} has a negative range", place)
    if spelling not in ELEMENTS:
        raise error(Code.WEIGHT, f"{subject} has the unknown element type `{element}`", place)
    type = checked_type(dtype_of(spelling), shape, subject, path, Code.WEIGHT)
    entry = Entry(name, type, path, base + start, end - start)
    return open_entry(check_entry(entry, size, Code.WEIGHT), Code.WEIGHT)
