"""`nnjit.jit` and `nnjit.evaluate`, as a Python program meets them."""

import pickle

import numpy as np
import onnx
import pytest

import nnjit
from nnjit import compiler
from tests.artifacts import onnx_model, write_mlp

W = np.arange(12, dtype=np.float32).reshape(4, 3)
X = np.arange(20, dtype=np.float32).reshape(5, 4)
ROWS = onnx_model("rows (float[N, 4] x) => (float[N, 3] y) { y = MatMul(x, w) }", w=W)


@pytest.fixture
def compiles(monkeypatch):
    """The shape of the first input, for each time that a model is compiled."""
    shapes, load = [], compiler.load

    def counted(model, *rest):
        shapes.append(model.inputs[0].shape)
        return load(model, *rest)

    monkeypatch.setattr(compiler, "load", counted)
    return shapes


@pytest.fixture(scope="module")
def model():
    return nnjit.jit(ROWS, dims={"N": np.int64(5)}, threads=np.int64(1), optimize=None)


def test_arrays_may_lie_anyhow_and_results_are_new(model):
    unaligned = np.frombuffer(b"\0" + X.tobytes(), X.dtype, offset=1).reshape(X.shape)
    forms = X, np.asfortranarray(X), X.repeat(2, 1)[:, ::2], X.astype(">f4"), unaligned, X.tolist()
    results = [model(x) for x in forms * 2]
    model(-X)
    np.testing.assert_array_equal(results, [X @ W] * len(results))


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        ((), "expected 1 input "),
        ((X, X), "found 2"),
        ((X.T,), r"is float32\[4, 5\], expected float32\[5, 4\]"),
        ((X.astype(float),), "astype"),
        (({"x": X},), "model.run"),
        ((None,), "of type NoneType"),
        (([[1e300] * 4] * 5,), "overflow"),
    ],
)
def test_wrong_inputs_raise(model, inputs, words):
    model(X)
    with pytest.raises(nnjit.NnjitError, match=f"(?s)E017.*{words}"):
        model(*inputs)


def test_pythons_integers_are_taken_if_they_fit():
    same = onnx_model("same (uint8[2] x) => (uint8[2] y) { y = Identity(x) }")
    assert nnjit.evaluate(same, {"x": [1, 255]})["y"].tolist() == [1, 255]
    with pytest.raises(nnjit.NnjitError, match="E017"):
        nnjit.evaluate(same, {"x": [1, 256]})


@pytest.mark.parametrize(
    "keywords",
    [
        {"dims": 4},
        {"dims": {"N": 2.5}},
        {"shapes": {"x": (None, 4)}},
        {"threads": "2"},
        {"weights": {"w": W}},
        {"calibration": X},
        {"strict_math": "no"},
        {"emit": ["obj"]},
        {"output": "a\0b"},
    ],
)
def test_a_keyword_of_the_wrong_type_is_named(keywords):
    with pytest.raises(nnjit.NnjitError, match=f"E019.*for `{next(iter(keywords))}`"):
        nnjit.compile(ROWS, **keywords)


@pytest.mark.parametrize("mode", ["placeholder", "archive"])
def test_evaluate_never_ignores_the_weights_that_were_asked_for(mode):
    archive = "retrained.hnw" if mode == "archive" else None
    with pytest.raises(nnjit.NnjitError, match="E019"):
        nnjit.evaluate(ROWS, {"x": X}, weights_mode=mode, archive=archive)


def test_int8_runs_as_it_evaluates(tmp_path):
    np.save(tmp_path / "samples.npy", X)
    keywords = {"precision": "int8", "calibration": tmp_path / "samples.npy"}
    found = nnjit.jit(ROWS, **keywords)(X)
    np.testing.assert_array_equal(found, nnjit.evaluate(ROWS, {"x": X}, **keywords)["y"])
    assert 0 < np.abs(found - X @ W).max() < 0.02 * (X @ W).max()


def test_external_data_is_found_after_a_change_of_folder(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.chdir(tmp_path)
        copy = onnx.load_from_string(ROWS.SerializeToString())
        onnx.save(copy, "m.onnx", save_as_external_data=True, size_threshold=0)
        model = nnjit.jit("m.onnx")
    for each in (model, pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(each(X), X @ W)


def test_a_receiver_compiles_a_model_once_and_a_retrained_one_anew(tmp_path, compiles):
    for seed in (0, 1):
        path, x, y = write_mlp(tmp_path, (4, 2), seed=seed)
        model = nnjit.jit(path)
        for _ in range(3):
            np.testing.assert_allclose(pickle.loads(pickle.dumps(model))(x), y, atol=1e-6)
    assert len(compiles) == 4


def test_a_brief_call_checks_its_own_inputs(model):
    for _ in range(3):
        np.testing.assert_array_equal(model(X), X @ W)
    assert model._shortcut((X,)) is not None
    misaligned = np.frombuffer(b"\0" + X.tobytes(), X.dtype, offset=1).reshape(X.shape)
    misfits = X.astype(">f4"), X.view(np.int32), X[:4], X[None], X.reshape(4, 5), X.T.copy().T
    for misfit in (*misfits, misaligned, np.ma.array(X), X.tolist(), None, 1.0):
        assert model._shortcut((misfit,)) is None
    assert model._shortcut(()) is model._shortcut((X, X)) is None
