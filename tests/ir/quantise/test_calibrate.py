"""`--precision int8`: accuracy, the integer graph, the report and the refusals."""

import json
import re

import numpy as np
import pytest

import nnjit
from nnjit import compiler, parse
from nnjit.cli import main
from nnjit.ir.graph.primitives import Apply, Conv, MatMul
from nnjit.ir.graph.types import F32, I8
from nnjit.options import Options
from tests import needs
from tests.artifacts import onnx_model
from tests.parse.nnl import sources
from tests.targets import machines

MNIST = needs.ROOT / "examples" / "mnist"
INT8 = {"precision": "int8", "calibration": MNIST / "calibration.npy"}
RESIDUAL = """
    layer x = Input(shape: [8, 8, 4]);
    layer a = Conv2D(filters: 8, kernel: 3, padding: "same"); layer n = BatchNorm();
    layer r = ReLU(); layer b = Conv2D(filters: 8, kernel: 3, padding: "same", groups: 8);
    layer s = Add(); layer t = ReLU6(); layer v = AvgPool2D(kernel: 2);
    layer c = Conv2D(filters: 12, kernel: 1); layer g = GlobalAvgPool2D();
    layer j = Concat(); layer d = Dense(units: 5);
    connections { x -> a -> n -> r -> b; [r, b] -> s -> t -> v -> c;
        [v, c] -> j -> g -> d; }"""


def saved(folder, array):
    np.save(folder / "samples.npy", array)
    return {"precision": "int8", "calibration": folder / "samples.npy"}


def relative_errors(path, inputs, **options):
    exact, rounded = nnjit.evaluate(path, inputs), nnjit.jit(path, **options).run(inputs)
    return [abs(rounded[name] - x).max() / abs(x).max() for name, x in exact.items()]


@pytest.mark.parametrize("name", ["mnist.nnl", "mnist.onnx"])
def test_the_classifier_loses_under_a_point(name):
    held_out = np.load(MNIST / "held_out.npz")
    shape = (1, 28, 28, 1) if name.endswith("nnl") else (1, 1, 28, 28)

    def accuracy(**options):
        model = nnjit.jit(MNIST / name, **options)
        images = held_out["images"].astype(F32).reshape(-1, *shape)
        return np.mean([model(x).argmax() for x in images] == held_out["labels"])

    assert accuracy(**INT8) > accuracy() - 0.01


@pytest.mark.parametrize("machine", ["m0", "m4", "m55"])
def test_the_classifier_on_a_microcontroller(machine):
    model = machines.read(MNIST / "mnist.nnl", **INT8)
    machines.check(model, [np.load(MNIST / "input.npy")], **machines.MACHINES[machine])


def test_a_residual_block_stays_in_integers(tmp_path):
    sources.random_weights(tmp_path, sources.build(tmp_path, sources.source(RESIDUAL)))
    samples = np.random.default_rng(0).standard_normal((16, 8, 8, 4), F32)
    options = saved(tmp_path, samples)
    assert max(relative_errors(tmp_path / "m.nnl", {"x": samples[:1]}, **options)) < 0.03
    nodes = machines.read(tmp_path / "m.nnl", **options).graph.nodes
    assert {x.type.dtype for n in nodes if isinstance(n.op, Conv | MatMul) for x in n.operands} == {
        I8
    }
    assert sum(node.op == Apply("nearest_integer") for node in nodes) == 1


def test_every_layer_survives(tmp_path):
    path, random = machines.every_layer(tmp_path), np.random.default_rng(0)
    inputs = {
        x.name: random.standard_normal((8, *x.shape), F32) for x in machines.read(path).inputs
    }
    np.savez(tmp_path / "samples.npz", **inputs)
    options = {"precision": "int8", "calibration": tmp_path / "samples.npz"}
    assert max(relative_errors(path, {k: x[0] for k, x in inputs.items()}, **options)) < 0.06


def test_a_filter_of_zeros_keeps_its_bias(tmp_path):
    payload = sources.build(tmp_path, sources.chain([3], "Dense(units: 2)")).payload
    shapes = {name: x.type.shape for name, x in payload.items() if x.learned}
    values = {(3, 2): np.float32([[0, 1]] * 3), (2,): np.float32([5, 0])}
    np.savez(tmp_path / "w.npz", **{name: values[shape] for name, shape in shapes.items()})
    options = saved(tmp_path, np.eye(3, dtype=F32))
    model = nnjit.jit(tmp_path / "m.nnl", weights=tmp_path / "w.npz", **options)
    np.testing.assert_allclose(model(np.ones((1, 3), F32)), [[5, 3]], rtol=1e-3)


