"""The operators that ONNX Runtime's optimisers make of several, held to it."""

import numpy as np
import pytest
from onnx import helper

from tests.parse.onnx.microsoft.nodes import one_node, stored
from tests.parse.onnx.models import by_runtime, check, check_each, normal, parse, refusal


def fused_conv(**attributes):
    inputs = {"x": normal(1, 4, 6, 5), "z": normal(1, 6, 3, 5)}
    weights = {"w": normal(6, 2, 3, 3), "b": normal(6)}
    attributes |= {"group": 2, "pads": [1] * 4, "strides": [2, 1]}
    return one_node("FusedConv", "x w b z", inputs, weights, **attributes), inputs


@pytest.mark.parametrize(
    "name, numbers",
    [("Relu", None), ("LeakyRelu", [0.3]), ("Clip", [-1.0, 2.0]), ("HardSigmoid", [0.1, 0.4])],
)
def test_fused_conv(name, numbers):
    check(*fused_conv(activation=name, activation_params=numbers))


@pytest.mark.parametrize("name, code", [("Clip", "E002"), ("Wobble", "E014")])
def test_an_activation_that_cannot_be_made(name, code):
    failure = refusal(fused_conv(activation=name)[0])
    assert failure.code == code and f"`{name}`" in str(failure)


@pytest.mark.parametrize(
    "attributes",
    [
        {"activation": "Tanh", "alpha": 0.5, "beta": 2.0},
        {"activation": "Selu", "activation_alpha": 1.5, "activation_gamma": 0.7},
        {"activation": "HardSigmoid", "activation_alpha": 0.1, "activation_beta": 0.3},
    ],
)
def test_fused_gemm(attributes):
    inputs, weights = {"x": normal(5, 3)}, {"w": normal(4, 5), "b": normal(4)}
    check(one_node("FusedGemm", "x w b", inputs, weights, transA=1, transB=1, **attributes), inputs)


@pytest.mark.parametrize(
    "left, right, attributes",
    [
        ((2, 5, 3), (4, 5), {"transA": 1, "transB": 1, "alpha": 0.3}),
        ((3, 2, 6, 5), (4, 2, 6, 5), {"transBatchA": 1, "transBatchB": 1, "transB": 1}),
        ((5,), (2, 5, 3), {"transA": 1}),
    ],
)
def test_fused_matmul(left, right, attributes):
    inputs = {"a": normal(*left), "b": normal(*right)}
    check(one_node("FusedMatMul", "a b", inputs, **attributes), inputs)


def tokens(batch, count):
    ids = stored("u1", batch, count).astype("i4")
    lengths = np.arange(count, count - batch, -1)[:, None]
    return {"ids": ids % 11, "kinds": ids % 2, "mask": np.int32(np.arange(count) < lengths)}


TABLES = {"words": (11, 8), "places": (7, 8), "segments": (2, 8), "gamma": (8,), "beta": (8,)}
_EMBEDDING = "ids kinds words places segments gamma beta mask positions"


def embedding(inputs, without=(), shapes=None):
    weights = {x: normal(*shape, seed=len(x)) for x, shape in TABLES.items() if x not in without}
    outputs = "y", "lengths", "sum"
    return one_node("EmbedLayerNormalization", _EMBEDDING, inputs, weights, outputs, shapes)


def test_embedding_at_any_size():
    model = embedding(tokens(2, 5), shapes=dict.fromkeys(tokens(1, 1), ("batch", "length")))
    check_each(model, [tokens(1, 1), tokens(3, 7)], dims={"batch": (1, 3), "length": (1, 7)})


def test_embedding_with_positions_and_no_segments():
    inputs = {"ids": tokens(2, 3)["ids"], "positions": np.int32([[6, 0, 2]])}
    check(embedding(inputs, without=["segments"]), inputs)


def test_more_tokens_than_positions():
    assert "more than the 7 positions" in str(refusal(embedding(tokens(1, 8))))


def test_quantised_embedding():
    weights = {name: stored("u1", *shape, seed=len(name)) for name, shape in TABLES.items()}
    scales = {f"{name}_scale": np.float32(0.002 * len(name)) for name in TABLES}
    zeros = {f"{name}_zero": np.uint8(20 * len(name)) for name in TABLES}
    order = " ".join([*_EMBEDDING.split()[:-1], *scales, *zeros])
    weights |= scales | zeros
    model = one_node("QEmbedLayerNormalization", order, tokens(2, 5), weights, ("y", "lengths"))
    check(model, tokens(2, 5))


_FIRST, _LAST = "Transpose<perm = [0, 3, 1, 2]>", "Transpose<perm = [0, 2, 3, 1]>"
_NORM = f"c = {_FIRST}(s) n = GroupNormalization<num_groups = 2>(c, g, b)"


@pytest.mark.parametrize(
    "fused, spelled_out",
    [
        (
            "GroupNorm<groups = 2, activation = 0>(x, g, b)",
            f"s = Identity(x) {_NORM} y = {_LAST}(n)",
        ),
        (
            "SkipGroupNorm<groups = 2, activation = 1>(x, g, b, x, g)",
            f"s = Sum(x, x, g) {_NORM} t = Sigmoid(n) u = Mul(n, t) y = {_LAST}(u)",
        ),
        ("BiasAdd(x, b, x)", "y = Sum(x, b, x)"),
        (
            "BiasSplitGelu(x, b)",
            "s = Add(x, b) l, r = Split<axis = 3, num_outputs = 2>(s) t = Gelu(r) y = Mul(l, t)",
        ),
        ("NhwcConv(x, w)", f"c = {_FIRST}(x) v = {_FIRST}(w) n = Conv(c, v) y = {_LAST}(n)"),
        (
            "GemmFastGelu(x, m, b)",
            'p = MatMul(x, m) s = Add(p, b) y = Gelu<approximate = "tanh">(s)',
        ),
    ],
)
def test_what_only_a_gpu_runs_is_as_its_parts(fused, spelled_out):
    weights = {"g": normal(8), "b": normal(8, seed=1), "w": normal(4, 2, 3, 8), "m": normal(8, 8)}
    ours, theirs = (
        parse(f"(float[2, 3, 5, 8] x) => (y) {{ {body} }}", 21, **weights)
        for body in (f"y = com.microsoft.{fused}", spelled_out)
    )
    inputs = {"x": normal(2, 3, 5, 8)}
    check(ours, inputs, by_runtime(theirs, inputs))


def test_a_layout_for_one_processor_is_refused():
    model = one_node("ReorderInput", "x", {"x": normal(1, 8, 2, 2)})
    model.graph.node[0].domain = "com.microsoft.nchwc"
    model.opset_import.append(helper.make_opsetid("com.microsoft.nchwc", 1))
    failure = refusal(model)
    assert failure.code == "E014" and "ORT_ENABLE_EXTENDED" in str(failure)
