import numpy as np
import onnx
import onnxruntime
import pytest

from nnjit import compiler, parse
from nnjit.cli import main
from nnjit.runtime.jit import Loaded
from tests.artifacts import onnx_model


def add_faults(monkeypatch, *faults, call=Loaded.__call__):
    """One to each output of compiled code."""
    monkeypatch.setattr(Loaded, "__call__", lambda *x: list(map(np.add, call(*x), faults)))


def test_a_large_output_does_not_excuse_a_wrong_small_one(tmp_path, monkeypatch, capsys):
    text = "m (float[4] x) => (float[4] large, float[4] small) { large = Mul(x, k) small = Neg(x) }"
    onnx.save(onnx_model(text, k=np.float32(1e6)), path := tmp_path / "m.onnx")
    assert main(["test", str(path)]) == 0

    add_faults(monkeypatch, 0, 0.01)
    assert main(["test", str(path)]) == 1
    assert "FAIL: 4/8" in capsys.readouterr().out


# The variance as E[x²] − E[x]², as JAX exports it, of rows that are nearly constant.
TOUCHY = """m (int32[8, 64] bytes) => (float[8, 64] y) {
    cast = Cast<to=1>(bytes)
    small = Mul(cast, gain)
    x = Add(small, level)
    mean = ReduceMean<axes=[1]>(x)
    squares = Mul(x, x)
    mean_square = ReduceMean<axes=[1]>(squares)
    square_mean = Mul(mean, mean)
    variance = Sub(mean_square, square_mean)
    spread = Sqrt(variance)
    centred = Sub(x, mean)
    y = Div(centred, spread)
}"""


@pytest.fixture
def touchy(tmp_path):
    """Only the first four rows lose digits."""
    level = np.float32([[17.3], [23.1], [29.7], [31.9], [0], [0], [0], [0]])
    model = onnx_model(TOUCHY, gain=np.float32(0.7), level=level)
    onnx.save(model, path := tmp_path / "m.onnx")
    return str(path)


def test_a_model_s_own_rounding_is_no_fault(touchy, monkeypatch, capsys):
    assert main(["test", touchy]) == 0
    assert "own rounding" in capsys.readouterr().err
    assert main(["test", touchy, "--tolerance", "1e-4"]) == 1

    session = onnxruntime.InferenceSession(touchy)
    monkeypatch.setattr(Loaded, "__call__", lambda _, x: session.run(None, {"bytes": x[0]}))
    assert main(["test", touchy]) == 0


def changed_kernels(monkeypatch, old, new):
    """Compiles a graph with one fault in it, and leaves the evaluator's graph as it was."""
    load = compiler.load

    def faulty(model, options):
        weights = {name: x.read() for name, x in model.payload.items() if name == "level"}
        wrong = onnx_model(TOUCHY.replace(old, new), gain=np.float32(0.7), **weights)
        return load(compiler.build_model(parse.read(wrong), options), options)

    monkeypatch.setattr(compiler, "load", faulty)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("Div(centred", "Mul(centred"),
        ("spread = Sqrt(variance)", "s = Sqrt(variance) h = Cast<to=10>(s) spread = Cast<to=1>(h)"),
        ("Sqrt(variance)", "Sqrt(square_mean)"),
    ],
)
def test_a_fault_in_such_a_model_is_still_found(touchy, monkeypatch, old, new):
    changed_kernels(monkeypatch, old, new)
    assert main(["test", touchy]) == 1


@pytest.mark.parametrize(("row", "error"), [(7, 1e-4), (0, 0.05), (0, np.nan), (0, np.inf)])
def test_a_touchy_element_excuses_no_other(touchy, monkeypatch, capsys, row, error):
    fault = np.zeros((8, 64), np.float32)
    fault[row, 5] = error
    add_faults(monkeypatch, fault)
    assert main(["test", touchy]) == 1
    assert "FAIL: 1/512" in capsys.readouterr().out


def test_exact_comparisons_widen_nothing(tmp_path, monkeypatch, capsys):
    body = "p = Mul(x, x) top = ReduceMax(p) hit = Equal(p, top) y = Cast<to=1>(hit)"
    onnx.save(onnx_model(f"m (float[9] x) => (float[9] y) {{ {body} }}"), tmp_path / "m.onnx")
    monkeypatch.setattr(Loaded, "__call__", lambda *_: [np.zeros(9, np.float32)])
    assert main(["test", str(tmp_path / "m.onnx")]) == 1
    assert "FAIL: 1/9" in capsys.readouterr().out


def test_an_overflow_of_the_model_s_own(tmp_path):
    text = "m (float[9] x) => (float[9] y) { large = Mul(x, k) y = Exp(large) }"
    onnx.save(onnx_model(text, k=np.float32(200)), tmp_path / "m.onnx")
    assert main(["test", str(tmp_path / "m.onnx")]) == 0


def test_help_gives_both_defaults(capsys):
    with pytest.raises(SystemExit):
        main(["test", "--help"])
    said = " ".join(capsys.readouterr().out.split())
    assert "1e-5 with --expected" in said and "own rounding" in said
