"""No command writes over a file that it reads, or that its model refers to."""

import shutil
from pathlib import Path

import numpy as np
import onnx
import pytest

import nnjit
from nnjit.cli import main
from tests import needs
from tests.artifacts import onnx_model, write_mlp
from tests.weights import samples

DENSE = "net (float[1, 20] x) => (float[1, 4] y) { y = MatMul(x, w) }"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _, x, _ = write_mlp(tmp_path)
    np.save("x.npy", x)
    Path("m_weights/d1.bias.npy").rename("blob")
    Path("m_weights/d1.bias.npy").symlink_to("../blob")
    Path("link").symlink_to("m_weights")

    weight = np.arange(80, dtype=np.float32).reshape(20, 4)
    for name, location in ("net", "net.data"), ("a", "a.h"), ("b", "b.hnw"):
        external = {"save_as_external_data": True, "location": location, "size_threshold": 0}
        onnx.save(onnx_model(DENSE, w=weight), f"{name}.onnx", **external)

    pair = "net (float[2] x) => (float[2] y) { y = Add(x, far) }"
    onnx.save(onnx_model(pair, far=np.float32([1, 2])), "pair.onnx")
    Path("w.irpa").write_bytes(samples.chained_irpa())
    Path("side.bin").write_bytes(bytes(12))


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "line",
    [
        "compile net.onnx -o net.data",
        "compile net.onnx --weights-mode placeholder -o net.data",
        "compile a.onnx --emit obj",
        "compile b.onnx --weights-mode archive",
        "compile net.onnx --weights a.onnx --emit llvm -o a.h",
        "compile pair.onnx --weights w.irpa -o side.bin",
        "compile m.nnl -o m_weights/d0.weight.npy",
        "compile m.nnl -o link/d0.weight.npy",
        "compile m.nnl -o blob",
        "compile m.nnl --emit header -o m_weights/d0.bias.npy",
        "compile m.nnl --precision int8 --calibration x.npy -o x.npy",
        "run m.nnl --input x.npy -o m_weights/d0.bias.npy",
        "run m.nnl --input x.npy -o x.npy",
        "run net.onnx --input x.npy -o net.data",
        "inspect m.nnl --svg m_weights/d0.bias.npy",
        "inspect net.onnx --svg net.data",
        "weights export b.onnx -o b.hnw",
        "import net.onnx -o net.onnx",
        "import net.onnx -o net.data",
    ],
)
def test_an_input_is_never_replaced(capsys, line):
    before = contents()
    assert main(line.split()) == 1
    said = capsys.readouterr().err
    assert "E023" in said and "is read by this job" in said
    assert contents() == before


@pytest.mark.parametrize("target", [[], ["--cpu", "cortex-m4"]])
def test_results_never_replace_the_archive_that_was_run(capsys, target):
    if target:
        needs.tool("qemu-system-arm")
    flags = ["m.nnl", "--weights-mode", "archive", "--archive", "m.hnw", *target]
    assert main(["compile", *flags, "--emit", "llvm"]) == 0
    assert main(["run", *flags, "--input", "x.npy", "-o", "m.hnw"]) == 1
    assert "is read by this job" in capsys.readouterr().err


def test_imported_weights_replace_neither_an_input_nor_the_source(capsys):
    assert main(["import", "net.onnx", "--weights-dir", "first"]) == 0
    (name,) = (path.name for path in Path("first").glob("*.weight.npy"))
    model = onnx.load("net.onnx")
    onnx.save(model, "d.onnx", save_as_external_data=True, location=name, size_threshold=0)
    before = contents()
    assert main(["import", "d.onnx", "--weights-dir", "."]) == 1
    assert "is read by this job" in capsys.readouterr().err
    assert main(["import", "net.onnx", "-o", f"weights/{name}"]) == 1
    assert "another output" in capsys.readouterr().err
    assert contents() == before


def test_python_is_held_to_the_same_rule():
    with pytest.raises(nnjit.NnjitError, match=r"E023.*net\.data"):
        nnjit.compile("net.onnx", emit="obj", output="net.data")


def test_other_files_among_the_weights_and_the_inputs_of_earlier_jobs_are_replaced():
    shutil.copy("x.npy", "m_weights/y.npy")
    assert main(["run", "m.nnl", "--input", "x.npy", "-o", "m_weights/y.npy"]) == 0
    assert np.load("m_weights/y.npy").shape == (1, 5)
    nnjit.compile("m.nnl", emit="header", output="x.npy")
    assert "m_infer" in Path("x.npy").read_text()
