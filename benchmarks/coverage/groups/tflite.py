"""The .tflite files that the tests read."""

import os
from collections.abc import Iterator

from benchmarks.coverage import tflite
from benchmarks.coverage.verdict import Verdict
from benchmarks.models import ROOT

TITLE = "TFLite: published and converted files"
NOTE = f"""The files in the folder that `NNJIT_TEST_DATA` names. Every `.tflite` file on
this page runs {tflite.CALLS} times in a row here. It also runs on QEMU's Cortex-M4, whose board has
4 MiB each of flash and RAM: as often if it has state, and otherwise once. LiteRT's reference
kernels have no custom operators, so from the first of those on its default kernels judge. For
the spread, each float of the inputs is moved, in {tflite.TRIALS} trials."""
_SOURCES = {
    "tflite/coral_*": "google-coral/test_data",
    "tflite/esphome_*": "esphome/micro-wake-word-models",
    "tflite/mediapipe_*": "`mediapipe` 0.10.14",
    "tflite/tflm_*": "tensorflow/tflite-micro",
    "tflite/tinymaix_*": "sipeed/TinyMaix",
    "mlperf-tiny/*": "mlcommons/tiny",
    "keras/*": "Keras, TensorFlow 2.21",
}


def verdicts() -> Iterator[Verdict]:
    folder = ROOT / os.environ.get("NNJIT_TEST_DATA", "../shared/data")
    if not folder.exists():
        raise SystemExit("no test data: set NNJIT_TEST_DATA to the folder that holds it")
    for pattern, source in _SOURCES.items():
        for path in sorted(folder.glob(f"{pattern}.tflite")):
            yield tflite.verdict(path, source)
