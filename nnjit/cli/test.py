"""`nnjit test`: compiled code against expected files, or against the evaluator."""

from __future__ import annotations

import math
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from rich.text import Text

from nnjit.cli import job
from nnjit.cli.arguments import add_model, add_tensors, distance
from nnjit.cli.output import counted, err, listed_sizes, out, shown, working
from nnjit.errors import Code, NnjitError, error
from nnjit.ir.graph.types import Array, DType, number_facts
from nnjit.ir.sizes import substitute
from nnjit.tools import rounding, trial_sizes
from nnjit.weights.formats.stored import is_float

_TOLERANCE = 1e-5
_MARGIN = 4
_MOST_LINES = 10


def _tolerance(text: str) -> float:
    if math.isinf(tolerance := distance(text)):
        raise ArgumentTypeError(f"expected a finite number, found `{text}`")
    return tolerance


def configure(parser: ArgumentParser) -> None:
    add_tensors(parser, "--input", "a file as for `nnjit run`; default: random values")
    add_tensors(parser, "--expected", "the right results; default: the NumPy evaluator's")
    largest = (
        "largest absolute difference. Default: 1e-5 with --expected; without it, the largest of"
        f" 1e-5, 1e-5 of the output's largest value (more for 16-bit floats), and {_MARGIN} times"
        " as far as the model's own rounding moves that element"
    )
    parser.add_argument("--tolerance", metavar="X", type=_tolerance, help=largest)
    add_model(parser, "[--input FILE --expected FILE]")


def run(arguments: Namespace) -> int:
    if arguments.weights_mode == "placeholder":
        message = "a model with placeholder weights cannot be tested: its results mean nothing"
        raise error(Code.OPTION, message, hint="leave out `--weights-mode placeholder`")
    with working(f"testing {arguments.model.name}"):
        work = job.prepare(arguments, invents_inputs=not arguments.expected)
        expected = _expected(work, arguments.expected)
        with work.compiled() as compiled:
            if work.model.states and not arguments.input:
                work = _with_random_frames(work)
            if arguments.input or work.model.states or not work.sizes:
                return _test(work, compiled(work.frames), expected, arguments)
            return _test_sizes(work, compiled, arguments)


def _expected(work: job.Job, paths: Sequence[str]) -> dict[str, Array]:
    """The files may have any value for a size that the model finds."""
    frames = [len(work.frames)] * work.is_sequence
    outputs = [
        replace(x, shape=(*frames, *(substitute(size, work.sizes) for size in x.type.shape)))
        for x in work.model.outputs
    ]
    return job.read_files(paths, outputs, "output")


def _with_random_frames(work: job.Job) -> job.Job:
    sizes = trial_sizes.frames(work.model)
    last = f", the last with {listed_sizes(sizes[-1])}" * bool(sizes[-1])
    out.print(f"with {counted(len(sizes), 'frame')}{last}")
    return work.at_sizes(*sizes)


def _test_sizes(work: job.Job, compiled: job.Runner, arguments: Namespace) -> int:
    statuses, refusals = [], []
    for trial in map(work.at_sizes, trial_sizes.trials(work.model.graph)):
        out.print(f"with {listed_sizes(trial.sizes)}")
        try:
            results = compiled(trial.frames)
        except NnjitError as failure:
            # Random values may make the model find more than it has room for.
            if failure.code != Code.SIZE or not _is_refused(trial):
                raise
            out.print(shown(f"skipped: {failure.diagnostics[0].message}"))
            refusals.append(failure)
        else:
            statuses.append(_test(trial, results, {}, arguments))
    if not statuses:
        raise refusals[0]
    return max(statuses)


def _is_refused(work: job.Job) -> bool:
    try:
        rounding.reference(work.model, work.frames)
    except NnjitError as failure:
        return failure.code == Code.SIZE
    return False


def _test(
    work: job.Job, results: Sequence[Array], expected: Mapping[str, Array], arguments: Namespace
) -> int:
    found = work.named(results)
    expected = expected or work.named(rounding.reference_for(work.model, work.frames, results))
    for name, array in expected.items():
        if name not in found or found[name].shape != array.shape:
            has = f"shape {list(found[name].shape)}" if name in found else "other shapes"
            shapes = f"has {has}, expected {list(array.shape)}"
            out.print(Text.assemble(("FAIL", "bold red"), f": `{shown(name)}` {shapes}"))
            return 1
    if arguments.tolerance is not None or arguments.expected:
        tolerance = _TOLERANCE if arguments.tolerance is None else arguments.tolerance
        checks = [_Check(name, found[name], x, tolerance) for name, x in expected.items()]
    else:
        checks = _with_default_tolerances(work, results, expected, is_random=not arguments.input)
    return _compare(checks, names_outputs=len(found) > 1)


