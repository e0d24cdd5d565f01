"""Quantised ONNX graphs run on integer kernels, and agree with ONNX Runtime."""

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import helper, numpy_helper

import nnjit
from nnjit import compiler, parse
from nnjit.ir.graph.primitives import Conv, MatMul, Pool, Reduce
from nnjit.ir.graph.types import F32, I8, I32, U8
from nnjit.ir.passes import simplify
from nnjit.options import Options
from tests.parse.onnx import models


class Draft:
    """A graph with one float input, whose activations are stored as `dtype`."""

    def __init__(self, dtype, *shape):
        self.dtype, self.random = np.dtype(dtype), np.random.default_rng(len(shape))
        self.nodes, self.constants = [], []
        self.x = self.random.standard_normal(shape, F32)
        self.declared, self.dims = shape, {}

    def add(self, kind, *inputs, outputs=1, **attributes):
        names = [x if isinstance(x, str) else self._constant(x) for x in inputs]
        results = [f"v{len(self.nodes)}_{at}" for at in range(outputs)]
        self.nodes.append(helper.make_node(kind, names, results, **attributes))
        return results[0] if outputs == 1 else results

    def _constant(self, array):
        self.constants.append(numpy_helper.from_array(np.asarray(array), f"c{len(self.constants)}"))
        return self.constants[-1].name

    def coded(self, x, scale, zero=-9):
        coding = np.float32(scale), np.array(zero + 128 * (self.dtype == U8), self.dtype)
        return self.add("DequantizeLinear", self.add("QuantizeLinear", x, *coding), *coding)

    def stored(self, *shape, dtype=I8):
        return self.random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype)

    def weights(self, shape, axis, input_scale, *, dtype=I8, zero=0, bias_factor=1):
        """With their bias."""
        count = shape[axis]
        scales = self.random.uniform(0.001, 0.003, count).astype(F32)
        stored, zeros = self.stored(*shape, dtype=dtype), np.full(count, zero, dtype)
        bias = self.random.integers(-3000, 3000, count, I32)
        return (
            self.add("DequantizeLinear", stored, scales, zeros, axis=axis),
            self.add(
                "DequantizeLinear", bias, scales * np.float32(input_scale * bias_factor), axis=0
            ),
        )

    def model(self, y):
        x = helper.make_tensor_value_info("x", onnx.TensorProto.FLOAT, self.declared)
        output = helper.make_tensor_value_info(y, onnx.TensorProto.FLOAT, None)
        graph = helper.make_graph(self.nodes, "m", [x], [output], self.constants)
        return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 21)], ir_version=10)

    def check(self, y, step=0):
        """Against the graph as it is written. A few results may be one `step` away."""
        model, settings = self.model(y), onnxruntime.SessionOptions()
        settings.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        session = onnxruntime.InferenceSession(model.SerializeToString(), settings)
        (expected,), found = (
            session.run(None, {"x": self.x}),
            nnjit.jit(model, dims=self.dims)(self.x),
        )
        errors, noise = abs(found - expected), 1e-5 * abs(expected).max()
        assert len(np.unique(expected)) > 8
        assert errors.max() <= step + noise and np.mean(errors > noise) < 0.02
        np.testing.assert_allclose(nnjit.evaluate(model, {"x": self.x})[y], found, atol=noise)
        built = compiler.build_model(parse.read(model), Options(dims=self.dims))
        return simplify(built.graph, built.payload).nodes


def operand_types(nodes, kind):
    return [
        tuple(x.type.dtype for x in node.operands) for node in nodes if isinstance(node.op, kind)
    ]


