"""An imported model computes what ONNX Runtime computes from the original."""

import numpy as np
import onnx
import onnxruntime
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from onnx import numpy_helper, parser

from nnjit import parse
from nnjit.cli import main
from nnjit.errors import NnjitError
from nnjit.ir.graph.evaluate import Evaluator
from nnjit.parse.options import ParseOptions
from nnjit.tools.importer import import_onnx

IMAGE = "float[N,4,6,5] x"


def model(body, inputs=IMAGE, outputs="y", opset=21, dtype=np.float32, **weights):
    """`weights` gives the shapes of random initializers, or their values as arrays."""
    results = ", ".join(f"{inputs.partition('[')[0]}[] {name}" for name in outputs.split())
    proto = parser.parse_model(
        f'<ir_version: 10, opset_import: ["": {opset}, "own": 1]> '
        f"net ({inputs}) => ({results}) {{ {body} }}"
    )
    random = np.random.default_rng(0)
    for name, value in weights.items():
        if isinstance(value, tuple):
            value = random.uniform(0.1 if name == "var" else -1, 1, value).astype(dtype)
        proto.graph.initializer.append(numpy_helper.from_array(np.asarray(value), name))
    return proto


def imported(proto, folder, options=None):
    onnx.save(proto, folder / "net.onnx")
    result = import_onnx(folder / "net.onnx", folder / "net.nnl", folder / "weights", options)
    return result, (folder / "net.nnl").read_text()


def check(proto, folder, batch=1, moved=True):
    symbolic = proto.graph.input[0].type.tensor_type.shape.dim[0].dim_param
    result, text = imported(proto, folder, ParseOptions(dims={"N": batch} if symbolic else {}))
    assert not result.warnings
    built = parse.read(folder / "net.nnl").build(ParseOptions())
    assert not built.warnings

    def held(array):
        return np.moveaxis(array, 1, -1) if moved else array

    random, feeds = np.random.default_rng(1), {}
    for info, tensor in zip(proto.graph.input, built.inputs, strict=True):
        shape = [size.dim_value or batch for size in info.type.tensor_type.shape.dim]
        feeds[info.name] = (3 * random.standard_normal(shape)).astype(tensor.dtype)
    plain = onnxruntime.SessionOptions()
    plain.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    plain.intra_op_num_threads, plain.log_severity_level = 1, 3
    expected = onnxruntime.InferenceSession(proto.SerializeToString(), plain).run(None, feeds)
    found = Evaluator(built.payload).outputs(built.graph, list(map(held, feeds.values())))
    for ours, theirs in zip(found, map(held, expected), strict=True):
        tolerance = (1e-5 if ours.dtype == np.float32 else 1e-13) * abs(theirs).max()
        np.testing.assert_allclose(ours.squeeze(), theirs.squeeze(), rtol=0, atol=tolerance)
    return text


def cnn():
    body = """
        c = Conv<pads=[1,1,1,1]>(x, w, b)  n = BatchNormalization(c, g, b, mean, var)  r = Relu(n)
        p = MaxPool<kernel_shape=[2,2], strides=[2,2]>(r)  f = Flatten(p)  d = Dropout(f)
        h = Gemm<transB=1>(d, dense, bias)  y = Softmax(h)"""
    sizes = dict.fromkeys(("b", "g", "mean", "var"), (3,))
    return model(body, w=(3, 4, 3, 3), dense=(7, 18), bias=(7,), **sizes)


@pytest.mark.parametrize("batch", [1, 3])
def test_a_cnn_with_a_flatten(tmp_path, batch):
    text = check(cnn(), tmp_path, batch)
    assert 'Conv2D(filters: 3, kernel: 3, padding: "same")' in text
    assert "Input(shape: [6, 5, 4])" in text and "Flatten()" in text
    assert np.load(tmp_path / "weights" / "h.weight.npy").shape == (18, 7)


def ints(*values):
    return np.array(values, np.int64)


def floats(*values):
    return np.array(values, np.float32)