class _Check:
    """An output, flat, with a tolerance for each element."""

    def __init__(self, name: str, found: Array, expected: Array, tolerance: float) -> None:
        self.name, self.found, self.expected = name, found.ravel(), expected.ravel()
        self.least = tolerance
        self.tolerances = np.full(found.size, tolerance)
        self.differences = _differences(found, expected)

    @property
    def wrong(self) -> Array:
        return np.flatnonzero(~(self.differences <= self.tolerances))

    def allow(self, variant: Array) -> None:
        """Widens each tolerance by how far rounding alone took that element in `variant`."""
        moved = _differences(variant, self.expected).astype(np.float64)
        is_finite = np.isfinite(moved)
        self.tolerances = np.maximum(self.tolerances, _MARGIN * np.where(is_finite, moved, 0))
        # Where the model overflows in its own type, only that very result is excused.
        self.differences[~is_finite & (_differences(variant, self.found) == 0)] = 0


def _with_default_tolerances(
    work: job.Job, results: Sequence[Array], expected: Mapping[str, Array], *, is_random: bool
) -> list[_Check]:
    found = work.named(results)
    checks = [
        _Check(name, found[name], x, _scaled_tolerance(found[name].dtype, x))
        for name, x in expected.items()
    ]
    if not (outside := sum(check.wrong.size for check in checks)):
        return checks
    # Tolerances only grow, so stopping at the first pass changes no verdict.
    for variant in rounding.variants(work.model, work.frames, results):
        for check, array in zip(checks, work.named(variant).values(), strict=True):
            check.allow(array)
        if not any(check.wrong.size for check in checks):
            note = f"the model's own rounding accounts for {counted(outside, 'larger difference')}"
            advice = "; typical values in --input may test it more closely" * is_random
            err.print(f"note: {note}{advice}")
            break
    return checks


def _scaled_tolerance(dtype: DType, expected: Array) -> float:
    """Random inputs give results of any size, and rounding errors grow with the largest."""
    if not is_float(dtype):
        return _TOLERANCE
    sizes = np.abs(expected.astype(np.float64))
    largest = sizes.max(initial=0, where=np.isfinite(sizes))
    tolerance = max(_TOLERANCE, largest * max(_TOLERANCE, float(number_facts(dtype).eps)))
    return float(f"{tolerance:.1e}")


def _differences(found: Array, expected: Array) -> Array:
    """NaN where only one side is."""
    wide = (x.astype(np.float64) if is_float(x.dtype) else x for x in (found, expected))
    left, right = (x.astype(np.longdouble).ravel() for x in wide)
    with np.errstate(invalid="ignore"):
        is_same = (left == right) | (np.isnan(left) & np.isnan(right))
        return np.where(is_same, 0, np.abs(left - right))


def _compare(checks: Sequence[_Check], *, names_outputs: bool) -> int:
    """The last line shows the largest tolerance, or the least that was exceeded."""
    count = wrong = 0
    largest, exceeded = 0.0, []
    for check in checks:
        differences, places = check.differences, check.wrong
        for at in places[: max(_MOST_LINES - wrong, 0)]:
            values = f"got {float(check.found[at]):.8f}, expected {float(check.expected[at]):.8f}"
            where = f" in `{shown(check.name)}`" * names_outputs
            out.print(f"  mismatch at [{at}]: {values}, diff {_short(differences[at], 2)}{where}")
        exceeded += [check.tolerances[places].min()] if places.size else []
        count, wrong = count + differences.size, wrong + places.size
        largest = float(differences.max(initial=largest))
    widest = (check.tolerances.max(initial=check.least) for check in checks)
    tolerance = min(exceeded, default=max(widest, default=_TOLERANCE))
    bounds = f"tolerance {_short(tolerance, 1)} (max diff: {_short(largest, 2)})"
    if wrong:
        out.print(
            Text.assemble(("FAIL", "bold red"), f": {wrong}/{count} elements exceed {bounds}")
        )
        return 1
    out.print(Text.assemble(("PASS", "bold green"), f": {count}/{count} elements within {bounds}"))
    return 0


def _short(number: float, digits: int) -> str:
    """Such as 1.0e-5."""
    return re.sub(r"e\+?(-?)0?", r"e\1", f"{float(number):.{digits}e}").replace("nan", "NaN")