@pytest.mark.parametrize("dtype", [I8, U8])
def test_a_residual_network(dtype):
    draft = Draft(dtype, 2, 6, 12, 12)
    x = draft.coded("x", 0.031)
    y = draft.add("Conv", x, *draft.weights((6, 6, 3, 3), 0, 0.031), pads=[1] * 4)
    y = draft.coded(draft.add("Relu", y), 0.023, -128)
    y = draft.add("Conv", y, *draft.weights((6, 1, 3, 3), 0, 0.023), pads=[1] * 4, group=6)
    y = draft.coded(draft.add("Add", draft.coded(y, 0.0171), x), 0.0413)
    y = draft.coded(draft.add("MaxPool", y, kernel_shape=[2, 2], strides=[2, 2]), 0.0413)
    y = draft.add("AveragePool", y, kernel_shape=[3, 3], strides=[2, 2], pads=[1] * 4)
    y = draft.coded(draft.add("Flatten", draft.coded(y, 0.0377)), 0.0377)
    y = draft.add("Gemm", y, *draft.weights((40, 54), 0, 0.0377), transB=1)
    nodes = draft.check(draft.coded(y, 0.05), 0.05)
    assert operand_types(nodes, Conv | MatMul) == [(dtype, I8)] * 4
    assert operand_types(nodes, Pool) == [(dtype,)]
    # The input, each product and the sum are rounded; the pool and the reshape only move bytes.
    # The last product is dequantised at once, and so is rounded in floats.
    assert sum(getattr(node.op, "function", "") == "nearest_integer" for node in nodes) == 5


@pytest.mark.parametrize("dtype", [I8, U8])
@pytest.mark.parametrize("shape", [(1, 6, 9, 14), (3, 6, 21, 8)])
def test_a_network_for_any_image(dtype, shape):
    draft = Draft(dtype, *shape)
    draft.declared, draft.dims = ("n", 6, "h", "w"), {"n": (1, 3), "h": (4, 24), "w": (4, 24)}
    x = draft.coded("x", 0.031)
    y = draft.add("Conv", x, *draft.weights((6, 6, 3, 3), 0, 0.031), pads=[1] * 4)
    y = draft.coded(draft.add("Add", draft.coded(draft.add("Relu", y), 0.023, -128), x), 0.0413)
    y = draft.coded(draft.add("MaxPool", y, kernel_shape=[2, 2], strides=[2, 2]), 0.0413)
    y = draft.add("AveragePool", y, kernel_shape=[3, 3], pads=[1] * 4)
    weights = draft.weights((8, 3, 3, 3), 0, 0.0377)
    y = draft.add(
        "Conv", draft.coded(y, 0.0377), *weights, auto_pad="SAME_UPPER", strides=[2, 2], group=2
    )
    nodes = draft.check(draft.coded(y, 0.05), 0.05)
    assert operand_types(nodes, Conv) == [(dtype, I8)] * 3
    assert operand_types(nodes, Pool) == [(dtype,)]


@pytest.mark.parametrize("weighting", [{"dtype": U8, "zero": 120}, {"bias_factor": 0.37}])
def test_weights_with_zero_points_and_a_bias_of_its_own_scale(weighting):
    draft = Draft(U8, 1, 4, 9, 9)
    weights = draft.weights((6, 2, 3, 2), 0, 0.02, **weighting)
    nodes = draft.check(draft.add("Conv", draft.coded("x", 0.02), *weights, group=2, pads=[1] * 4))
    assert all(F32 not in types for types in operand_types(nodes, Conv))


def test_a_product_of_two_activations():
    draft = Draft(I8, 3, 7, 10)
    right = draft.add("Transpose", draft.coded("x", 0.03, 5), perm=[0, 2, 1])
    nodes = draft.check(draft.add("MatMul", draft.coded("x", 0.02), right))
    assert operand_types(nodes, MatMul) == [(I8, I8)]


def test_scales_along_the_summed_axis_stay_in_floats():
    draft = Draft(I8, 5, 12)
    weights, _ = draft.weights((12, 12), 0, 1)
    nodes = draft.check(draft.add("MatMul", draft.coded("x", 0.02), weights))
    assert operand_types(nodes, MatMul) == [(F32, F32)]


@pytest.mark.parametrize(("scale", "zero"), [(0.02, 30), (0.04, -9), (-0.02, -9)])
def test_a_pool_between_other_codings(scale, zero):
    draft = Draft(I8, 1, 3, 8, 8)
    y = draft.add("MaxPool", draft.coded("x", scale, zero), kernel_shape=[2, 2])
    draft.check(draft.coded(y, 0.02))


