"""Operators whose data decide the size of the result, against ONNX Runtime."""

import numpy as np
import pytest

from nnjit.ir.sizes import UNBOUNDED
from tests.parse.onnx.found_models import CASES, ints
from tests.parse.onnx.models import built, by_runtime, check_each, normal, parse


@pytest.mark.parametrize("name", CASES)
def test_a_model_finds_many_few_and_nothing(name):
    model, feeds = CASES[name]()
    check_each(model, feeds)
    assert all(symbol.most < UNBOUNDED for symbol in built(model).graph.symbols)
    if "assign" not in name:
        counts = [len(by_runtime(model, inputs)[0]) for inputs in feeds]
        assert counts[0] > counts[-2] and counts[-1] == 0


def _boxes(batch, classes, count, limit, overlap, threshold):
    """On a coarse grid, so that scores tie and boxes coincide, touch, flip and have no area."""
    random = np.random.default_rng([batch, classes, count])
    return {
        "boxes": random.integers(-1, 6, (batch, count, 4)).astype("f4"),
        "scores": random.integers(0, 8, (batch, classes, count)).astype("f4"),
        "limit": ints(limit),
        "overlap": np.array([overlap], "f4"),
        "threshold": np.array([threshold], "f4"),
    }


@pytest.mark.parametrize("centred", [0, 1])
@pytest.mark.parametrize("threshold", ["", ", threshold"])
def test_suppression_keeps_the_order_and_the_ties_of_onnx_runtime(centred, threshold):
    graph = f"""(float[b, n, 4] boxes, float[b, c, n] scores, int64[1] limit, float[1] overlap,
        float[1] threshold) => (y) {{
        y = NonMaxSuppression <center_point_box = {centred}> (
            boxes, scores, limit, overlap {threshold})
    }}"""
    settings = [(2, 3, 70, 2**62, 0.5, 2), (1, 1, 33, 4, 0, -1), (2, 2, 9, 0, 0.25, 3)]
    settings += [(1, 3, 1, 5, 1, 0), (1, 2, 0, 3, 0.5, 0), (2, 1, 40, 50, 0.25, 7)]
    feeds = [_boxes(*each) for each in settings]
    check_each(parse(graph), feeds, dims={"b": (1, 2), "c": (1, 3), "n": (0, 70)})


@pytest.mark.parametrize("attributes", ["", "<sorted = 0>", "<axis = 1>", "<axis = 0, sorted = 0>"])
def test_unique(attributes):
    model = parse(f"(float[m, n] x) => (y, i, j, k) {{ y, i, j, k = Unique {attributes} (x) }}")
    shapes = (2, 9), (9, 2), (1, 1), (3, 3)
    feeds = [{"x": normal(*shape, scale=0.6).round() + 0} for shape in shapes]
    check_each(model, feeds, dims={"m": (1, 9), "n": (1, 9)})


def test_non_zero_of_any_size():
    model = parse("(float[m, 2, n] x) => (y) { y = NonZero(x) }")
    feeds = [{"x": normal(m, 2, n).round()} for m, n in ((3, 5), (1, 1), (0, 4), (4, 17))]
    check_each(model, feeds, dims={"m": (0, 4), "n": (1, 17)})
