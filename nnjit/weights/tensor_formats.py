"""The formats of files of inputs and results, by suffix. Each that is written can be read."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

from nnjit import files
from nnjit.errors import Code, Diagnostic, error
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import Array
from nnjit.weights.formats import numpy_files, safetensors_file, text_files
from nnjit.weights.formats.entries import Entry, open_entry
from nnjit.weights.formats.stored import Index, as_bytes


@dataclass(frozen=True)
class _Format:
    read: Callable[[Path], dict[str, Lazy]]
    """A tensor that the format gives no name has the empty one."""
    write: Callable[[IO[bytes], Mapping[str, Array]], None]
    holds_several: bool = False


def _opened(index: Index) -> dict[str, Lazy]:
    return {name: open_tensor() for name, open_tensor in index.items()}


def _read_pb(path: Path) -> dict[str, Lazy]:
    from nnjit.weights.formats.onnx_tensors import open_tensor  # ONNX is slow to import.

    return dict([open_tensor(path)])


def _write_pb(file: IO[bytes], arrays: Mapping[str, Array]) -> None:
    from nnjit.weights.formats.onnx_tensors import write_tensor

    write_tensor(file, *next(iter(arrays.items())))


def _rows(delimiter: str) -> _Format:
    return _Format(text_files.read_rows, partial(text_files.write_rows, delimiter=delimiter))


_NPY = _Format(
    lambda path: {"": numpy_files.open_npy(path, Code.INPUT)},
    lambda file, arrays: numpy_files.write_npy(file, *arrays.values()),
)
_NPZ = _Format(
    lambda path: _opened(numpy_files.index_npz(path, Code.INPUT)), numpy_files.write_npz, True
)
_RAW = _Format(
    lambda path: {"": open_entry(Entry("", None, path, 0, files.size(path)), Code.INPUT)},
    lambda file, arrays: file.writelines(as_bytes(array).data for array in arrays.values()),
)
FORMATS = {
    ".npy": _NPY,
    ".npz": _NPZ,
    ".pb": _Format(_read_pb, _write_pb),
    ".safetensors": _Format(
        lambda path: _opened(safetensors_file.index_safetensors(path)),
        safetensors_file.write_safetensors,
        True,
    ),
    ".json": _Format(text_files.read_json, text_files.write_json, True),
    ".csv": _rows(","),
    ".tsv": _rows("\t"),
    ".txt": _rows(" "),
    ".bin": _RAW,
    ".raw": _RAW,
}


def load(path: Path) -> dict[str, Lazy]:
    """NumPy's files are known by their first bytes, under any name."""
    start = bytes(files.mapped(path, 0, min(files.size(path), 6)))
    if start.startswith(b"PK\3\4"):
        return _NPZ.read(path)
    return (_NPY if start == numpy_files.MAGIC else FORMATS.get(path.suffix.lower(), _NPY)).read(
        path
    )


def write_tensors(path: Path, arrays: Mapping[str, Array]) -> list[Diagnostic]:
    """In the format that the suffix names, or else in NumPy's. Gives any warning."""
    suffix, fallback = path.suffix.lower(), ".npy" if len(arrays) == 1 else ".npz"
    format = FORMATS.get(suffix, FORMATS[fallback])
    if len(arrays) != 1 and not format.holds_several:
        message = f"`{path}` can hold one tensor, but there are {len(arrays)}"
        names = (f"`{path.stem}{end}`" for end, x in FORMATS.items() if x.holds_several)
        raise error(Code.OPTION, message, hint=f"name it {' or '.join(names)}")
    with files.atomic(path) as (temporary,), temporary.open("wb") as file:
        format.write(file, arrays)
    if not suffix or suffix in FORMATS:
        return []
    message = f"`{suffix}` names no format that nnjit writes, so `{path}` is a {fallback} file"
    return [Diagnostic(Code.TENSOR_FILE, message, hint=f"the formats are {', '.join(FORMATS)}")]
