"""What became of one file."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from nnjit.errors import NnjitError

RIGHT, REFUSED, WRONG = "right", "refused", "wrong"
TOLERANCE = 1e-4


@dataclass(frozen=True)
class Verdict:
    file: str
    source: str
    judge: str
    outcome: str
    error: float | None = None
    reason: str = ""


def difference(found: Iterable[np.ndarray], expected: Iterable[np.ndarray]) -> float:
    """The largest error of any output: in integers as it is, in floats over the largest value."""
    worst = 0.0
    for got, wanted in zip(found, expected, strict=True):
        got, wanted = np.asarray(got), np.asarray(wanted)
        if (got.dtype, got.shape) != (wanted.dtype, wanted.shape):
            return math.inf
        differs = (got != wanted) & ~((got != got) & (wanted != wanted))
        gaps = np.nan_to_num(abs(got[differs].astype(float) - wanted[differs]), nan=math.inf)
        largest = abs(wanted[np.isfinite(wanted)]).max(initial=0) if got.dtype.kind == "f" else 1
        worst = max(worst, float(gaps.max(initial=0)) / float(largest or 1))
    return worst


def judged(
    file: str, source: str, judge: str, measure: Callable[[], float], tolerance: float = TOLERANCE
) -> Verdict:
    """`measure` compiles the file, runs it, and gives its `difference` from the judge."""
    try:
        error = measure()
    except NnjitError as refusal:
        reason = f"{refusal.code}, {refusal.diagnostics[0].message}"
        return Verdict(file, source, judge, REFUSED, reason=reason)
    return Verdict(file, source, judge, RIGHT if error <= tolerance else WRONG, error)


def within_spread(verdict: Verdict, spread: Callable[[], float]) -> Verdict:
    """Judges a miss again, by how far the judge's own results move with a last bit."""
    if verdict.outcome != WRONG:
        return verdict
    judge = f"{verdict.judge}, whose spread is {(moved := spread()):.2g}"
    return replace(verdict, judge=judge, outcome=RIGHT if verdict.error <= 2 * moved else WRONG)


def nudged(x: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """With each float moved by its last bit."""
    if x.dtype.kind != "f":
        return x
    return np.asarray(np.nextafter(x, x * random.choice([0, 2], x.shape).astype(x.dtype)))
