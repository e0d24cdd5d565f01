"""Turns an ONNX model into NNL source and a folder of `.npy` weights."""

from __future__ import annotations

import hashlib
import io
import os
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from nnjit import files
from nnjit.errors import Code, Diagnostic, error
from nnjit.ir.graph.builder import Value
from nnjit.parse.onnx import read
from nnjit.parse.options import ParseOptions
from nnjit.tools.importer.convert import convert
from nnjit.tools.importer.places import Places
from nnjit.weights.formats.numpy_files import write_npy


@dataclass(frozen=True)
class Imported:
    source: Path
    folder: Path
    layers: int
    weights: int
    warnings: tuple[Diagnostic, ...]


def import_onnx(
    model: Path, output: Path | None, weights: Path | None, options: ParseOptions | None = None
) -> Imported:
    """Writes the source to `output` and the weights into the folder `weights`, all or none.

    Either may be left to the default.
    """
    draft = convert(read(model), options or ParseOptions())
    values = {f"{name}.npy": value.cast(draft.dtype) for name, value in draft.weights.items()}
    # Each weight is worked out twice, so that only one is ever held.
    digests = {name: hashlib.sha256(_npy(value)).digest() for name, value in values.items()}
    source = output or Path(f"{model.stem}.nnl")
    places = Places(model, source, digests)
    folder = weights or places.free_folder()
    paths = [folder / name for name in values]
    files.check_destinations([*paths, source])
    if output is None:
        places.check_source(draft)
    if weights is not None:
        places.check_folder(folder)
    text = places.signed(draft.text(_relative(folder, source.parent)))
    outdated = places.outdated(folder)
    with files.atomic(*paths, source) as temporaries:
        contents = chain(map(_npy, values.values()), [text.encode()])
        for temporary, data in zip(temporaries, contents, strict=True):
            temporary.write_bytes(data)
    for path in outdated:
        with suppress(OSError):
            path.unlink()
    return Imported(source, folder, len(draft.layers), len(paths), tuple(draft.warnings))


def _npy(value: Value) -> bytes:
    array = value.known()
    assert array is not None
    write_npy(file := io.BytesIO(), array)
    return file.getvalue()


def _relative(weights: Path, folder: Path) -> str:
    path = Path(os.path.relpath(os.path.realpath(weights), os.path.realpath(folder))).as_posix()
    if not path.isprintable() or '"' in path or "\\" in path:
        message = f"a .nnl file cannot name the folder `{weights}`"
        raise error(Code.OPTION, message, hint="choose a path with no quote or backslash")
    return path if path.partition("/")[0] in (".", "..") else f"./{path}"