def test_the_report_gives_the_error_on_the_samples(tmp_path, capsys):
    samples = np.load(INT8["calibration"])[:20]
    options, path = saved(tmp_path, samples), MNIST / "mnist.nnl"
    flags = "--precision", "int8", "--calibration", str(options["calibration"])
    assert main(["compile", str(path), "--emit", "obj", "-o", str(tmp_path / "m.o"), *flags]) == 0
    report = re.search(r"W007.*? by (\S+) at most", " ".join(capsys.readouterr().err.split()))
    exact, rounded = nnjit.jit(path), nnjit.jit(path, **options)
    largest = max(abs(exact(x) - rounded(x)).max() for x in samples.reshape(-1, 1, 28, 28, 1))
    assert float(report[1]) == pytest.approx(largest, rel=0.06)


def test_sizes_need_no_samples(tmp_path, capsys):
    assert main(["inspect", str(MNIST / "mnist.nnl"), "--precision", "int8", "--json"]) == 0
    inspected = json.loads(capsys.readouterr().out)["weight_bytes"]
    built = nnjit.compile(MNIST / "mnist.nnl", emit="header", output=tmp_path / "m.h", **INT8)
    assert inspected == built.weight_bytes < 25_000


@pytest.mark.parametrize(
    ("samples", "code", "message"),
    [
        (None, "E008", "--calibration samples.npy"),
        (np.zeros((4, 27, 28), F32), "E017", r"has shape \[4, 27, 28\]"),
        (np.zeros((0, 28, 28, 1), F32), "E017", "no samples"),
        (np.full((2, 784), np.nan, F32), "E017", "not finite"),
    ],
)
def test_bad_samples(samples, code, message, tmp_path):
    options = {"precision": "int8"} if samples is None else saved(tmp_path, samples)
    with pytest.raises(nnjit.NnjitError, match=message) as caught:
        nnjit.jit(MNIST / "mnist.nnl", **options)
    assert caught.value.code == code


def test_samples_without_int8_are_refused():
    with pytest.raises(nnjit.NnjitError, match="--precision int8"):
        nnjit.jit(MNIST / "mnist.nnl", calibration=INT8["calibration"])


IMAGES = {"batch": (1, 3), "h": (4, 40), "w": (4, 40)}


def any_image():
    random = np.random.default_rng(0)
    return onnx_model(
        """m (float[batch, 3, h, w] x) => (float[batch, 8, a, b] map, float[batch, 8, 1, 1] y) {
            c = Conv <pads = [1, 1, 1, 1], strides = [2, 2]> (x, f) r = Relu(c)
            p = MaxPool <kernel_shape = [2, 2]> (r) map = Conv <pads = [1, 1, 1, 1]> (p, g)
            y = GlobalAveragePool(map) }""",
        f=random.standard_normal((8, 3, 3, 3), F32),
        g=random.standard_normal((8, 8, 3, 3), F32),
    )


@pytest.mark.parametrize("key", ["x/{}", "arr_{}"])
def test_samples_of_different_shapes(key, tmp_path):
    random, model = np.random.default_rng(1), any_image()
    shapes = (3, 9, 31), (7, 3, 12, 5), (2, 1, 3, 40, 40)
    # The first sample alone would leave most values clipped.
    arrays = [random.standard_normal(x, F32) * (0.1 + at) for at, x in enumerate(shapes)]
    np.savez(tmp_path / "s.npz", **{key.format(at): x for at, x in enumerate(arrays)})
    options = {"precision": "int8", "calibration": tmp_path / "s.npz", "dims": IMAGES}
    images = [2 * random.standard_normal(x, F32) for x in [(1, 3, 4, 4), (3, 3, 37, 18)]]
    exact, rounded = (
        np.concatenate([y.ravel() for x in images for y in run(x)])
        for run in (nnjit.jit(model), nnjit.jit(model, **options))
    )
    assert abs(rounded - exact).max() < 0.05 * abs(exact).max()
    built = compiler.build_model(parse.read(model), Options(**options))
    assert [x.code for x in built.warnings] == ["W007", "W007"]
    assert {n.operands[0].type.dtype for n in built.graph.nodes if isinstance(n.op, Conv)} == {I8}


def test_a_sample_out_of_bounds(tmp_path):
    with pytest.raises(nnjit.NnjitError, match=r"(?s)`h` = 41, expected 4\.\.40.*samples\.npy"):
        nnjit.jit(any_image(), dims=IMAGES, **saved(tmp_path, np.ones((2, 3, 41, 8), F32)))


def test_a_bounded_batch_is_quantised_as_a_fixed_one():
    images = np.load(MNIST / "held_out.npz")["images"][:5].astype(F32).reshape(5, 28, 28, 1)
    one, many = (nnjit.jit(MNIST / "mnist.nnl", dims=x, **INT8) for x in ({}, {"batch": (1, 8)}))
    np.testing.assert_allclose(many(images), [one(x[None])[0] for x in images], atol=0.02)