CHANNELS = {"c": (4, 1, 1)}
QUANTISATION = {"s": np.float32(0.037), "z": np.int8(-3)}
SUPPORTED = {
    "activations": model("a=LeakyRelu<alpha=0.3>(x) b=HardSwish(a) c=Sigmoid(b) y=Mul(c,b)"),
    "relu6": model("y = Clip(x, low, high)", low=np.float32(0), high=np.float32(6)),
    "old relu6": model("y = Clip<min=0.0, max=6.0>(x)", opset=9),
    "scale and shift": model("a=Mul(c,x) b=Sub(c,a) d=Div(b,c) e=Sub(d,c) y=Add(e,c)", **CHANNELS),
    "sum": model("a = Relu(x) y = Sum(x, a, x)"),
    "squeeze and excite": model(
        "p = GlobalAveragePool(x) e = Conv(p, w) s = Sigmoid(e) y = Mul(s, x)", w=(4, 4, 1, 1)
    ),
    "global pool": model("p = GlobalAveragePool(x) f = Flatten(p) y = Gemm(f, w)", w=(4, 3)),
    "mean": model("y = ReduceMean<keepdims=0>(x, axes)", axes=ints(-1, -2)),
    "global maximum": model("y = GlobalMaxPool(x)"),
    "flatten as output": model("y = Flatten(x)"),
    "flatten shared": model("f = Flatten(x) d = MatMul(f, w) y = Add(d, f)", w=(120, 120)),
    "view": model(
        "s = Shape<end=1>(x) t = Concat<axis=0>(s, rest) f = Reshape(x, t) m = MatMul(f, w)"
        "y = Add(b, m)",
        rest=ints(-1),
        w=(120, 3),
        b=(3,),
    ),
    "gemm": model("y = Gemm<alpha=0.5, beta=2.0>(x, w, b)", "float[N,5] x", w=(5, 3), b=(1,)),
    "lrn": model("y = LRN<size=3, alpha=0.2, bias=2.0>(x)"),
    "upsample": model('y = Resize(x, "", scales)', scales=floats(1, 1, 2, 3)),
    "old upsample": model("y = Upsample(x, scales)", opset=9, scales=floats(1, 1, 3, 2)),
    "fake quantisation": model(
        "q = QuantizeLinear(x, s, z) y = DequantizeLinear(q, s, z)", **QUANTISATION
    ),
    "one axis": model(
        "c = Conv<pads=[2,0], dilations=[2], group=2>(x, w) y = MaxPool<kernel_shape=[2]>(c)",
        "float[N,4,9] x",
        w=(6, 2, 3),
    ),
    "two inputs": model("y = Concat<axis=2>(z, x)", f"{IMAGE}, float[N,4,2,5] z"),
    "outputs out of order": model("a = Relu(x) b = Sigmoid(x)", outputs="b a"),
    "an output in use": model("a = Relu(x) b = Sigmoid(a) c = Identity(b)", outputs="a b c"),
    "old softmax": model("p = GlobalMaxPool(x) y = Softmax(p)", opset=11),
    "float64": model("y = Gemm(x, w)", "double[N,5] x", dtype=np.float64, w=(5, 3)),
    **{f"softmax {axis}": model(f"y = Softmax<axis={axis}>(x)") for axis in (1, 2, -1)},
    **{f"concat {a}": model(f"r = Relu(x) y = Concat<axis={a}>(r, x)") for a in (1, -2, 3)},
}


@pytest.mark.parametrize("name", SUPPORTED)
def test_operators(tmp_path, name):
    check(SUPPORTED[name], tmp_path, batch=2)


def test_models_that_are_channels_last_already(tmp_path):
    body = """t = Transpose<perm=[0,3,1,2]>(x)  c = Conv(t, w)  u = Transpose<perm=[0,2,3,1]>(c)
        n = LayerNormalization(u, g, b)  f = Flatten(n)  y = MatMul(f, d)"""
    proto = model(body, w=(3, 5, 2, 2), g=(3,), b=(3,), d=(45, 2))
    assert "Input(shape: [4, 6, 5])" in check(proto, tmp_path, moved=False)


def pairs(low, high):
    return st.lists(st.integers(low, high), min_size=2, max_size=2)


@settings(max_examples=120)
@given(
    st.sampled_from(["Conv", "MaxPool", "AveragePool"]),
    *(pairs(1, 3), pairs(1, 3), pairs(1, 2), pairs(0, 2), pairs(0, 2)),
    *(st.integers(0, 1), st.integers(0, 1), st.sampled_from(["", "", "SAME_UPPER", "SAME_LOWER"])),
)
def test_windows(tmp_path_factory, op, kernel, strides, dilations, front, back, ceil, counts, auto):
    if op != "Conv":
        front, back = (np.minimum(x, np.subtract(kernel, 1)).tolist() for x in (front, back))
    # ONNX Runtime takes `auto_pad` only without dilation, and pads pools by less than nothing.
    assume(not auto or op == "Conv" or all(map(int.__le__, strides, kernel)))
    # The ONNX front end refuses this, since runtimes differ on it.
    assume(not (op == "AveragePool" and ceil and counts and max(dilations) > 1))
    padding = f'auto_pad="{auto}"' if auto else f"pads={front + back}, dilations={dilations}"
    attributes = f"kernel_shape={kernel}, strides={strides}, {padding}"
    attributes += {
        "Conv": ", group=2",
        "MaxPool": f", ceil_mode={ceil}",
        "AveragePool": f", ceil_mode={ceil}, count_include_pad={counts}",
    }[op]
    weights = {"w": (6, 2, *kernel)} if op == "Conv" else {}
    proto = model(f"y = {op}<{attributes}>({', '.join(['x', *weights])})", **weights)
    check(proto, tmp_path_factory.mktemp("windows"))


