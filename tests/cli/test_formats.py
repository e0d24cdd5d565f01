"""`run -o` writes what the suffix names, as that format's own reader sees it."""

import json
from pathlib import Path

import ml_dtypes
import numpy as np
import onnx
import pytest
import safetensors.numpy

from nnjit.cli import main
from tests.artifacts import onnx_model

FLOATS = np.float32([[0.1, -1e-30, 16777216], [np.nan, np.inf, -np.inf]])
SAMPLES = {
    "float": FLOATS,
    "double": np.float64([[0.1, 1 / 3, 1e300], [0, 1, 2]]),
    "float16": np.float16([[0.1, 65504, 1], [0, -2, 6e-8]]),
    "int64": np.int64([[2**62 + 1, -1, 0], [1, 2, 3]]),
    "bool": FLOATS > 0,
}


def strict_json(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


READERS = {
    "csv": lambda path, dtype: np.loadtxt(path, dtype, delimiter=","),
    "TSV": lambda path, dtype: np.loadtxt(path, dtype, delimiter="\t"),
    "txt": np.loadtxt,
    "json": lambda path, dtype: np.array(strict_json(path)["y"], object).astype(dtype),
    "pb": lambda path, _: onnx.numpy_helper.to_array(onnx.load_tensor(path)),
    "safetensors": lambda path, _: safetensors.numpy.load_file(path)["y"],
    "bin": lambda path, dtype: np.fromfile(path, dtype).reshape(2, 3),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def identity(element="float"):
    text = f"m ({element}[2, 3] x) => ({element}[2, 3] y) {{ y = Identity(x) }}"
    onnx.save(onnx_model(text), "m.onnx")
    np.save("x.npy", SAMPLES[element])


def run(source, output):
    return main(["run", "m.onnx", "--input", source, "-o", output])


@pytest.mark.parametrize("element", SAMPLES)
@pytest.mark.parametrize("suffix", READERS)
def test_every_value_survives(suffix, element):
    identity(element)
    x, name = SAMPLES[element], f"y.{suffix}"
    assert run("x.npy", name) == 0
    np.testing.assert_array_equal(READERS[suffix](Path(name), x.dtype), x, strict=True)
    assert run(name, "again.npy") == 0
    np.testing.assert_array_equal(np.load("again.npy"), x, strict=True)


def test_several_outputs(capsys):
    body = "s = ReduceMax<keepdims=0>(x) h = Cast<to=16>(x)"
    onnx.save(onnx_model(f"m (float[3] x) => (bfloat16[3] h, float s) {{ {body} }}"), "m.onnx")
    Path("x.csv").write_text("1, 2, 3\n")
    assert run("x.csv", "y.json") == run("x.csv", "y.safetensors") == 0
    assert strict_json(Path("y.json")) == {"h": [1, 2, 3], "s": 3}
    found = safetensors.numpy.load_file("y.safetensors")
    assert found["h"].dtype == ml_dtypes.bfloat16 and found["s"].tolist() == 3
    for name in "y.csv", "y.pb", "y.bin":
        assert run("x.csv", name) == 1 and not Path(name).exists()
        assert "`y.json`" in capsys.readouterr().err


def test_a_suffix_that_names_no_format(capsys):
    identity()
    assert run("x.npy", "y.mat") == 0
    assert "`y.mat` is a .npy file" in capsys.readouterr().err
    assert run("y.mat", "y") == 0
    assert "warning" not in capsys.readouterr().err
    np.testing.assert_array_equal(np.load("y"), FLOATS)


def test_numpy_s_bytes_are_read_under_any_name():
    identity()
    Path("x.npy").rename("x.csv")
    assert run("x.csv", "y.npy") == 0


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("x.csv", "a,b,c\n1,2,3\n4,5,6"),
        ("x.csv", "1,2,3\n4,5"),
        ("x.csv", "1,,3\n4,5,6"),
        ("x.csv", ""),
        ("x.json", "[[1, 2, 3], [4, 5, null]]"),
        ("x.json", "[[1, 2, 3], [4, 5"),
        ("x.json", "[" * 80 + "]" * 80),
        ("x.json", "{}"),
        ("x.bin", "x" * 25),
        ("x.bin", "x" * 28),
    ],
)
def test_files_that_hold_no_such_tensor(capsys, name, text):
    identity()
    Path(name).write_text(text)
    assert run(name, "y.npy") == 1
    assert "E017" in capsys.readouterr().err
