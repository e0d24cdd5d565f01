"""Judges a .tflite file by LiteRT, on this machine and on an emulated Cortex-M4."""

from dataclasses import replace
from pathlib import Path

import numpy as np

import nnjit
from benchmarks import litert
from benchmarks.coverage.verdict import Verdict, difference, judged, nudged, within_spread
from nnjit import compiler, parse
from nnjit.errors import Code
from nnjit.options import Options

CALLS = 3
# One trial may move a result a tenth as far as the next.
TRIALS = 8


def _sample(tensor, random: np.random.Generator) -> np.ndarray:
    """Bytes and int16 take any value. Wider integers are small, since they are often indices."""
    if tensor.dtype.kind == "f":
        return random.uniform(-1, 1, tensor.shape).astype(tensor.dtype)
    if tensor.dtype.kind == "b":
        return random.random(tensor.shape) < 0.5
    limits = np.iinfo(tensor.dtype)
    low, high = (limits.min, limits.max) if tensor.dtype.itemsize < 4 else (0, 9)
    return random.integers(low, high, tensor.shape, tensor.dtype, endpoint=True)


def _on_the_m4(path: Path, frames: list) -> list | None:
    """Each frame's outputs, or with no state the first's. None if it is too large for the board."""
    model = compiler.build_model(parse.read(path), options := Options(cpu="cortex-m4"))
    try:
        with compiler.emulate(model, options) as emulated:
            return emulated.stream(frames if model.states else frames[:1])
    except nnjit.NnjitError as refusal:
        if refusal.code != Code.LIMIT:
            raise
        return None


def verdict(path: Path, source: str) -> Verdict:
    remarks, frames, random = [], [], np.random.default_rng(0)

    def spread() -> float:
        expected, worst = [*map(litert.reference(path), frames)], 0.0
        for _ in range(TRIALS):
            moved = ([nudged(x, random) for x in frame] for frame in frames)
            worst = max(worst, *map(difference, map(litert.reference(path), moved), expected))
        return worst

    def measure() -> float:
        compiled = nnjit.jit(path)
        frames.extend([_sample(x, random) for x in compiled.inputs] for _ in range(CALLS))
        expected, names = [*map(litert.reference(path), frames)], [x.name for x in compiled.inputs]
        here = [compiled.run(dict(zip(names, frame, strict=True))).values() for frame in frames]
        if (emulated := _on_the_m4(path, frames)) is None:
            remarks.append("too large to try on the M4")
        return max(*map(difference, here, expected), *map(difference, emulated or (), expected))

    judge = "LiteRT reference" + (", then default" if litert.has_custom(path) else "")
    found = within_spread(judged(path.name, source, judge, measure), spread)
    return replace(found, reason=found.reason or "".join(remarks))
