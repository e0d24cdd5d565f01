"""Code for other machines under QEMU: its values, its instructions and its stack."""

import json
import re
import subprocess

import numpy as np
import pytest

import nnjit
from nnjit import compiler
from nnjit.cli import main
from nnjit.errors import NnjitError
from nnjit.ir.graph import functions as f
from nnjit.ir.graph.primitives import Window
from nnjit.ir.graph.types import F32, F64, I64
from nnjit.options import Options
from nnjit.parse.nnl.layers import LAYERS
from tests import needs
from tests.artifacts import output_of, write_mlp
from tests.graphs import Sketch, kinds
from tests.random_graphs import random_graph
from tests.targets import machines
from tests.targets.machines import BOARDS, EXAMPLES, MACHINES

IRIS, BLOCK, MNIST = EXAMPLES
M4 = ["-machine", "mps2-an386", "-nodefaults", "-display", "none", "-semihosting", "-kernel"]


@pytest.fixture(scope="module")
def every_layer(tmp_path_factory):
    return machines.every_layer(tmp_path_factory.mktemp("layers"))


def test_the_model_of_every_layer_has_them_all(every_layer):
    assert set(re.findall(r"= (\w+)\(", every_layer.read_text())) == set(LAYERS)


@pytest.mark.parametrize("machine", MACHINES)
def test_every_layer(every_layer, machine):
    machines.check(machines.read(every_layer), **MACHINES[machine])


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
@pytest.mark.parametrize("board", BOARDS)
def test_the_examples(path, board):
    model, inputs = machines.read(path), [np.load(path.with_name("input.npy"))]
    if (path, board) == (BLOCK, "m0"):
        with pytest.raises(NnjitError, match=r"E024.*bytes of RAM.*microbit has 16,384"):
            machines.check(model, inputs, **BOARDS[board])
    else:
        machines.check(model, inputs, **BOARDS[board])


@pytest.mark.parametrize("name", ["mlp/model", "mnist/mnist", "resnet_block/resnet_block"])
@pytest.mark.parametrize("machine", ["aarch64", "armv7-neon"])
def test_models_made_elsewhere(name, machine):
    path = needs.data("nnlang") / f"{name}.nnl"
    model = machines.read(path)
    x = np.load(path.with_name("test_input.npy")).reshape(model.inputs[0].shape)
    machines.check(model, [x], **MACHINES[machine])


@pytest.mark.parametrize(
    ("machine", "dtype"), [("armv7-neon", F64), ("m4", F32), ("m55", F64), ("m0", I64)]
)
def test_every_scalar_function(machine, dtype):
    machines.check(*machines.every_function(dtype), **MACHINES[machine])


@pytest.mark.parametrize(("seed", "machine"), list(enumerate(["m55", "m4", "a7", "aarch64"] * 2)))
def test_random_graphs(seed, machine):
    sketch = Sketch(seed)
    machines.check(sketch.model(*random_graph(sketch)), sketch.arrays, **MACHINES[machine])


@pytest.mark.parametrize("machine", ["aarch64", "a7"])
def test_winograd_attention_and_threads_on_neon(machine):
    sketch = Sketch()
    windows = [Window(3, before=1, after=1)] * 2
    image = f.conv(sketch.input(1, 22, 19, 33), sketch.weight(3, 3, 33, 35), windows)
    queries, keys, values = (sketch.input(2, 37, 12) for _ in range(3))
    mixed = f.softmax(queries @ keys.transpose((0, 2, 1))) @ values
    program = machines.check(
        sketch.model(image, mixed), sketch.arrays, threads=2, **MACHINES[machine]
    )
    assert any(call.shared for call in program.calls)
    assert {"winograd", "attention"} <= set(kinds(program))


