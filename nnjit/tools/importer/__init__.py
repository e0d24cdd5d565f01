"""Turns an ONNX model into NNL source and a folder of `.npy` weights."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

from nnjit import files
from nnjit.errors import Code, Diagnostic, error
from nnjit.parse.onnx import read
from nnjit.parse.options import ParseOptions
from nnjit.tools.importer.convert import convert
from nnjit.weights.formats.numpy_files import write_npy


@dataclass(frozen=True)
class Imported:
    layers: int
    weights: int
    warnings: tuple[Diagnostic, ...]


def import_onnx(
    model: Path, output: Path, weights: Path, options: ParseOptions | None = None
) -> Imported:
    """Writes the source to `output` and the weights into the folder `weights`, all or none."""
    draft = convert(read(model), options or ParseOptions())
    text = draft.text(_relative(weights, output.parent))
    paths = [weights / f"{name}.npy" for name in draft.weights]
    with files.atomic(*paths, output) as (*temporaries, source):
        for temporary, value in zip(temporaries, draft.weights.values(), strict=True):
            array = value.cast(draft.dtype).known()
            assert array is not None
            with temporary.open("wb") as file:
                write_npy(file, array)
        source.write_bytes(text.encode())
    return Imported(len(draft.layers), len(paths), tuple(draft.warnings))


def _relative(weights: Path, folder: Path) -> str:
    path = Path(os.path.relpath(os.path.realpath(weights), os.path.realpath(folder))).as_posix()
    if not path.isprintable() or '"' in path or "\\" in path:
        message = f"a .nnl file cannot name the folder `{weights}`"
        raise error(Code.OPTION, message, hint="choose a path with no quote or backslash")
    return path if path.partition("/")[0] in (".", "..") else f"./{path}"
