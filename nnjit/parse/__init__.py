"""Front ends: a model file in, a checked `Model` out. Later stages trust what they give."""

from __future__ import annotations

import importlib
from collections.abc import Container
from pathlib import Path
from typing import Protocol

from nnjit.errors import Code, Place, error
from nnjit.ir.graph.model import Model, Tensor
from nnjit.parse.options import ParseOptions

# Imported on demand, so that a job loads only its own format's libraries.
_FORMATS = {
    ".nnl": "nnjit.parse.nnl",
    ".onnx": "nnjit.parse.onnx",
    ".tflite": "nnjit.parse.tflite",
}


class Source(Protocol):
    """A model file that has been read. It pickles, and can be built for many shapes."""

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        """As declared, with any symbolic dimensions."""

    @property
    def outputs(self) -> tuple[Tensor, ...]: ...

    def inputs_with(self, names: Container[str]) -> tuple[Tensor, ...]:
        """With these dimensions symbolic too, where the file has a default size for them."""

    def build(self, options: ParseOptions) -> Model: ...


def read(model: object) -> Source:
    """Reads a path, an `onnx.ModelProto`, or the bytes of an ONNX or a TFLite file."""
    if isinstance(model, str) or hasattr(model, "__fspath__"):
        model = Path(model)
        if model.suffix.lower() not in _FORMATS:
            hint = "a model's name ends in " + " or ".join(_FORMATS)
            raise error(Code.UNREADABLE, "unknown model format", Place(str(model)), hint)
    if isinstance(model, bytearray | memoryview):
        model = bytes(model)
    source: Source = importlib.import_module(_FORMATS[_suffix(model)]).read(model)
    return source


def _suffix(model: object) -> str:
    if isinstance(model, Path):
        return model.suffix.lower()
    return ".tflite" if isinstance(model, bytes) and model[4:8] == b"TFL3" else ".onnx"
