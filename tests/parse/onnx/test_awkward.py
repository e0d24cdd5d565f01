"""Valid models of the kinds that trip compilers up."""

import numpy as np
import onnx
import pytest
from onnx import helper

import nnjit
from tests.parse.onnx.models import assemble, built, by_reference, by_runtime, check, normal, parse

VIEW = """(float[batch, 2, 3] x) => (float[batch, width] y) {
    shape = Shape(x)
    first = Gather(shape, zero)
    rows = Unsqueeze(first, axes)
    target = Concat<axis = 0>(rows, six)
    y = Reshape(x, target)
}"""


def view():
    return parse(VIEW, zero=np.int64(0), axes=[0], six=[6])


def test_a_view_with_a_symbolic_batch_compiles_for_each_size():
    model = nnjit.jit(view())
    for batch in (1, 4, 0, 1):
        x = normal(batch, 2, 3)
        np.testing.assert_array_equal(model(x), x.reshape(batch, 6), strict=True)


def test_an_output_that_is_declared_symbolic_has_its_real_size():
    assert built(view(), dims={"batch": 5}).outputs[0].shape == (5, 6)


def test_a_stale_output_shape_gives_way():
    model = parse("(float[2, 3] x) => (float[7] y) { y = Relu(x) }")
    assert built(model).outputs[0].shape == (2, 3)


@pytest.mark.parametrize("name", ["input:0", "/a/b.c", "0", "int", "é ü", 'a"b*/\\', "literal.x"])
def test_any_name_will_do(name):
    x, nodes = normal(3), [helper.make_node("Mul", [name, name + "w"], [name + ":1"], name=name)]
    model = assemble(nodes, {name: x}, {name + "w": x}, [name + ":1"], 18)
    np.testing.assert_array_equal(nnjit.jit(model).run({name: x})[name + ":1"], x * x)


@pytest.mark.parametrize("opset", [7, 11, 13])
@pytest.mark.parametrize("kind", ["Softmax", "LogSoftmax", "Hardmax"])
def test_softmax_flattens_trailing_axes_before_opset_13(kind, opset):
    model = parse(f"(float[2, 3, 4] x) => (y) {{ y = {kind}<axis = 1>(x) }}", opset)
    check(model, {"x": normal(2, 3, 4)})


@pytest.mark.parametrize("opset", [9, 18])
@pytest.mark.parametrize("shape", [(1, 3, 7, 9), (2, 3, 300, 300)])
def test_mean_variance_normalization_of_flat_and_nearly_flat_channels(shape, opset):
    model = parse(f"(float{list(shape)} x) => (y) {{ y = MeanVarianceNormalization(x) }}", opset)
    x = np.float32([0.7, 1234.567, 30])[:, None, None] + np.zeros(shape, "f4")
    x[:, 2] += normal(*shape)[:, 2]
    centred = x - x.mean((0, 2, 3), "f8", keepdims=True)
    expected = centred / (centred.std((0, 2, 3), keepdims=True) + 1e-9)
    expected[:, :2] = 0
    check(model, {"x": x}, [np.float32(expected)])


