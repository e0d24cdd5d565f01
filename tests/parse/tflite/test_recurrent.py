"""SVDF and the LSTM against LiteRT's reference kernels, over streams of calls."""

from dataclasses import replace

import numpy as np
import pytest

import nnjit
from tests.parse.tflite import litert
from tests.parse.tflite.litert import Spec, constant, one_operator
from tests.parse.tflite.test_operators import RELU, RELU6, Maker

TANH = 4


def weights(make, *shape, scale=0.004, stored="int8", most=127):
    if make.dtype == "float32":
        return constant(make.random.normal(size=shape) / 2, "float32")
    return constant(make.random.integers(-most, most + 1, shape), stored, make.scale(scale))


def svdf(dtype, rank=2, memory=5, has_bias=True, activation=RELU, state_scale=0.001, most=3000):
    make, filters = Maker(dtype, [rank, memory]), 6 * rank
    state = Spec(dtype, (3, filters * memory), is_variable=True)
    if dtype == "int8":
        state = replace(state, dtype="int16", scale=state_scale)
    operands = [
        make.tensor(3, 7),
        weights(make, filters, 7),
        weights(make, filters, memory, scale=0.3 / most, stored="int16", most=most),
        weights(make, 6, stored="int32", most=int(1e-2 * most / state_scale)) if has_bias else None,
        state,
    ]
    options = {"rank": rank, "fusedActivationFunction": activation}
    return one_operator("SVDF", operands, make.tensor(), "SVDF", **options)


@pytest.mark.parametrize(
    "model",
    [
        svdf("float32"),
        svdf("float32", rank=1, has_bias=False, activation=TANH),
        svdf("int8"),
        svdf("int8", rank=3, memory=2, has_bias=False),
        svdf("int8", rank=1, state_scale=5e-5),
    ],
)
def test_svdf(model, tmp_path):
    litert.assert_follows(litert.save(model, tmp_path))


@pytest.mark.parametrize("zero_point", [0, -9])
def test_svdf_with_int8_state_equals_its_twin_in_int16(zero_point, tmp_path):
    """LiteRT has only the twin. The state's scale is so coarse that nothing saturates."""
    model = svdf("int8", state_scale=0.3, most=127)
    expected = litert.reference(litert.save(model, tmp_path))
    _, _, times, _, state, _ = model.subgraphs[0].tensors
    buffer = model.buffers[times.buffer]
    buffer.data = buffer.data.view(np.int16).astype(np.int8).view(np.uint8)
    times.type = state.type = litert.schema.TensorType.INT8
    state.quantization.zeroPoint = [zero_point]
    compiled = nnjit.jit(litert.encoded(model))
    frames = litert.samples(compiled.inputs, 12)
    results = [compiled(*frame) for frame in frames]
    litert.assert_same(results, [expected(frame)[0] for frame in frames])
    assert len(np.unique(results)) > 20


def lstm(dtype, features="", shape=(2, 3, 5), units=8, cell_bits=3, **options):
    make, is_int8 = Maker(dtype, [*features.encode()]), dtype == "int8"
    width = 6 if "projection" in features else units
    batch = shape[1 if options.get("timeMajor") else 0]

    def each(*shape, present=True, **how):
        parts = [weights(make, *shape, **how) if present else None for _ in range(4)]
        return [None, *parts[1:]] if "coupled" in features else parts

    wide = {"stored": "int16", "most": 30000, "scale": 2e-5}
    peepholes = each(units, present="peepholes" in features, **wide)
    projection = [weights(make, width, units), weights(make, width, stored="int32", most=3000)]
    hidden = replace(make.tensor(batch, width, scale=0.006), is_variable=True)
    cell = Spec("int16", (batch, units), 2.0 ** (cell_bits - 15)) if is_int8 else hidden
    operands = [
        make.tensor(*shape, scale=0.02),
        *each(units, shape[2]),
        *each(units, width),
        *peepholes[:2],
        peepholes[3],
        *each(units, stored="int32", most=9000),
        *(projection if "projection" in features else [None, None]),
        hidden,
        replace(cell, shape=(batch, units), is_variable=True),
        *each(units, present="norm" in features, **wide),
    ]
    inner = [Spec("int16", (0,), make.scale(2**-12)) for _ in range(4)]
    inner.append(replace(hidden, shape=(0,), is_variable=False))
    if "projection" in features:
        inner[-1] = make.tensor(0, scale=0.006)
    result = replace(hidden, shape=(), is_variable=False)
    options = {"fusedActivationFunction": TANH, "inner": inner if is_int8 else (), **options}
    kind, table = "UNIDIRECTIONAL_SEQUENCE_LSTM", "UnidirectionalSequenceLSTM"
    return one_operator(kind, operands, result, table, **options)


