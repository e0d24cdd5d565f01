"""What is fuzzed. A new reader or front end adds a row to `TARGETS`."""

import io
import struct
import zipfile
from contextlib import suppress

import iree.runtime as iree
import numpy as np
import onnx

from nnjit import parse
from nnjit.errors import Errors, NnjitError
from nnjit.ir.graph.evaluate import Evaluator
from nnjit.ir.graph.model import Tensor
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import F32
from nnjit.ir.passes import simplify
from nnjit.parse.options import ParseOptions
from nnjit.tools.importer import import_onnx
from nnjit.weights import tensor_files
from nnjit.weights.archives import verify_archive, write_archive
from nnjit.weights.sources import open_weights
from tests.fuzz import onnx_models, tflite_models
from tests.fuzz.harness import Target, mutate_bytes, mutate_tokens
from tests.parse.nnl import test_layers
from tests.parse.nnl.sources import chain, source
from tests.tools.importer import test_importer
from tests.weights import samples
from tests.weights.samples import TENSORS, WRITERS

# Larger tensors are legal, and would only make a case slow.
SMALL = 2**16


def saved(folder, suffix, contents):
    paths = [folder / f"{at}{suffix}" for at in range(len(contents))]
    for path, data in zip(paths, contents, strict=True):
        path.write_bytes(data)
    return paths


def nnl_seeds(folder):
    graph = """layer p = Input(shape: [6, 6, 4]); layer q = Input(shape: [6, 6, 4]); /* two */
        layer c = Conv2D(filters: 4, kernel: [3, 2], stride: 1, padding: "same", groups: 2);
        layer d = Conv2D(filters: 4, kernel: 2, dilation: 2, padding: [1, 1, 1, 1]);
        layer a = Add(); layer m = Mul(); layer j = Concat(axis: -1); // joins
        layer v = AvgPool2D(kernel: 3, stride: [2, 1], padding: 1, ceil_mode: 1, count_padding: 1);
        connections { p -> c -> d; [d, q] -> a; [a, p] -> m; [m, c] -> j -> v; }"""
    config = f'{test_layers.STANDARDIZE} batch: 2; align: 32; memory_limit: "1MB"; io: "none";'
    texts = [chain(shape, layer) for layer, (shape, _) in test_layers.CASES.items()]
    texts += [source(graph, config)] * 10
    return saved(folder, ".nnl", [*map(str.encode, texts), texts[-1].encode("utf-16")])


def run_model(path):
    """Builds a model without its weights, and if it is small, evaluates and simplifies it."""
    model = parse.read(path).build(ParseOptions(needs_weights=False))
    if all(node.type.size <= SMALL for node in model.graph.nodes):
        for name, tensor in model.payload.items():
            if tensor.learned and tensor.type.size <= SMALL:
                model.payload[name] = Lazy.of(np.ones(tensor.type.shape, tensor.type.dtype))
        inputs = [np.ones(tensor.shape, tensor.dtype) for tensor in model.inputs]
        inputs += [state.fresh() for state in model.states]
        Evaluator(model.payload).outputs(simplify(model.graph, model.payload), inputs)


def written(*names):
    def seeds(folder):
        for name in names:
            WRITERS[name](folder / name, TENSORS)
        return [folder / name for name in names]

    return seeds


def run_weights(path):
    errors = Errors()
    for open_tensor in open_weights(path).index.values():
        with errors.gather():
            tensor = open_tensor()
            if tensor.type.size <= SMALL:
                array = tensor.read()
                assert (array.dtype, array.shape) == (tensor.type.dtype, tensor.type.shape)
    with suppress(NnjitError):
        samples.read(path, samples.types(TENSORS))
    errors.raise_any()


def run_archive(path):
    with suppress(NnjitError):
        verify_archive(path, samples.types(TENSORS))
    run_weights(path)
    verify_archive(path)


def npy_seeds(folder):
    arrays = [*TENSORS.values(), TENSORS["a.weight"].astype(">f2", "F"), np.array(True)]
    for at, array in enumerate(arrays):
        np.save(folder / f"{at}.npy", array)
    return sorted(folder.iterdir())