UNSUPPORTED = {
    "Tanh(y)": model("r = Relu(x) y = Tanh(r)"),
    "Erf(e)": model("e = Erf(x) y = Relu(e)"),
    "Mystery(m)": model("m = own.Mystery(x) y = Relu(m)"),
    "Relu(r)": model("r = own.Relu(x) y = Relu(r)"),
    "Clip(y)": model("y = Clip(x, low, high)", low=np.float32(0), high=np.float32(5)),
    "Softmax(y)": model("y = Softmax(x)", opset=11),
    "Add(y)": model("y = Add(x, row)", row=(5,)),
    "Div(y)": model("y = Div(c, x)", **CHANNELS),
    "Resize(y)": model('y = Resize(x, "", scales)', scales=floats(1, 1, 2.1, 2.1)),
    "Resize(z)": model('z = Resize<mode="linear">(x, "", s)', outputs="z", s=floats(1, 1, 2, 2)),
    "Transpose(y)": model("y = Transpose<perm=[0,1,3,2]>(x)"),
    "Reshape(y)": model("y = Reshape(x, shape)", shape=ints(1, 4, 5, 6)),
    "Concat(y)": model("y = Concat<axis=0>(x, x)"),
    "Gemm(y)": model("y = Gemm<transA=1>(x, w)", "float[1,1] x", w=(1, 3)),
    "LeakyRelu(y)": model("y = LeakyRelu<alpha=nan>(x)"),
    "LRN(y)": model("y = LRN<size=2>(x)"),
    "Constant(k)": model("y = Relu(x) k = Identity(c)", outputs="y k", **CHANNELS),
    "Input(i)": model("y = Relu(x) k = Cast<to=1>(i)", f"{IMAGE}, int32[1,2] i", "y k"),
}


@pytest.mark.parametrize("node", UNSUPPORTED)
def test_a_node_with_no_layer_stops_the_file_from_compiling(tmp_path, node):
    result, text = imported(UNSUPPORTED[node], tmp_path)
    assert f"    // UNSUPPORTED: {node}\n" in text
    assert result.warnings[0].code == "W006" and "nnjit compile" in result.warnings[0].hint
    with pytest.raises(NnjitError, match="UNSUPPORTED") as caught:
        parse.read(tmp_path / "net.nnl")
    assert caught.value.code == "E001"


def test_declaring_the_missing_layer_mends_the_file(tmp_path):
    _, text = imported(UNSUPPORTED["Erf(e)"], tmp_path)
    (tmp_path / "net.nnl").write_text(text.replace("// UNSUPPORTED: Erf(e)", "layer e = SiLU();"))
    layers = parse.read(tmp_path / "net.nnl").build(ParseOptions()).layers
    assert [layer.origin.kind for layer in layers] == ["Input", "SiLU", "ReLU"]


def test_names_stay_text(tmp_path):
    proto = cnn()
    names = ["../../up", "/a/B", "a:b", "layer", "*/ é\n", "9" * 999, "A_B", "日本"]
    for node, name in zip(proto.graph.node, names, strict=True):
        node.name = name
    proto.graph.input[0].name = proto.graph.node[0].input[0] = "x\rlayer oops = ReLU();"
    check(proto, tmp_path)
    written = {path.relative_to(tmp_path).parts[0] for path in tmp_path.rglob("*.npy")}
    assert written == {"weights"} and (tmp_path / "weights" / "up.weight.npy").exists()

    proto = model("y = Tanh(x)")
    proto.graph.node[0].name = "y)\nlayer y_layer_y_ReLU = ReLU();\n//"
    _, text = imported(proto, tmp_path)
    assert not any(line.strip().startswith("layer y") for line in text.splitlines())


def test_the_weights_are_found_from_the_source_s_own_folder(tmp_path):
    onnx.save(cnn(), tmp_path / "mon modèle.onnx")
    output = tmp_path / "a" / "b.nnl"
    import_onnx(tmp_path / "mon modèle.onnx", output, tmp_path / "poids é")
    assert parse.read(output).build(ParseOptions()).name == "mon_modele"


def test_from_the_command_line_to_compiled_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    onnx.save(cnn(), "net.onnx")
    x = np.random.default_rng(0).standard_normal((2, 4, 6, 5), np.float32)
    np.save("x.npy", np.moveaxis(x, 1, -1))
    np.save("y.npy", onnxruntime.InferenceSession("net.onnx").run(None, {"x": x})[0])
    assert main(["import", "net.onnx", "--dim", "N=2"]) == 0
    assert main(["test", "net.nnl", "--input", "x.npy", "--expected", "y.npy"]) == 0
    assert main(["import", "net.nnl"]) == 1


def test_a_failed_import_writes_nothing(tmp_path):
    path = tmp_path / "net.onnx"
    onnx.save(cnn(), path, save_as_external_data=True, location="data", size_threshold=400)
    (tmp_path / "data").unlink()
    with pytest.raises(NnjitError, match="external data"):
        import_onnx(path, tmp_path / "net.nnl", tmp_path / "weights")
    assert list(tmp_path.iterdir()) == [path]
