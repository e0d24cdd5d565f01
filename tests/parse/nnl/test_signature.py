"""`--outputs`, `--const` and `--state` on a `.nnl` file."""

import warnings

import numpy as np
import pytest

import nnjit
from tests.parse.nnl import sources

CELL = """
layer x = Input(shape: [3]);
layer h = Input(shape: [2]);
layer both = Concat();
layer next = Dense(units: 2, activation: "sigmoid");
layer out = Dense(units: 4);
connections { [x, h] -> both; both -> next; next -> out; }
"""
X = np.float32([[0.5, 1, -2]])


@pytest.fixture
def path(tmp_path):
    sources.random_weights(tmp_path, sources.build(tmp_path, sources.source(CELL)))
    return tmp_path / "m.nnl"


def dense(path, name, x):
    weight, bias = (np.load(path.parent / f"weights/{name}.{y}.npy") for y in ("weight", "bias"))
    return x @ weight + bias


def step(path, x, h):
    return 1 / (1 + np.exp(-dense(path, "next", np.concatenate([x, h], 1))))


def test_an_inner_layer_as_state(path):
    compiled, h = nnjit.jit(path, state={"next": "h"}), np.zeros((1, 2))
    for _ in range(3):
        h = step(path, X, h)
        np.testing.assert_allclose(compiled(X), dense(path, "out", h), atol=1e-6)


def test_the_weights_of_layers_that_are_cut_off_are_neither_needed_nor_suspect(path):
    (path.parent / "weights/out.bias.npy").unlink()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        compiled = nnjit.jit(path, outputs=["next", "both"])
    result, both = compiled(X, X[:, :2])
    np.testing.assert_allclose(result, step(path, X, X[:, :2]), atol=1e-6)
    np.testing.assert_array_equal(both, np.concatenate([X, X[:, :2]], 1))


def test_a_constant_serves_every_sample(path):
    compiled = nnjit.jit(path, constants={"h": [[1, 2]]}, outputs=["next"], dims={"batch": 2})
    x = np.concatenate([X, -X])
    np.testing.assert_allclose(compiled(x), step(path, x, [[1, 2]] * 2), atol=1e-6)


def test_an_unknown_layer(path):
    with pytest.raises(nnjit.NnjitError, match=r"(?s)no tensor is named `nxt`.*next"):
        nnjit.jit(path, outputs=["nxt"])
