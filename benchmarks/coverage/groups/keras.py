"""Small Keras models, through TensorFlow's converter."""

import hashlib
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks import litert
from benchmarks.coverage import tflite
from benchmarks.coverage.verdict import Verdict
from benchmarks.models import FOLDER, ROOT

TITLE = "TFLite: Keras layers"
NOTE = """The models of `benchmarks/coverage/keras_models.py`, with random weights, each converted
to float32, int8 weights, int8, and int16 activations. A row is left out where the converter fails,
writes a file that LiteRT cannot run, or writes the float32 file again."""


def _converted() -> Path:
    """In another process, since TensorFlow and LiteRT register the same kernels."""
    source = ROOT / "benchmarks" / "coverage" / "keras_models.py"
    folder = FOLDER / f"keras-{hashlib.sha256(source.read_bytes()).hexdigest()[:8]}"
    if not folder.exists():
        (partial := folder.with_suffix(".partial")).mkdir(parents=True, exist_ok=True)
        command = sys.executable, "-m", "benchmarks.coverage.keras_models", partial
        subprocess.run(command, cwd=ROOT, check=True)
        partial.rename(folder)
    return folder


def verdicts() -> Iterator[Verdict]:
    for path in sorted(_converted().iterdir()):
        floats = path.with_name(f"{path.name.partition('.')[0]}.float32.tflite")
        is_copy = path != floats and litert.types(path) == litert.types(floats)
        if not is_copy and litert.runs(path):
            yield tflite.verdict(path, "Keras")
