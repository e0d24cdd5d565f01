"""What is counted and not timed: the examples on each Arm core, and the bytes of weights."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import nnjit
from benchmarks import models
from benchmarks.table import Table

EXAMPLES = models.ROOT / "examples"
MNIST = EXAMPLES / "mnist" / "mnist.nnl"
MICROCONTROLLERS = [f"cortex-{name}" for name in ("m0", "m3", "m4", "m7", "m33", "m55")]
CORES = {
    **{core: {"cpu": core} for core in (*MICROCONTROLLERS, "cortex-a7")},
    "generic AArch64": {"target_triple": "aarch64-linux-gnu"},
}


def _built(model: Path, emit: str, **keywords: Any) -> nnjit.Built:
    with tempfile.TemporaryDirectory() as folder:
        return nnjit.compile(model, emit=emit, output=Path(folder, "m"), **keywords)


def _counted(model: Path, *flags: str, **keywords: str) -> dict[str, Any]:
    options = [f"--{key.replace('_', '-')}={value}" for key, value in keywords.items()]
    command = "bench", model, "--input", model.with_name("input.npy"), "--json", *flags, *options
    return json.loads(subprocess.check_output([sys.executable, "-m", "nnjit", *command]))


def cores() -> Table:
    rows = []
    for core, target in CORES.items():
        rows.append([core])
        for goal in ("speed", "size"):
            counted = _counted(MNIST, optimize=goal, **target)
            code = _built(MNIST, "obj", optimize=goal, **target).code_bytes
            figures = counted["instructions"], code, counted["stack_bytes"]
            rows[-1] += [f"{figure:,}" if figure else "" for figure in figures]
    built = _built(MNIST, "header", cpu="cortex-m4")
    note = f"""The classifier of `examples/mnist`, by `nnjit bench --cpu CORE` under QEMU. Code and
        stack are in bytes, and the last three columns are for `--optimize size`. On the M4 the
        weights take {built.weight_bytes:,} bytes, and the workspace {built.workspace_bytes:,}."""
    return Table(
        "float32 on Arm cores", note, ["Core", *["Instructions", "Code", "Stack"] * 2], rows
    )


def layers() -> Table:
    rows = []
    for model in (MNIST, EXAMPLES / "residual" / "block.nnl", EXAMPLES / "mlp" / "iris.nnl"):
        profiles = (_counted(model, "--profile", cpu=f"cortex-{x}") for x in ("m4", "m55"))
        products = ([x for x in one["kernels"] if x["multiply_accumulates"]] for one in profiles)
        for kernels in zip(*products, strict=True):
            name, count = ", ".join(kernels[0]["layers"]), kernels[0]["multiply_accumulates"]
            each = (f"{kernel['instructions'] / count:.2f}" for kernel in kernels)
            rows.append([f"`{model.parent.name}`: {name}", f"{count:,}", *each])
    note = """Instructions for each multiply-accumulate in the examples, with the bias, activation
        and pool, by `nnjit bench --profile`. A tiny layer pays more for its call and its stores."""
    columns = ["Layers", "Multiply-accumulates", "M4", "M55"]
    return Table("float32 layers on Cortex-M", note, columns, rows)


def weights() -> Table:
    model, target = models.path("resnet18"), {"target": "avx2", "target_triple": "x86_64-linux-gnu"}
    ways = {}, {"strict_math": True}, {"optimize": "size"}
    sizes = (_built(model, "header", **target, **way).weight_bytes for way in ways)
    note = """As packed for AVX2. Winograd's convolution saves multiplications and has larger
        weights. Either option turns it off."""
    columns = ["Model", "Default", "`--strict-math`", "`--optimize size`"]
    row = [models.title("resnet18"), *(f"{size / 2**20:.0f} MiB" for size in sizes)]
    return Table("Size of the weights", note, columns, [row])
