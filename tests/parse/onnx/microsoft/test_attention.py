"""RotaryEmbedding and the forms of attention, held to ONNX Runtime."""

import numpy as np
import onnx
import pytest

import nnjit
from tests.parse.onnx.microsoft.nodes import one_node, stored
from tests.parse.onnx.models import by_runtime, check, check_each, normal, refusal

POSITIONS = np.array([[4, 0, 2], [8, 7, 7]])


def rotary(shape, pairs, positions=POSITIONS, **attributes):
    inputs = {"x": normal(*shape), "positions": positions}
    tables = {"cos": normal(9, pairs), "sin": normal(9, pairs, seed=1)}
    model = one_node("RotaryEmbedding", "x positions cos sin", inputs, tables, **attributes)
    return model, inputs


@pytest.mark.parametrize("interleaved", [0, 1])
@pytest.mark.parametrize(
    "shape, pairs, options",
    [
        ((2, 3, 24), 4, {}),
        ((2, 5, 3, 8), 4, {"positions": np.array([6])}),
        ((2, 3, 24), 2, {"num_heads": 2, "rotary_embedding_dim": 4}),
        ((2, 5, 3, 8), 3, {"num_heads": 5, "rotary_embedding_dim": 6}),
    ],
)
def test_rotary_embedding(shape, pairs, options, interleaved):
    check(*rotary(shape, pairs, interleaved=interleaved, **options))


@pytest.mark.parametrize("position", [-1, 9])
def test_a_position_outside_the_tables(position):
    model, inputs = rotary((1, 1, 8), 4, np.array([[position]]))
    with pytest.raises(nnjit.NnjitError, match="E018"):
        nnjit.jit(model).run(inputs)


@pytest.mark.parametrize(
    "shape, options, code, words",
    [
        ((2, 3, 20), {}, "E002", "whole heads"),
        ((2, 24), {}, "E002", "three or four axes"),
        ((2, 4, 24), {}, "E002", "`position_ids`"),
        ((2, 3, 24), {"rotary_embedding_dim": 4}, "E002", "needs `num_heads`"),
        ((2, 3, 24), {"rotary_embedding_dim": 6, "num_heads": 2}, "E002", "6 features"),
        ((2, 3, 24), {"scale": 2.0}, "E014", "`scale`"),
    ],
)
def test_a_rotation_that_does_not_fit(shape, options, code, words):
    failure = refusal(rotary(shape, 4, **options)[0])
    assert failure.code == code and words in str(failure)


def multi_head(changes, outputs=("y",), **attributes):
    inputs = {name: normal(2, 3, 16, seed=seed) for seed, name in enumerate("qkv")} | changes
    inputs = {name: x for name, x in inputs.items() if x is not None}
    order = "q k v bias padding added keys values length"
    attributes = {"num_heads": 2} | attributes
    return one_node("MultiHeadAttention", order, inputs, None, outputs, **attributes), inputs


@pytest.mark.parametrize(
    "changes, attributes",
    [
        ({"bias": normal(48)}, {"unidirectional": 1}),
        ({"k": normal(2, 5, 16), "v": normal(2, 5, 6), "bias": normal(38)}, {"scale": 0.7}),
        ({"k": normal(2, 2, 5, 8), "v": normal(2, 2, 5, 8, seed=1), "bias": normal(48)}, {}),
        ({"padding": np.int32([2, 3]), "added": normal(1, 2, 3, 3)}, {}),
        ({"padding": np.int32([[0, 1, 1], [1, 0, 1]])}, {"mask_filter_value": -2.0}),
        ({"padding": np.tri(3, dtype="i4")[None].repeat(2, 0)}, {}),
    ],
)
def test_multi_head_attention(changes, attributes):
    check(*multi_head(changes, **attributes))


def test_multi_head_attention_with_a_cache():
    past = {"keys": normal(2, 2, 4, 8), "values": normal(2, 2, 4, 8, seed=1)}
    check(*multi_head(past, ("y", "more_keys", "more_values"), unidirectional=1))


@pytest.mark.parametrize(
    "changes, attributes, code, words",
    [
        ({"k": None, "v": None}, {}, "E002", "3 packed"),
        ({"length": np.int32([1])}, {}, "E014", "`past_sequence_length`"),
        ({}, {"num_heads": 3}, "E002", "3 heads"),
        ({"bias": normal(16)}, {}, "E002", "48 numbers"),
        ({"added": normal(1, 2, 3, 2)}, {}, "E002", "does not cover"),
        ({"padding": np.int32([1] * 7)}, {}, "E002", "`key_padding_mask`"),
        ({"padding": np.int32([1] * 8)}, {}, "E014", "running totals"),
        ({"padding": np.int32([[1], [1]])}, {}, "E014", "one flag"),
    ],
)
def test_heads_that_do_not_fit(changes, attributes, code, words):
    failure = refusal(multi_head(changes, **attributes)[0])
    assert failure.code == code and words in str(failure)


