"""What ONNX Runtime's 8-bit quantisers write, held to it: bytes must be equal.

Weights have 7 bits, since its products saturate on some processors otherwise.
"""

import numpy as np
import pytest

from tests.parse.onnx.microsoft.nodes import one_node, stored
from tests.parse.onnx.models import check, check_each, normal, refusal


def steps(dtype, **scales):
    """For each letter x, the scale `xs` and the zero point `xz`."""
    middle = 128 if dtype == "u1" else 0
    zeros = {f"{x}z": np.array(middle + 7 * at - 9, dtype) for at, x in enumerate(scales)}
    return {f"{x}s": np.float32(scale) for x, scale in scales.items()} | zeros


@pytest.mark.parametrize("dtype", ["u1", "i1"])
@pytest.mark.parametrize("name, scale", [("QLinearAdd", 0.0431), ("QLinearMul", 0.0873)])
def test_every_pair_of_bytes(name, scale, dtype):
    every = np.arange(256).astype(dtype)
    inputs = {"a": every[:, None], "b": every}
    weights = steps(dtype, a=0.0213, b=0.0377, y=scale)
    check(one_node(name, "a as az b bs bz ys yz", inputs, weights), inputs)


@pytest.mark.parametrize(
    "name, dtype, scale, attributes",
    [
        ("QLinearSigmoid", "u1", 0.0091, {}),
        ("QLinearLeakyRelu", "i1", 0.0271, {"alpha": 0.3}),
        ("QLinearSoftmax", "u1", 0.0083, {"opset": 13, "axis": 1}),
        ("QLinearSoftmax", "i1", 0.0079, {"opset": 11, "axis": 2}),
        ("QLinearGlobalAveragePool", "u1", 0.0113, {}),
        ("QLinearGlobalAveragePool", "i1", 0.0113, {"channels_last": 1}),
        ("QLinearAveragePool", "u1", 0.0271, {"kernel_shape": [3, 2], "pads": [1, 0, 1, 1]}),
        (
            "QLinearAveragePool",
            "i1",
            0.0271,
            {"kernel_shape": [2, 2], "strides": [2, 2], "ceil_mode": 1, "channels_last": 1},
        ),
    ],
)
def test_functions_of_one_tensor(name, dtype, scale, attributes):
    inputs, weights = {"x": stored(dtype, 2, 5, 7, 6)}, steps(dtype, x=0.0337, y=scale)
    check(one_node(name, "x xs xz ys yz", inputs, weights, **attributes), inputs)


def test_a_global_pool_of_any_size():
    feeds = [{"x": stored("u1", 1, 5, height, 3)} for height in (1, 6)]
    weights, shapes = steps("u1", x=0.0337, y=0.0213), {"x": [1, 5, "height", 3]}
    model = one_node("QLinearGlobalAveragePool", "x xs xz ys yz", feeds[0], weights, shapes=shapes)
    check_each(model, feeds, dims={"height": (1, 8)})


def test_joining_and_choosing():
    inputs = {"a": stored("u1", 4, 9), "b": stored("u1", 4, 9, seed=1)}
    weights = steps("u1", a=0.0213, b=0.0377, y=0.0301)
    order = "ys yz a as az b bs bz a ys yz"
    check(one_node("QLinearConcat", order, inputs, weights, axis=-1), inputs)
    inputs["c"] = normal(4, 9) > 0
    check(one_node("QLinearWhere", "c a as az b bs bz ys yz", inputs, weights), inputs)


def test_channels_last():
    inputs = {"x": stored("u1", 1, 6, 5, 4)}
    weights = steps("u1", x=0.02, y=0.11) | {"w": stored("i1", 6, 2, 3, 3) // 2, "wz": np.int8(0)}
    weights |= {"ws": abs(normal(6, scale=0.01)), "b": stored("i1", 6).astype("i4")}
    order, sliding = "x xs xz w ws wz ys yz b", {"pads": [1] * 4, "strides": [2, 1]}
    model = one_node("QLinearConv", order, inputs, weights, channels_last=1, group=2, **sliding)
    check(model, inputs)
    check(one_node("NhwcMaxPool", "x", inputs, kernel_shape=[3, 2], **sliding), inputs)


def gemm(result, dtype="i1", **changes):
    inputs = {"a": stored("u1", 20, 3)}
    weights = steps("u1", a=0.02, **result) | {"b": stored(dtype, 5, 20) // 2}
    weights |= {"bs": abs(normal(5, scale=0.01)), "bz": stored(dtype, 5) // 2}
    weights |= {"c": stored("i2", 5).astype("i4")} | changes
    order = "a as az b bs bz c ys yz"
    return one_node("QGemm", order, inputs, weights, alpha=0.5, transA=1, transB=1), inputs


@pytest.mark.parametrize("result, dtype", [({"y": 0.071}, "i1"), ({}, "u1")])
def test_gemm(result, dtype):
    check(*gemm(result, dtype))


@pytest.mark.parametrize(
    "changes, words",
    [({"ys": np.float32(1)}, "or neither"), ({"as": normal(3)}, "expected one number")],
)
def test_a_gemm_that_does_not_fit(changes, words):
    failure = refusal(gemm({}, **changes)[0])
    assert failure.code == "E002" and words in str(failure)


def test_sixteen_bits():
    weights = {"s": np.float32([0.001, 0.002, 0.003]), "z": np.uint16([9, 30000, 500])}
    for name, x in (("QuantizeLinear", normal(3, 4)), ("DequantizeLinear", stored("u2", 3, 4))):
        check(one_node(name, "x s z", {"x": x}, weights, axis=0), {"x": x})


@pytest.mark.parametrize("dtype, columns", [("i1", (7,)), ("u1", ())])
def test_products_that_give_floats(dtype, columns):
    weights = {"w": stored(dtype, 20, 7) // 2, "wz": stored(dtype, *columns) // 2, "b": normal(7)}
    weights["ws"] = abs(normal(*columns, scale=0.01))
    inputs = {"x": normal(2, 3, 20)}
    check(one_node("DynamicQuantizeMatMul", "x w ws wz b", inputs, weights), inputs)
    inputs = {"x": stored("u1", 2, 3, 20), "xs": np.array(0.02, "f4"), "xz": np.array(99, "u1")}
    check(one_node("MatMulIntegerToFloat", "x w xs ws xz wz b", inputs, weights), inputs)


@pytest.mark.parametrize(
    "direction, ways, columns", [("forward", 1, ()), ("bidirectional", 2, (16,))]
)
def test_lstm(direction, ways, columns):
    inputs = {"x": normal(5, 2, 6), "h": normal(ways, 2, 4), "c": normal(ways, 2, 4, seed=1)}
    weights = {"b": normal(ways, 32), "p": normal(ways, 12)}
    for name, depth in (("w", 6), ("r", 4)):
        weights[name] = stored("i1", ways, depth, 16) // 2
        weights[f"{name}s"] = abs(normal(ways, *columns, seed=depth, scale=0.01))
        weights[f"{name}z"] = np.zeros((ways, *columns), "i1")
    order, outputs = "x w r b lengths h c p ws wz rs rz", ("y", "last", "memory")
    attributes = {"direction": direction, "hidden_size": 4}
    check(one_node("DynamicQuantizeLSTM", order, inputs, weights, outputs, **attributes), inputs)