@pytest.mark.parametrize("path", [*EXAMPLES, None], ids=["iris", "block", "mnist", "nnlang"])
def test_instruction_budgets(path):
    model = machines.read(path or needs.data("nnlang") / "mnist/mnist.nnl")
    program, m4 = machines.measure(model, "calls", cpu="cortex-m4")
    for call, count in zip(program.calls, m4.calls, strict=True):
        if most := {"conv": 2.2, "matmul": 3}.get(call.kind):
            assert 1 < count / (call.operations / 2) <= most
    m55 = machines.measure(model, "calls", cpu="cortex-m55")
    assert _in_products(*m55) < _in_products(program, m4) / 2


def _in_products(program, reading):
    pairs = zip(program.calls, reading.calls, strict=True)
    return sum(count for call, count in pairs if call.kind in ("conv", "matmul"))


@pytest.mark.parametrize("machine", ["aarch64", "armv7-neon"])
def test_neon_needs_well_under_an_instruction_for_each_product(machine):
    program, reading = machines.measure(machines.read(MNIST), **MACHINES[machine])
    assert reading.instructions < 0.65 * sum(call.operations for call in program.calls) / 2


@pytest.mark.parametrize("board", ["m0", "m4", "m55"])
def test_the_stack_stays_small(every_layer, board):
    assert 32 < machines.measure(machines.read(every_layer), **BOARDS[board])[1].stack_bytes < 512


@pytest.mark.parametrize(("board", "dtype"), [("m4", F32), ("m4", F64), ("m55", F32)])
def test_the_stack_grows_with_neither_outputs_nor_long_functions(board, dtype):
    sketch = Sketch()
    x = sketch.input(9, 13, dtype=dtype)
    power, tangent = (x @ sketch.weight(13, 22, dtype=dtype) for _ in range(2))
    chain = x.apply("power", x).apply("sin").apply("erf").apply("acosh")
    outputs = power.apply("power", power), tangent.apply("tan"), chain, *(x + n for n in range(99))
    assert machines.measure(sketch.model(*outputs), **BOARDS[board])[1].stack_bytes < 512


@pytest.mark.parametrize("board", ["m0", "m4", "m33", "m55"])
def test_the_timer_agrees_with_a_log_of_every_instruction(tmp_path, board):
    """The boards' clocks differ. A second input makes the log one inference longer."""
    model, options = machines.read(IRIS), Options(**BOARDS[board])
    counted = machines.measure(model, **BOARDS[board])[1].instructions
    lengths, log = [], tmp_path / "log"
    with compiler.emulate(model, options) as emulated:
        for times in (1, 2):
            inputs = machines.samples(model) * times
            emulated._run([inputs], "-singlestep", "-d", "exec,nochain", "-D", str(log))
            lengths.append(log.read_text().count("Trace"))
    # The rest is that of reading and writing.
    assert 0 < lengths[1] - lengths[0] - counted < 200


def test_counts_go_on_when_the_timer_wraps():
    counts = []
    for rows in (8, 800):
        sketch = Sketch()
        model = sketch.model(sketch.input(rows, 200) @ sketch.weight(200, 200))
        counts.append(machines.measure(model, cpu="cortex-m4")[1].instructions)
    assert counts[1] > 2**25
    assert counts[1] / counts[0] == pytest.approx(100, rel=0.05)


