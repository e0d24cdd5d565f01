"""Published and converted files, whole. Those with state are in test_streams.py."""

import pytest

import nnjit
from benchmarks.coverage.tflite import verdict
from benchmarks.coverage.verdict import RIGHT, TOLERANCE, difference
from tests import needs
from tests.parse.tflite import litert

PUBLISHED = [
    "coral_mobilenet_v1_0.25_128_quant",
    "coral_movenet_single_pose_lightning_ptq",
    "mediapipe_face_detection_full_range_sparse",
    "mediapipe_selfie_segmentation",
    "tinymaix_mnist_resnet_q",
]
CONVERTED = [
    "autoencoder_int8_weights",
    "causal_tcn_int8",
    "cnn_16x8",
    "conv3d",
    "dense_on_sequence",
    "l2_embedding_int8",
    "layer_norm_int8",
]


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_published_file_matches_litert(name):
    compiled = nnjit.jit(path := needs.data(f"tflite/{name}.tflite"))
    (x,) = litert.samples(compiled.inputs, 4)[-1]
    x = x.clip(-1, 1) if x.dtype.kind == "f" else x
    found = compiled.run({compiled.inputs[0].name: x}).values()
    assert difference(found, litert.reference(path)([x])) <= TOLERANCE


@pytest.mark.parametrize("name", CONVERTED)
def test_keras_layers_match_litert_here_and_on_the_m4(name):
    needs.tool("qemu-system-arm")
    found = verdict(needs.data(f"keras/{name}.tflite"), "Keras")
    assert (found.outcome, found.reason) == (RIGHT, "")
