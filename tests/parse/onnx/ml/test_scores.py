"""Linear models and support-vector machines, against ONNX Runtime."""

import numpy as np
import pytest

from tests.parse.onnx.microsoft.nodes import one_node
from tests.parse.onnx.ml.nodes import TRANSFORMS, check_meaning, single
from tests.parse.onnx.models import check, check_each, normal, refusal

X = normal(40, 5)
KERNELS = ["LINEAR", "POLY", "RBF", "SIGMOID"]


def linear(count):
    """Its scores lie between 0 and 1, as PROBIT needs, or below 0."""
    return {"coefficients": normal(count, 5, scale=0.1), "intercepts": [0.25] * count}


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("count", [1, 3])
def test_linear_regressor(transform, count):
    model = single("LinearRegressor", X, targets=count, post_transform=transform, **linear(count))
    check_meaning(model, X, 1e-4)


@pytest.mark.parametrize("transform", TRANSFORMS[:4])
@pytest.mark.parametrize("count, labels", [(1, [4, 2]), (2, [4, 2]), (3, [4, 2, 9])])
def test_linear_classifier(transform, count, labels):
    attributes = {"classlabels_ints": labels, "post_transform": transform, **linear(count)}
    check_meaning(single("LinearClassifier", X, **attributes), X)


@pytest.mark.parametrize("x", [X[0], X.astype("f8"), (3 * X).astype("i8")])
def test_one_row_and_other_types(x):
    check(single("LinearClassifier", x, classlabels_ints=[4, 2, 9], **linear(3)), {"x": x})


def machine(counts, kernel="RBF", probabilities=False, x=X, **changes):
    classes, pairs = len(counts), len(counts) * (len(counts) - 1) // 2
    attributes = {
        "classlabels_ints": [*range(10, 10 - classes, -1)],
        "vectors_per_class": counts,
        "support_vectors": normal(sum(counts), 5),
        "coefficients": normal(classes - 1, sum(counts)),
        "rho": normal(pairs, scale=0.2),
        "kernel_type": kernel,
        "kernel_params": [0.2, 0.5, 3.0],
    }
    if probabilities:
        attributes |= {"prob_a": -abs(normal(pairs)) - 1, "prob_b": normal(pairs, seed=1)}
    return single("SVMClassifier", x, **attributes | changes)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("counts", [[4, 7], [3, 9, 1, 5]])
@pytest.mark.parametrize("probabilities", [False, True])
def test_support_vector_classifier(kernel, counts, probabilities):
    check_meaning(machine(counts, kernel, probabilities), X)


@pytest.mark.parametrize("transform", ["LOGISTIC", "SOFTMAX"])
@pytest.mark.parametrize("counts", [[4, 7], [3, 9, 1]])
def test_its_transforms(transform, counts):
    check_meaning(machine(counts, post_transform=transform), X)


def test_probabilities_of_any_batch():
    feeds = [{"x": X[:count]} for count in (1, 40)]
    check_each(machine([3, 9, 1, 5], probabilities=True), feeds, dims={"rows": (1, 64)})


def test_features_far_from_zero_keep_their_precision():
    x = X + 3000
    check(machine([4, 7], x=x, support_vectors=normal(11, 5) + 3000), {"x": x})


def test_large_coefficients_that_cancel():
    vectors = np.tile(normal(50, 5), (2, 1))
    factors = np.repeat([4096.0, -4096.0], 50)
    check(machine([50, 50], support_vectors=vectors, coefficients=factors), {"x": X})


@pytest.mark.parametrize("labels", [[4, 2], [4, 2, 9]])
@pytest.mark.parametrize("sign", [abs, np.positive])
def test_a_classifier_with_no_vectors(labels, sign):
    attributes = {"coefficients": sign(normal(len(labels), 5)), "kernel_params": [0.0, 0.0, 0.0]}
    check_meaning(single("SVMClassifier", X, classlabels_ints=labels, rho=[0.1], **attributes), X)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("count, one_class", [(6, 0), (6, 1), (0, 0)])
def test_support_vector_regressor(kernel, count, one_class):
    attributes = {"coefficients": normal(count or 5), "rho": [0.1], "one_class": one_class}
    attributes |= {"support_vectors": normal(count, 5), "n_supports": count} if count else {}
    attributes |= {"kernel_type": kernel, "kernel_params": [0.2, 0.5, 2.0]}
    check_meaning(single("SVMRegressor", X, **attributes), X)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
def test_distances_between_rows(metric):
    check_meaning(one_node("CDist", "x b", {"x": X}, {"b": normal(7, 5)}, metric=metric), X)


@pytest.mark.parametrize(
    "model, words",
    [
        (single("LinearRegressor", X, coefficients=[1.0] * 7), "rows of 5 features"),
        (single("LinearClassifier", X, classlabels_ints=[1, 2], **linear(3)), "2 classes"),
        (machine([4, 7], support_vectors=normal(11, 4)), "11 support vectors"),
        (machine([4, 7], rho=[0.0, 1.0]), "`rho`"),
        (one_node("CDist", "x b", {"x": X}, {"b": normal(7, 1)}), "rows of one length"),
    ],
)
def test_lists_that_do_not_fit(model, words):
    failure = refusal(model)
    assert failure.code == "E002" and words in str(failure)