def mutate_member(data, rng):
    """Within a zip file that stays sound."""
    result = io.BytesIO()
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(result, "w") as new:
            for member in old.infolist():
                new.writestr(member, mutate_bytes(old.read(member), rng))
    except Exception:
        return data
    return result.getvalue()


def mutate_manifest(data, rng):
    """Past the checksum."""
    return samples.resealed(data, lambda text: mutate_tokens(text, rng)) if len(data) > 80 else data


def mutate_table(data, rng):
    end = 8 + int.from_bytes(data[:8], "little")
    table = mutate_tokens(data[8:end], rng)
    return struct.pack("<Q", len(table)) + table + data[end:]


def gguf_seeds(folder):
    kinds, arrays = {}, dict(TENSORS)
    for name in ("Q8_0", "Q4_0", "Q4_K"):
        kinds[name], arrays[name] = samples.blocks(name, rows=1)
    samples.write_gguf(folder / "w.gguf", arrays, kinds)
    return [folder / "w.gguf"]


def irpa_seeds(folder):
    tensors = {name: open() for name, open in open_weights(*gguf_seeds(folder)).index.items()}
    write_archive(folder / "blocks.irpa", tensors)
    iree.save_archive_file({"s": iree.SplatValue(np.float32(1), 8)}, folder / "splat.irpa")
    (folder / "side.bin").write_bytes(bytes(12))
    (folder / "chain.irpa").write_bytes(samples.chained_irpa())
    written("w.irpa", "bare.irpa", "described.irpa")(folder)
    return sorted(folder.glob("*.irpa"))


def initializer_seeds(folder):
    samples.write_onnx(folder / "large.onnx", {"w": np.zeros(2**14, F32), **TENSORS})
    return [folder / "large.onnx", *written("inline.onnx", "external.onnx")(folder)]


def tensor_seeds(folder):
    typed = onnx.helper.make_tensor("x", onnx.TensorProto.FLOAT16, [2, 3], range(6))
    protos = [typed, onnx.numpy_helper.from_array(np.ones(6), "x")]
    return saved(folder, ".pb", [proto.SerializeToString() for proto in protos])


def run_tensor(path):
    tensor_files.read_tensors([str(path)], [Tensor("x", F32, ("n", 3))])


def onnx_seeds(folder):
    protos = [test_importer.cnn(), *test_importer.SUPPORTED.values()]
    small = [proto.SerializeToString() for proto in protos if proto.ByteSize() < 2000]
    return saved(folder, ".onnx", small)


def run_import(path):
    """Whatever is imported must at least be NNL."""
    import_onnx(path, output := path.with_name("out.nnl"), path.with_name("weights"))
    try:
        parse.read(output).build(ParseOptions())
    except NnjitError as failure:
        assert failure.code not in ("E003", "E010"), failure
        raise


TEXT = (mutate_tokens, mutate_tokens, mutate_tokens, mutate_bytes)
TARGETS = {
    "nnl": Target(nnl_seeds, run_model, TEXT),
    "onnx": Target(
        onnx_models.seeds, onnx_models.run, (*[onnx_models.mutate_fields] * 4, mutate_bytes)
    ),
    "tflite": Target(
        tflite_models.seeds, run_model, (*[tflite_models.mutate_fields] * 3, mutate_bytes)
    ),
    "import": Target(onnx_seeds, run_import),
    "npy": Target(npy_seeds, run_weights, (mutate_bytes, mutate_tokens)),
    "npz": Target(
        written("stored.npz", "deflated.npz"), run_weights, (mutate_bytes, mutate_member)
    ),
    "pb": Target(tensor_seeds, run_tensor),
    "initializers": Target(initializer_seeds, run_weights),
    "safetensors": Target(written("w.safetensors"), run_weights, (mutate_bytes, mutate_table)),
    "gguf": Target(gguf_seeds, run_weights),
    "hnw": Target(written("w.hnw"), run_archive, (mutate_bytes, mutate_manifest, mutate_manifest)),
    "irpa": Target(irpa_seeds, run_archive),
}
