"""Input and result files, and which shapes and types stand for a model's tensor."""

import ml_dtypes
import numpy as np
import pytest
from onnx import numpy_helper

from nnjit.errors import NnjitError
from nnjit.ir.graph.model import Tensor
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import F32, I8, I32
from nnjit.weights.tensor_files import fit, read_tensors
from nnjit.weights.tensor_formats import write_tensors

A, B = np.float32([[1, 2, 3]]), np.int32([4, 5])
PAIR = Tensor("a", F32, (1, 3)), Tensor("a=b", I32, (2,))


@pytest.mark.parametrize(
    ("found", "declared", "expected"),
    [
        ((24,), (1, 2, 3, 4), (1, 2, 3, 4)),
        ((2, 3, 4), (1, 2, 3, 4), (1, 2, 3, 4)),
        ((2, 12), (2, 3, 4), (2, 3, 4)),
        ((5, 5), (1, 25), (1, 25)),
        ((1,), (), ()),
        ((7, 3), ("n", 3), (7, 3)),
        ((3,), ("n", 3), (1, 3)),
        ((12,), ("n", 2, 3), (2, 2, 3)),
        ((9,), ("n", "length"), (1, 9)),
        ((0, 3), ("n", 3), (0, 3)),
        ((4, 2, 3), (1, 2, 3, 4), None),
        ((4, 6), (1, 2, 3, 4), None),
        ((3, 7), ("n", 3), None),
        ((23,), (1, 2, 3, 4), None),
        ((6,), ("n", "h", "w"), None),
    ],
)
def test_shapes(found, declared, expected):
    array = np.arange(np.prod(found), dtype=np.float64).reshape(found)
    if expected is None:
        with pytest.raises(NnjitError) as caught:
            fit(Lazy.of(array), Tensor("x", F32, declared))
        assert caught.value.code == "E017" and str(list(found)) in str(caught.value)
        assert str(list(declared)).replace("'", "") in str(caught.value)
    else:
        fitted = fit(Lazy.of(array), Tensor("x", F32, declared))
        np.testing.assert_array_equal(fitted, array.reshape(expected).astype(F32), strict=True)


def test_element_types():
    assert fit(Lazy.of(np.int64([-128])), Tensor("x", I8, (1,))).dtype == I8
    assert np.isnan(fit(Lazy.of(np.float64([np.nan])), Tensor("x", F32, (1,))))
    for value, dtype in ((128, I8), (1.0, I8), (1, F32), (1e39, F32)):
        with pytest.raises(NnjitError, match="E017"):
            fit(Lazy.of(np.array([value])), Tensor("x", dtype, (1,)))


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", A)
    np.save("k=v.npy", B)
    np.savez("named.npz", **{"a=b": B, "a": A, "spare": A})
    np.savez("ordered.npz", A, B)
    np.savez("one.npz", anything=A)
    np.savez("others.npz", p=A, q=B)
    (tmp_path / "b.pb").write_bytes(numpy_helper.from_array(B, "a=b").SerializeToString())
    (tmp_path / "bad.pb").write_bytes(b"\xff")


@pytest.mark.parametrize(
    "arguments",
    [
        *("a.npy k=v.npy", "a=b=k=v.npy a=a.npy", "a=b=k=v.npy a.npy", "b.pb one.npz"),
        *("named.npz", "ordered.npz", "a=named.npz b.pb"),
    ],
)
def test_ways_to_give_several(saved, arguments):
    np.testing.assert_equal(read_tensors(arguments.split(), PAIR), {"a": A, "a=b": B})


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("a=a.npy", "`a=b`, int32[2], has no value"),
        ("a.npy", "NAME=FILE"),
        ("A=a.npy", "did you mean `a`"),
        ("a=a.npy named.npz", "given twice"),
        ("others.npz", "holds `p`, `q`"),
        ("bad.pb", "not an ONNX tensor"),
        ("b.npy", "no such file"),
    ],
)
def test_faults(saved, arguments, words):
    with pytest.raises(NnjitError) as caught:
        read_tensors(arguments.split(), PAIR)
    assert words in str(caught.value)


def test_outputs_may_be_left_out(saved):
    np.testing.assert_equal(read_tensors(["b.pb"], PAIR, "output"), {"a=b": B})


def test_numpy_reads_the_results(tmp_path):
    write_tensors(tmp_path / "y.npy", {"y": A.astype(ml_dtypes.bfloat16)})
    np.testing.assert_array_equal(np.load(tmp_path / "y.npy"), A, strict=True)
    several = {"file": A, "out:0/x": B, "scalar": np.array(True)}
    write_tensors(tmp_path / "y.npz", several)
    with np.load(tmp_path / "y.npz") as archive:
        np.testing.assert_equal(dict(archive), several)
    with pytest.raises(NnjitError, match=r"y\.npz"):
        write_tensors(tmp_path / "y.npy", several)
