"""Every model in MediaPipe's Python package."""

import subprocess
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.coverage import tflite
from benchmarks.coverage.verdict import Verdict
from benchmarks.models import FOLDER

VERSION = "0.10.14"
TITLE = "TFLite: MediaPipe"
NOTE = f"""Every model in the `mediapipe` {VERSION} package. `face_landmark_with_attention` has
operators whose code only MediaPipe has, so LiteRT alone cannot run it either. The last layers of
`pose_landmark_full`'s mask magnify rounding a hundred times. It misses the bound there, at a few
pixels, and from input to input LiteRT's default kernels are as far from its reference ones."""


def _unpacked() -> Path:
    if not (folder := FOLDER / f"mediapipe-{VERSION}").exists():
        # Any of its wheels will do, and not every Python has one.
        wanted = "--python-version=3.11", "--platform=manylinux2014_x86_64", "--no-deps"
        command = "pip", "download", "--quiet", *wanted, f"--dest={FOLDER}", f"mediapipe=={VERSION}"
        subprocess.run([sys.executable, "-m", *command], check=True)
        (wheel,) = FOLDER.glob(f"mediapipe-{VERSION}-*.whl")
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(folder, [x for x in archive.namelist() if x.endswith(".tflite")])
        wheel.unlink()
    return folder


def verdicts() -> Iterator[Verdict]:
    for path in sorted(_unpacked().rglob("*.tflite")):
        yield tflite.verdict(path, f"`mediapipe` {VERSION}")