@pytest.mark.parametrize("dtype", ["float32", "int8"])
@pytest.mark.parametrize(
    ("features", "options"),
    [
        ("", {"shape": (2, 1, 5), "cellClip": 0.7, "cell_bits": 0}),
        ("coupled peepholes", {"timeMajor": True, "cell_bits": 6}),
        ("projection", {"projClip": 0.5, "cell_bits": 1, "fusedActivationFunction": RELU6}),
        ("norm peepholes", {"units": 7, "cell_bits": 4}),
        ("coupled norm projection", {"cell_bits": 5}),
    ],
)
def test_lstm(dtype, features, options, tmp_path):
    litert.assert_follows(litert.save(lstm(dtype, features, **options), tmp_path))


@pytest.mark.parametrize(("dtype", "units"), [("float32", 8), ("int8", 6)])
def test_lstm_with_peepholes_and_a_projection(dtype, units, tmp_path):
    litert.assert_follows(litert.save(lstm(dtype, "peepholes projection", units=units), tmp_path))


def with_bytes(model):
    """Its matrices and peepholes become int8, and all else stays float32."""
    graph = model.subgraphs[0]
    inputs = graph.operators[0].inputs
    for at, index in enumerate(inputs):
        tensor = graph.tensors[index]
        if (
            index >= 0
            and tensor.buffer
            and (len(tensor.shape) == 2 or (len(inputs) == 24 and at in (9, 10, 11)))
        ):
            buffer = model.buffers[tensor.buffer]
            scale = abs(numbers := buffer.data.view(np.float32)).max() / 127
            buffer.data = np.rint(numbers / scale).astype(np.int8).view(np.uint8)
            tensor.type = litert.schema.TensorType.INT8
            tensor.quantization = litert.schema.QuantizationParametersT(
                scale=[scale], zeroPoint=[0]
            )
    return model


def recast(model, kind, table, inputs=None, outputs=1, **options):
    """Another operator on the same tensors. `inputs` picks from the old one's; None is a gap."""
    graph, operator = model.subgraphs[0], model.subgraphs[0].operators[0]
    specs = []
    for at in inputs or range(len(operator.inputs)):
        if at is None or operator.inputs[at] < 0:
            specs.append(None)
            continue
        tensor = graph.tensors[operator.inputs[at]]
        data = model.buffers[tensor.buffer].data
        data = None if data is None else np.roll(data.view(np.float32), len(specs))
        specs.append(Spec("float32", tensor.shape, data=data, is_variable=tensor.isVariable))
    results = [Spec("float32")] * outputs
    return one_operator(kind, specs, results, table, fusedActivationFunction=TANH, **options)


def rnn(kind, table, shape, batch, directions=1, outputs=1, **options):
    make, state = Maker("float32", 0), Spec("float32", (batch, 4), is_variable=True)
    operands = [make.tensor(*shape)]
    for _ in range(directions):
        operands += [weights(make, 4, 5), weights(make, 4, 4), weights(make, 4), state]
    operands += [None] * 3 * (directions - 1)
    results = [make.tensor()] * outputs
    return one_operator(kind, operands, results, table, fusedActivationFunction=TANH, **options)


