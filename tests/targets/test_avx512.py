"""The AVX-512 and VNNI instructions themselves, whether or not this processor has them."""

import numpy as np
import pytest

from benchmarks.int8 import BASELINES
from nnjit.ir.graph import functions as f
from nnjit.ir.graph.evaluate import Evaluator
from nnjit.ir.graph.primitives import Conv, Window
from nnjit.ir.graph.types import F32, F64, I8, I64, U8
from tests.artifacts import output_of
from tests.graphs import Sketch, assert_close
from tests.ir.schedule.test_narrow_weights import every_format
from tests.parse.tflite import litert
from tests.parse.tflite.test_mlperf_tiny import with_inner_outputs
from tests.random_graphs import random_graph
from tests.targets import bochs, machines

SAME = (Window(3, before=1, after=1),) * 2
INTEGER_CORES = [("tigerlake", b"vpdpbusd"), ("skylake-avx512", b"vpmaddwd")]


def check(cases, folder, instruction, **options):
    for (model, inputs), found in zip(cases, bochs.run(cases, folder, **options), strict=True):
        expected = Evaluator(model.payload, wide=True).outputs(model.graph, inputs)
        for got, wanted in zip(found, expected, strict=True):
            assert_close(got, wanted)
    code = output_of("objdump", "--disassemble", folder / "image").splitlines()
    assert any(instruction in line and b"zmm" in line for line in code)


def sketched(make, seed=0):
    sketch = Sketch(seed)
    return sketch.model(*make(sketch)), sketch.arrays


def _winograd_and_attention(sketch):
    image = f.conv(sketch.input(1, 22, 19, 49), sketch.weight(3, 3, 49, 67), SAME)
    queries, keys, values = (sketch.input(2, 37, 20) for _ in range(3))
    return f.relu(image), f.softmax(queries @ keys.transpose((0, 2, 1))) @ values


def test_layers_functions_and_random_graphs(tmp_path):
    models = [*map(machines.read, (machines.every_layer(tmp_path), *machines.EXAMPLES))]
    cases = [(model, machines.samples(model)) for model in models]
    cases += [machines.every_function(dtype, 37) for dtype in (F32, F64, I64)]
    cases += [sketched(_winograd_and_attention), *(sketched(random_graph, x) for x in range(12))]
    check(cases, tmp_path, b"vfmadd", target="avx512")


@pytest.mark.parametrize(("cpu", "instruction"), INTEGER_CORES)
def test_byte_products_are_exact(tmp_path, cpu, instruction):
    def products(sketch):
        for left, right in (U8, I8), (I8, I8), (U8, U8):
            x = sketch.input(1, 11, 12, 37, dtype=left)
            sketch.arrays[-1][0, :4] = np.iinfo(left).min or 255
            yield x @ sketch.weight(37, 83, dtype=right)
            yield x.builder.add(Conv(SAME, fill=77), x, sketch.weight(3, 3, 37, 35, dtype=right))

    check([sketched(products)], tmp_path, instruction, cpu=cpu)


@pytest.mark.parametrize("cpu", dict(INTEGER_CORES))
def test_the_mlperf_tiny_models_are_exact(tmp_path, cpu):
    cases, expected = [], []
    for name in BASELINES:
        model = machines.read(path := with_inner_outputs(name, tmp_path))
        cases.append((model, litert.samples(model.inputs, 4)[-1]))
        expected.append(litert.reference(path)(cases[-1][1]))
    for found, wanted in zip(bochs.run(cases, tmp_path, cpu=cpu), expected, strict=True):
        litert.assert_same(found, wanted)


@pytest.mark.parametrize(
    ("cpu", "instruction"), [INTEGER_CORES[0], ("skylake-avx512", b"vpmaddubsw")]
)
def test_narrow_weights(tmp_path, cpu, instruction):
    sketch, results = every_format()
    check([(sketch.model(*results), sketch.arrays)], tmp_path, instruction, cpu=cpu)
