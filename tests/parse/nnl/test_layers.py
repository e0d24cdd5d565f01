"""Each layer against its definition, written out in NumPy."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nnjit
from nnjit import parse
from nnjit.ir.graph.evaluate import Evaluator
from nnjit.parse.nnl.layers import LAYERS
from nnjit.parse.options import ParseOptions
from tests import needs
from tests.parse.nnl.sources import build, chain, run, source

IMAGE = (5, 6, 4)
WIDE = 'precision: "float64"; batch: 2;'


def softmax(x, axis=-1):
    return np.exp(x) / np.exp(x).sum(axis, keepdims=True)


def sigmoid(x):
    return 1 / (1 + np.exp(-x))


def slide(x, kernel, stride, front, counts, combine):
    """`combine` gets the part of the image under the window, and where that is in the window."""
    rows = []
    for at in np.ndindex(*counts):
        starts = np.multiply(at, stride) - front
        stops = np.minimum(starts + kernel, x.shape[1:-1])
        under = list(map(slice, np.maximum(starts, 0), stops))
        taps = list(map(slice, np.maximum(-starts, 0), stops - starts))
        rows.append(combine(x[:, *under], taps))
    return np.stack(rows, 1).reshape(len(x), *counts, -1)


def convolve(x, weight, bias, stride, same, groups=1):
    kernel, extents = np.array(weight.shape[2:]), np.array(x.shape[1:-1])
    counts = -(-extents // stride) if same else (extents - kernel) // stride + 1

    def combine(under, taps):
        filters = np.split(np.moveaxis(weight, 1, -1)[:, *taps], groups)
        pairs = zip(np.split(under, groups, -1), filters, strict=True)
        return np.hstack([a.reshape(len(a), -1) @ b.reshape(len(b), -1).T for a, b in pairs]) + bias

    return slide(x, kernel, stride, (kernel - 1) // 2 * same, counts, combine)


def pool(how, kernel, stride, front, counts):
    axes = tuple(range(1, len(counts) + 1))
    return lambda x: slide(x, kernel, stride, front, counts, lambda under, _: how(under, axes))


def lrn(x, size, alpha, beta, bias):
    sums = [(x[..., max(c - size // 2, 0) : c + size // 2 + 1] ** 2).sum(-1) for c in range(4)]
    return x / (bias + alpha / size * np.stack(sums, -1)) ** beta


def batch_norm(x, gamma, beta, running_mean, running_var):
    return (x - running_mean) / np.sqrt(running_var + 1e-5) * gamma + beta


def layer_norm(x, scale, bias):
    centred = x - x.mean(-1, keepdims=True)
    return centred / np.sqrt(x.var(-1, keepdims=True) + 1e-2) * scale + bias


CASES = {
    "Dense(units: 3)": ((7,), lambda x, weight, bias: x @ weight + bias),
    'Dense(units: 3, activation: "relu")': (
        (7,),
        lambda x, weight, bias: (x @ weight + bias).clip(0),
    ),
    'Dense(units: 3, activation: "sigmoid")': (
        (7,),
        lambda x, weight, bias: sigmoid(x @ weight + bias),
    ),
    'Dense(units: 3, activation: "softmax")': (
        (7,),
        lambda x, weight, bias: softmax(x @ weight + bias),
    ),
    "Conv1D(filters: 3, kernel: 2)": (
        (7, 2),
        lambda x, **w: convolve(x, **w, stride=1, same=False),
    ),
    'Conv1D(filters: 3, kernel: 4, stride: 2, padding: "same")': (
        (8, 2),
        lambda x, **w: convolve(x, **w, stride=2, same=True),
    ),
    "Conv2D(filters: 2, kernel: 3)": (IMAGE, lambda x, **w: convolve(x, **w, stride=1, same=False)),
    "MaxPool1D(kernel: 3)": ((8, 2), pool(np.max, 3, 3, 0, [2])),
    "MaxPool2D(kernel: 2)": (IMAGE, pool(np.max, 2, 2, 0, [2, 3])),
    "MaxPool2D(kernel: [2, 3])": (IMAGE, pool(np.max, [2, 3], 2, 0, [2, 2])),
    "MaxPool2D(kernel: 2, ceil_mode: 1)": (IMAGE, pool(np.max, 2, 2, 0, [3, 3])),
    "MaxPool2D(kernel: 3, stride: 2, padding: [2, 0, 1, 1])": (
        IMAGE,
        pool(np.max, 3, 2, [2, 0], [3, 3]),
    ),
    "AvgPool2D(kernel: 3, stride: 2, padding: [2, 0, 1, 1])": (
        IMAGE,
        pool(np.mean, 3, 2, [2, 0], [3, 3]),
    ),
    "GlobalAvgPool2D()": (IMAGE, lambda x: x.mean((1, 2))),
    "Upsample(scale: 3)": (IMAGE, lambda x: x.repeat(3, 1).repeat(3, 2)),
    "Flatten()": (IMAGE, lambda x: x.reshape(2, -1)),
    'Flatten(order: "channels_first")': (IMAGE, lambda x: x.transpose(0, 3, 1, 2).reshape(2, -1)),
    "BatchNorm()": (IMAGE, batch_norm),
    "LayerNorm(epsilon: 1e-2)": (IMAGE, layer_norm),
    "LRN(size: 3)": (IMAGE, lambda x: lrn(x, 3, 1e-4, 0.75, 1)),
    "LRN(size: 2, alpha: 0.5, beta: 2, bias: 3)": (IMAGE, lambda x: lrn(x, 2, 0.5, 2, 3)),
    "LRN(size: 99, alpha: 1)": (IMAGE, lambda x: lrn(x, 99, 1, 0.75, 1)),
    "Dropout(rate: 0.9)": (IMAGE, lambda x: x),
    "Softmax()": (IMAGE, softmax),
    "Softmax(axis: 0)": (IMAGE, lambda x: softmax(x, 1)),
    "Softmax(axis: -2)": (IMAGE, lambda x: softmax(x, 2)),
    "ReLU()": (IMAGE, lambda x: x.clip(0)),
    "ReLU6()": (IMAGE, lambda x: x.clip(0, 6)),
    "LeakyReLU()": (IMAGE, lambda x: np.where(x < 0, x * 0.01, x)),
    "LeakyReLU(alpha: -2.5,)": (IMAGE, lambda x: np.where(x < 0, x * -2.5, x)),
    "Sigmoid()": (IMAGE, sigmoid),
    "SiLU()": (IMAGE, lambda x: x * sigmoid(x)),
    "Hardswish()": (IMAGE, lambda x: x * (x + 3).clip(0, 6) / 6),
    "FakeQuant(scale: 0.5, zero_point: 3, qmin: -4, qmax: +7)": (
        IMAGE,
        lambda x: ((np.rint(x / 0.5) + 3).clip(-4, 7) - 3) * 0.5,
    ),
}


def check(folder, shape, layer, definition, config=WIDE, tolerance=1e-12):
    (x,), weights, (y,) = run(folder, chain(shape, layer, config=config))
    expected = definition(x, **{name.removeprefix("a."): w for name, w in weights.items()})
    assert y.shape == expected.shape and y.dtype == x.dtype
    np.testing.assert_allclose(y, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("layer", CASES)
def test_layers(tmp_path, layer):
    shape, definition = CASES[layer]
    check(tmp_path, shape, layer, definition)
    check(tmp_path, shape, layer, definition, "batch: 2;", 1e-5)


@pytest.mark.parametrize("layer", CASES)
def test_compiled_layers(tmp_path, layer):
    (x,), _, (y,) = run(tmp_path, chain(CASES[layer][0], layer, config=WIDE))
    np.testing.assert_allclose(nnjit.jit(tmp_path / "m.nnl")(x), y, rtol=1e-12, atol=1e-12)


def test_every_layer_has_a_case():
    tested = {layer.partition("(")[0] for layer in CASES}
    assert LAYERS.keys() - tested == {"Input", "Add", "Mul", "Concat"}


@given(*[st.integers(1, 5)] * 3, st.booleans(), st.sampled_from([1, 2, 4]))
def test_convolutions(tmp_path_factory, height, width, stride, same, groups):
    padding = "same" if same else "valid"
    settings = f'kernel: [{height}, {width}], stride: {stride}, padding: "{padding}"'

    def definition(x, weight, bias):
        return convolve(x, weight, bias, stride, same, groups)

    layer = f"Conv2D(filters: 8, {settings}, groups: {groups})"
    check(tmp_path_factory.mktemp("conv"), IMAGE, layer, definition)


def test_fake_quant_rounds_ties_to_even_before_the_zero_point(tmp_path):
    model = build(tmp_path, chain([4], "FakeQuant(scale: 1, zero_point: 1, qmin: -9, qmax: 9)"))
    (y,) = Evaluator(model.payload).outputs(model.graph, [np.float32([[0.5, 1.5, 2.5, -0.5]])])
    assert y.tolist() == [[0, 2, 2, 0]]


def test_connections_keep_the_order_of_operands_and_outputs(tmp_path):
    text = source("""
        layer late = Concat(axis: 0);
        layer p = Input(shape: [2, 3]);  layer q = Input(shape: [2, 3]);
        layer total = Add();  layer product = Mul();  layer r = ReLU();  layer wide = Concat();
        connections {
            q -> late;  [p, q, p,] -> total -> r -> late;  [p, q] -> product -> wide;  p -> wide;
        }""")
    (p, q), _, (late, wide) = run(tmp_path, text)
    np.testing.assert_array_equal(late, np.concatenate([q, (p + q + p).clip(0)], 1))
    np.testing.assert_array_equal(wide, np.concatenate([p * q, p], -1))
    assert [tensor.name for tensor in build(tmp_path, text).outputs] == ["late", "wide"]


STANDARDIZE = 'preprocess: "standardize"; preprocess_mean: [1, -2, 3, .5]; preprocess_std: 4;'


@pytest.mark.parametrize(
    ("config", "definition"),
    [
        ('preprocess: "normalize_0_1";', lambda x: x / 255),
        (STANDARDIZE, lambda x: (x - [1, -2, 3, 0.5]) / 4),
    ],
)
def test_preprocessing(tmp_path, config, definition):
    check(tmp_path, IMAGE, "Dropout()", definition, WIDE + config)


def test_settings(tmp_path):
    config = 'precision: "int8"; target: "avx2"; align: 16; io: "none"; memory_limit: "128KB";'
    model = build(tmp_path, chain([4], "ReLU()", config=config))
    settings = model.settings
    assert (settings.precision, model.inputs[0].dtype) == ("int8", np.float32)
    assert (settings.target, settings.align, settings.has_stdio) == ("avx2", 16, False)
    assert settings.memory_limit == 128 * 1024
    model = build(tmp_path, chain([4], "ReLU()"), precision="float64", dims={"batch": 3})
    assert str(model.outputs[0].type) == "float64[3, 4]"
    assert (model.settings.target, model.settings.align) == ("generic", 64)


@pytest.mark.parametrize(
    ("name", "parameters"), [("mlp", 23), ("mnist", 693_962), ("resnet_block", 74_368)]
)
def test_nnlang_s_models(name, parameters):
    folder = needs.data("nnlang") / name
    model = parse.read(next(folder.glob("*.nnl"))).build(ParseOptions())
    x = np.load(folder / "test_input.npy").reshape(model.inputs[0].shape)
    (y,) = Evaluator(model.payload).outputs(model.graph, [x])
    np.testing.assert_allclose(y.ravel(), np.load(folder / "expected_output.npy"), 0, 1e-5)
    assert sum(layer.parameters for layer in model.layers) == parameters


def test_a_source_pickles_and_needs_no_onnx(tmp_path):
    run(tmp_path, chain([4], "Dense(units: 2)"))
    script = """if True:
        import pickle, sys
        from nnjit import parse
        from nnjit.parse.options import ParseOptions
        source = pickle.loads(pickle.dumps(parse.read(sys.argv[1])))
        assert source.build(ParseOptions()).payload["a.bias"].read().shape == (2,)
        assert "onnx" not in sys.modules"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "m.nnl"], check=True, cwd=needs.ROOT)
