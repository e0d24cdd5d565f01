"""Long float32 sums stay near float64's, and equal numbers normalise to 0, in any layout."""

import numpy as np
import pytest

from nnjit.ir.graph import functions as f
from nnjit.ir.graph.evaluate import Evaluator
from nnjit.ir.graph.primitives import Scan, Window
from nnjit.ir.graph.types import F32
from tests.graphs import Sketch, goals_for

SUMS = {
    "last axis": ((1, 3_000_001), lambda x: f.reduce(x, "add", [1])),
    "first axis": ((2_000_000, 9), lambda x: f.reduce(x, "add", [0])),
    "axes apart": ((400_000, 2, 5), lambda x: f.mean(x, [0, 2])),
    "scan": ((2_000_000,), lambda x: x.builder.add(Scan("add", 0), x)),
    "softmax": ((1_000_000, 8), lambda x: f.softmax(x * f.iota(x, 0).cast(F32).apply("cos"), [0])),
    "pool": ((1, 1400, 1500, 3), lambda x: f.average_pool(x, [Window(1400), Window(1499)])),
    "dot product": ((2, 2_000_000), lambda x: x @ x.transpose([1, 0])),
    "root mean square": ((1_000_000, 8), lambda x: f.normalise(x, [0], 1e-5, centred=False)),
}


def results(sketch, y, target="native"):
    """Compiled, evaluated, and in float64."""
    model = sketch.model(y)
    status, found = sketch.run(sketch.program(y, goals=goals_for(target)))
    assert status == 0
    evaluators = Evaluator(model.payload), Evaluator(model.payload, wide=True)
    return found[0], *(x.outputs(model.graph, sketch.arrays)[0] for x in evaluators)


@pytest.mark.parametrize("name", SUMS)
def test_millions_of_terms(name):
    sketch, (shape, function) = Sketch(), SUMS[name]
    found, evaluated, exact = results(sketch, function(sketch.given(np.full(shape, 0.7, F32))))
    np.testing.assert_allclose(found, exact, rtol=3e-5)
    np.testing.assert_allclose(evaluated, exact, rtol=1e-4)


def test_a_long_sum_keeps_an_infinity():
    sketch, values = Sketch(), np.ones((3, 100_000), F32)
    values[0, 5], values[1, 70_000] = np.inf, -np.inf
    found, *_ = results(sketch, f.reduce(sketch.given(values), "add", [1]))
    assert found.ravel().tolist() == [np.inf, -np.inf, 100_000]


@pytest.mark.parametrize("target", ["generic", "native"])
@pytest.mark.parametrize(
    ("shape", "axes"),
    [((4, 768), [1]), ((1, 512, 512, 16), [1, 2]), ((7, 3), [0]), ((33, 5, 9), [0, 2])],
)
def test_equal_numbers_normalise_to_zero(shape, axes, target):
    sketch = Sketch()
    kept = [1 if axis in axes else size for axis, size in enumerate(shape)]
    levels = np.resize(np.array([0.7, 1234.567, -3.3e7, 1e-3], F32), kept)
    x = sketch.given(np.ascontiguousarray(np.broadcast_to(levels, shape)))
    assert not np.any(results(sketch, f.normalise(x, axes, 1e-12), target))


@pytest.mark.parametrize("corner", [0, 200])
def test_an_image_that_is_flat_but_for_a_patch(corner):
    sketch, image = Sketch(), np.full((1, 512, 512, 16), 0.7, F32)
    image[:, corner : corner + 16, corner : corner + 16] = sketch.random.random((16, 16, 16))
    y = f.normalise(
        f.conv(sketch.given(image), sketch.weight(1, 1, 16, 16), [Window(1)] * 2), [1, 2], 1e-5
    )
    found, evaluated, exact = results(sketch, y)
    np.testing.assert_allclose(found, exact, rtol=1e-5, atol=1e-4)
    np.testing.assert_allclose(evaluated, exact, rtol=1e-5, atol=1e-4)
