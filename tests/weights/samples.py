"""Weight files made by other people's writers, and by hand where no writer makes them."""

import hashlib
import struct

import gguf
import iree.runtime as iree
import numpy as np
import onnx
import safetensors.numpy

from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import TensorType
from nnjit.weights.archives import write_archive
from nnjit.weights.sources import open_weights

_random = np.random.default_rng(0)
TENSORS = {
    "a.weight": _random.standard_normal((3, 32)).astype(np.float32),
    "a.bias": _random.standard_normal(5),
    "é": np.arange(6, dtype=np.int32).reshape(1, 2, 3),
}


def lazy(arrays):
    return {name: Lazy.of(array) for name, array in arrays.items()}


def types(arrays):
    return {name: TensorType.of(array) for name, array in arrays.items()}


def read(path, expected):
    """As a front end would."""
    weights = open_weights(path)
    for name, type in expected.items():
        weights.tensor(name, type)
    return {name: tensor.read() for name, tensor in weights.check().items()}


def write_folder(path, arrays):
    path.mkdir()
    for name, array in arrays.items():
        np.save(path / f"{name}.npy", array)


def write_onnx(path, arrays, **options):
    tensors = [onnx.numpy_helper.from_array(array, name) for name, array in arrays.items()]
    graph = onnx.helper.make_graph([], "weights", [], [], tensors)
    onnx.save(onnx.helper.make_model(graph), path, **options)


def write_external_onnx(path, arrays):
    write_onnx(path, arrays, save_as_external_data=True, location="data.bin", size_threshold=0)


def write_gguf(path, arrays, kinds=None, **options):
    writer = gguf.GGUFWriter(path, "test", **options)
    writer.add_custom_alignment(64)
    writer.add_array("words", ["a", "bc"])
    writer.add_array("rows", [[1.0], [2.0, 3.0]])
    for name, array in arrays.items():
        writer.add_tensor(name, array, raw_dtype=(kinds or {}).get(name))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def blocks(encoding, rows=2):
    """The kind, and rows of 256 elements. Every pair of bytes is a finite float16."""
    kind = gguf.GGMLQuantizationType[encoding]
    elements, width = gguf.GGML_QUANT_SIZES[kind]
    return kind, np.random.default_rng(1).integers(0, 64, (rows, 256 // elements * width), np.uint8)


def write_described_irpa(path, arrays):
    index = iree.ParameterIndex()
    for name, array in arrays.items():
        iree.parameter_index_add_numpy_ndarray(index, name, array)
    index.create_archive_file(str(path))


WRITERS = {
    "folder": write_folder,
    "stored.npz": lambda path, arrays: np.savez(path, **arrays),
    "deflated.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "inline.onnx": write_onnx,
    "external.onnx": write_external_onnx,
    "w.safetensors": lambda path, arrays: safetensors.numpy.save_file(arrays, path, {"k": "v"}),
    "w.gguf": write_gguf,
    "w.hnw": lambda path, arrays: write_archive(path, lazy(arrays)),
    "w.irpa": lambda path, arrays: write_archive(path, lazy(arrays)),
    "bare.irpa": lambda path, arrays: iree.save_archive_file(arrays, path),
    "described.irpa": write_described_irpa,
}


def resealed(data, change=lambda manifest: manifest):
    """A `.hnw` file with its manifest changed, and its length and checksum right again."""
    start, length = struct.unpack_from("<II", data, 8)
    manifest = change(data[start : start + length])
    head = data[:12] + struct.pack("<I", len(manifest)) + hashlib.sha256(manifest).digest()
    head += data[48:start] + manifest
    return head + bytes(-len(head) % 64) + data[-(-(start + length) // 64) * 64 :]


def irpa_part(kind, name, tail, location=b"", following=0):
    """256 bytes: a header, one entry, and a metadata segment that starts with `location`."""
    entry = struct.pack("<QIQ4QQ", 60 + len(tail), kind, 0, len(location), len(name), 0, 0, 0)
    segments = 96, 60 + len(tail), 192, len(location + name), 0, 0
    header = struct.pack("<4sHH4Q6Q", b"IRPA", 0, 0, 88, following, 0, 1, *segments)
    return header.ljust(96, b"\0") + (entry + tail).ljust(96, b"\0") + (location + name).ljust(64)


def chained_irpa(location=b"side.bin"):
    """A skipped entry, a splat of 1, 2, 1, 2, and bytes 4 to 12 of another file."""
    splat = struct.pack("<Q16sB", 16, np.float32([1, 2]).tobytes(), 8)
    return (
        irpa_part(0, b"gone", b"", following=256)
        + irpa_part(1, b"splat", splat, following=256)
        + irpa_part(3, b"far", struct.pack("<4Q", 0, len(location), 4, 8), location)
    )
