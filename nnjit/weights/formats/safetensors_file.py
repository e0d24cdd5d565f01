"""`.safetensors`: the length of a JSON table, the table, and the tensors' bytes."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import IO

from nnjit import files, limits
from nnjit.errors import Code, Place, error
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import Array
from nnjit.weights.formats.entries import (
    DTYPE_NAMES,
    ELEMENTS,
    Entry,
    check_entry,
    dtype_of,
    json_object,
    open_entry,
)
from nnjit.weights.formats.stored import Index, as_bytes, checked_type

_RENAMED = {
    "F8_E4M3": "float8_e4m3fn",
    "F8_E4M3FNUZ": "float8_e4m3fnuz",
    "F8_E5M2": "float8_e5m2",
    "F8_E5M2FNUZ": "float8_e5m2fnuz",
    "F8_E8M0": "float8_e8m0fnu",
}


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


def index_shards(path: Path) -> Index:
    """`model.safetensors.index.json`, which names the file that holds each tensor."""
    table = json_object(files.read_bytes(path, limits.INDEX_BYTES, Code.WEIGHT)) or {}
    homes = table.get("weight_map")
    if not isinstance(homes, dict) or not all(isinstance(x, str) for x in homes.values()):
        hint = "expected a `weight_map` from names of tensors to names of files"
        raise error(Code.WEIGHT, f"`{path}` is not an index of .safetensors files", hint=hint)
    limits.TENSORS.check(len(homes), f"`{path}`")
    shards = {}
    for location in dict.fromkeys(homes.values()):
        if (shard := files.beside(path, location)) is None:
            raise error(Code.WEIGHT, f"`{path}` names the shard `{location}`, outside its folder")
        shards[location] = shard
    index_of = cache(index_safetensors)
    return {name: partial(_open_in, shards[x], name, index_of) for name, x in homes.items()}


def _open_in(shard: Path, name: str, index_of: Callable[[Path], Index]) -> Lazy:
    if name not in (index := index_of(shard)):
        hint = "are the index and the shards from the same download?"
        raise error(Code.WEIGHT, f"`{shard}` lacks `{name}`, which the index puts there", hint=hint)
    return index[name]()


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


def write_safetensors(file: IO[bytes], arrays: Mapping[str, Array]) -> None:
    names = {x: element.upper() for x, element in DTYPE_NAMES.items() if element != x}
    names |= {"bool": "BOOL"} | {x: element for element, x in _RENAMED.items()}
    # The widest first, so that each is aligned.
    ordered = sorted(arrays.items(), key=lambda item: -item[1].itemsize)
    table, end = {}, 0
    for name, array in ordered:
        if array.dtype.name not in names:
            message = f"a .safetensors file cannot hold `{name}`, of {array.dtype}"
            raise error(Code.UNSUPPORTED, message, hint="write a .npz file")
        span = [end, end := end + array.nbytes]
        table[name] = {"dtype": names[array.dtype.name], "shape": array.shape, "data_offsets": span}
    text = json.dumps(table).encode()
    text += b" " * (-len(text) % 8)
    file.write(len(text).to_bytes(8, "little") + text)
    for _, array in ordered:
        file.write(as_bytes(array).data)
