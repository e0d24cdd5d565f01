"""Models with state or loops on each machine, against LiteRT's reference kernels."""

import numpy as np
import pytest

import nnjit
from nnjit import compiler
from nnjit.ir.graph.cost import multiply_accumulates
from nnjit.ir.graph.primitives import Loop
from nnjit.options import Options
from tests import needs
from tests.parse.tflite import litert, test_control, test_recurrent
from tests.targets import machines

MODELS = [
    "tflite/esphome_v2_okay_nabu",
    "tflite/esphome_v2_vad",
    "tflite/tflm_dtln_noise_suppression",
    "tflite/tflm_keyword_scrambled",
    "tflite/tflm_trained_lstm",
    "tflite/tflm_trained_lstm_int8",
    "keras/bidirectional_lstm",
    "keras/lstm",
    "keras/stateful_gru_int8",
]
CALLS = 200


def path_of(name):
    return needs.data(f"{name}.tflite")


def with_inner_outputs(name, folder):
    """Noise wakes nothing, so the logits and the layers before them become outputs too."""
    model = litert.load(path_of(name))
    graph, model.signatureDefs = model.subgraphs[0], None
    firsts = [x.outputs[0] for x in graph.operators if x.outputs is not None and len(x.outputs)]
    floats_and_bytes = litert.schema.TensorType.FLOAT32, litert.schema.TensorType.INT8
    inner = [index for index in firsts if graph.tensors[index].type in floats_and_bytes]
    graph.outputs = list(dict.fromkeys([*inner[-12:], *graph.outputs]))
    return litert.save(model, folder)


def assert_follow(found, expected):
    for got, wanted in zip(zip(*found, strict=True), zip(*expected, strict=True), strict=True):
        if wanted[0].dtype.kind == "f":
            np.testing.assert_allclose(got, wanted, rtol=0, atol=1e-4, strict=True)
        else:
            np.testing.assert_array_equal(got, wanted, strict=True)


@pytest.mark.parametrize("machine", ["here", "aarch64", "m4", "m55"])
@pytest.mark.parametrize("name", MODELS)
def test_a_stream_follows_litert(name, machine, tmp_path):
    path = with_inner_outputs(name, tmp_path)
    model, reference = machines.read(path), litert.reference(path)
    frames = litert.samples(model.inputs, CALLS)
    expected = [reference(frame) for frame in frames]
    variety = [len({x.tobytes() for x in column}) for column in zip(*expected, strict=True)]
    assert max(variety) > CALLS // 2
    if model.states:
        fresh = litert.reference(path)(frames[-1])
        assert any((a != b).any() for a, b in zip(fresh, expected[-1], strict=True))

    if machine == "here":
        compiled = nnjit.jit(path)
        assert_follow([compiled(*frame) for frame in frames], expected)
        return
    machines.require(**(options := machines.MACHINES[machine]))
    with compiler.emulate(model, Options(**options)) as emulated:
        assert_follow(emulated.stream(frames), expected)


@pytest.mark.parametrize(
    ("model", "machine"),
    [
        (test_recurrent.lstm("int8", "norm peepholes projection", units=6), "m4"),
        (test_recurrent.lstm("int8", "norm coupled"), "m55"),
        (test_recurrent.svdf("int8"), "m0"),
        (test_control.nested_loops(), "m4"),
        (test_control.choice(), "aarch64"),
    ],
)
def test_what_the_published_models_lack(model, machine, tmp_path):
    machines.require(**(options := machines.MACHINES[machine]))
    model, reference = machines.read(path := litert.save(model, tmp_path)), litert.reference(path)
    frames = litert.samples(model.inputs, 20)
    with compiler.emulate(model, Options(**options)) as emulated:
        assert_follow(emulated.stream(frames), [*map(reference, frames)])


@pytest.mark.parametrize("name", MODELS)
def test_the_file_as_it_is(name):
    """With no inner outputs, its layers fuse in other ways."""
    compiled, reference = nnjit.jit(path_of(name)), litert.reference(path_of(name))
    frames = litert.samples(compiled.inputs, CALLS)
    assert_follow([[compiled(*frame)] for frame in frames], [*map(reference, frames)])


@pytest.mark.parametrize("name", ["tflite/esphome_v2_okay_nabu", "tflite/tflm_keyword_scrambled"])
def test_windows_pass_through_the_workspace_one_at_a_time(name, tmp_path):
    built = nnjit.compile(path_of(name), emit="obj", cpu="cortex-m4", output=tmp_path / "m.o")
    assert built.workspace_bytes < built.state_bytes / 2


def test_windows_move_by_words_on_the_m4():
    """A byte at a time, the copies would bring it to 79,000."""
    _, reading = machines.measure(machines.read(path_of(MODELS[0])), cpu="cortex-m4")
    assert reading.instructions < 60_000


def test_a_while_counts_the_work_of_one_turn():
    graph = machines.read(path_of("keras/lstm")).graph
    assert multiply_accumulates(graph).total() == 2 * 32 * 128 + 32 * 2


@pytest.mark.parametrize("name", ["keras/lstm", "tflite/tflm_trained_lstm_int8"])
def test_a_sequence_is_one_loop(name):
    assert sum(isinstance(x.op, Loop) for x in machines.read(path_of(name)).graph.nodes) == 1
