"""The commands on models with state."""

import json
import re
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest

from nnjit.cli import bench
from nnjit.runtime.jit import Loaded
from tests.artifacts import onnx_model
from tests.cli.test_commands import nnjit  # noqa: F401
from tests.stateful import CACHE, COUNTER, DECODER, SWAP, WORDS, fed_back
from tests.targets import machines

RANDOM = np.random.default_rng(0)
MODELS = {
    "decoder": DECODER,
    "counter": COUNTER,
    "swap": SWAP,
    "masked": onnx_model(
        """masked (float[n] x, float[total] mask, float[past] old)
            => (float[total] y, float[m] new) {
            new = Concat<axis = 0>(old, x)
            y = Mul(new, mask)
        }"""
    ),
    "cell": onnx_model(
        """cell (float[1, 4] x, float[1, 4] h) => (float[1, 4] y, float[1, 4] next) {
            sum = Add(x, h)
            next = Tanh(sum)
            y = MatMul(h, w)
        }""",
        w=np.eye(4, dtype=np.float32),
    ),
}
SWAPPING = "swap.onnx --state *_next=*"
COUNTING = "counter.onnx --state total=sum"
CELL = "cell.onnx --state next=h"
MASKED = "masked.onnx --state new=old --dim past=0..9 --dim n=1..3 --dim total=1..9"
DECODING = "decoder.onnx --state present.*=past.* --dim past=0..20"
BOUNDED = f"{DECODING} --dim length=1..8"


@pytest.fixture(name="command")
def _command(nnjit, monkeypatch):  # noqa: F811
    monkeypatch.setattr(bench, "_MOST_RUNS", 50)
    for name, model in MODELS.items():
        onnx.save(model, f"{name}.onnx")
    return nnjit


def judged(model, state, frames):
    session = onnxruntime.InferenceSession(model.SerializeToString())
    return np.stack([y for (y,) in fed_back(session, state, frames)])


@pytest.mark.parametrize("shape", [(6, 2), (12,), (1, 12), (1, 2), (2,)])
def test_run_takes_a_sequence_or_one_frame(command, shape):
    np.save("in.npy", x := RANDOM.standard_normal(shape, np.float32))
    command(f"run {SWAPPING} --input in.npy -o out.npy")
    expected = judged(SWAP, {"*_next": "*"}, x.reshape(-1, 2))
    expected = expected[0] if shape == (2,) else expected
    np.testing.assert_allclose(np.load("out.npy"), expected, rtol=1e-6, strict=True)


def test_one_frame_is_repeated_beside_a_sequence(command):
    np.save("in.npy", x := RANDOM.standard_normal((5, 2, 3), np.float32))
    np.save("at.npy", 2)
    command(f"run {COUNTING} --input x=in.npy --input at=at.npy -o out.npy")
    np.testing.assert_allclose(np.load("out.npy"), x.cumsum(0)[..., 2], rtol=1e-6, strict=True)
    np.save("at.npy", [0, 1])
    said = command(f"run {COUNTING} --input x=in.npy --input at=at.npy", status=1).err
    assert "`x` has 5, `at` has 2" in said


@pytest.mark.parametrize(("shape", "words"), [((7,), "has shape [7]"), ((0, 2), "at least one")])
def test_a_file_of_no_whole_frames_is_refused(command, shape, words):
    np.save("in.npy", np.zeros(shape, np.float32))
    assert words in command(f"run {SWAPPING} --input in.npy", status=1).err


def test_outputs_that_grow_are_named_by_frame(command):
    text = "g (float[1] x, float[past] old) => (float[n] new) { new = Concat<axis = 0>(old, x) }"
    onnx.save(onnx_model(text), "grows.onnx")
    np.save("in.npy", np.float32([4, 5, 6]))
    line = "run grows.onnx --state new=old --outputs new --input in.npy -o out.npz --dim past=0.."
    command(f"{line}3")
    found = {name: x.tolist() for name, x in np.load("out.npz").items()}
    assert found == {"new/0": [4], "new/1": [4, 5], "new/2": [4, 5, 6]}
    assert "it is full" in command(f"{line}2", status=1).err


def test_test_holds_a_sequence_to_its_file(command):
    np.save("in.npy", tokens := RANDOM.integers(WORDS, size=(6, 1, 2)))
    np.save("out.npy", judged(DECODER, CACHE, tokens))
    said = command(f"test {DECODING} --input in.npy --expected out.npy").out
    assert f"PASS: {12 * WORDS}/" in said


