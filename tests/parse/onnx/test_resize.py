"""Resizes in which rounding decides the size, or the element that is picked."""

import numpy as np
import pytest

import nnjit
from nnjit.ir.graph.primitives import Gather
from tests.parse.onnx.models import built, by_reference, by_runtime, check, check_each, parse

MAPPINGS = [
    "align_corners",
    "asymmetric",
    "half_pixel",
    "half_pixel_symmetric",
    "pytorch_half_pixel",
    "tf_crop_and_resize",
]
ROUNDINGS = ["floor", "ceil", "round_prefer_floor", "round_prefer_ceil"]


def resizing(old, to, mapping="asymmetric", rounding="floor", mode="nearest", crop=(0.1, 0.8)):
    """A model and its input, a ramp. `to` is a scale if it is a float, and else a size."""
    attributes = f'coordinate_transformation_mode = "{mapping}", nearest_mode = "{rounding}"'
    is_scale = isinstance(to, float)
    node = f'Resize<{attributes}, mode = "{mode}">(x, roi, {"to" if is_scale else ", to"})'
    constants = {
        "roi": np.float32([0, crop[0], 1, crop[1]]),
        "to": np.array([1, to], "f4" if is_scale else "i8"),
    }
    model = parse(f"(float[1, {old}] x) => (y) {{ y = {node} }}", 19, **constants)
    return model, {"x": np.arange(old, dtype="f4")[None]}


@pytest.mark.parametrize("mode", ["nearest", "linear", "cubic"])
@pytest.mark.parametrize("old, scale, new", [(90, 1.3, 116), (100, 2.1, 209), (10, 0.7, 7)])
def test_a_scale_gives_the_size_that_onnx_runtime_gives(old, scale, new, mode):
    model, inputs = resizing(old, scale, mode=mode)
    assert by_runtime(model, inputs)[0].shape == (1, new)
    check(model, inputs)


@pytest.mark.parametrize("scale", [0.3, 0.6])
@pytest.mark.parametrize("mapping", ["asymmetric", "half_pixel"])
def test_nearest_picks_what_onnx_runtime_picks(scale, mapping):
    check(*resizing(100, scale, mapping))


@pytest.mark.parametrize("mapping", MAPPINGS)
@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_nearest_agrees_wherever_the_judges_do(mapping, rounding):
    random, compared = np.random.default_rng(list((mapping + rounding).encode())), 0
    for turn in range(40):
        old, tenths, size = random.integers([10, 2, 1], [130, 30, 150]).tolist()
        crop = random.integers([0, 6], [4, 12]) / 10
        model, inputs = resizing(
            old, size if turn % 2 else tenths / 10, mapping, rounding, crop=crop
        )
        (first,), (second,) = by_runtime(model, inputs), by_reference(model, inputs)
        if first.shape == second.shape:
            found, agreed = nnjit.evaluate(model, inputs)["y"], first == second
            np.testing.assert_array_equal(found[agreed], first[agreed])
            compared += 1
    assert compared > 20


def _of_any_length(to, *settings):
    model, _ = resizing(1, to, *settings)
    model.graph.input[0].type.tensor_type.shape.dim[1].dim_param = "n"
    return model


@pytest.mark.parametrize("mapping", MAPPINGS)
@pytest.mark.parametrize("to, rounding", list(zip([0.7, 1.3, 30, 3.0], ROUNDINGS, strict=True)))
def test_any_length_is_rounded_as_a_fixed_one(mapping, to, rounding):
    code = nnjit.jit(_of_any_length(to, mapping, rounding), dims={"n": (2, 130)})
    for old in (2, 3, 10, 15, 30, 45, 60, 70, 90, 100, 130):
        model, inputs = resizing(old, to, mapping, rounding)
        expected = nnjit.evaluate(model, inputs)["y"]
        np.testing.assert_array_equal(code.run(inputs)["y"], expected, strict=True)


def test_doubling_any_length_only_repeats():
    model = _of_any_length(2.0)
    graph = built(model, bounds={"n": (1, 640)}).graph
    assert str(graph.outputs[0].type) == "float32[1, 2*n]"
    assert not any(isinstance(node.op, Gather) for node in graph.nodes)
    check_each(model, [resizing(old, 2.0)[1] for old in (1, 7, 640)], dims={"n": (1, 640)})
