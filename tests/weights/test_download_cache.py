"""Models and weights as Hugging Face's cache keeps them: links, through links, to blobs."""

import hashlib
import os

import numpy as np
import onnx
import pytest

import nnjit
from tests.artifacts import onnx_model

X, W = np.float32([[1, 2]]), np.float32([[1, 2, 3], [4, 5, 6]])


def link(path, target):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.symlink_to(os.path.relpath(target, path.parent))


def store(path, repository, *, is_shared):
    """Moves a file of a snapshot into the repository's blobs, and perhaps on into the cache's."""
    name = hashlib.sha256(path.name.encode()).hexdigest()
    blobs = [repository / "blobs" / name, repository.parent / "blobs" / name[:2] / name]
    for blob in blobs[: 1 + is_shared]:
        blob.parent.mkdir(parents=True, exist_ok=True)
        path.rename(blob)
        link(path, blob)
        path = blob


@pytest.fixture
def cached(tmp_path):
    repository = tmp_path / "hub" / "models--a--b"
    model = repository / "snapshots" / "0123" / "onnx" / "model.onnx"
    model.parent.mkdir(parents=True)
    proto = onnx_model("m (float[1, 2] x) => (float[1, 3] y) { y = MatMul(x, w) }", w=W)
    onnx.save(proto, model, save_as_external_data=True, location="data", size_threshold=0)
    return repository, model, model.with_name("data")


@pytest.mark.parametrize("shared", [(), ("data",), ("model.onnx",), ("model.onnx", "data")])
def test_external_data_is_found(cached, shared):
    repository, model, data = cached
    for path in model, data:
        store(path, repository, is_shared=path.name in shared)
    np.testing.assert_array_equal(nnjit.jit(model)(X), X @ W)


def test_a_user_s_own_links_into_the_cache(cached, tmp_path):
    repository, *paths = cached
    for path in paths:
        store(path, repository, is_shared=True)
        link(tmp_path / "mine" / path.name, path)
    np.testing.assert_array_equal(nnjit.jit(tmp_path / "mine" / "model.onnx")(X), X @ W)


@pytest.mark.parametrize("elsewhere", ["token", "hub/token"])
def test_a_blob_cannot_lead_out_of_the_store(cached, tmp_path, elsewhere):
    repository, model, data = cached
    for path in model, data:
        store(path, repository, is_shared=True)
    (blob := data.resolve()).rename(tmp_path / elsewhere)
    link(blob, tmp_path / elsewhere)
    with pytest.raises(nnjit.NnjitError, match="outside the model's folder"):
        nnjit.jit(model)


@pytest.mark.parametrize("form", ["{}", "../onnx/data"])
def test_a_location_may_not_climb_or_be_absolute(cached, form):
    repository, model, data = cached
    store(data, repository, is_shared=True)
    proto = onnx.load(model, load_external_data=False)
    proto.graph.initializer[0].external_data[0].value = form.format(data.resolve())
    model.write_bytes(proto.SerializeToString())
    with pytest.raises(nnjit.NnjitError, match="outside the model's folder"):
        nnjit.jit(model)
