"""The two containers: their layouts, IREE's view of them, and what damage does."""

import hashlib
import json
import struct
from contextlib import suppress

import gguf
import iree.runtime as iree
import numpy as np
import pytest

from nnjit.errors import Code, NnjitError, error
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import F32, I32, TensorType
from nnjit.weights.archives import Provenance, lay_out, list_archive, verify_archive, write_archive
from nnjit.weights.formats.entries import ELEMENTS, dtype_of
from nnjit.weights.sources import open_weights
from tests.weights import samples
from tests.weights.samples import TENSORS, lazy, read, resealed, types

SMALL = {"b": np.array([True, False, True]), "a": np.float32([[1, 2], [3, 4]])}


@pytest.fixture(params=[".hnw", ".irpa"])
def path(request, tmp_path):
    return tmp_path / f"w{request.param}"


def sha(data):
    return hashlib.sha256(data).hexdigest()


def failure(path, expected=None):
    with pytest.raises(NnjitError) as caught:
        verify_archive(path, expected, "net")
    return caught.value


def test_the_hnw_layout(tmp_path):
    provenance = Provenance("net", "graph", "1" * 64, {"a": "fc"})
    write_archive(tmp_path / "w.hnw", lazy(SMALL), provenance)
    first, second = struct.pack("<4f", 1, 2, 3, 4), b"\1\0\1"
    payload = first + bytes(48) + second
    manifest = (
        '{"format":{"major":1,"minor":0,"name":"hydronnx-weights"},'
        f'"module":{{"generated_source_sha256":"{"0" * 64}","name":"net"}},'
        f'"payload":{{"byte_len":67,"sha256":"{sha(payload)}"}},"producer":{{"name":"nnjit"}},'
        f'"source":{{"graph_name":"graph","onnx_sha256":"{"1" * 64}"}},"tensors":['
        '{"byte_len":16,"consumer":"fc","dtype":"f32","encoding":"raw-le","id":"a",'
        f'"layout":"onnx-row-major","offset":0,"onnx_name":"a","sha256":"{sha(first)}",'
        '"shape":[2,2]},'
        '{"byte_len":3,"consumer":"","dtype":"bool","encoding":"raw-le","id":"b",'
        f'"layout":"onnx-row-major","offset":64,"onnx_name":"b","sha256":"{sha(second)}",'
        '"shape":[3]}]}'
    ).encode()
    head = b"HNXWGT\0\1" + struct.pack("<II", 80, len(manifest))
    head += bytes.fromhex(sha(manifest) + sha(payload)) + manifest
    assert (tmp_path / "w.hnw").read_bytes() == head + bytes(-len(head) % 64) + payload


def test_every_element_type_and_odd_shapes(path):
    arrays = {name: np.arange(1, 3).astype(dtype_of(name)) for name in ELEMENTS}
    arrays |= {"scalar": np.array(2.5), "empty": np.zeros((0, 3), F32), '"\\\n': SMALL["a"].T}
    write_archive(path, lazy(arrays))
    assert {name: entry.type for name, entry in verify_archive(path).items()} == types(arrays)
    for name, array in read(path, types(arrays)).items():
        assert array.tobytes() == arrays[name].tobytes()


def test_no_tensors(path):
    write_archive(path, {})
    assert verify_archive(path) == {}


def test_the_same_tensors_give_the_same_bytes(path):
    write_archive(path, lazy(TENSORS))
    first = path.read_bytes()
    write_archive(path, lazy(dict(reversed(TENSORS.items()))))
    assert path.read_bytes() == first


def test_the_layout_needs_no_values(path):
    layout = lay_out(path, {name: Lazy(type, None) for name, type in types(TENSORS).items()})
    write_archive(path, lazy(TENSORS))
    data = path.read_bytes()
    assert len(data) == layout.file_length and len(layout.entries) == 3
    for entry in layout.entries:
        start = layout.payload_offset + entry.offset
        assert start % 64 == 0 and data[start:][: entry.length] == TENSORS[entry.name].tobytes()


def test_a_failed_write_leaves_the_old_file(path):
    def unreadable():
        raise error(Code.WEIGHT, "gone")

    path.write_bytes(b"old")
    with pytest.raises(NnjitError, match="gone"):
        write_archive(path, lazy(SMALL) | {"c": Lazy(TensorType(F32, ()), unreadable)})
    assert path.read_bytes() == b"old" and list(path.parent.iterdir()) == [path]
    with pytest.raises(NnjitError, match="E019"):
        write_archive(path.with_suffix(".bin"), {})


def test_iree_reads_ours_and_keeps_our_metadata(tmp_path):
    write_archive(tmp_path / "w.irpa", lazy(TENSORS))
    index = iree.ParameterIndex()
    index.load(str(tmp_path / "w.irpa"))
    entries = dict(index.items())
    found = {name: bytes(entry.file_view) for name, entry in entries.items()}
    assert found == {name: array.tobytes() for name, array in TENSORS.items()}
    digest = bytes.fromhex(sha(found["a.weight"]))
    described = b"f32".ljust(16, b"\0") + struct.pack("<3Q", 2, 3, 32)
    assert entries["a.weight"].metadata == b"NNJIT\0\0\1" + digest + described
    assert (tmp_path / "w.irpa").stat().st_size == 4096
    index.create_archive_file(str(tmp_path / "again.irpa"))
    assert all(x.sha256 for x in verify_archive(tmp_path / "again.irpa", types(TENSORS)).values())


