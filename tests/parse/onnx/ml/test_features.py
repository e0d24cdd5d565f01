"""Operators that prepare features, against ONNX Runtime."""

import numpy as np
import pytest
from onnx import helper

import nnjit
from tests.parse.onnx.ml.nodes import awkward_rows, check_meaning, graph, node, single
from tests.parse.onnx.models import check, check_each, normal, tensors

X = np.concatenate([normal(9, 4), np.zeros((1, 4), "f4"), -abs(normal(1, 4))])
WHOLE = (2 * X).astype("i8")


@pytest.mark.parametrize("x", [X, X[0], X.astype("f8"), WHOLE])
def test_scaler_and_normalizer(x):
    check_meaning(single("Scaler", x, offset=normal(4), scale=normal(4, seed=1)), x)
    check_meaning(single("Scaler", x, offset=[1.0], scale=[3.0]), x)
    for norm in ("MAX", "L1", "L2"):
        check_meaning(single("Normalizer", x, norm=norm), x)


@pytest.mark.parametrize("missing", [np.nan, 1.0])
def test_imputer(missing):
    x = awkward_rows()
    check_meaning(
        single("Imputer", x, imputed_value_floats=normal(4), replaced_value_float=missing), x
    )


def test_imputer_of_integers():
    check_meaning(
        single("Imputer", WHOLE, imputed_value_int64s=[7], replaced_value_int64=-1), WHOLE
    )


def test_binarizer():
    check_meaning(single("Binarizer", X, threshold=0.0), X)


@pytest.mark.parametrize("x", [X, X[0], normal(2, 3, 4)])
def test_array_feature_extractor(x):
    picker = node("ArrayFeatureExtractor", ["x", "at"], ["y"])
    check_meaning(graph([picker], x, ["y"], initializers=tensors({"at": [[3, 0], [1, 3]]})), x)


def test_feature_vectorizer_cuts_and_fills():
    joiner = node("FeatureVectorizer", ["x"] * 3, ["y"], inputdimensions=[4, 2, 6])
    check(graph([joiner], WHOLE, ["y"]), {"x": WHOLE})


@pytest.mark.parametrize("count", [1, 2, 7, 300])
def test_label_encoder_of_integers(count):
    keys, x = np.random.default_rng(0).integers(-200, 200, count), np.arange(-201, 202)
    model = single(
        "LabelEncoder", x, keys_int64s=keys, values_floats=normal(count), default_float=9.0
    )
    check_meaning(model, x, 0)


def test_label_encoder_of_floats_finds_nan_and_both_zeros():
    x, keys = awkward_rows(), np.float32([2, np.nan, 0, -np.inf, 0.1])
    tables = {"keys_tensor": keys, "values_tensor": np.arange(5), "default_tensor": np.array([-7])}
    check(single("LabelEncoder", x, 4, **tables), {"x": x})


@pytest.mark.parametrize("x", [WHOLE, 2 * X])
def test_one_hot_encoder(x):
    check_meaning(single("OneHotEncoder", x, cats_int64s=[1, -2, 0]), x)


def test_an_unknown_category_fails_the_call_if_the_model_says_so():
    x = np.array([[1], [5]])
    model = nnjit.jit(single("OneHotEncoder", x, cats_int64s=[5, 1], zeros=0))
    assert model(x).tolist() == [[[0, 1]], [[1, 0]]]
    with pytest.raises(nnjit.NnjitError, match="E018"):
        model(x + 4)


@pytest.mark.parametrize("mode", ["TF", "IDF", "TFIDF"])
def test_n_grams(mode):
    x = np.random.default_rng(0).integers(0, 4, (5, 30))
    pool = {"pool_int64s": [2, 0, 1, 2, 2, 1, 3, 3, 0, 1, 2, 1, 1, 3], "ngram_counts": [0, 2, 8]}
    pool |= {"ngram_indexes": [3, 0, 6, 1, 2, 5, 4], "weights": normal(7).tolist()}
    lengths = {"min_gram_length": 1, "max_gram_length": 3, "max_skip_count": 2}
    counter = helper.make_node("TfIdfVectorizer", ["x"], ["y"], mode=mode, **pool, **lengths)
    model = graph([counter], x, ["y"])
    if mode != "TFIDF":
        return check_meaning(model, x)
    model.graph.input[0].type.tensor_type.shape.dim[1].dim_param = "length"
    check_each(
        model, [{"x": x[:, :n].copy()} for n in (1, 4, 30)], dims={"rows": 5, "length": (1, 30)}
    )


def test_the_largest_feature_is_never_a_missing_one():
    x = np.float32([[np.nan, 1, 4, -2], [2, 1, -8, np.nan], [np.nan] * 4])
    check_meaning(single("Normalizer", x, norm="MAX"), x)
