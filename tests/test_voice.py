"""Silero's voice detector, unedited, against ONNX Runtime over a minute of sound."""

from importlib import metadata

import numpy as np
import pytest

import nnjit
from benchmarks import voice
from tests import needs
from tests.artifacts import output_of


@pytest.fixture(scope="module")
def frames():
    return voice.frames()


@pytest.fixture(scope="module")
def truth(frames):
    try:
        voice.path()
    except metadata.PackageNotFoundError:
        needs.missing(f"no voice detector: run `pip install --no-deps {voice.PACKAGE}`")
    chances = np.ravel(voice.in_onnx_runtime()(frames))
    assert np.mean(chances > 0.8) > 0.2 and np.mean(chances < 0.2) > 0.2
    return chances


@pytest.mark.parametrize("is_rate_fixed", [False, True])
def test_in_process(frames, truth, is_rate_fixed):
    chances = voice.in_nnjit(is_rate_fixed=is_rate_fixed)(frames)
    assert np.abs(np.ravel(chances) - truth).max() <= voice.TOLERANCE


@pytest.mark.parametrize("is_rate_fixed", [False, True])
def test_as_an_executable(frames, truth, is_rate_fixed, tmp_path):
    program = nnjit.compile(
        voice.path(),
        output=tmp_path / "voice",
        state=voice.STATE,
        shapes={"input": frames[0].shape},
        constants={"sr": voice.RATE} if is_rate_fixed else {},
    ).path
    rate = b"" if is_rate_fixed else np.int64(voice.RATE).tobytes()
    chances = output_of(program, stdin=b"".join(frame.tobytes() + rate for frame in frames))
    assert np.abs(np.frombuffer(chances, np.float32) - truth).max() <= voice.TOLERANCE