@pytest.mark.parametrize(
    ("line", "first"),
    [
        (SWAPPING, "with 16 frames"),
        (f"{SWAPPING} --cpu cortex-m4", "with 16 frames"),
        (f"{COUNTING} --dim batch=2", "with 16 frames"),
        (BOUNDED, "with 6 frames, the last with past = 19, length = 1"),
        (MASKED, "with 5 frames, the last with past = 7, n = 2, total = 9"),
    ],
)
def test_random_frames_fill_the_state(command, line, first):
    if "--cpu" in line:
        machines.require(cpu="cortex-m4")
    said = command(f"test {line}").out.splitlines()
    assert said[0] == first and said[1].startswith("PASS")


def test_test_fails_code_that_forgets(command, monkeypatch):
    call = Loaded.__call__
    monkeypatch.setattr(Loaded, "__call__", lambda self, x: call(self, x, type(self.memory)()))
    assert "FAIL" in command(f"test {SWAPPING}", status=1).out


@pytest.mark.parametrize(("line", "past"), [(BOUNDED, 8), (MASKED, 4)])
def test_bench_starts_afresh_when_the_cache_is_full(command, line, past):
    report = json.loads(command(f"bench {line} --profile --json").out)
    assert report["runs"] == 50 and report["sizes"]["past"] == past
    assert all(x["gflops"] for x in report["kernels"] if x["kernel"] == "matmul")
    assert sum(x["ms"] for x in report["kernels"]) > 0


@pytest.mark.parametrize("cpu", ["cortex-m4", "cortex-a53"])
def test_an_emulated_step_that_fills_the_cache_is_counted(command, cpu):
    machines.require(cpu=cpu)
    line = "masked.onnx --state new=old --dim past=0..3 --dim n=3 --dim total=1..3"
    report = json.loads(command(f"bench {line} --cpu {cpu} --profile --json").out)
    assert report["sizes"]["past"] == 0 and all(x["instructions"] for x in report["kernels"])


def test_inspect_counts_the_state(command):
    report = json.loads(command(f"inspect {BOUNDED} --json --svg chart.svg").out)
    assert report["states"][0] == {
        "name": "past.key",
        "dtype": "float32",
        "shape": [1, 2, "past", 16],
    }
    assert report["state_bytes"] > 2 * 2 * 20 * 16 * 4
    tensors = 8 * 8 + 8 * WORDS * 4
    assert report["ram_bytes"] == report["workspace_bytes"] + report["state_bytes"] + tensors
    said = command("inspect decoder.onnx --state present.*=past.*").out
    assert "state      past.value: float32[1, 2, past, 16]" in said and "past=0.." in said
    report = json.loads(command("inspect m.nnl --json").out)
    assert report["state_bytes"] == 0
    assert report["ram_bytes"] == report["workspace_bytes"] + (20 + 16) * 4


def test_check_covers_every_call_of_a_stream(command):
    """The first call of each gives only zeros, or no more than the input."""
    said = command(f"check {CELL} --input-range 0,9").out
    assert 1 <= float(re.search(r"range +\[.*, (.*)\]", said)[1]) < 1.001
    assert "NaN        impossible" in said
    said = command(f"check {COUNTING} --input-range 0,1e38").out
    assert "overflow   not proved" in said and "inf]" in said
    assert "NaN " in command(f"check {BOUNDED}").out


def test_calibration_follows_the_state(command):
    """From a fresh state the product would see only zeros, and get no range."""
    np.save("in.npy", x := RANDOM.standard_normal((40, 1, 4), np.float32))
    said = command(f"run {CELL} --precision int8 --calibration in.npy --input in.npy -o out.npy")
    error = abs(np.load("out.npy") - judged(MODELS["cell"], {"next": "h"}, x)).max()
    assert 1e-4 < error < 1e-2 and f"by {error:.2g} at most" in " ".join(said.err.split())


def test_calibration_starts_afresh_when_the_cache_is_full(command):
    np.save("in.npy", RANDOM.integers(WORDS, size=(9, 1, 8)))
    command(f"compile {BOUNDED} --precision int8 --calibration in.npy --emit schedule")
    text = Path("decoder.schedule").read_text()
    assert "int8" in text and "check length + past <= 20" in text


def test_exported_weights_follow_the_options(command):
    command(f"weights export {DECODING} --dim length=1 -o w.hnw")
    assert "wk" in command("weights list w.hnw").out
    assert "`g`" in command("weights export cell.onnx --state next=g -o w.hnw", status=1).err
    assert "--state" in command(f"import {CELL}", status=2).err


def test_schedules_and_graphs_show_the_state(command):
    for kind in ("schedule", "graph"):
        command(f"compile {MASKED} --emit {kind}")
    schedule, graph = (Path(f"masked.{kind}").read_text() for kind in ("schedule", "graph"))
    assert re.search(r"state old, at bytes \d+\.\.\d+, holds float32\[past\]", schedule)
    assert "held past, from 0 to 9" in schedule
    assert "= state(name=old)" in graph and re.search(r"next old = %\d\nreturn %\d\n", graph)
