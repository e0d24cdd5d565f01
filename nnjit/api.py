"""`nnjit.compile`: a model and keywords in, files out."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Unpack

from nnjit import compiler, files, parse
from nnjit.emit.paths import Built, choose_paths, kind_named
from nnjit.options import Keywords, PathLike, keyword_value, options_from


def compile(
    model: object,
    *,
    emit: str = "exe",
    output: PathLike | None = None,
    **keywords: Unpack[Keywords],
) -> Built:
    """Compiles a path, an `onnx.ModelProto` or a model file's bytes, into an artifact.

    `emit` is "exe", "obj", "lib", "shared", "header", "llvm", "asm", "schedule" or "graph". The
    other keywords are the options of the command line. Raises `NnjitError`, and then has changed
    no file.
    """
    kind, options = kind_named(keyword_value("emit", emit)), options_from(keywords)
    output = None if output is None else keyword_value("output", output)
    with files.sparing_inputs():
        source = parse.read(model, options)
        built = compiler.build_model(source, options, needs_weights=kind.has_code)
        stem = Path(model).stem if isinstance(model, str | os.PathLike) else built.name
        return compiler.write(built, options, choose_paths(kind, stem, output, options))
