"""Silero's voice detector on a minute of sound, a frame at a time, beside ONNX Runtime."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib import metadata
from pathlib import Path

import numpy as np

import nnjit
from benchmarks import runtimes, timing
from benchmarks.table import Table

PACKAGE = "silero-vad"
RATE, SECONDS = 16000, 60
# The model takes each frame with the end of the one before.
FRAME, CONTEXT = 512, 64
STATE = {"stateN": "state"}
TOLERANCE = 1e-4

Frames = Sequence[np.ndarray]


def path() -> Path:
    """Found without importing the package, which would import PyTorch."""
    return Path(metadata.distribution(PACKAGE).locate_file("silero_vad/data/silero_vad.onnx"))


def _vowel(random: np.random.Generator) -> np.ndarray:
    """The harmonics of a falling pitch, under three formants that glide."""
    count = round(RATE * random.uniform(0.15, 0.3))
    pitch = np.linspace(1.1, 0.9, count) * random.uniform(110, 150)
    harmonics = np.arange(1, 25)[:, None]
    formants = np.linspace(*random.uniform((300, 900, 2300), (800, 2200, 3000), (2, 3)), count)
    gains = sum(1 / (1 + ((harmonics * pitch - centre) / 90) ** 2) for centre in formants.T)
    waves = np.sin(2 * np.pi * harmonics * pitch.cumsum() / RATE)
    return (gains * waves / harmonics).sum(0) * np.hanning(count) ** 0.5 / 2


def frames() -> Frames:
    """Seeded babble with pauses, over faint noise."""
    random, parts = np.random.default_rng(0), []
    while sum(map(len, parts)) < RATE * SECONDS:
        parts.append(np.zeros(random.integers(RATE // 2, 2 * RATE)))
        parts += (_vowel(random) for _ in range(random.integers(3, 10)))
    sound = np.concatenate(parts)[: RATE * SECONDS] + random.normal(0, 0.002, RATE * SECONDS)
    starts = range(0, len(sound) - FRAME - CONTEXT + 1, FRAME)
    return [np.float32(sound[None, at : at + CONTEXT + FRAME]) for at in starts]


def in_nnjit(*, is_rate_fixed: bool) -> Callable[[Frames], list[np.ndarray]]:
    model = nnjit.jit(path(), state=STATE, constants={"sr": RATE} if is_rate_fixed else {})
    rest = () if is_rate_fixed else (np.array(RATE),)

    def listen(frames: Frames) -> list[np.ndarray]:
        model.reset()
        return [model(frame, *rest) for frame in frames]

    return listen


def in_onnx_runtime() -> Callable[[Frames], list[np.ndarray]]:
    session, rate = runtimes.onnx_runtime(path(), 1), np.array(RATE)

    def listen(frames: Frames) -> list[np.ndarray]:
        state, chances = np.zeros((2, 1, 128), np.float32), []
        for frame in frames:
            chance, state = session.run(None, {"input": frame, "state": state, "sr": rate})
            chances.append(chance)
        return chances

    return listen


def measure() -> Table:
    sound, peer, rows = frames(), in_onnx_runtime(), []
    truth = np.array(peer(sound))
    for title, is_rate_fixed in (("An input", False), (f"`--const sr={RATE}`", True)):
        ours = in_nnjit(is_rate_fixed=is_rate_fixed)
        if not (error := np.abs(ours(sound) - truth).max()) <= TOLERANCE:
            raise AssertionError(f"the voice detector is {error:.1e} from ONNX Runtime")
        times = timing.in_turns({side: partial(side, sound) for side in (ours, peer)}).values()
        first, second = (1e6 * seconds / len(sound) for seconds in times)
        rows.append(
            [title, f"{first:.1f}", f"{second:.1f}", f"{first / second:.2f}", f"{error:.0e}"]
        )
    note = f"""Microseconds for a frame of {FRAME} samples at 16 kHz, called from Python on one
        thread, for the unedited `{path().name}` of {PACKAGE} {metadata.version(PACKAGE)}. Each turn
        is {SECONDS} s of synthetic vowels and pauses, and the model hears speech in
        {np.mean(truth > 0.5):.0%} of the frames. The error is the largest difference from ONNX
        Runtime's probability."""
    columns = ["Sample rate", "nnjit", "ONNX Runtime", "Ratio", "Error"]
    return Table("Voice detection", note, columns, rows)