@pytest.mark.parametrize("flags", ["--cpu cortex-m4", "--target-triple aarch64-linux-gnu"])
def test_the_commands(tmp_path, capsys, flags):
    machines.require(**{flags[2:].split()[0].replace("-", "_"): flags.split()[1]})
    given, expected = (str(MNIST.with_name(name)) for name in ("input.npy", "expected.npy"))
    words = [str(MNIST), *flags.split(), "--input", given]
    assert main(["test", *words, "--expected", expected]) == 0
    assert main(["run", *words, "-o", str(tmp_path / "y.npy")]) == 0
    np.testing.assert_allclose(np.load(tmp_path / "y.npy"), np.load(expected), atol=1e-5)
    capsys.readouterr()
    assert main(["bench", *words, "--profile", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    parts = [kernel["instructions"] for kernel in report["kernels"]]
    assert min(parts) > 0
    assert sum(parts) == pytest.approx(report["instructions"], abs=200)
    assert report["instructions"] > sum(x["multiply_accumulates"] for x in report["kernels"]) / 4


def test_an_index_out_of_range_is_an_error_on_a_board():
    sketch = Sketch()
    model = sketch.model(f.take(sketch.weight(5, 3), sketch.given(np.array([1, 5])), 0))
    with pytest.raises(NnjitError, match="E018"):
        machines.check(model, sketch.arrays, cpu="cortex-m4")


@pytest.mark.parametrize(
    ("flags", "kept", "said"),
    [
        ("--cpu cortex-m4", [], "`qemu-system-arm`"),
        ("--target-triple aarch64-linux-gnu", [], "`qemu-user`"),
        ("--cpu cortex-m3", ["qemu-system-arm"], "`gcc-arm-none-eabi`"),
    ],
)
def test_a_missing_tool_is_named(tmp_path, monkeypatch, capsys, flags, kept, said):
    for name in kept:
        (tmp_path / name).symlink_to(needs.tool(name))
    monkeypatch.setenv("PATH", str(tmp_path))
    assert main(["test", str(IRIS), *flags.split()]) == 1
    assert re.search(f"(?s)E021.*hint: install.*{said}", capsys.readouterr().err)
    monkeypatch.setattr("nnjit.cli.output.out._width", 200)  # so that no cell wraps
    assert main(["targets"]) == 0
    assert f"needs {said.strip('`')}" in capsys.readouterr().out


def test_a_target_that_nothing_runs_is_refused(capsys):
    assert main(["test", str(IRIS), "--target-triple", "x86_64-pc-windows-msvc"]) == 1
    assert "built here, but not run" in capsys.readouterr().err


def test_every_mode_of_weights_gives_the_same_bits_on_the_m4():
    machines.require(cpu="cortex-m4")
    model, results = machines.read(MNIST), set()
    for mode in ("inline", "section", "auto", "archive"):
        with compiler.emulate(model, Options(cpu="cortex-m4", weights_mode=mode)) as emulated:
            results.add(emulated(machines.samples(model))[0].tobytes())
    assert len(results) == 1


@pytest.mark.parametrize("suffix", [".hnw", ".irpa"])
def test_an_image_takes_retrained_weights_without_a_rebuild(tmp_path, capsys, suffix):
    machines.require(cpu="cortex-m4")
    options = {"cpu": "cortex-m4", "weights_mode": "archive"}
    old, x, old_y = write_mlp(tmp_path / "old")
    new, _, new_y = write_mlp(tmp_path / "new", seed=1)
    image = nnjit.compile(old, output=tmp_path / "image", **options).path
    archive = tmp_path / f"new{suffix}"
    nnjit.compile(new, emit="obj", output=tmp_path / "new.o", archive=archive, **options)
    command = ["qemu-system-arm", *M4, image]
    for more, expected in (([], old_y), (["-append", archive], new_y)):
        found = np.frombuffer(output_of(*command, *more, stdin=x.tobytes() * 2), np.float32)
        np.testing.assert_allclose(found, np.tile(expected[0], 2), atol=1e-6)

    np.save(tmp_path / "x.npy", x)
    np.save(tmp_path / "y.npy", new_y)
    files = f"--archive={archive}", f"--input={tmp_path}/x.npy", f"--expected={tmp_path}/y.npy"
    assert main(["test", str(old), "--cpu=cortex-m4", "--weights-mode=archive", *files]) == 0

    data = bytearray(archive.read_bytes())
    data[data.rindex(np.load(tmp_path / "new/m_weights/d1.bias.npy").tobytes())] ^= 1
    archive.write_bytes(data)
    for path, code in ((archive, b"E036"), (tmp_path / "absent.hnw", b"E030")):
        done = subprocess.run([*command, "-append", path], input=x.tobytes(), capture_output=True)
        assert (done.returncode, done.stdout) == (1, b"")
        assert code in done.stderr