@pytest.mark.parametrize("packed", ["qkv", "kv"])
def test_packed_heads_are_as_separate_ones(packed):
    model, inputs = multi_head({"bias": normal(48)})
    together = np.stack([inputs[name].reshape(2, 3, 2, 8) for name in packed], 3)
    changes = dict.fromkeys(packed) | {packed[0]: together, "bias": inputs["bias"]}
    check(*multi_head(changes), by_runtime(model, inputs))


def test_the_scores_are_an_output():
    past = {"keys": normal(2, 2, 4, 8), "values": normal(2, 2, 4, 8), "added": normal(2, 2, 3, 7)}
    model, inputs = multi_head(past, ("y", "more_keys", "more_values", "scores"))
    model.graph.output[-1].type.tensor_type.elem_type = onnx.TensorProto.FLOAT
    check(model, inputs)


def projecting(extra, outputs=("y",), shapes=None, width=48, **attributes):
    inputs = {"x": normal(2, 3, 10)} | extra
    weights = {"w": normal(10, width, scale=0.3), "b": normal(width)}
    order = "x w b mask past added"
    model = one_node(
        "Attention", order, inputs, weights, outputs, shapes, num_heads=2, **attributes
    )
    return model, inputs


@pytest.mark.parametrize(
    "extra, options",
    [
        ({"mask": np.int32([3, 1])}, {"scale": 0.5}),
        ({"mask": np.int32([3, 2, 1, 0])}, {"width": 38, "qkv_hidden_sizes": [16, 16, 6]}),
        ({"mask": np.int32([[1, 1, 0], [0, 0, 0]])}, {"mask_filter_value": -3.4e38}),
        ({"mask": np.tri(3, dtype="i4")[None].repeat(2, 0), "added": normal(2, 1, 3, 3)}, {}),
        ({"past": normal(2, 2, 2, 4, 8)}, {"unidirectional": 1, "outputs": ("y", "present")}),
    ],
)
def test_attention_with_its_projection(extra, options):
    check(*projecting(extra, **options))


def test_attention_at_any_size():
    shapes = {"x": ["batch", "length", 10], "mask": ["batch"]}
    model, _ = projecting({"mask": np.int32([3, 1])}, shapes=shapes)
    feeds = [{"x": normal(len(ends), 9, 10), "mask": np.int32(ends)} for ends in ([4], [9, 2, 5])]
    check_each(model, feeds, dims={"batch": (1, 4), "length": (1, 16)})


@pytest.mark.parametrize(
    "options, code, words",
    [({"width": 47}, "E002", "47 features"), ({"do_rotary": 1}, "E014", "`do_rotary`")],
)
def test_a_projection_that_does_not_fit(options, code, words):
    failure = refusal(projecting({}, **options)[0])
    assert failure.code == code and words in str(failure)


@pytest.mark.parametrize("dtype, columns", [("i1", (48,)), ("u1", ())])
def test_quantised_attention(dtype, columns):
    inputs = {"x": stored("u1", 2, 3, 10), "xs": np.float32([0.01]), "xz": np.uint8([120])}
    inputs |= {"mask": np.int32([3, 2]), "past": normal(2, 2, 2, 1, 8)}
    weights = {"w": stored(dtype, 10, 48) // 2, "b": normal(48), "wz": stored(dtype, *columns) // 2}
    weights["ws"] = abs(normal(*columns, scale=0.01))
    order, outputs = "x w b xs ws mask xz wz past", ("y", "present")
    check(one_node("QAttention", order, inputs, weights, outputs, num_heads=2), inputs)


@pytest.mark.parametrize("cached", [0, 2])
def test_the_last_query_sees_every_key(cached):
    """Even in one direction, with more keys than queries: as where the graph joins its cache."""
    cache = {"keys": normal(2, 2, 2, 8), "values": normal(2, 2, 2, 8, seed=1)} if cached else {}

    def inputs(queries, keys):
        rest = {"k": normal(2, keys, 16, seed=1), "v": normal(2, keys, 16, seed=2)}
        return {"q": normal(2, queries, 16), **rest, **cache}

    model = one_node(
        "MultiHeadAttention",
        "q k v bias padding added keys values",
        inputs(3, 5),
        outputs=("y", "all_keys", "all_values") if cached else ("y",),
        shapes={"q": [2, "m", 16], "k": [2, "n", 16], "v": [2, "n", 16]},
        num_heads=2,
        unidirectional=1,
    )
    compiled = nnjit.jit(model, dims={"m": (1, 5), "n": (1, 5)})
    for given in (inputs(1, 4), inputs(3, 5), inputs(3, 3), inputs(4, 2)):
        wanted = by_runtime(model, given)[0]
        np.testing.assert_allclose(compiled.run(given)["y"], wanted, atol=1e-5)
