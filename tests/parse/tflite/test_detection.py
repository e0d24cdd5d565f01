"""The choice of a detector's boxes, against LiteRT."""

import numpy as np
import pytest
from flatbuffers import flexbuffers

import nnjit
from tests.parse.tflite import litert
from tests.parse.tflite.litert import Spec, constant, one_operator

COUNT = 60
OPTIONS = {
    "y_scale": 10.0,
    "x_scale": 9.0,
    "h_scale": 5.0,
    "w_scale": 4.0,
    "num_classes": 3,
    "max_detections": 12,
    "max_classes_per_detection": 1,
    "nms_score_threshold": 0.2,
    "nms_iou_threshold": 0.4,
}


def detector(dtype="float32", stored=None, **options):
    places = np.random.default_rng(0).integers(40, 200, (COUNT, 4))
    anchors = (
        constant(places, dtype, 1 / 256) if dtype == "uint8" else constant(places / 256, dtype)
    )
    coding = (0.02, 120) if dtype == "uint8" else ()
    operands = [Spec(dtype, (1, COUNT, 4), *coding)] * 2 + [anchors]
    stored = stored or bytes(flexbuffers.Dumps(OPTIONS | options))
    return one_operator(
        "CUSTOM TFLite_Detection_PostProcess", operands, [Spec("float32")] * 4, stored
    )


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("uint8", {"nms_score_threshold": -9.0, "max_detections": 4}),
        ("float32", {"max_classes_per_detection": 2, "num_classes": 4, "max_detections": 5}),
        ("uint8", {"use_regular_nms": True, "detections_per_class": 5}),
        ("float32", {"use_regular_nms": True, "nms_score_threshold": 1.9}),
    ],
)
def test_the_best_boxes(dtype, options, tmp_path):
    path = litert.save(detector(dtype, **options), tmp_path)
    litert.assert_matches(path, litert.samples(nnjit.jit(path).inputs, 8)[3:])


def test_what_follows_the_last_box_is_zero(tmp_path):
    """LiteRT leaves there whatever its memory held."""
    compiled = nnjit.jit(path := litert.save(detector(nms_score_threshold=1.9), tmp_path))
    (inputs,) = litert.samples(compiled.inputs, 1)
    (*found, count), (*wanted, expected) = compiled(*inputs), litert.reference(path)(inputs)
    count = int(count[0])
    assert 0 < count == expected[0] < 12
    litert.assert_same([x[:, :count] for x in found], [x[:, :count] for x in wanted])
    assert not any(x[:, count:].any() for x in found)


@pytest.mark.parametrize("model", [detector(stored=b"\x09\x24\x07"), detector(num_classes=0)])
def test_options_are_checked(model):
    with pytest.raises(nnjit.NnjitError, match="`num_classes`") as caught:
        nnjit.jit(litert.encoded(model))
    assert caught.value.code == "E013"


@pytest.mark.parametrize("sigma", [None, 0, 0.3])
def test_suppression(sigma, tmp_path):
    numbers = [constant(x, "float32") for x in (0.5, 0.4, sigma) if x is not None]
    operands = [Spec("float32", (COUNT, 4)), Spec("float32", (COUNT,)), constant(20, "int32")]
    results = [Spec("int32"), *[Spec("float32")] * (sigma is not None), Spec("int32")]
    kind = "NON_MAX_SUPPRESSION_V4" if sigma is None else "NON_MAX_SUPPRESSION_V5"
    litert.assert_matches(litert.save(one_operator(kind, operands + numbers, results), tmp_path))


def test_a_box_keeps_its_best_class_beside_a_nan(tmp_path):
    boxes, scores = np.random.default_rng(0).random((2, 1, COUNT, 4), "f4")
    scores[0, ::2, 2] = np.nan
    litert.assert_matches(litert.save(detector(), tmp_path), [[boxes, scores]])
