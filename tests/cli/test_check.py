"""`nnjit check`, as a user runs it."""

import json
import re
import shutil

import numpy as np
import onnx
import pytest

import nnjit
from nnjit.cli import main
from tests import needs
from tests.artifacts import onnx_model

MNIST, IRIS = needs.ROOT / "examples" / "mnist", needs.ROOT / "examples" / "mlp"


@pytest.fixture
def check(capsys):
    def run(*words, status=0):
        assert main(["check", *map(str, words)]) == status
        printed = capsys.readouterr()
        claims = re.findall(r"(?m)^([\w ]{9})  (\S.*)", printed.out)
        return {label.strip(): claim for label, claim in claims}, printed

    return run


@pytest.fixture
def weightless(tmp_path):
    return shutil.copy(MNIST / "mnist.nnl", tmp_path)


def test_structure_alone_needs_no_weight_file(check, weightless):
    claims, printed = check(weightless)
    assert claims["weights"] == "any values"
    assert claims["range"] == "[0, 1], unless NaN"
    assert claims["sum"].startswith("1 along axis 1")
    assert claims["overflow"] == claims["NaN"] == "not proved, first at Conv2D `conv1`"
    assert printed.err == ""


def test_a_region_with_no_weights_proves_what_it_can_and_says_why(check, weightless):
    claims, printed = check(weightless, "--input-range", "0,255")
    assert claims["weights"] == "any values"
    assert "without weights" in printed.err
    assert "weights.npz" in printed.err


def test_weights_that_are_named_must_be_there(check, weightless, tmp_path):
    _, printed = check(weightless, "--weights", tmp_path / "absent.npz", status=1)
    assert "E003" in printed.err


@pytest.mark.parametrize("model", ["mnist.nnl", "mnist.onnx"])
def test_weights_and_a_range_rule_out_overflow_and_nan(check, model):
    claims, _ = check(MNIST / model, "--input-range", "-255,255")
    assert claims["overflow"] == claims["NaN"] == "impossible"
    assert claims["range"] == "[0, 1]"
    assert "top class" not in claims


def test_the_top_class_is_proved_only_near_the_input(check):
    around = MNIST / "mnist.nnl", "--around", MNIST / "input.npy", "--radius"
    digit = np.load(MNIST / "expected.npy").argmax()
    assert check(*around, 0.01)[0]["top class"] == f"{digit}, the same over the whole region"
    assert check(*around, 255)[0]["top class"] == "not proved"


def test_printed_bounds_hold_what_pytorch_computed(check):
    _, printed = check(IRIS / "iris.nnl", "--around", IRIS / "input.npy", "--radius", 0)
    low, high = np.array(re.findall(r"\[0, \d\] +(\S+) +(\S+)", printed.out), float).T
    (expected,) = np.load(IRIS / "expected.npy")
    assert np.all((low <= expected) & (expected <= high))
    assert np.all(high - low < 1e-3)


@pytest.mark.parametrize("shape", ["batch, 4", "batch, length"])
def test_the_file_settles_symbolic_dimensions(check, tmp_path, shape):
    onnx.save(onnx_model(f"m (float[{shape}] x) => (y) {{ y = Neg(x) }}"), tmp_path / "m.onnx")
    np.save(tmp_path / "x.npy", np.arange(12, dtype="f4").reshape(3, 4))
    claims, printed = check(tmp_path / "m.onnx", "--around", tmp_path / "x.npy", "--radius", 1)
    assert "y: float32[3, 4]" in printed.out and printed.err == ""
    assert np.allclose(json.loads(claims["range"]), [-12, 1], atol=1e-3)


INDEXING = {
    "Gather": "y = Gather(table, at)",
    "GatherND": "y = GatherND(table, at)",
    "ScatterElements": "new = Cast<to = 1>(at) y = ScatterElements(table, at, new)",
}


@pytest.mark.parametrize("kind", INDEXING)
@pytest.mark.parametrize("low, high", [(0, 9), (-10, -1), (0, 10), (-11, 0)])
def test_an_index_is_proved_in_range_unless_one_fails(check, tmp_path, kind, low, high):
    graph = f"m (int64[1, 2] at) => (y) {{ {INDEXING[kind]} }}"
    onnx.save(onnx_model(graph, table=np.eye(10, dtype="f4")), path := tmp_path / "m.onnx")
    claim = check(path, "--input-range", f"{low},{high}")[0]["bad index"]
    if low >= -10 and high < 10:
        assert claim == "impossible"
        nnjit.jit(path)(np.array([[high, low]]))
    else:
        assert claim == check(path)[0]["bad index"] == f"not proved, first at {kind} `y`"
        with pytest.raises(nnjit.NnjitError, match="E018"):
            nnjit.jit(path)(np.array([[high, low]]))


@pytest.mark.parametrize(
    "nodes",
    [
        "at = ArgMax<axis = 1>(x) y = Gather(table, at)",
        "y, at = TopK(x, three)",
        'y = Resize<mode = "cubic">(x, "", scales)',
    ],
)
def test_indices_that_the_model_computes_are_in_range(check, tmp_path, nodes):
    constants = {"table": np.eye(10), "three": np.array([3]), "scales": np.float32([1, 1.3])}
    onnx.save(
        onnx_model(f"m (float[2, 10] x) => (y) {{ {nodes} }}", **constants), tmp_path / "m.onnx"
    )
    assert check(tmp_path / "m.onnx")[0]["bad index"] == "impossible"


def test_a_model_with_wrong_shapes_fails(check, tmp_path):
    source = (MNIST / "mnist.nnl").read_text("utf-8").replace("[28, 28, 1]", "[3, 3, 1]")
    (tmp_path / "small.nnl").write_text(source, "utf-8")
    assert "E002" in check(tmp_path / "small.nnl", status=1)[1].err


@pytest.mark.parametrize(
    "words",
    [
        "--input-range 1",
        "--input-range 2,1",
        "--input-range nan,1",
        "--input-range low,high",
        "--radius 1",
        "--around x.npy",
        "--around x.npy --radius -1",
    ],
)
def test_a_wrong_region_is_a_wrong_command_line(words):
    with pytest.raises(SystemExit) as stopped:
        main(["check", str(IRIS / "iris.nnl"), *words.split()])
    assert stopped.value.code == 2


def test_the_manuals_example_is_what_the_command_prints(check, monkeypatch):
    manual = (needs.ROOT / "docs" / "check.md").read_text("utf-8")
    command, shown = re.search(r"\$ nnjit check (.*?)\n(.*?)```", manual, re.DOTALL).groups()
    monkeypatch.chdir(needs.ROOT)
    assert check(*command.split())[1].out.split() == shown.split()
