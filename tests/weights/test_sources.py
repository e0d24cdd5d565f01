"""Every source of weights, against files from its format's own writer."""

import json
import subprocess
import sys
import zipfile

import gguf
import huggingface_hub
import ml_dtypes
import numpy as np
import pytest
import safetensors.numpy

import nnjit
from nnjit import limits
from nnjit.errors import NnjitError
from nnjit.ir.graph.types import F32, F64, TensorType
from nnjit.weights.sources import open_weights
from tests import needs
from tests.artifacts import write_mlp
from tests.weights import samples
from tests.weights.samples import TENSORS, WRITERS, read, types

MATRIX = np.arange(6, dtype=np.float32).reshape(2, 3) / 4
WANTED = {"w": TensorType.of(MATRIX)}


def refusal(path, expected=WANTED):
    with pytest.raises(NnjitError) as caught:
        read(path, expected)
    return caught.value


@pytest.mark.parametrize("name", WRITERS)
def test_sources(tmp_path, name):
    WRITERS[name](tmp_path / name, TENSORS)
    path = (tmp_path / name).rename(tmp_path / f"mes {name.upper()}")
    np.testing.assert_equal(read(path, types(TENSORS)), TENSORS)


@pytest.mark.parametrize("name", WRITERS)
def test_missing_and_misshapen_tensors_are_listed_together(tmp_path, name):
    WRITERS[name](tmp_path / name, TENSORS)
    wanted = {"a.wieght": TensorType(F32, (3, 32)), "a.bias": TensorType(F64, (6,))}
    missing, misshapen = refusal(tmp_path / name, wanted).diagnostics
    codes = ("E034", "E035") if name.endswith((".hnw", ".irpa")) else ("E003", "E003")
    assert (missing.code, misshapen.code) == codes
    assert "`a.weight`" in missing.hint and "[6]" in misshapen.message


@pytest.mark.parametrize("dtype", ["<f2", ">f2", ">f4", "<f8", ">f8", np.longdouble])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("name", ["folder", "stored.npz", "deflated.npz"])
def test_byte_orders_memory_orders_and_widths(tmp_path, name, order, dtype):
    WRITERS[name](tmp_path / name, {"w": MATRIX.astype(dtype, order)})
    np.testing.assert_array_equal(read(tmp_path / name, WANTED)["w"], MATRIX, strict=True)


@pytest.mark.parametrize("version", [(1, 0), (2, 0), (3, 0)])
def test_one_npy_file_serves_one_tensor_only(tmp_path, version):
    with (tmp_path / "any.npy").open("wb") as file:
        np.lib.format.write_array(file, MATRIX, version)
    np.testing.assert_array_equal(read(tmp_path / "any.npy", WANTED)["w"], MATRIX)
    assert "the model needs 2" in str(refusal(tmp_path / "any.npy", {**WANTED, "v": WANTED["w"]}))


@pytest.mark.parametrize(
    ("array", "words"),
    [
        (MATRIX.astype(object), "never unpickled"),
        (MATRIX.astype(np.int32), "int32"),
        (MATRIX.astype(np.float64) * 1e300, "too large"),
    ],
)
def test_arrays_that_are_not_the_model_s_numbers(tmp_path, array, words):
    np.save(tmp_path / "w.npy", array)
    assert words in str(refusal(tmp_path))


def test_bfloat16(tmp_path):
    narrow = MATRIX.astype(ml_dtypes.bfloat16)
    safetensors.numpy.save_file({"w": narrow}, tmp_path / "w.safetensors")
    kinds = {"w": gguf.GGMLQuantizationType.BF16}
    samples.write_gguf(tmp_path / "w.gguf", {"w": narrow.view(np.uint8)}, kinds)
    for name in ("w.safetensors", "w.gguf"):
        np.testing.assert_array_equal(read(tmp_path / name, WANTED)["w"], MATRIX, strict=True)


@pytest.mark.parametrize("kind", ["e4m3fn", "e4m3fnuz", "e5m2", "e5m2fnuz"])
def test_eight_bit_floats(tmp_path, kind):
    narrow = MATRIX.astype(getattr(ml_dtypes, f"float8_{kind}"))
    safetensors.numpy.save_file({"w": narrow}, tmp_path / "w.safetensors")
    np.testing.assert_array_equal(read(tmp_path / "w.safetensors", WANTED)["w"], MATRIX)


@pytest.fixture
def sharded(tmp_path):
    split = huggingface_hub.split_state_dict_into_shards_factory(
        TENSORS,
        get_storage_size=lambda array: array.nbytes,
        filename_pattern="model{suffix}.safetensors",
        max_shard_size=100,
    )
    assert split.is_sharded
    for file, names in split.filename_to_tensors.items():
        safetensors.numpy.save_file({name: TENSORS[name] for name in names}, tmp_path / file)
    path = tmp_path / "model.safetensors.index.json"
    path.write_text(
        json.dumps({"metadata": split.metadata, "weight_map": split.tensor_to_filename})
    )
    return path


def test_shards(sharded):
    np.testing.assert_equal(read(sharded, types(TENSORS)), TENSORS)


@pytest.mark.parametrize(
    ("shard", "words"),
    [
        ("model-00001-of-00002.safetensors", "lacks `w`"),
        ("absent.safetensors", "no such file"),
        ("../model.safetensors", "outside its folder"),
        (3, "weight_map"),
    ],
)
def test_an_index_that_misleads(sharded, shard, words):
    sharded.write_text(json.dumps({"weight_map": {"w": shard}}))
    assert words in str(refusal(sharded))


