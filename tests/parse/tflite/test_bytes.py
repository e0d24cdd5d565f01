"""A model in memory, as TensorFlow's converter returns it."""

import pickle

import numpy as np
import pytest

import nnjit
from tests.parse.tflite import litert

VECTOR = litert.Spec("float32", (4,))
MODEL = litert.one_operator("ADD", [VECTOR, litert.constant([1, 2, 3, 4], "float32")], VECTOR)


@pytest.mark.parametrize("form", [bytes, bytearray, memoryview])
def test_bytes_run_as_the_file_does(tmp_path, form):
    x = np.float32([4, -3, 2, 0.5])
    compiled = pickle.loads(pickle.dumps(nnjit.jit(form(litert.encoded(MODEL)))))
    litert.assert_same([compiled(x)], litert.reference(litert.save(MODEL, tmp_path))([x]))


def test_bytes_compile_under_a_plain_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "model_infer" in nnjit.compile(litert.encoded(MODEL), emit="header").path.read_text()


def test_bytes_that_are_cut_short():
    with pytest.raises(nnjit.NnjitError, match=r"(?s)E013.*<tflite model>"):
        nnjit.jit(litert.encoded(MODEL)[:40])