@pytest.mark.parametrize("padding", ["SAME_UPPER", "SAME_LOWER"])
@pytest.mark.parametrize("size", [2, 3, 4])
def test_a_transposed_convolution_with_same_and_output_padding(padding, size):
    attributes = f'auto_pad = "{padding}", strides = [2, 2], output_padding = [1, 0]'
    graph = f"(float[1, 2, 3, 4] x) => (y) {{ y = ConvTranspose<{attributes}>(x, w) }}"
    x, w = normal(1, 2, 3, 4), normal(2, 3, size, size)
    whole = np.zeros((1, 3, 4 + size + 1, 6 + size), "f4")
    for row, column in np.ndindex(3, 4):
        patch = np.einsum("nc,cfij->nfij", x[:, :, row, column], w)
        whole[:, :, 2 * row : 2 * row + size, 2 * column : 2 * column + size] += patch
    top, left = ((spare + (padding == "SAME_LOWER")) // 2 for spare in (size - 1, size - 2))
    check(parse(graph, w=w), {"x": x}, [whole[:, :, top : top + 6, left : left + 8]])


@pytest.mark.parametrize("width", [3, 16, 37])
def test_nan_and_infinity_pass_through(width):
    graph = f"""(float[4, {width}] x, float[4, {width}] z) => (a, b, c, d, e, f) {{
        a = Relu(x) b = Max(x, z) c = Min(z, x) f = Clip(x, low, high)
        d = ReduceMax<axes = [1]>(x) e = ReduceMin<axes = [0]>(x)
    }}"""
    x, z = normal(4, width), normal(4, width, seed=1)
    x[0, -1], x[1, 0], x[2, 1], x[3], z[2, 2] = np.nan, np.nan, np.inf, -np.inf, np.nan
    expected = [np.maximum(x, 0), np.maximum(x, z), np.minimum(x, z)]
    expected += [x.max(1, keepdims=True), x.min(0, keepdims=True), x.clip(0, 6)]
    check(parse(graph, 13, low=np.float32(0), high=np.float32(6)), {"x": x, "z": z}, expected)


@pytest.mark.parametrize("token", [10, -11, 2**31, 2**32, -(2**63)])
def test_a_token_out_of_range_is_an_error(token):
    table = normal(10, 24)
    graph = "(int64[1, 3] ids) => (y) { rows = Gather(table, ids) y = Relu(rows) }"
    proto, ids = parse(graph, table=table), np.array([[9, token, -10]])
    model = nnjit.jit(proto)
    for run in (model.run, lambda inputs: nnjit.evaluate(proto, inputs)):
        with pytest.raises(nnjit.NnjitError, match="E018"):
            run({"ids": ids})
    np.testing.assert_array_equal(model(ids[:, [0, 2, 2]]), np.maximum(table[None, [9, 0, 0]], 0))


def test_inputs_constants_and_repeats_can_be_outputs():
    graph = "(float[3] x, float[2] unused) => (x, w, y, z) { y = Neg(x) z = Identity(y) }"
    x, w = normal(3), normal(70)
    check(parse(graph, w=w), {"x": x, "unused": normal(2)}, [x, w, -x, -x])


def test_scalars_and_empty_tensors():
    graph = """(float x, float[0, 3] none) => (a, b, c, d) {
        a = Mul(x, x) b = Add(none, x) c = ReduceSum(none) t = Transpose(none) d = MatMul(t, none)
    }"""
    inputs = {"x": np.array(3, "f4"), "none": normal(0, 3)}
    zeros = [np.zeros(shape, "f4") for shape in ((0, 3), (1, 1), (3, 3))]
    check(parse(graph), inputs, [np.float32(9), *zeros])


def test_an_initializer_that_is_also_an_input_is_a_constant():
    model = parse("(float[3] x, float[3] w) => (y) { y = Add(x, w) }", w=normal(3, seed=1))
    assert [tensor.name for tensor in built(model).inputs] == ["x"]
    check(model, {"x": normal(3)})


def test_unsorted_nodes_and_dead_unsupported_ones():
    graph = "(float[3] x) => (y) { y = Neg(t) dead = NonZero(x) t = Abs(x) }"
    check(parse(graph), {"x": normal(3)}, [-abs(normal(3))])


def test_an_operator_from_a_later_opset():
    graph = "(float[2, 8] x) => (y) { y = LayerNormalization(x, w) }"
    check(parse(graph, 11, w=normal(8)), {"x": normal(2, 8)})


def test_local_functions_nest_and_take_attributes():
    functions = """
        <domain: "local", opset_import: ["": 18, "local": 1]>
        Outer <slope> (x) => (y) { t = local.Inner<alpha: float = @slope>(x) y = local.Inner(t) }
        <domain: "local", opset_import: ["": 18]>
        Inner <alpha: float = 0.5> (x) => (y) { y = LeakyRelu<alpha: float = @alpha>(x) }"""
    model = parse("(float[9] x) => (y) { y = local.Outer<slope = 0.25>(x) }", functions=functions)
    x = normal(9)
    check(model, {"x": x}, [np.where(x < 0, x / 8, x)])


def test_a_sparse_initializer():
    model = parse("(float[2, 2] x) => (y) { y = Add(x, w) }")
    values, places = map(onnx.numpy_helper.from_array, (np.float32([5]), np.array([2])), "wi")
    model.graph.sparse_initializer.append(helper.make_sparse_tensor(values, places, [2, 2]))
    check(model, {"x": np.ones((2, 2), "f4")}, [np.float32([[1, 1], [6, 1]])])


@pytest.mark.parametrize(
    "node", ["Conv<{}>(x, w)", "ConvTranspose<{}>(x, w)", "MaxPool<{}>(x)", "AveragePool<{}>(x)"]
)
def test_an_empty_auto_pad_is_not_set(node):
    def model(padding):
        call = node.format(padding + "kernel_shape = [3, 3], pads = [1, 0, 2, 1]")
        return parse(f"(float[1, 2, 5, 6] x) => (y) {{ y = {call} }}", w=normal(2, 2, 3, 3))

    inputs = {"x": normal(1, 2, 5, 6)}
    check(model('auto_pad = "", '), inputs, by_runtime(model(""), inputs))


def test_half_precision_rounds_before_it_is_compared():
    graph = "(float16[2] x, float16[2] z) => (a, b) { y = Add(x, z) a = Equal(y, x) b = Ceil(y) }"
    inputs = {"x": np.float16([1024, 1]), "z": np.float16([0.25, 0.25])}
    check(parse(graph), inputs, [[True, False], np.float16([1024, 2])])


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_a_half_precision_model_compiles_at_another_precision(precision):
    graph = "(float16[2, 8] x) => (float16[2, 8] y) { t = MatMul(x, w) y = Tanh(t) }"
    x, w = normal(2, 8).astype(precision), normal(8, 8).astype("f2")
    y = nnjit.jit(parse(graph, w=w), precision=precision)(x)
    np.testing.assert_allclose(y, np.tanh(x @ w), atol=20 * np.finfo(precision).eps, strict=True)


@pytest.mark.parametrize("length", [1, 7, 131, 400, 512])
def test_fourier_transforms_of_any_length(length):
    graph = (
        f"""(float[2, {length}, 2] x) => (y, back) {{ y = DFT(x) back = DFT<inverse = 1>(y) }}"""
    )
    x = normal(2, length, 2)
    y = np.fft.fft(x.astype(float).view(complex), axis=1).view(float).astype("f4")
    check(parse(graph, 20), {"x": x}, [y, x])


@pytest.mark.parametrize(
    ("length", "transform"),
    [(16, "STFT(x, n, , n)"), (20, "STFT(x, n, , n)"), (7, "DFT(x, n)"), (400, "DFT(x, n)")],
)
def test_the_phase_of_a_real_signal_s_first_bin(length, transform):
    """With atan2 as PyTorch's exporter spells it."""
    graph = f"""(float[4, {length}, 1] x) => (phase) {{
        spectrum = {transform}
        first = Gather<axis = -2>(spectrum, index)
        real, imaginary = Split<axis = -1, num_outputs = 2>(first)
        slope = Div(imaginary, real)
        angle = Atan(slope)
        is_up = Greater(imaginary, zero)
        is_left = Less(real, zero)
        up = Add(angle, pi)
        down = Sub(angle, pi)
        turned = Where(is_up, up, down)
        phase = Where(is_left, turned, angle)
    }}"""
    model = parse(graph, n=length, index=0, zero=np.float32(0), pi=np.float32(np.pi))
    x = normal(4, length, 1, scale=0.1) + np.float32([-1, 1, -0.3, 2])[:, None, None]
    check(model, {"x": x})


def test_a_real_signal_s_first_bin_is_real_if_no_phase_is_taken():
    model = parse("(float[4, 20, 1] x) => (y) { y = DFT(x) }")
    assert not nnjit.jit(model)(normal(4, 20, 1))[:, 0, 1].any()


def test_determinants_pivot():
    x = normal(4, 5, 5)
    x[0, 0, 0], x[1, :, 2], x[2] = 0, 0, np.eye(5)[[1, 0, 2, 3, 4]]
    check(parse("(float[4, 5, 5] x) => (y) { y = Det(x) }"), {"x": x}, [np.linalg.det(x)])


@pytest.mark.parametrize("mode", ["avg", "max"])
@pytest.mark.parametrize("opset", [10, 16])
def test_boxes_choose_their_own_sampling(mode, opset):
    graph = f"""(float[2, 3, 9, 8] x, float[3, 4] boxes, int64[3] images) => (y) {{
        y = RoiAlign<output_height = 2, output_width = 3, mode = "{mode}">(x, boxes, images)
    }}"""
    boxes = np.float32([[0.5, 0, 7, 8.25], [2, 3, 2.5, 4], [-3, 4, 11, 6]])
    check(
        parse(graph, opset),
        {"x": normal(2, 3, 9, 8), "boxes": boxes, "images": np.array([1, 0, 1])},
    )


def test_max_roi_pool():
    graph = """(float[2, 3, 9, 8] x, float[3, 5] boxes) => (y) {
        y = MaxRoiPool<pooled_shape = [2, 3], spatial_scale = 0.5>(x, boxes)
    }"""
    boxes = np.float32([[1, 1, 0, 14, 16], [0, 4, 6, 5, 8], [1, -7, 8, 30, 12]])
    check(parse(graph), {"x": normal(2, 3, 9, 8), "boxes": boxes})


@pytest.mark.parametrize(
    "name, size", {"q4_0": 18, "q4_1": 20, "q5_0": 22, "q5_1": 24, "q8_0": 34, "q8_1": 36}.items()
)
def test_packed_blocks(name, size):
    attributes = f'format = "gguf:{name}", shape = [2, 64]'
    model = parse(f"(uint8[{4 * size}] x) => (y) {{ y = DequantizePacked<{attributes}>(x) }}", 29)
    x = np.random.default_rng(0).integers(0, 256, (4, size), "u1")
    x[:, :4] = normal(4, 2).astype("f2").view("u1")
    check(model, {"x": x.ravel()}, by_reference(model, {"x": x.ravel()}))


@pytest.mark.parametrize(
    "name, size, halves", [(2, 84, 80), (3, 110, 106), (4, 144, 0), (5, 176, 0), (6, 210, 206)]
)
def test_packed_blocks_of_256(name, size, halves):
    attributes = f'format = "gguf:q{name}_k", shape = [3, 256]'
    model = parse(f"(uint8[{3 * size}] x) => (y) {{ y = DequantizePacked<{attributes}>(x) }}", 29)
    x = np.random.default_rng(0).integers(0, 256, (3, size), "u1")
    x[:, halves : halves + 4] = normal(3, 2).astype("f2").view("u1")
    check(model, {"x": x.ravel()}, by_reference(model, {"x": x.ravel()}))


def test_names_that_are_not_utf_8():
    model = parse("(float[3] x) => (y) { aXb = Neg(x) aYb = Abs(x) y = Sub(aXb, aYb) }")
    data = model.SerializeToString().replace(b"aXb", b"a\xe9b").replace(b"aYb", b"a\xe8b")
    check(data, {"x": normal(3)}, [-normal(3) - abs(normal(3))])
