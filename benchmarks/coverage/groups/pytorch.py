"""Small PyTorch models, through both of its exporters, with sizes that vary."""

import contextlib
import io
import logging
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import torch
from onnxruntime.capi import onnxruntime_pybind11_state as failures

import nnjit
from benchmarks import runtimes
from benchmarks.coverage.torch_models import CASES, Case
from benchmarks.coverage.verdict import TOLERANCE, Verdict, difference, judged

TITLE = "PyTorch's exporters"
NOTE = """The models of `benchmarks/coverage/torch_models.py`, with random weights. Each is exported
with symbolic sizes, compiled once for their bounds, and run at three sizes. If the exporter fails,
or writes a file that ONNX Runtime too finds wrong, the model is exported with fixed sizes. A row is
left out where the exporter cannot do that either."""

EXPORTERS = {"TorchScript": False, "dynamo": True}
_BATCHES, _LENGTHS = (1, 4), (5, 24)
# A batch, and the first of the other sizes. The exporter sees the first pair.
_SIZES = (2, 9), (1, 5), (3, 18)


def _input(case: Case, batch: int, length: int) -> np.ndarray:
    names = sorted({size for size in case.shape if isinstance(size, str)} - {"B"})
    sizes = {"B": batch} | {name: length + 3 * at for at, name in enumerate(names)}
    shape = [sizes.get(size, size) for size in case.shape]
    return np.random.default_rng(length).standard_normal(shape, np.float32)


def _expected(case: Case, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    with torch.no_grad():
        results = [case.module()(torch.from_numpy(x)) for x in inputs]
    return [y.numpy() for ys in results for y in (ys if isinstance(ys, tuple) else [ys])]


def _export(case: Case, file: Path, x: np.ndarray, *, is_dynamo: bool, varies: bool) -> bool:
    """Whether the exporter can."""
    axes = {axis: size for axis, size in enumerate(case.shape) if varies and isinstance(size, str)}
    if is_dynamo:
        options = {"dynamic_shapes": (axes,), "external_data": False}
    else:
        options = {"dynamic_axes": {"x": axes}, "opset_version": 20}
    example, chatter = (torch.from_numpy(x),), io.StringIO()
    try:
        with contextlib.redirect_stdout(chatter), contextlib.redirect_stderr(chatter):
            torch.onnx.export(
                case.module(), example, file, input_names=["x"], dynamo=is_dynamo, **options
            )
    except (RuntimeError, TypeError):
        return False
    return True


def _is_faithful(case: Case, file: Path, inputs: Sequence[np.ndarray]) -> bool:
    """An exporter may write the example's sizes into a file whose input has symbolic ones."""
    quiet = onnxruntime.RunOptions()
    quiet.log_severity_level = 4
    try:
        session = runtimes.onnx_runtime(file, 1)
        found = [y for x in inputs for y in session.run(None, {"x": x}, quiet)]
    except failures.NotImplemented:
        return True
    except (
        failures.Fail,
        failures.InvalidArgument,
        failures.InvalidGraph,
        failures.RuntimeException,
    ):
        return False
    return difference(found, _expected(case, inputs)) <= TOLERANCE


def _error(case: Case, file: Path, inputs: Sequence[np.ndarray]) -> float:
    names = (x.dim_param for x in onnx.load(file).graph.input[0].type.tensor_type.shape.dim)
    dims = {name: _BATCHES if name == "B" else _LENGTHS for name in names if name}
    compiled = nnjit.jit(file, dims=dims)
    found = [y for x in inputs for y in compiled.run({"x": x}).values()]
    return difference(found, _expected(case, inputs))


def _verdict(name: str, exporter: str, folder: Path) -> Verdict | None:
    case, file = CASES[name], folder / f"{name}-{exporter}.onnx"
    every = [_input(case, *sizes) for sizes in _SIZES]
    export = partial(_export, case, file, every[0], is_dynamo=EXPORTERS[exporter])
    for source, inputs in ((exporter, every), (f"{exporter}, fixed sizes", every[:1])):
        if export(varies=inputs is every) and _is_faithful(case, file, inputs):
            return judged(name, source, "PyTorch", partial(_error, case, file, inputs))
    return None


def verdicts() -> Iterator[Verdict]:
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        for name in CASES:
            yield from filter(None, (_verdict(name, each, Path(folder)) for each in EXPORTERS))
