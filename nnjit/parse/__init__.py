"""Front ends: a model file in, a checked `Model` out. Later stages trust what they give."""

from __future__ import annotations

import importlib
from pathlib import Path

from nnjit.errors import Code, Place, error
from nnjit.options import Options
from nnjit.parse.signature import with_signature
from nnjit.parse.source import Source

__all__ = ["Source", "read"]

# Imported on demand, so that a job loads only its own format's libraries.
_FORMATS = {
    ".nnl": "nnjit.parse.nnl",
    ".onnx": "nnjit.parse.onnx",
    ".tflite": "nnjit.parse.tflite",
}


def read(model: object, options: Options | None = None) -> Source:
    """Reads a path, an `onnx.ModelProto`, or the bytes of an ONNX or a TFLite file.

    Its inputs and outputs are those that the options leave it.
    """
    if isinstance(model, str) or hasattr(model, "__fspath__"):
        model = Path(model)
        if model.suffix.lower() not in _FORMATS:
            hint = "a model's name ends in " + " or ".join(_FORMATS)
            raise error(Code.UNREADABLE, "unknown model format", Place(str(model)), hint)
    if isinstance(model, bytearray | memoryview):
        model = bytes(model)
    source: Source = importlib.import_module(_FORMATS[_suffix(model)]).read(model)
    return with_signature(source, options) if options else source


def _suffix(model: object) -> str:
    if isinstance(model, Path):
        return model.suffix.lower()
    return ".tflite" if isinstance(model, bytes) and model[4:8] == b"TFL3" else ".onnx"
