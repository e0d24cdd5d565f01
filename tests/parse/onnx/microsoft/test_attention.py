"""RotaryEmbedding and MultiHeadAttention, held to ONNX Runtime."""

import numpy as np
import pytest

import nnjit
from tests.parse.onnx.microsoft.nodes import one_node
from tests.parse.onnx.models import check, normal, refusal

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
        ({"k": None, "v": None}, {}, "E014", "packed"),
        ({"length": np.int32([1])}, {}, "E014", "`past_sequence_length`"),
        ({}, {"num_heads": 3}, "E002", "3 heads"),
        ({"bias": normal(16)}, {}, "E002", "48 numbers"),
        ({"added": normal(1, 2, 3, 2)}, {}, "E002", "does not cover"),
        ({"padding": np.int32([1] * 8)}, {}, "E002", "`key_padding_mask`"),
    ],
)
def test_heads_that_do_not_fit(changes, attributes, code, words):
    failure = refusal(multi_head(changes, **attributes)[0])
    assert failure.code == code and words in str(failure)
