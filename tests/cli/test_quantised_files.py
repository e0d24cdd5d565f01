"""Real values for a quantised tensor go through its scale and zero point, never a bare cast."""

import re

import numpy as np
import pytest

import nnjit
from nnjit.cli import main
from tests.parse.tflite import litert

X = np.float32([-9, -0.73, 0.01, 0.52, 1.9, 9000])
REAL = litert.Spec("float32", X.shape)


@pytest.fixture(params=[("int8", -5), ("uint8", 100), ("int16", 0)])
def case(request, tmp_path, monkeypatch):
    """A model that gives its input back as floats, and LiteRT's quantisation of X."""
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    dtype, zero_point = request.param
    coded = litert.Spec(dtype, X.shape, 0.03, zero_point)
    forth = litert.save(litert.one_operator("QUANTIZE", [REAL], coded), tmp_path)
    (steps,) = litert.reference(forth.rename("forth.tflite"))([X])
    return litert.save(litert.one_operator("DEQUANTIZE", [coded], REAL), tmp_path), steps


def test_the_command_line_quantises_and_says_so(case, capsys):
    model, steps = case
    assert main(["run", str(model), "--input", "x.npy", "-o", "y.npy"]) == 0
    litert.assert_same([np.load("y.npy")], litert.reference(model)([steps]))
    assert re.search(r"(?s)W009.*scale 0\.0299.* of 6 lay outside", capsys.readouterr().err)
    assert main(["test", "forth.tflite", "--input", "x.npy", "--expected", "y.npy"]) == 0


def test_python_s_hint_is_the_formula(case):
    model, steps = case
    with pytest.raises(nnjit.NnjitError) as caught:
        nnjit.jit(model)(X)
    formula = caught.value.diagnostics[0].hint.split("`")[1]
    np.testing.assert_array_equal(eval(formula, {"np": np, "x": X}), steps, strict=True)


def test_what_cannot_be_quantised(case, capsys):
    model = str(case[0])
    assert main(["check", model, "--around", "x.npy", "--radius", "1"]) == 1
    assert "np.round(x / " in capsys.readouterr().err
    np.save("x.npy", X * np.nan)
    assert main(["run", model, "--input", "x.npy"]) == 1
    assert "has no NaN" in capsys.readouterr().err
