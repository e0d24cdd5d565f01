"""ONNX's Backend interface, and ONNX's node tests through it."""

import numpy as np
import pytest
from onnx import helper

import nnjit.backend
from nnjit import compiler
from tests.parse.onnx import node_tests
from tests.parse.onnx.models import normal, parse

SHARDS = 8


@pytest.mark.parametrize("shard", range(SHARDS))
def test_node_tests_pass_or_are_refused_as_the_manual_says(shard):
    documented = node_tests.documented()
    for operator in list(node_tests.by_operator())[shard::SHARDS]:
        assert node_tests.row(operator) == documented[operator]


def test_the_manual_counts_every_node_test():
    rows = node_tests.documented()
    assert rows.keys() == node_tests.by_operator().keys()
    passed = sum(int(row.split("|")[2]) for row in rows.values())
    assert passed >= 2135
    assert f"{passed:,} of the {len(node_tests.cases()):,}" in node_tests.DOCUMENT.read_text()


def test_an_input_decides_a_shape_and_is_still_computed_with(monkeypatch):
    models, load = [], compiler.load
    monkeypatch.setattr(compiler, "load", lambda x, options: models.append(x) or load(x, options))
    graph = "(float[6] x, int64[2] shape) => (y, z) { y = Reshape(x, shape) z = Neg(shape) }"
    prepared = nnjit.backend.prepare(parse(graph))
    for seed, shape in enumerate([(2, 3), (3, 2), (2, 3)]):
        x = normal(6, seed=seed)
        outputs = prepared.run({"x": x, "shape": np.array(shape)})
        np.testing.assert_array_equal(outputs["y"], x.reshape(shape), strict=True)
        np.testing.assert_array_equal(outputs[1], -np.array(shape))
    assert len(models) == 2
    assert not any(node.is_constant for model in models for node in model.graph.outputs)


def test_data_is_never_bound():
    graph = "(float[100] x) => (y) { n = ArgMax(x) y = Unsqueeze(x, n) }"
    assert not nnjit.backend.is_compatible(parse(graph))
    prepared = nnjit.backend.prepare(parse(graph.replace("Unsqueeze(x, n)", "ConstantOfShape(n)")))
    assert [prepared.run(row)[0].size for row in np.eye(100, dtype="f4")[[7, 99]]] == [7, 99]


def test_one_node():
    node, x = helper.make_node("Clip", ["x", "", "high"], ["y"]), normal(5)
    (y,) = nnjit.backend.run_node(node, [x, np.float32(0.5)], threads=2)
    np.testing.assert_array_equal(y, np.minimum(x, 0.5))


def test_wrong_inputs_and_devices():
    model = parse("(float[6] x, int64[2] shape) => (y) { y = Reshape(x, shape) }")
    assert nnjit.backend.is_compatible(model) and not nnjit.backend.is_compatible(model, "CUDA")
    for inputs in ([normal(6)], [normal(6), normal(2)]):
        with pytest.raises(nnjit.NnjitError, match="E017"):
            nnjit.backend.run_model(model, inputs)