@pytest.mark.parametrize("encoding", ["Q8_0", "Q4_0", "Q4_K"])
def test_quantised_blocks(tmp_path, encoding):
    kind, stored = samples.blocks(encoding, rows=4100)
    samples.write_gguf(tmp_path / "w.gguf", {"w": stored}, {"w": kind})
    found = read(tmp_path / "w.gguf", {"w": TensorType(F32, (4100, 256))})["w"]
    np.testing.assert_array_equal(found, gguf.dequantize(stored, kind), strict=True)


def test_only_blocks_need_the_gguf_package(tmp_path, monkeypatch):
    kind, stored = samples.blocks("Q8_0")
    samples.write_gguf(tmp_path / "w.gguf", {"w": MATRIX, "q": stored}, {"q": kind})
    monkeypatch.setitem(sys.modules, "gguf", None)
    np.testing.assert_array_equal(read(tmp_path / "w.gguf", WANTED)["w"], MATRIX)
    failure = refusal(tmp_path / "w.gguf", {"q": TensorType(F32, (2, 256))})
    assert failure.code == "E021" and "nnjit[gguf]" in str(failure)


def test_big_endian_gguf_is_refused(tmp_path):
    samples.write_gguf(tmp_path / "w.gguf", {"w": MATRIX.copy()}, endianess=gguf.GGUFEndian.BIG)
    assert "big-endian" in str(refusal(tmp_path / "w.gguf"))


@pytest.mark.parametrize("suffix", ["npy", "npz", "onnx", "safetensors", "gguf", "hnw", "irpa"])
def test_a_git_lfs_pointer(tmp_path, suffix):
    (tmp_path / f"w.{suffix}").write_text("version https://git-lfs.github.com/spec/v1\nsize 1\n")
    assert "Git LFS pointer" in str(refusal(tmp_path / f"w.{suffix}"))


def test_an_unknown_format(tmp_path):
    (tmp_path / "w.pt").touch()
    assert ".safetensors" in str(refusal(tmp_path / "w.pt"))


def test_external_data_stays_within_the_folder(tmp_path):
    (folder := tmp_path / "model").mkdir()
    samples.write_external_onnx(folder / "w.onnx", {"w": MATRIX})
    (folder / "data.bin").rename(tmp_path / "d.bin")
    assert "`data.bin` is missing" in str(refusal(folder / "w.onnx"))
    (folder / "data.bin").symlink_to(tmp_path / "d.bin")
    assert "outside the model's folder" in str(refusal(folder / "w.onnx"))
    (folder / "w.onnx").write_bytes(
        (folder / "w.onnx").read_bytes().replace(b"data.bin", b"../d.bin")
    )
    assert "outside the model's folder" in str(refusal(folder / "w.onnx"))


def test_a_path_through_a_link_means_what_the_system_says(tmp_path):
    model, x, _ = write_mlp(tmp_path)
    _, _, y = write_mlp(tmp_path / "other", seed=1)
    (tmp_path / "link").symlink_to("other/m_weights")
    found = nnjit.jit(model, weights=tmp_path / "link" / ".." / "m_weights")(x)
    np.testing.assert_allclose(found, y, atol=1e-5)


def test_an_onnx_file_that_changes_under_its_reader(tmp_path):
    large = {"w": np.arange(2**15, dtype=F32), "small": MATRIX}
    samples.write_onnx(path := tmp_path / "w.onnx", large)
    np.testing.assert_equal(read(path, types(large)), large)
    tensor = open_weights(path).index["w"]()
    samples.write_onnx(path, {"first": MATRIX} | large)
    with pytest.raises(NnjitError, match="has changed"):
        tensor.read()


def test_a_damaged_npz_member(tmp_path):
    np.savez(path := tmp_path / "w.npz", w=MATRIX)
    path.write_bytes(path.read_bytes().replace(MATRIX.tobytes(), (-MATRIX).tobytes()))
    assert "checksum" in str(refusal(path))


def test_the_limit_on_decompressed_size(tmp_path):
    with zipfile.ZipFile(tmp_path / "w.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("w.npy", b"")
        archive.getinfo("w.npy").file_size = limits.DECOMPRESSED_BYTES.most + 1
    assert refusal(tmp_path / "w.npz").code == "E024"


READ_THROUGH = """
import re, sys
from pathlib import Path
import numpy as np
from nnjit.ir.graph.types import F32, TensorType
from nnjit.weights import archives
from nnjit.weights.formats import onnx_tensors
from nnjit.weights.sources import open_weights

def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]) * 1024

path, before = Path(sys.argv[1]), peak()
weights = open_weights(path)
for at in range(12):
    weights.tensor(f"t{at}", TensorType(F32, (2**21,)))
tensors = weights.check()
assert [tensor.read().max() for tensor in tensors.values()] == list(range(12))
archives.write_archive(path.with_name("copy.irpa"), tensors)
print(peak() - before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak from /proc")
@pytest.mark.parametrize(
    "name", ["folder", "stored.npz", "inline.onnx", "w.safetensors", "w.gguf", "w.hnw"]
)
def test_one_tensor_is_resident_at_a_time(tmp_path, name):
    """Linux may map 2 MiB around each byte that is touched. A reader that walked a mapped file to
    find its tensors would hold that much of each, and fail this."""
    WRITERS[name](tmp_path / name, {f"t{at}": np.full(2**21, at, F32) for at in range(12)})
    command = [sys.executable, "-c", READ_THROUGH, tmp_path / name]
    assert int(subprocess.check_output(command, cwd=needs.ROOT)) < 2 * 2**23
