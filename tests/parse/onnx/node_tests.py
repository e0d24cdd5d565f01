"""Runs ONNX's node tests through `nnjit.backend`, and makes the table of operators from that.

    python -m tests.parse.onnx.node_tests

rewrites the table in docs/onnx.md.
"""

import re
import warnings
from functools import cache

import numpy as np
import onnx
from onnx import defs
from onnx.backend.test.case.node import collect_testcases
from onnx.backend.test.runner import Runner

import nnjit.backend
from nnjit.parse.onnx import registry
from tests.needs import ROOT

DOCUMENT = ROOT / "docs" / "onnx.md"
HEADER = "| Operator | Passed | Others | Why not |\n|---|--:|--:|---|\n"
PASSED, INEXACT, RANDOM = "passed", "inexact", "random"

# The expected values of these come from a float32 FFT, and have 1.9e-7 where the true value is 0,
# against a tolerance of 1e-7. They are held to a float64 FFT, and are not counted as passed.
INEXACT_CASES = ("test_dft_inverse", "test_dft_inverse_opset19")


def is_random(case):
    """These expect NumPy's own draws, so they are held to their shapes and types alone."""
    return case.name.startswith(("test_bernoulli", "test_training_dropout")) and (
        "zero_ratio" not in case.name
    )


@cache
def cases():
    with warnings.catch_warnings(action="ignore"):
        return sorted(collect_testcases(None), key=lambda case: case.name)


def as_array(x):
    return onnx.numpy_helper.to_array(x) if isinstance(x, onnx.TensorProto) else x


def outcome(case):
    """`PASSED`, `INEXACT`, `RANDOM` or the refusal. A wrong result raises."""
    try:
        prepared = nnjit.backend.prepare(case.model)
        for inputs, outputs in case.data_sets:
            found, expected = (
                prepared.run(list(map(as_array, inputs))),
                list(map(as_array, outputs)),
            )
            if is_random(case):
                assert [(y.dtype, y.shape) for y in found] == [(y.dtype, y.shape) for y in expected]
                return RANDOM
            if case.name in INEXACT_CASES:
                exact = np.fft.ifft(inputs[0].astype(float).view(complex), axis=1)
                expected = [exact.view(float).astype("f4")]
            Runner.assert_similar_outputs(expected, found, case.rtol, case.atol)
    except nnjit.NnjitError as failure:
        if {fault.code for fault in failure.diagnostics} <= {"E014", "E016"}:
            return failure
        raise
    return INEXACT if case.name in INEXACT_CASES else PASSED


@cache
def by_operator():
    """A test of a function's body counts for that function, and any other for its last node."""
    named = {case.name: case for case in cases()}
    known = registry.OPERATORS | registry.REFUSALS
    standard = {f"{x.domain}.{x.name}".lstrip(".") for x in defs.get_all_schemas()}
    groups = {name: [] for name in known if name in standard}
    for case in cases():
        node = named.get(case.name.partition("_expanded")[0], case).model.graph.node[-1]
        name = f"{node.domain}.{node.op_type}" if node.domain else node.op_type
        groups.setdefault(name, []).append(case)
    return dict(sorted(groups.items()))


def _reason(failure):
    """The message without the node's name."""
    message = failure.diagnostics[0].message
    reason = re.sub(r"^\w+ `[^`]*`: |, but depends.*|[;,] (only|which|and) .*", "", message)
    return re.sub(r"^(in|out)put `[^`]*`", "a value", reason)


def row(operator):
    outcomes = []
    for case in by_operator()[operator]:
        try:
            outcomes.append(outcome(case))
        except Exception as failure:
            raise AssertionError(case.name) from failure
    reasons = {_reason(each) for each in outcomes if not isinstance(each, str)}
    if not outcomes and operator in registry.REFUSALS:
        reasons = {registry.REFUSALS[operator].partition(", and")[0]}
    if INEXACT in outcomes:
        reasons.add("see the note above")
    if RANDOM in outcomes:
        reasons.add("they expect NumPy's own random numbers")
    passed = outcomes.count(PASSED)
    return (
        f"| {operator} | {passed} | {len(outcomes) - passed or ''} | {'; '.join(sorted(reasons))} |"
    )


def documented():
    """The table's rows by operator."""
    rows = DOCUMENT.read_text().partition(HEADER)[2].splitlines()
    return {line.split()[1]: line for line in rows}


if __name__ == "__main__":
    rows = "".join(row(operator) + "\n" for operator in by_operator())
    DOCUMENT.write_text(DOCUMENT.read_text().partition(HEADER)[0] + HEADER + rows)
