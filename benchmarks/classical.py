"""Classical models from Python, beside ONNX Runtime; and on the Cortex-M4."""

import itertools
import tempfile
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import onnx

import nnjit
from benchmarks import estimators
from benchmarks.coverage.verdict import difference
from benchmarks.table import Table, ratio
from benchmarks.timing import in_turns
from nnjit import compiler, parse
from nnjit.options import Options

_CALLS = 20
_CORE = "cortex-m4"
# This one's tables are larger than the board's flash.
_TOO_LARGE = "Random forest, 500 trees of depth 20"


def _without_maps(model: onnx.ModelProto) -> onnx.ModelProto:
    """Making a dictionary for each row would only slow ONNX Runtime."""
    maps = {node.output[0] for node in model.graph.node if node.op_type == "ZipMap"}
    for node in (node for node in model.graph.node if node.op_type == "ZipMap"):
        node.CopyFrom(onnx.helper.make_node("Identity", node.input, node.output))
    for output in (output for output in model.graph.output if output.name in maps):
        output.ClearField("type")
    return model


def _microseconds(model: onnx.ModelProto, inputs: Sequence[np.ndarray], calls: int) -> list[str]:
    """Each takes the inputs in turn."""
    session = estimators.session(model)

    def several(call: Callable[[object], object], feeds: Sequence[object]) -> Callable[[], object]:
        endless = itertools.cycle(feeds)
        return lambda: [*map(call, itertools.islice(endless, calls))]

    theirs = several(partial(session.run, None), [{"X": x} for x in inputs])
    with warnings.catch_warnings(action="ignore"):
        times = in_turns({0: several(nnjit.jit(model), inputs), 1: theirs})
    return [*(f"{1e6 * x / calls:,.1f}" for x in times.values()), ratio(times[0] / times[1])]


def measure() -> Table:
    table = []
    for name in estimators.TIMED:
        model, rows = _without_maps(onnx.load(estimators.path(name))), estimators.rows(name)[:200]
        single, same = (_microseconds(model, [*x[:, None]], _CALLS) for x in (rows, rows[:1]))
        table.append([name, *single, same[-1], _microseconds(model, [rows], 1)[-1]])
    return Table(
        "Classical models from Python",
        """Microseconds for one row, with its label and probabilities, on 1 thread. Each call has
        another of 200 rows. The last columns are the ratios for one row over and over, whose path
        through a forest the processor learns, and for all 200 in one call. ONNX Runtime is spared
        the ZipMap.""",
        ["Model", "nnjit", "ONNX Runtime", "Ratio", "The same row", "200 rows"],
        table,
    )


def _emulated(name: str) -> list[str]:
    model, rows = _without_maps(onnx.load(estimators.path(name))), estimators.rows(name)[:200, None]
    with tempfile.TemporaryDirectory() as folder:
        built = nnjit.compile(model, emit="obj", cpu=_CORE, output=Path(folder, "m.o"))
    options = Options(cpu=_CORE)
    graph = compiler.build_model(parse.read(model), options)
    with compiler.emulate(graph, options) as emulated:
        found = emulated.stream([[row] for row in rows])
    with compiler.emulate(graph, options, "whole") as emulated:
        instructions = emulated.measure([rows[0]]).instructions
    expected = estimators.session(model).run(None, {"X": rows[:, 0]})
    error = difference(map(np.concatenate, zip(*found, strict=True)), expected)
    numbers = instructions, built.code_bytes, built.weight_bytes, built.workspace_bytes
    return [*(f"{number:,}" for number in numbers), f"{error:.0e}"]


def on_cortex_m() -> Table:
    return Table(
        "Classical models on the Cortex-M4",
        """Instructions for one row, counted under QEMU, and bytes. The error is the largest
        difference from ONNX Runtime on 200 rows, as a share of the largest score; a label that
        differed would make it at least 1.""",
        ["Model", "Instructions", "Code", "Weights and tables", "Workspace", "Error"],
        [[name, *_emulated(name)] for name in estimators.TIMED if name != _TOO_LARGE],
    )
