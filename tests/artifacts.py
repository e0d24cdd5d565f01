"""Small models, and ways to run what is built from them."""

import ctypes
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
from onnx import helper, numpy_helper

import nnjit
from tests import needs

NNJIT = [sys.executable, "-m", "nnjit"]
STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic"]


def write_mlp(folder, sizes=(20, 33, 5), *, name="m", seed=0, config=""):
    """Writes NAME.nnl and its weights. Gives its path, an input, and NumPy's output for that."""
    random = np.random.default_rng(seed)
    x = y = np.linspace(-1, 1, sizes[0], dtype=np.float32)[None]
    weights = folder / f"{name}_weights"
    weights.mkdir(parents=True, exist_ok=True)
    lines = [f'config {{ weights: "{weights.name}"; {config} }}']
    lines.append(f"layer x = Input(shape: [{sizes[0]}]);")
    for at, units in enumerate(sizes[1:]):
        weight = random.standard_normal((sizes[at], units), np.float32) / sizes[at] ** 0.5
        bias = random.standard_normal(units, np.float32)
        np.save(weights / f"d{at}.weight.npy", weight)
        np.save(weights / f"d{at}.bias.npy", bias)
        lines.append(f'layer d{at} = Dense(units: {units}, activation: "sigmoid");')
        y = 1 / (1 + np.exp(-(y.astype(float) @ weight + bias)))
    path = folder / f"{name}.nnl"
    path.write_text("\n".join(["version 0.2;", f"model {name} {{", *lines, "}"]))
    return path, x, y


def onnx_model(text, **initializers):
    model = onnx.parser.parse_model(f'<ir_version: 8, opset_import: ["": 17]> {text}')
    model.graph.initializer.extend(
        map(numpy_helper.from_array, initializers.values(), initializers)
    )
    return model


def named_model(name):
    """A model whose graph, input, weight, node and output all have `name` in their names."""
    x, y = (helper.make_tensor_value_info(f"{x}{name}", 1, [1, 400]) for x in "xy")
    weight = np.linspace(0, 1, 160_000, dtype=np.float32).reshape(400, 400)
    nodes = [
        helper.make_node("MatMul", [x.name, f"w{name}"], ["middle"], name),
        helper.make_node("MatMul", ["middle", f"w{name}"], [y.name], f"second{name}"),
    ]
    graph = helper.make_graph(nodes, name, [x], [y], [numpy_helper.from_array(weight, f"w{name}")])
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)])


def output_of(program, *arguments, stdin=b"", **options):
    """A program with no folder in its name is a tool that the test needs."""
    if isinstance(program, str) and "/" not in program:
        program = needs.tool(program)
    command = program, *arguments
    done = subprocess.run(list(map(str, command)), input=stdin, capture_output=True, **options)
    assert done.returncode == 0, done.stderr.decode(errors="replace")
    return done.stdout


def c_program(folder, source, *inputs, compiler="gcc", flags=("-std=c99",)):
    """Built with every warning an error, the linker's included."""
    path = folder / ("main.cpp" if compiler == "g++" else "main.c")
    path.write_text(source)
    program, strict = folder / "program", [*STRICT, "-Wl,--fatal-warnings"]
    output_of(
        needs.compiler(compiler, *flags),
        *flags,
        *strict,
        f"-I{folder}",
        path,
        *inputs,
        "-o",
        program,
    )
    return program


def aligned(length, offset=0):
    room = np.full(length + 128, 0xFF, np.uint8)
    start = -room.ctypes.data % 64 + offset
    return room[start : start + length]


class Library:
    """A shared library of a model named `m`. Arrays are passed as pointers."""

    def __init__(self, model, folder, **options):
        path = folder / "libm.so"
        self.built = nnjit.compile(model, emit="shared", output=path, name="m", **options)
        # The loader would hand back a library of the same path that it already has.
        copy = Path(shutil.copy(path, folder / f"copy{len(list(folder.iterdir()))}.so"))
        self._library = ctypes.CDLL(str(copy))

    def call(self, function, *arguments):
        def pointer(x):
            if isinstance(x, list):
                return (ctypes.c_void_p * len(x))(*map(pointer, x))
            return ctypes.c_void_p(x.ctypes.data if isinstance(x, np.ndarray) else x)

        return getattr(self._library, f"m_{function}")(*map(pointer, arguments))

    def infer(self, x):
        y = np.empty(self.call("output_size"), np.float32)
        assert self.call("infer", x, y) == 0
        return y
