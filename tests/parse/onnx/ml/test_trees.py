"""Ensembles of trees, against ONNX Runtime."""

import itertools

import numpy as np
import pytest

import nnjit
from nnjit import compiler, parse
from nnjit.options import Options
from tests.parse.onnx.ml.nodes import (
    MODES,
    NUMBERS,
    ORDERS,
    TRANSFORMS,
    awkward_rows,
    check_meaning,
    every,
    forest,
    in_turn,
    only,
    single,
    some,
)
from tests.parse.onnx.models import by_runtime, check, check_each, difference, normal, refusal
from tests.targets import machines

X = awkward_rows()


def regressor(x=X, count=1, targets=None, attributes=(), **shape):
    nodes = forest("target", targets or every(count), **shape) | dict(attributes)
    return single("TreeEnsembleRegressor", x, n_targets=count, **nodes)


def classifier(labels, targets, x=X, attributes=(), **shape):
    nodes = forest("class", targets, **shape) | dict(attributes)
    return single("TreeEnsembleClassifier", x, classlabels_int64s=labels, **nodes)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("mode", MODES)
def test_each_comparison_at_zeros_infinities_and_nan(mode, dtype):
    x = awkward_rows(dtype=dtype)
    check_meaning(regressor(x, modes=[mode], trees=12), x, 0)


def test_one_build_takes_any_batch():
    model = classifier([7, 3, 5], every(3), trees=21)
    check_each(model, [{"x": X[:count]} for count in (1, 7, 200)], dims={"rows": (0, 200)})


def test_float64_splits_are_not_rounded():
    splits = 1 + np.arange(5) * 2.0**-40
    x = np.random.default_rng(0).choice(splits, (50, 4))
    nodes = forest("target", only(0), splits=splits)
    nodes["nodes_values_as_tensor"] = nodes.pop("nodes_values")
    nodes["target_weights_as_tensor"] = nodes.pop("target_weights")
    model = single("TreeEnsembleRegressor", x, n_targets=1, **nodes)
    assert len(np.unique(by_runtime(model, {"x": x})[0])) > 5
    check(model, {"x": x}, tolerance=0)


def test_integer_features():
    x = np.random.default_rng(0).integers(-2, 3, (50, 4))
    check_meaning(classifier([0, 1, 2], every(3), x), x)


@pytest.mark.parametrize("function", ["SUM", "AVERAGE", "MIN", "MAX"])
@pytest.mark.parametrize("targets", [every(3), in_turn(3), some(3), only(1)])
def test_aggregates(function, targets):
    attributes = {"aggregate_function": function, "base_values": [0.5, -1.0, 2.0]}
    check_meaning(regressor(X, 3, targets, attributes), X)


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("count", [1, 3])
def test_transforms_of_a_regressor(transform, count):
    attributes = {"post_transform": transform}
    check_meaning(regressor(X, count, some(count), attributes, trees=3, low=0), X, 1e-4)


@pytest.mark.parametrize("targets", [every(4), in_turn(4), some(4), in_turn(2)])
@pytest.mark.parametrize("base", [{}, {"base_values": [0.5, -1.0, 0.0, 0.25]}])
def test_a_class_with_no_vote_wins_only_by_its_base_value(targets, base):
    check_meaning(classifier([9, 2, 4, 6], targets, X, base, trees=2), X)


# Where leaves name either class and there is one base value, ONNX Runtime leaves a score unwritten.
@pytest.mark.parametrize(
    "targets, count",
    [*itertools.product(["first", "second", "both"], range(3)), ("either", 0), ("either", 2)],
)
@pytest.mark.parametrize("low", [0, -0.25])
def test_two_classes(targets, count, low):
    base = [0.125, -0.25][:count]
    targets = {"first": only(0), "second": only(1), "both": every(2), "either": some(2)}[targets]
    for transform in ("NONE", "LOGISTIC", "SOFTMAX"):
        attributes = {"post_transform": transform} | ({"base_values": base} if base else {})
        check_meaning(classifier([5, 8], targets, X, attributes, trees=3, low=low), X)


def test_trees_that_are_only_leaves():
    check(regressor(X, 2, depth=0), {"x": X})


def chain(x, mode, splits, true_leaves):
    """Each branch leads to the next if it is false."""
    count, leaves = len(splits), max(true_leaves) + 2
    nodes = {
        "nodes_treeids": [0] * (count + leaves),
        "nodes_nodeids": [*range(count + leaves)],
        "nodes_modes": [mode] * count + ["LEAF"] * leaves,
        "nodes_featureids": [1] * (count + leaves),
        "nodes_values": [*map(float, splits), *[0.0] * leaves],
        "nodes_truenodeids": [count + 1 + leaf for leaf in true_leaves] + [0] * leaves,
        "nodes_falsenodeids": [*range(1, count + 1), *[0] * leaves],
        "target_treeids": [0] * leaves,
        "target_nodeids": [*range(count, count + leaves)],
        "target_ids": [0] * leaves,
        "target_weights": [*map(float, range(leaves))],
    }
    return single("TreeEnsembleRegressor", x, n_targets=1, **nodes)


