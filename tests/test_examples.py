"""The examples, built and run as their README says."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

from tests import needs

EXAMPLES = needs.ROOT / "examples"
DIGITS = sorted((EXAMPLES / "mnist" / "digits").glob("*.pgm"))


def run(*command, **options):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def judged(pixels):
    """The digits that ONNX Runtime reads, with the classifier's ONNX file."""
    session = onnxruntime.InferenceSession(EXAMPLES / "mnist" / "mnist.onnx")
    images = np.asarray(pixels, np.float32).reshape(-1, 1, 1, 28, 28)
    return [session.run(None, {"image": image})[0].argmax() for image in images]


@pytest.fixture
def copy(tmp_path):
    """So that builds leave nothing in the project."""
    ignored = shutil.ignore_patterns("build", "target")
    return shutil.copytree(EXAMPLES, tmp_path / "examples", ignore=ignored)


@pytest.fixture(scope="module")
def score():
    digits = np.load(EXAMPLES / "mnist" / "held_out.npz")
    return np.count_nonzero(judged(digits["images"]) == digits["labels"])


def assert_reads_the_digits(program):
    lines = run(program, *DIGITS).splitlines()
    expected = judged([np.fromfile(picture, np.uint8)[-28 * 28 :] for picture in DIGITS])
    assert [int(re.search(r"\.pgm: (\d)", line)[1]) for line in lines] == expected
    assert expected == list(range(10))
    refused = subprocess.run([program, __file__], capture_output=True, text=True)
    assert refused.returncode == 1
    assert "PGM picture" in refused.stderr


@pytest.mark.parametrize("model", ["mlp/iris.nnl", "residual/block.nnl", "mnist/mnist.nnl"])
def test_each_model_gives_what_pytorch_gave(model):
    files = "--input", "input.npy", "--expected", "expected.npy"
    model = EXAMPLES / model
    assert run("nnjit", "test", model.name, *files, cwd=model.parent).startswith("PASS")


def test_the_readme_gives_the_classifiers_score(score):
    assert f"right on {score} of its 1,000" in (EXAMPLES / "README.md").read_text("utf-8")


def test_the_executable(tmp_path, score):
    printed = run(sys.executable, EXAMPLES / "mnist" / "classify.py", cwd=tmp_path)
    assert f"{score} of 1000 held-out digits" in printed
    assert (tmp_path / "build" / "mnist").read_bytes().startswith(b"\x7fELF")


def test_python(score):
    assert run(sys.executable, EXAMPLES / "python" / "digits.py").startswith(f"{score} of 1000")


def test_c(copy):
    flags = "CFLAGS=-std=c99 -pedantic -Wall -Wextra -Werror"
    run(needs.tool("make"), "-C", copy / "c", f"CC={needs.compiler('cc')}", flags)
    assert_reads_the_digits(copy / "c" / "build" / "classify")


def test_cpp_with_cmake(copy, tmp_path):
    needs.compiler("c++")
    needs.tool("make")
    cmake, build = needs.tool("cmake"), tmp_path / "build"
    run(cmake, "-S", copy / "cpp", "-B", build, "-DCMAKE_CXX_FLAGS=-Wall -Wextra -Werror")
    run(cmake, "--build", build)
    assert_reads_the_digits(build / "classify")


@pytest.mark.skipif(not shutil.which("cargo"), reason="Rust is not installed")
def test_rust(copy):
    needs.compiler("cc")
    run("cargo", "build", "--offline", "--target-dir", "target", cwd=copy / "rust")
    assert_reads_the_digits(copy / "rust" / "target" / "debug" / "classify")


def test_the_photograph():
    network = needs.ROOT / "build" / "models" / "resnet18.onnx"
    if not network.exists():
        pytest.skip("ResNet-18 is not exported: run `python -m benchmarks.models resnet18`")
    printed = run(sys.executable, EXAMPLES / "python" / "photograph.py", network)
    assert "bow tie" in printed
    assert "military uniform" in printed
