"""The machines that QEMU runs, and models that cover the language and the kernels."""

from pathlib import Path

import numpy as np

from nnjit import compiler, parse
from nnjit.emit.helpers import find_helpers, helpers_package
from nnjit.ir.graph.evaluate import Evaluator
from nnjit.ir.graph.primitives import Gather, Sort
from nnjit.ir.graph.scalar import FUNCTIONS
from nnjit.llvm import machine
from nnjit.options import Options
from nnjit.runtime.emulator import emulator_name, find_c_library, find_emulator
from nnjit.targets import choose_target
from tests import needs
from tests.graphs import Sketch, assert_close
from tests.parse.nnl import sources

EXAMPLES = [
    needs.ROOT / "examples" / name
    for name in ("mlp/iris.nnl", "residual/block.nnl", "mnist/mnist.nnl")
]
LINUX = {
    "aarch64": {"target_triple": "aarch64-linux-gnu"},
    "armv7": {"target_triple": "armv7-linux-gnueabihf"},
    "armv7-neon": {"target_triple": "armv7-linux-gnueabihf", "target": "arm_neon"},
    "a7": {"cpu": "cortex-a7"},
}
BOARDS = {core: {"cpu": f"cortex-{core}"} for core in ("m0", "m3", "m4", "m7", "m33", "m55")}
MACHINES = LINUX | BOARDS | {"riscv64": {"target_triple": "riscv64gc-linux-gnu"}}

# Small enough for the M0's board. Each layer's name is that of its operand, and a letter more.
_LAYERS = {
    "i": "Input(shape: [9, 7, 3])",
    "ia": 'Conv2D(filters: 6, kernel: 3, padding: "same")',
    "iaa": "BatchNorm()",
    "iaaa": "ReLU()",
    "iaaaa": 'Conv2D(filters: 6, kernel: 3, stride: 2, padding: "same", groups: 6)',
    "iaaaaa": "ReLU6()",
    "iaaaaaa": "Conv2D(filters: 10, kernel: [1, 2], groups: 2)",
    "iaaaaaaa": "Hardswish()",
    "iaaaaaaaa": "GlobalAvgPool2D()",
    "iaaab": "AvgPool2D(kernel: 3, stride: 3, padding: [1, 1, 1, 1])",
    "iaaaba": "LRN(size: 3, alpha: 0.5)",
    "iaaac": "MaxPool2D(kernel: 3, stride: 3, padding: [1, 0, 0, 1])",
    "iaaaca": "Softmax(axis: 0)",
    "ib": "Conv2D(filters: 5, kernel: 3)",
    "iba": "LeakyReLU()",
    "ibaa": "MaxPool2D(kernel: 2)",
    "ibaaa": "Upsample(scale: 2)",
    "ibaab": "Flatten()",
    "ibaaba": "Dropout()",
    "ibaabaa": 'Dense(units: 11, activation: "softmax")',
    "s": "Input(shape: [13, 5])",
    "sa": 'Conv1D(filters: 9, kernel: 3, padding: "same")',
    "saa": "MaxPool1D(kernel: 2)",
    "saaa": "LayerNorm()",
    "saaaa": "SiLU()",
    "saab": "Sigmoid()",
    "sb": "FakeQuant(scale: 0.25, zero_point: 3, qmin: -8, qmax: 7)",
}
_JOINS = {"sum": "Add()", "product": "Mul()", "joined": "Concat()"}
_JOINED = "[saaaa, saab] -> sum; [sum, saa] -> product; [product, saab] -> joined;"


def every_layer(folder):
    """The path of a model that has every type of layer, with random weights."""
    layers = [f"layer {name} = {layer};" for name, layer in (_LAYERS | _JOINS).items()]
    edges = [f"{name[:-1]} -> {name};" for name in _LAYERS if name[:-1]]
    text = sources.source("\n".join([*layers, "connections {", *edges, _JOINED, "}"]))
    sources.random_weights(folder, sources.build(folder, text))
    return folder / "m.nnl"


def every_function(dtype, size=7):
    """A model of each scalar function on this type, and of a sort and a gather; and its inputs."""
    sketch = Sketch()
    x, y = (sketch.input(size, dtype=dtype) for _ in range(2))
    if dtype.kind == "f":
        x, y = abs(x) * 0.3 + 0.1, y + 3
    names = [name for name, function in FUNCTIONS.items() if dtype in function.accepts]
    results = [x.apply(name, *[y] * (FUNCTIONS[name].arity - 1)) for name in names]
    order = sketch.builder.add(Sort(0, False), y)
    return sketch.model(*results, sketch.builder.add(Gather(0), x, order)), sketch.arrays


def target_of(**options):
    names = "target", "target_triple", "cpu", "features"
    return choose_target(machine.host(), *map(options.get, names))


def require(**options):
    """The tools that it takes to link for this machine and to run it."""
    target = target_of(**options)
    if not find_emulator(target):
        needs.missing(f"`{emulator_name(target)}` is not installed")
    if target.pointer_bytes == 4 and not find_helpers(target):
        needs.missing(f"no libgcc for {target.triple}: install `{helpers_package(target)}`")
    if options.get("threads", 1) > 1 and not find_c_library(target):
        needs.missing(f"no C library for {target.triple}: install `gcc-{target.toolchain}`")


def read(path, **options):
    return compiler.build_model(parse.read(Path(path)), Options(**options))


def samples(model):
    random = np.random.default_rng(0)
    return [random.standard_normal(x.shape).astype(x.dtype) for x in model.inputs]


def check(model, inputs=None, **options):
    """Holds emulated code to the float64 evaluator, and gives its program."""
    require(**options)
    inputs = samples(model) if inputs is None else inputs
    with compiler.emulate(model, Options(**options)) as emulated:
        found = emulated(inputs)
    expected = Evaluator(model.payload, wide=True).outputs(model.graph, inputs)
    for got, wanted in zip(found, expected, strict=True):
        assert_close(got, wanted)
    return emulated.program


def measure(model, what="whole", **options):
    """The program, and the reading of one inference."""
    require(**options)
    with compiler.emulate(model, Options(**options), what) as emulated:
        return emulated.program, emulated.measure(samples(model))