def test_ties_go_to_even_whatever_the_zero_point():
    draft = Draft(U8, 40)
    draft.x = np.arange(-20, 20, dtype=F32) / 2
    draft.check(draft.coded("x", 1, 1))


def test_a_division_that_quantises_nothing_stays_exact():
    draft = Draft(U8, 40)
    draft.x = np.arange(40, dtype=F32)
    whole = draft.add("Cast", draft.add("Mul", draft.coded("x", 1), np.float32(41)), to=6)
    draft.check(
        draft.add("Floor", draft.add("Div", draft.add("Cast", whole, to=1), np.float32(41)))
    )


def test_dynamic_quantisation_sums_no_rows_for_weights_without_zero_points():
    draft = Draft(U8, 2, 5, 33)
    stored, scale, zero = draft.add("DynamicQuantizeLinear", "x", outputs=3)
    # With all 8 bits in the weights, ONNX Runtime's sums saturate on CPUs without VNNI.
    total = draft.add("MatMulInteger", stored, draft.stored(33, 70) // 2, zero, np.zeros(70, I8))
    nodes = draft.check(draft.add("Mul", draft.add("Cast", total, to=1), scale))
    assert operand_types(nodes, MatMul) == [(U8, I8)]
    assert operand_types(nodes, Reduce) == [(F32,)] * 2


@pytest.mark.parametrize("bias, sign", [(2**31 - 1, 1), (-(2**31), -1)])
def test_a_saturated_bias_does_not_wrap(bias, sign):
    graph = """(int8[1, 2] q) => (y) {
        x = DequantizeLinear(q, scale)
        w = DequantizeLinear(weights, scale)
        b = DequantizeLinear(bias, square)
        y = Gemm(x, w, b)
    }"""
    scales = {"scale": np.float32(2**-14), "square": np.float32(2**-28)}
    model = models.parse(graph, weights=np.full((2, 2), 9, I8), bias=np.int32([bias, 5]), **scales)
    models.check(model, {"q": sign * np.int8([[1, 2]])})


def test_floats_that_were_any_integers_are_added_as_floats():
    graph = """(int32[2] a, uint8[2] q) => (y, z) {
        left = Cast<to = 1>(a)
        right = Cast<to = 1>(c)
        y = Add(left, right)
        z = Cast<to = 1>(q)
    }"""
    inputs = {"a": np.int32([2**31 - 1, 9]), "q": np.uint8([1, 2])}
    models.check(models.parse(graph, c=np.int32([9, 5])), inputs)


def test_two_biases_do_not_wrap_together():
    graph = """(int8[1, 2] q) => (y) {
        x = DequantizeLinear(q, scale)
        w = DequantizeLinear(weights, scale)
        b = DequantizeLinear(first, square)
        c = DequantizeLinear(second, square)
        product = Gemm(x, w, b)
        y = Add(product, c)
    }"""
    scales = {"scale": np.float32(2**-14), "square": np.float32(2**-28)}
    biases = {"first": np.int32([1_200_000_000, 5]), "second": np.int32([1_200_000_001, 6])}
    model = models.parse(graph, weights=np.full((2, 2), 9, I8), **biases, **scales)
    models.check(model, {"q": np.int8([[1, 2]])})


def test_a_small_negative_sum_is_dequantised_as_plus_zero():
    graph = """(int8[1, 2] q) => (y) {
        x = DequantizeLinear(q, fine)
        w = DequantizeLinear(weights, fine)
        product = MatMul(x, w)
        stored = QuantizeLinear(product, coarse, zero)
        y = DequantizeLinear(stored, coarse, zero)
    }"""
    coding = {"fine": np.float32(0.1), "coarse": np.float32(1.5), "zero": np.int8(0)}
    model = models.parse(graph, weights=np.int8([[-1, 1], [0, 0]]), **coding)
    assert nnjit.jit(model)(np.int8([[1, 2]])).tobytes() == bytes(8)