def one_step(model):
    model.subgraphs[0].tensors[0].shape = [2, 5]
    return model


BOTH_WAYS = [0, *range(1, 18), *range(1, 18), 18, 19, 18, 19, *[None] * 9]
RELATIVES = {
    "lstm in bytes": with_bytes(lstm("float32", "peepholes projection")),
    "skewed lstm": with_bytes(lstm("float32", "norm", asymmetricQuantizeInputs=True)),
    "svdf in bytes": with_bytes(svdf("float32")),
    "lstm step": one_step(recast(lstm("float32", "projection"), "LSTM", "LSTM")),
    "lstm both ways": recast(
        lstm("float32", "peepholes"),
        "BIDIRECTIONAL_SEQUENCE_LSTM",
        "BidirectionalSequenceLSTM",
        BOTH_WAYS,
        2,
        timeMajor=False,
    ),
    "rnn step": rnn("RNN", "RNN", (2, 5), 2),
    "rnn in bytes": with_bytes(rnn("UNIDIRECTIONAL_SEQUENCE_RNN", "SequenceRNN", (2, 3, 5), 2)),
    "rnn both ways": rnn(
        "BIDIRECTIONAL_SEQUENCE_RNN",
        "BidirectionalSequenceRNN",
        (2, 3, 5),
        3,
        2,
        timeMajor=True,
        mergeOutputs=True,
    ),
}


@pytest.mark.parametrize("name", RELATIVES)
def test_relatives(name, tmp_path):
    litert.assert_follows(litert.save(RELATIVES[name], tmp_path))


def test_a_sequence_whose_length_varies(tmp_path):
    """Calls of any lengths go on as one long sequence does."""
    model = lstm("int8", shape=(2, 20, 5))
    model.subgraphs[0].tensors[0].shapeSignature = [2, -1, 5]
    path = litert.save(model, tmp_path)
    x = np.random.default_rng(0).integers(-128, 128, (2, 20, 5), np.int8)
    compiled = nnjit.jit(path, dims={"t0_1": (1, 16)})
    parts = [compiled(part) for part in np.split(x, [1, 14], 1)]
    litert.assert_same([np.concatenate(parts, 1)], litert.reference(path)([x]))


def altered(model, tensor=None, inputs=(), **fields):
    operator, tensors = model.subgraphs[0].operators[0], model.subgraphs[0].tensors
    for at in inputs:
        operator.inputs[at] = -1
    for field, value in fields.items():
        owner = operator if tensor is None else tensors[operator.inputs[tensor]]
        setattr(owner if hasattr(owner, field) else owner.quantization, field, value)
    return model


REFUSED = {
    "so it must be a variable": (
        "E013",
        altered(svdf("float32", memory=1), 4, isVariable=False, buffer=3, shape=[6]),
    ),
    "is both a variable and a constant": ("E014", altered(svdf("float32"), 1, isVariable=True)),
    "other than a ReLU": ("E014", svdf("int8", activation=RELU6)),
    "an input or the output is missing": ("E013", altered(svdf("int8"), inputs=[2])),
    "a gate lacks its weights": ("E013", altered(lstm("float32"), inputs=[5])),
    "only some of its gates": ("E013", altered(lstm("float32", "peepholes"), inputs=[10])),
    "expected 5 intermediate": ("E013", altered(lstm("int8"), intermediates=None)),
    "a power of 2": ("E014", altered(lstm("int8"), 19, scale=[0.0003])),
    "a projection of another size": ("E014", lstm("int8", "peepholes projection")),
    "diagonal": ("E014", lstm("float32", diagonalRecurrentTensors=True)),
    "where `t1` is int16": ("E014", altered(lstm("float32"), 1, type=7, shape=[8, 10])),
    r"expected \[8, 5\]": ("E002", altered(lstm("float32"), 2, shape=[5, 8])),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    code, model = REFUSED[message]
    with pytest.raises(nnjit.NnjitError, match=message) as caught:
        nnjit.jit(litert.encoded(model))
    assert caught.value.code == code
