"""The cost of compiling: ResNet-18 beside IREE, and as the graph grows."""

import importlib.util
import tempfile
from functools import partial
from itertools import cycle, islice, pairwise
from pathlib import Path

import numpy as np
import onnx

from benchmarks import models, synthetic
from benchmarks.table import Table
from benchmarks.timing import Cost, cost_of, costs_in_turns

NODE_COUNTS = 500, 5000


def _nnjit(model: Path, folder: Path) -> Cost:
    return cost_of("nnjit", "compile", model, "--emit", "shared", "-o", folder / "libm.so")


def _iree(model: Path, folder: Path) -> Cost:
    source = folder / "model.mlir"
    flags = [
        "--iree-hal-target-device=local",
        "--iree-hal-local-target-device-backends=llvm-cpu",
        "--iree-llvmcpu-target-cpu=host",
    ]
    imported = cost_of("iree.compiler.tools.import_onnx", model, "-o", source)
    compiler = "iree.compiler.tools.scripts.iree_compile"
    return imported.then(cost_of(compiler, source, *flags, "-o", folder / "model.vmfb"))


def _chain(nodes: int) -> onnx.ModelProto:
    widths = list(islice(cycle([32, 48, 24, 64, 40]), nodes // 2 + 1))
    layers = [
        layer
        for shape in pairwise(widths)
        for layer in (synthetic.Layer("MatMul", shape), synthetic.Layer("Tanh"))
    ]
    return synthetic.chain(np.zeros((8, widths[0]), np.float32), layers)


def measure() -> Table:
    with tempfile.TemporaryDirectory() as name:
        folder, resnet = Path(name), models.path("resnet18")
        jobs = {"ResNet-18, nnjit": partial(_nnjit, resnet, folder)}
        if all(map(importlib.util.find_spec, ("iree", "iree.compiler"))):
            jobs["ResNet-18, IREE (import and compile)"] = partial(_iree, resnet, folder)
        rows = [[job, *cost.cells] for job, cost in costs_in_turns(jobs).items()]
        for nodes in NODE_COUNTS:
            onnx.save(_chain(nodes), folder / "chain.onnx")
            cost = _nnjit(folder / "chain.onnx", folder)
            rows.append([f"A chain of {nodes:,} nodes, nnjit", *cost.cells])
    note = """From an ONNX file to loadable code, as whole commands: unlike the times under
        Accuracy, these include starting Python and loading its libraries. ResNet-18's are the
        medians of turns. The chain repeats dense layers of five sizes."""
    return Table("Cost of compiling", note, ["Job", "Time", "Peak memory"], rows)