def test_a_very_deep_tree_is_a_loop(tmp_path):
    x = np.float32([[0, at] for at in (-1, 0, 7, 8.5, 998, 999, 2000)])
    model = chain(x, "BRANCH_LEQ", range(1000), range(1000))
    check(model, {"x": x}, tolerance=0)
    assert nnjit.compile(model, emit="obj", output=tmp_path / "m.o").code_bytes < 8000


def test_chains_of_categories_that_share_a_child():
    x = np.float32([[0, at] for at in (*range(-1, 130), 4.5, np.nan)])
    check(chain(x, "BRANCH_EQ", range(1, 120, 3), [0] * 25 + [1] * 15), {"x": x}, tolerance=0)


def test_code_does_not_grow_with_the_trees_and_a_node_takes_eight_bytes(tmp_path):
    built = []
    for trees in (20, 100):
        model = regressor(trees=trees, depth=6, stop=0, modes=ORDERS)
        built.append(nnjit.compile(model, emit="obj", output=tmp_path / "m.o"))
    assert built[1].code_bytes < 1.5 * built[0].code_bytes
    assert built[1].weight_bytes < 8.5 * 100 * 127


def test_features_and_nodes_that_need_a_second_word():
    x = normal(3, 2**20)
    shape = {"trees": 40, "depth": 6, "stop": 0, "splits": [-0.5, 0.0, 0.5], "modes": ORDERS}
    check_meaning(regressor(x, features=2**20, **shape), x, 0)


def ensemble(x, **changes):
    """Opset 5's form: eight full trees of seven branches."""
    random, count = np.random.default_rng(0), 56
    modes, place = random.integers(0, 7, count).astype("u1"), np.arange(count) % 7
    # With a member over 31, ONNX Runtime would round features towards 0, against the specification.
    sets = [[*random.choice([0, 1, 2, 7], 3), np.nan] for _ in range((modes == 6).sum())]
    is_last = (place >= 3).astype(int)
    first = np.where(
        is_last, np.arange(count) // 7 * 8 + 2 * (place - 3), np.arange(count) + place + 1
    )
    nodes = {
        "tree_roots": np.arange(0, count, 7),
        "nodes_modes": modes,
        "nodes_featureids": random.integers(0, 4, count),
        "nodes_splits": random.choice(NUMBERS[:-1], count).astype(x.dtype),
        "nodes_missing_value_tracks_true": random.integers(0, 2, count),
        "nodes_truenodeids": first,
        "nodes_falsenodeids": first + 1,
        "nodes_trueleafs": is_last,
        "nodes_falseleafs": is_last,
        "membership_values": np.ravel(sets).astype(x.dtype),
        "leaf_targetids": random.integers(0, 3, 64),
        "leaf_weights": (random.integers(-16, 16, 64) / 16).astype(x.dtype),
    }
    return single("TreeEnsemble", x, 5, n_targets=3, **nodes | changes)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_operator_of_opset_5(dtype):
    x = awkward_rows(dtype=dtype)
    for function in range(4):
        check_meaning(ensemble(x, aggregate_function=function), x)


def test_its_transforms_have_the_numbers_of_the_specification():
    """ONNX Runtime swaps these two."""
    powers = np.exp(by_runtime(ensemble(X), {"x": X})[0])
    for number, expected in ((1, powers / powers.sum(1)[:, None]), (2, powers / (1 + powers))):
        found = nnjit.evaluate(ensemble(X, post_transform=number), {"x": X})["y"]
        np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    "name, change, words",
    [
        ("nodes_truenodeids", lambda x: x + 1000, "a node that its tree lacks"),
        ("nodes_truenodeids", lambda x: 0 * x, "cycle"),
        ("nodes_nodeids", lambda x: x // 2, "one number"),
        ("nodes_featureids", lambda x: x + 1, "does not have"),
        ("nodes_featureids", lambda x: x - 1, "does not have"),
        ("nodes_values", lambda x: x[1:], "differ in length"),
        ("nodes_modes", lambda x: np.char.lower(x), "unknown mode"),
        ("target_ids", lambda x: x + 1, "none of its 1 targets"),
    ],
)
def test_a_damaged_forest_is_refused(name, change, words):
    failure = refusal(regressor(attributes={name: change(forest("target", only(0))[name])}))
    assert failure.code == "E002" and words in str(failure)


def test_a_forest_on_the_m4_calls_no_helpers():
    machines.require(cpu="cortex-m4")
    model = classifier([7, 3, 5], every(3), trees=30, depth=7)
    built = compiler.build_model(parse.read(model), Options(dims={"rows": 20}))
    with compiler.emulate(built, Options(cpu="cortex-m4")) as emulated:
        assert difference(emulated([X[:20]]), by_runtime(model, {"x": X[:20]}), 0) is None
        assert b"__aeabi" not in emulated.executable.read_bytes()
