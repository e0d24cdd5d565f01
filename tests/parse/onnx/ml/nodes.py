"""Models of one node of `ai.onnx.ml`, and random forests to put in them."""

import numpy as np
import onnx
from onnx import helper, numpy_helper

import nnjit
from tests.parse.onnx.models import by_runtime, difference

ORDERS = ["BRANCH_LEQ", "BRANCH_LT", "BRANCH_GTE", "BRANCH_GT"]
MODES = [*ORDERS, "BRANCH_EQ", "BRANCH_NEQ"]
TRANSFORMS = ["NONE", "SOFTMAX", "LOGISTIC", "SOFTMAX_ZERO", "PROBIT"]
# Few, so that features often equal splits.
NUMBERS = [-np.inf, -1.5, -1e-45, -0.0, 0.0, 1e-45, 0.1, 1.0, 2.0, np.inf, np.nan]


def node(kind, inputs, outputs, **attributes):
    for name, x in attributes.items():
        if isinstance(x, np.ndarray):
            is_tensor = name.endswith("tensor") or (kind == "TreeEnsemble" and x.dtype != "i8")
            attributes[name] = numpy_helper.from_array(x) if is_tensor else x.ravel().tolist()
    return helper.make_node(kind, inputs, outputs, domain="ai.onnx.ml", **attributes)


def graph(nodes, x, outputs, version=3, initializers=()):
    """It takes any number of rows like those of `x`."""
    shape = ["rows", *x.shape[1:]] if x.ndim > 1 else x.shape
    given = helper.make_tensor_value_info("x", helper.np_dtype_to_tensor_dtype(x.dtype), shape)
    results = [onnx.ValueInfoProto(name=y) if isinstance(y, str) else y for y in outputs]
    opsets = [helper.make_opsetid("", 18), helper.make_opsetid("ai.onnx.ml", version)]
    whole = helper.make_graph(nodes, "model", [given], results, initializers)
    return helper.make_model(whole, opset_imports=opsets, ir_version=10)


def single(kind, x, version=3, **attributes):
    outputs = ["label", "y"] if kind.endswith("Classifier") else ["y"]
    return graph([node(kind, ["x"], outputs, **attributes)], x, outputs, version)


def check_meaning(model, x, tolerance=1e-5):
    """With the evaluator alone, which is quick enough to try every case."""
    found = list(nnjit.evaluate(model, {"x": x}).values())
    fault = difference(found, by_runtime(model, {"x": x}), tolerance)
    assert fault is None, fault


def awkward_rows(count=200, dtype="f4"):
    return np.random.default_rng(0).choice(NUMBERS, (count, 4)).astype(dtype)


def forest(
    prefix, targets, trees=5, depth=4, modes=MODES, splits=NUMBERS, low=-1, stop=0.15, features=4
):
    """`targets(random, tree)` lists those of a leaf. Weights are sixteenths, so sums are exact."""
    random, nodes, votes = np.random.default_rng([trees, depth]), [], []

    def grow(tree, first, level):
        number = len(nodes) - first
        nodes.append(row := [tree, number, "LEAF", 0, 0.0, 0, 0, 0])
        if level < depth and random.random() > stop:
            row[2:5] = str(random.choice(modes)), random.integers(features), random.choice(splits)
            row[5:] = grow(tree, first, level + 1), grow(tree, first, level + 1), random.integers(2)
        else:
            for target in targets(random, tree):
                votes.append([tree, number, target, random.integers(16 * low, 5) / 16])
        return number

    for tree in range(trees):
        grow(tree, len(nodes), 0)
    names = "treeids nodeids modes featureids values truenodeids falsenodeids"
    names = [f"nodes_{x}" for x in (*names.split(), "missing_value_tracks_true")]
    names += [f"{prefix}_{x}" for x in ("treeids", "nodeids", "ids", "weights")]
    columns = *zip(*nodes, strict=True), *zip(*votes, strict=True)
    return {name: np.array(column) for name, column in zip(names, columns, strict=True)}


def every(count):
    return lambda random, tree: range(count)


def in_turn(count):
    return lambda random, tree: [tree % count]


def some(count):
    return lambda random, tree: random.permutation(count)[: random.integers(1, 3)]


def only(target):
    return lambda random, tree: [target]
