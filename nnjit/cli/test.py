"""`nnjit test`: compiled code against expected files, or against the evaluator."""

from __future__ import annotations

import math
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Mapping

import numpy as np
from rich.text import Text

from nnjit.cli import job
from nnjit.cli.arguments import add_model, add_tensors, distance
from nnjit.cli.output import out, shown, working
from nnjit.errors import Code, error
from nnjit.ir.graph.evaluate import Evaluator
from nnjit.ir.graph.types import I8, U8, Array, DType, number_facts
from nnjit.weights.formats.stored import is_float

_TOLERANCE = 1e-5
_MOST_LINES = 10


def _tolerance(text: str) -> float:
    if math.isinf(tolerance := distance(text)):
        raise ArgumentTypeError(f"expected a finite number, found `{text}`")
    return tolerance


def configure(parser: ArgumentParser) -> None:
    add_tensors(parser, "--input", "a file as for `nnjit run`; default: random values")
    add_tensors(parser, "--expected", "the right results; default: the NumPy evaluator's")
    largest = "largest absolute difference; default: 1e-5"
    parser.add_argument("--tolerance", metavar="X", type=_tolerance, help=largest)
    add_model(parser, "[--input FILE --expected FILE]")


def run(arguments: Namespace) -> int:
    if arguments.weights_mode == "placeholder":
        message = "a model with placeholder weights cannot be tested: its results mean nothing"
        raise error(Code.OPTION, message, hint="leave out `--weights-mode placeholder`")
    with working(f"testing {arguments.model.name}"):
        work = job.prepare(arguments, invents_inputs=not arguments.expected)
        if arguments.expected:
            expected = job.read_files(arguments.expected, work.model.outputs, "output")
        found = work.outputs()
        if not arguments.expected:
            expected = _evaluated(work)
    if arguments.tolerance is not None or arguments.expected:
        tolerance = _TOLERANCE if arguments.tolerance is None else arguments.tolerance
        return _compare(found, expected, dict.fromkeys(expected, tolerance))
    scaled = {name: _scaled_tolerance(found[name].dtype, x) for name, x in expected.items()}
    return _compare(found, expected, scaled)


def _evaluated(work: job.Job) -> dict[str, Array]:
    """In float64, unless the model quantises: its steps fall where float32 puts them."""
    graph = work.model.graph
    is_quantised = any(node.type.dtype in (I8, U8) for node in graph.nodes)
    results = Evaluator(work.model.payload, wide=not is_quantised).outputs(graph, work.inputs)
    return dict(zip((tensor.name for tensor in work.model.outputs), results, strict=True))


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


def _compare(
    found: Mapping[str, Array], expected: Mapping[str, Array], tolerances: Mapping[str, float]
) -> int:
    """The last line shows the largest tolerance, or the least that was exceeded."""
    count = wrong = 0
    largest, exceeded = 0.0, []
    for name, right in expected.items():
        differences = _differences(found[name], right)
        places = np.flatnonzero(~(differences <= tolerances[name]))
        for at in places[: max(_MOST_LINES - wrong, 0)]:
            values = f"got {float(found[name].flat[at]):.8f}, expected {float(right.flat[at]):.8f}"
            where = f" in `{shown(name)}`" if len(found) > 1 else ""
            out.print(f"  mismatch at [{at}]: {values}, diff {_short(differences[at], 2)}{where}")
        exceeded += [tolerances[name]] * bool(places.size)
        count, wrong = count + right.size, wrong + places.size
        largest = float(differences.max(initial=largest))
    tolerance = min(exceeded, default=max(tolerances.values(), default=_TOLERANCE))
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
