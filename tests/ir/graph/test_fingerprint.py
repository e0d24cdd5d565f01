"""An archive fits retrained weights, but no model that differs in what the code holds."""

import numpy as np
import pytest

import nnjit
from tests.artifacts import onnx_model

X = np.array([[1, -2, 3]], np.float32)


def model(weight=1.0, scale=2.0, activation="Relu"):
    text = f"""m (float[1, 3] x) => (float[1, 3] y) {{
        product = MatMul(x, w)
        active = {activation}(product)
        y = Mul(active, scale)
    }}"""
    return onnx_model(text, w=np.eye(3, dtype=np.float32) * weight, scale=np.float32(scale))


@pytest.fixture
def options(tmp_path):
    return {"weights_mode": "archive", "archive": tmp_path / "m.hnw"}


def test_other_weights_fit(tmp_path, options):
    nnjit.compile(model(weight=5), emit="obj", output=tmp_path / "m.o", **options)
    np.testing.assert_array_equal(nnjit.jit(model(), **options)(X), [[10, 0, 30]])


@pytest.mark.parametrize("change", [{"scale": 3}, {"activation": "Tanh"}])
def test_another_scalar_or_operator_is_refused(tmp_path, options, change):
    nnjit.compile(model(**change), emit="obj", output=tmp_path / "m.o", **options)
    with pytest.raises(nnjit.NnjitError, match="E034"):
        nnjit.jit(model(), **options)
