"""ResNet-18's layers, with random weights, on AArch64."""

import re

import numpy as np
import pytest

from nnjit import compiler
from nnjit.emit.paths import KINDS, Paths
from nnjit.ir.graph import functions as f
from nnjit.ir.graph.primitives import Window
from nnjit.options import Options
from tests.graphs import Sketch, kinds
from tests.targets import machines

AARCH64 = machines.MACHINES["aarch64"]


@pytest.fixture(scope="module")
def resnet():
    sketch = Sketch()

    def conv(x, size, filters, stride=1):
        windows = [Window(size, stride, before=size // 2, after=size // 2)] * 2
        weights = sketch.weight(size, size, x.shape[-1], filters)
        return f.conv(x, weights, windows) + sketch.weight(filters) * 0.1

    x = f.relu(conv(sketch.input(1, 224, 224, 3), 7, 64, 2))
    x = f.pool(x, "maximum", [Window(3, 2, before=1, after=1)] * 2)
    for filters in np.repeat([64, 128, 256, 512], 2).tolist():
        stride = filters // x.shape[-1]
        shortcut = conv(x, 1, filters, 2) if stride > 1 else x
        x = f.relu(conv(f.relu(conv(x, 3, filters, stride)), 3, filters) + shortcut)
    features = f.reduce(x, "add", [1, 2]).reshape((1, 512)) / 49
    return sketch.model(features @ sketch.weight(512, 1000)), sketch.arrays


def test_it_matches_the_host(resnet):
    machines.require(**AARCH64)
    model, inputs = resnet
    (expected,) = compiler.load(model, Options())(inputs)
    with compiler.emulate(model, Options(**AARCH64)) as emulated:
        (found,) = emulated(inputs)
    assert "winograd" in kinds(emulated.program)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5 * abs(expected).max())


def test_its_inner_loops_are_vector_multiply_adds_with_no_spills(resnet, tmp_path):
    path = tmp_path / "m.s"
    compiler.write(resnet[0], Options(**AARCH64), Paths(KINDS["asm"], path))
    kernels = re.findall(r"(?ms)^sketch\.(\w+)\.\d+:(.*?)^\.Lfunc_end", path.read_text())
    shares = {}
    for kind, text in kernels:
        for _, body in re.findall(r"(?ms)^(\.LBB\w+):((?:(?!^\.LBB).)*?)\tb\.\w+\t\1$", text):
            assert "[sp" not in body
            share = len(re.findall(r"\tfmla\tv\d+\.4s", body)) / body.count("\n")
            shares.setdefault(kind, []).append(share)
    assert min(shares["conv"]) > 0.5
    assert max(shares["winograd"]) > 0.5
