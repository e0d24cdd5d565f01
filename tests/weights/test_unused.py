"""Tensors left over in a source of weights, which may be all that shows it to be the wrong one."""

import numpy as np
import onnx
import pytest
import safetensors.numpy

import nnjit
from nnjit.cli import main
from tests.artifacts import onnx_model, write_mlp
from tests.parse.tflite import litert

ONES = np.ones(2, np.float32)
CONV = {"0.weight": np.ones((2, 2, 1), np.float32), "0.bias": ONES}
NORM = {f"1.{name}": ONES for name in ("weight", "bias", "running_mean", "running_var")}
STATE = {**CONV, **NORM, "1.num_batches_tracked": np.array(7)}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    safetensors.numpy.save_file(STATE, "state.safetensors")


def exported(body, tensors):
    onnx.save(
        onnx_model(f"m (float[1,2,3] x) => (float[1,2,3] y) {{ {body} }}", **tensors), "m.onnx"
    )
    return "m.onnx"


def warnings_of(model, **options):
    return list(map(str, nnjit.compile(model, emit="llvm", **options).warnings))


def test_a_batch_norm_that_the_exporter_folded(capsys):
    model = exported('y = Conv(x, "0.weight", "0.bias")', CONV)
    assert main(["compile", model, "--emit", "llvm", "--weights", "state.safetensors"]) == 0
    said = capsys.readouterr().err
    assert "W008" in said and "batch norm" in said and all(name in said for name in NORM)
    with pytest.warns(UserWarning, match="W008.*running_mean"):
        nnjit.jit(model, weights="state.safetensors")


def test_a_source_that_fits_is_not_warned_of():
    norm = ", ".join(f'"{name}"' for name in NORM)
    body = f'c = Conv(x, "0.weight", "0.bias") n = BatchNormalization(c, {norm}) y = Reshape(n, to)'
    model = exported(body, {**CONV, **NORM, "to": np.int64([1, 2, 3]), "dead": ONES})
    assert main(["weights", "export", model, "-o", "w.hnw"]) == 0
    for source in "state.safetensors", "w.hnw", model:
        assert warnings_of(model, weights=source) == []


def test_a_layer_that_a_source_file_forgot(tmp_path):
    model, _, _ = write_mlp(tmp_path)
    assert warnings_of(model) == []
    for at in range(6):
        np.save(f"m_weights/d{at + 2}.bias.npy", ONES)
    (warning,) = warnings_of(model)
    assert "`d2.bias`, `d3.bias`, `d4.bias`, `d5.bias` and 2 more of `m_weights`" in warning


def test_tflite(tmp_path):
    x = litert.Spec("float32", (2,))
    model = litert.save(
        litert.one_operator("ADD", [x, litert.constant(ONES, "float32")], x), tmp_path
    )
    np.savez("w.npz", t1=ONES, other=ONES)
    (warning,) = warnings_of(model, weights="w.npz")
    assert "uses `other` of" in warning