def test_iree_s_splats_take_no_memory(tmp_path):
    splats = {
        "half": iree.SplatValue(np.float32(0.5), 2**30),
        "ones": iree.SplatValue(np.int8(1), 8),
    }
    iree.save_archive_file(splats | {"a": SMALL["a"]}, tmp_path / "w.irpa")
    wanted = {"half": TensorType(F32, (2**15, 2**15)), "ones": TensorType(I32, (2,))}
    found = read(tmp_path / "w.irpa", wanted)
    assert found["half"][-1, -1] == 0.5 and found["half"].strides == (0, 0)
    assert found["ones"].tolist() == [0x01010101] * 2


def test_iree_s_descriptions_are_held_to(tmp_path):
    samples.write_described_irpa(tmp_path / "w.irpa", {"a": np.zeros((2, 3), F32)})
    with pytest.raises(NnjitError, match="transposed"):
        read(tmp_path / "w.irpa", {"a": TensorType(F32, (3, 2))})


def test_chained_headers_with_skipped_and_external_entries(tmp_path):
    (path := tmp_path / "w.irpa").write_bytes(samples.chained_irpa())
    assert "side.bin" in str(failure(path))
    np.float32([5, 6, 7]).tofile(tmp_path / "side.bin")
    index = iree.ParameterIndex()
    (tmp_path / "two.irpa").write_bytes(
        samples.chained_irpa()[:256] + samples.irpa_part(0, b"", b"")
    )
    index.load(str(tmp_path / "two.irpa"))
    assert len(index) == len(verify_archive(tmp_path / "two.irpa")) == 0
    found = read(path, {"splat": TensorType(F32, (4,)), "far": TensorType(F32, (2,))})
    np.testing.assert_equal(found, {"splat": [1, 2, 1, 2], "far": [6, 7]})
    path.write_bytes(samples.chained_irpa(b"../side.bin"))
    assert "outside its folder" in str(failure(path))


@pytest.mark.parametrize("encoding", ["Q8_0", "Q4_0", "Q4_K"])
def test_blocks_enter_an_irpa_as_they_are_and_a_hnw_dequantised(path, encoding):
    kind, stored = samples.blocks(encoding)
    samples.write_gguf(path.with_suffix(".gguf"), {"q": stored}, {"q": kind})
    weights, type = open_weights(path.with_suffix(".gguf")), TensorType(F32, (2, 256))
    weights.tensor("q", type)
    write_archive(path, weights.check())
    values = gguf.dequantize(stored, kind)
    element, kept = (encoding, stored) if path.suffix == ".irpa" else ("f32", values)
    assert verify_archive(path)["q"].element == element and kept.tobytes() in path.read_bytes()
    np.testing.assert_array_equal(read(path, {"q": type})["q"], values)


def flipped(data, at, mask=1):
    return data[:at] + bytes([data[at] ^ mask]) + data[at + 1 :]


def test_each_failure_has_its_own_code(path):
    assert failure(path).code == "E030"
    write_archive(path, lazy(SMALL))
    data, start = path.read_bytes(), list_archive(path)["a"].offset
    faults = {
        "E034": failure(path, {"c": TensorType(F32, ())}),
        "E035": failure(path, {"a": TensorType(F32, (4,))}),
    }
    assert failure(path, {"a": TensorType(I32, (2, 2))}).code == "E035"
    damage = [("E031", data[:90]), ("E032", flipped(data, 7, 2)), ("E036", flipped(data, start))]
    if path.suffix == ".hnw":
        damage += [("E033", flipped(data, at)) for at in (20, 50, 100, start + 20)]
    for code, damaged in damage:
        path.write_bytes(damaged)
        faults[code] = failure(path)
        assert faults[code].code == code
    assert all(fault.code == code and "`net`" in str(fault) for code, fault in faults.items())
    assert "`a`" in str(faults["E036"]) and "`c`" in str(faults["E034"])


def test_damage_anywhere_is_refused_or_harmless(path):
    write_archive(path, lazy(SMALL))
    data, last = path.read_bytes(), list_archive(path)["b"]
    used = last.offset + last.length
    for length in range(used):
        path.write_bytes(data[:length])
        assert failure(path).code == "E031"
    for at in range(used):
        for mask in (1, 0x80):
            path.write_bytes(flipped(data, at, mask))
            with suppress(NnjitError):
                np.testing.assert_equal(read(path, types(SMALL)), SMALL)


def with_tensor(path, **members):
    def change(text):
        manifest = json.loads(text)
        manifest["tensors"][0] |= members
        return json.dumps(manifest).encode()

    write_archive(path, lazy(SMALL))
    path.write_bytes(resealed(path.read_bytes(), change))
    return path


@pytest.mark.parametrize(
    "members",
    [
        *({"dtype": "f80"}, {"layout": "column-major"}, {"encoding": "zstd"}, {"onnx_name": "b"}),
        *({"offset": -64}, {"offset": 64}, {"offset": 1}, {"byte_len": 12}, {"shape": [-2, -2]}),
    ],
)
def test_manifests_that_a_reader_must_refuse(tmp_path, members):
    assert failure(with_tensor(tmp_path / "w.hnw", **members)).code == "E031"


def test_tensors_match_by_onnx_name_and_then_by_id(tmp_path):
    path = with_tensor(tmp_path / "w.hnw", onnx_name="onnx::a", id="w0")
    wanted = {"onnx::a": SMALL["a"], "w0": SMALL["a"]}
    np.testing.assert_equal(read(path, types(wanted)), wanted)
    assert list(open_weights(path).listed()) == ["onnx::a", "b"]
    np.testing.assert_equal(read(with_tensor(path, id="b"), types(SMALL)), SMALL)


def test_a_longer_hnw_header(tmp_path):
    write_archive(path := tmp_path / "w.hnw", lazy(SMALL))
    data = path.read_bytes()
    path.write_bytes(data[:8] + struct.pack("<I", 144) + data[12:80] + bytes(64) + data[80:])
    np.testing.assert_equal(read(path, types(SMALL)), SMALL)
