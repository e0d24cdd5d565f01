"""Operators on inputs of any size, with one build each."""

import random

import numpy as np
import pytest

import nnjit
from tests.parse.onnx import varying
from tests.parse.onnx.models import check_each, normal, parse, refusal
from tests.parse.onnx.node_tests import PASSED


@pytest.mark.parametrize("way", varying.WAYS)
def test_a_sample_of_the_node_tests(way):
    # The bodies of functions are long, and have no operator that other tests lack.
    short = [(case, trial) for case, trial in varying.trials(way) if "expanded" not in case.name]
    sample = random.Random(0).sample(short, 30)
    assert [varying.outcome(*each) for each in sample].count(PASSED) >= 27


WINDOW = "kernel_shape = [3, 2], strides = [2, 3]"
CONSTANTS = {
    "w": normal(2, 2, 3, 2),
    "pads": [0, 0, 2, -1, 0, 0, 1, 2],
    "scales": np.float32([1, 1, 0.6, 2.5]),
    "size": [2, 2, 4, 5],
    "grid": normal(2, 3, 3, 2),
    "axis": 2,
    "two": [2],
    "gain": normal(2),
}


@pytest.mark.parametrize(
    "nodes",
    [
        f"y = MaxPool<{WINDOW}, pads = [1, 1, 1, 1], ceil_mode = 1>(x)",
        f"t, y = MaxPool<{WINDOW}, pads = [2, 0, 0, 1], ceil_mode = 1>(x)",
        f"y = AveragePool<{WINDOW}, pads = [1, 0, 1, 1], ceil_mode = 1>(x)",
        f"y = AveragePool<{WINDOW}, pads = [1, 0, 1, 0], ceil_mode = 1, count_include_pad = 1>(x)",
        'y = AveragePool<kernel_shape = [3, 4], strides = [2, 3], auto_pad = "SAME_LOWER">(x)',
        'y = Conv<strides = [2, 2], auto_pad = "SAME_UPPER">(x, w)',
        "y = ConvTranspose<strides = [2, 3], pads = [1, 0, 1, 1], output_padding = [1, 0]>(x, w)",
        'y = ConvTranspose<strides = [2, 2], auto_pad = "SAME_LOWER">(x, w)',
        "y = Pad(x, pads)",
        'y = Pad<mode = "edge">(x, pads)',
        'y = Resize<mode = "linear">(x, "", scales)',
        'y = Resize<mode = "cubic", antialias = 1>(x, "", "", size)',
        'y = GridSample<padding_mode = "reflection", align_corners = 1>(x, grid)',
        "y = CumSum<exclusive = 1, reverse = 1>(x, axis)",
        "t, y = TopK(x, two)",
        "y = ArgMax<axis = 2, select_last_index = 1>(x)",
        "t, y = Split<axis = 3, num_outputs = 2>(x)",
        "y = InstanceNormalization(x, gain, gain)",
        'p = Einsum<equation = "bchw,bciw->bhi">(x, x) y = Einsum<equation = "bhh->bh">(p)',
        "y = Attention<is_causal = 1>(x, x, x)",
    ],
)
def test_any_height_and_width(nodes):
    model = parse(f"(float[2, 2, h, w_] x) => (y) {{ {nodes} }}", 23, **CONSTANTS)
    sizes = (2, 2), (3, 7), (4, 5), (5, 6), (6, 3), (7, 4), (20, 19)
    feeds = [{"x": normal(2, 2, *each)} for each in sizes]
    check_each(model, feeds, dims={"h": (2, 20), "w_": (2, 19)})


def test_a_recurrent_layer_over_any_length_and_batch():
    graph = """(float[t, b, 3] x, int32[c] lengths, float[2, d, 4] start) => (y, h) {
        y, h = LSTM<hidden_size = 4, direction = "bidirectional">(x, w, r, "", lengths, start)
    }"""
    feeds = [
        {"x": normal(t, b, 3), "lengths": np.int32([t, 1, 2][:b]), "start": normal(2, b, 4)}
        for t, b in ((1, 1), (9, 3), (4, 2))
    ]
    model = parse(graph, w=normal(2, 16, 3), r=normal(2, 16, 4))
    check_each(model, feeds, dims={"t": (1, 9), **dict.fromkeys("bcd", (1, 3))})


def test_a_spectrogram_of_any_length():
    model = parse("(float[1, n, 1] x) => (y) { y = STFT(x, step, w) }", step=3, w=normal(8))
    check_each(model, [{"x": normal(1, n, 1)} for n in (8, 10, 11, 99)], dims={"n": (1, 99)})


def test_regions_are_pooled_for_the_boxes_that_are_found():
    graph = """(float[2, 3, h, w] x, float[4, 4] boxes, bool[4] keep) => (y) {
        kept = Compress<axis = 0>(boxes, keep)
        images = Compress(all_images, keep)
        y = RoiAlign<output_height = 2, output_width = 3>(x, kept, images)
    }"""
    boxes = np.sort(abs(normal(4, 4, scale=4)))
    feeds = [
        {"x": normal(2, 3, h, 14 - h), "boxes": boxes, "keep": np.arange(4) < count}
        for h, count in ((9, 4), (5, 1), (7, 0))
    ]
    check_each(parse(graph, all_images=[1, 0, 0, 1]), feeds, dims={"h": (1, 9), "w": (1, 9)})


def test_a_squeeze_with_no_axes_keeps_one_rank():
    model = parse("(float[n, 1] x) => (y) { y = Squeeze(x) }")
    assert refusal(model, bounds={"n": (1, 5)}).code == "E015"
    check_each(model, [{"x": normal(n, 1)} for n in (2, 5)], dims={"n": (2, 5)})
    found = nnjit.jit(parse("(float[3] x) => (y) { t = NonZero(x) y = Squeeze(t) }"))
    assert found(np.float32([1, 0, 1])).tolist() == [0, 2]
    with pytest.raises(nnjit.NnjitError, match=r"E027.*rank"):
        found(np.float32([1, 0, 0]))


def test_an_empty_axis_has_no_largest_element():
    model = parse("(float[3] x, bool[3] m) => (y) { t = Compress(x, m) y = ArgMax(t) }")
    with pytest.raises(nnjit.NnjitError, match=r"E027.*empty axis"):
        nnjit.jit(model)(normal(3), np.zeros(3, bool))


def test_a_size_expands_to_itself_plus_another_when_it_is_one():
    graph = """(float[n, n] x, float[past] cache) => (y) {
        own = Shape<end = 1>(x) earlier = Shape(cache) all = Add(earlier, own)
        shape = Concat<axis = 0>(own, all) y = Expand(x, shape)
    }"""
    model, dims = parse(graph), {"n": (1, 4), "past": (0, 9)}
    feeds = [{"x": normal(n, n), "cache": normal(past)} for n, past in ((3, 0), (1, 5), (1, 0))]
    check_each(model, feeds, dims=dims)
    with pytest.raises(nnjit.NnjitError, match="E027"):
        nnjit.jit(model, dims=dims)(normal(2, 2), normal(1))
