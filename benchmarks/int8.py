"""The int8 models of MLPerf Tiny: on Cortex-M beside CMSIS-NN, and here beside LiteRT."""

import os
import statistics
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from ai_edge_litert.interpreter import Interpreter

import nnjit
from benchmarks import models, runtimes
from benchmarks.table import Table, milliseconds, ratio
from benchmarks.timing import in_turns
from nnjit import compiler, parse
from nnjit.ir.graph.model import Tensor
from nnjit.options import Options

CORES = "cortex-m4", "cortex-m55"


@dataclass(frozen=True)
class Baseline:
    title: str
    instructions: Sequence[int]
    """For each of `CORES`."""
    weight_bytes: int
    code_bytes: int
    workspace_bytes: int


BASELINES = {
    "kws_ref_model": Baseline("Keyword spotting", (6_724_040, 1_719_969), 28_984, 22_448, 16_000),
    "pretrainedResnet_quant": Baseline("ResNet-8", (23_150_720, 4_507_938), 81_440, 17_856, 49_152),
    "vww_96_int8": Baseline("Visual wake words", (21_250_600, 6_124_875), 240_960, 22_448, 55_296),
    "ad01_int8": Baseline("Anomaly detection", (533_320, 60_344), 270_960, 3_848, 768),
}


def data_folder(name: str) -> Path:
    folder = models.ROOT / os.environ.get("NNJIT_TEST_DATA", "../shared/data") / name
    if not folder.exists():
        raise FileNotFoundError(f"set NNJIT_TEST_DATA to the folder that holds `{name}`")
    return folder


def files() -> Mapping[str, Path]:
    return {name: data_folder("mlperf-tiny") / f"{name}.tflite" for name in BASELINES}


def _sample(tensor: Tensor) -> np.ndarray:
    return np.random.default_rng(0).integers(-128, 128, tensor.type.shape, np.int8)


def instructions_of(file: Path, core: str) -> int:
    options = Options(cpu=core)
    model = compiler.build_model(parse.read(file), options)
    with compiler.emulate(model, options, "whole") as emulated:
        return emulated.measure([*map(_sample, model.inputs)]).instructions


def instructions() -> Table:
    rows, ratios = [], {core: [] for core in CORES}
    for name, file in files().items():
        rows.append([BASELINES[name].title])
        for core, theirs in zip(CORES, BASELINES[name].instructions, strict=True):
            ours = instructions_of(file, core)
            ratios[core].append(ours / theirs)
            rows[-1] += [f"{ours:,}", f"{theirs:,}", ratio(ours / theirs)]
    means = (ratio(statistics.geometric_mean(ratios[core])) for core in CORES)
    return Table(
        "int8 on Cortex-M: instructions",
        """For one inference of each MLPerf Tiny model, counted under QEMU; they are not cycles.
        CMSIS-NN's counts are fixed figures, not measured in this run: its kernels of July 2026,
        called with no interpreter, in the better of their gcc 12 and clang 22 `-O3` builds.""",
        ["Model", "M4", "CMSIS-NN", "Ratio", "M55", "CMSIS-NN", "Ratio"],
        [*rows, ["Geometric mean", *(cell for mean in means for cell in ("", "", mean))]],
    )


def memory() -> Table:
    rows = []
    for name, file in files().items():
        with tempfile.TemporaryDirectory() as folder:
            ours = nnjit.compile(file, emit="obj", cpu=CORES[0], output=Path(folder, "m.o"))
        theirs = BASELINES[name]
        flash = (ours.code_bytes + ours.weight_bytes) / (theirs.code_bytes + theirs.weight_bytes)
        sizes = (
            f"{getattr(ours, part):,} / {getattr(theirs, part):,}"
            for part in ("code_bytes", "weight_bytes", "workspace_bytes")
        )
        rows.append([theirs.title, *sizes, ratio(flash)])
    return Table(
        "int8 on the Cortex-M4: memory",
        """Bytes, as nnjit's / CMSIS-NN's. Its code is gcc's, and its workspace is the live
        activations alone. The ratio is of flash: code and weights together.""",
        ["Model", "Code", "Weights and tables", "Workspace", "Ratio"],
        rows,
    )


def times_of(file: Path) -> dict[str, float]:
    compiled, interpreter = nnjit.jit(file), Interpreter(str(file), num_threads=1)
    x = _sample(compiled.inputs[0])
    interpreter.allocate_tensors()
    (source,), (result,) = interpreter.get_input_details(), interpreter.get_output_details()

    def in_litert() -> np.ndarray:
        interpreter.set_tensor(source["index"], x)
        interpreter.invoke()
        return interpreter.get_tensor(result["index"])

    calls = {"nnjit": partial(compiled, x), "LiteRT": in_litert, "invoke": interpreter.invoke}
    return in_turns(calls)


def latency() -> Table:
    rows = []
    for name, file in files().items():
        ours, theirs, bare = times_of(file).values()
        whole, alone = ([milliseconds(x), ratio(ours / x)] for x in (theirs, bare))
        rows.append([BASELINES[name].title, milliseconds(ours), *whole, *alone])
    return Table(
        "int8 TFLite models on 1 thread",
        """Milliseconds from one array to another, beside LiteRT with XNNPACK. The last columns set
        the same whole call of nnjit against LiteRT's `invoke` alone, with no input or output.""",
        ["Model", "nnjit", "LiteRT", "Ratio", "`invoke` alone", "Ratio"],
        rows,
    )


def agreement() -> Table:
    rows = []
    for name, model in models.MODELS.items():
        if model.group == models.Group.QUANTISED:
            file, inputs = models.path(name), models.inputs(name)
            ours = runtimes.in_nnjit(file, inputs)().ravel()
            theirs = runtimes.in_onnx_runtime(file, inputs, 1, is_judge=True)()[0].ravel()
            cosine = ours @ theirs / np.linalg.norm(ours) / np.linalg.norm(theirs)
            rows.append([model.title, f"{cosine:.4f}", f"{np.mean(ours == theirs):.0%}"])
    return Table(
        "Quantised ONNX models beside ONNX Runtime",
        "Their times are under Latency. This is how far their results agree, on the same inputs.",
        ["Model", "Cosine", "Equal elements"],
        rows,
    )
