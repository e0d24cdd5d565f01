"""What the TFLite front end refuses, what it reports, and the corners of its arithmetic."""

import pickle

import numpy as np
import pytest

import nnjit
from nnjit import parse
from nnjit.ir.graph.primitives import Rescale
from nnjit.parse.options import ParseOptions
from tests.parse.tflite import litert
from tests.parse.tflite.litert import Spec, constant, one_operator
from tests.parse.tflite.test_operators import ints, model_of
from tests.targets import machines

FLOATS = Spec("float32", (2, 3))


def built(model, folder, **options):
    return parse.read(litert.save(model, folder)).build(ParseOptions(**options))


def changed(name, tensor, **fields):
    """A test case's model, with other values in one tensor or its quantisation."""
    model = model_of(name)
    target = model.subgraphs[0].tensors[tensor]
    for field, value in fields.items():
        setattr(target if hasattr(target, field) else target.quantization, field, value)
    return model


CONV = "CONV_2D-same-int8"
REFUSED = {
    "SKIP_GRAM `t1`: nnjit lacks this operator: it works on strings": (
        "E014",
        one_operator("SKIP_GRAM", [FLOATS], FLOATS),
    ),
    "nnjit lacks this operator where `t0` is int64": ("E014", changed(CONV, 0, type=4)),
    "`t0` is of type STRING": ("E014", changed("RESHAPE-float32", 0, type=5)),
    "`t0` is a variable": ("E014", changed(CONV, 0, isVariable=True)),
    "is not quantised as `t2` is, which nnjit does not support": (
        "E014",
        changed("PACK-int8", 2, scale=[2.0]),
    ),
    "has not the scale 1/256": ("E014", changed("SOFTMAX-int8", 1, zeroPoint=[0])),
    "times finer than its operands'": ("E014", changed(CONV, 3, scale=[1e-20])),
    "`t0` has no quantisation": ("E013", changed(CONV, 0, quantization=None)),
    "not a positive number": ("E013", changed(CONV, 3, scale=[0.0])),
    "its zero point must be 0": ("E013", changed(CONV, 1, zeroPoint=[3] * 7)),
    "the zero point 200": ("E013", changed(CONV, 0, zeroPoint=[200])),
    "has 7 scales along axis 3": ("E013", changed(CONV, 1, quantizedDimension=3)),
    "has 378 bytes; expected 432": ("E013", changed(CONV, 1, shape=[8, 3, 3, 6])),
    "`t1` is used before it has a value": ("E013", changed(CONV, 1, buffer=0)),
    "uses buffer 9": ("E013", changed(CONV, 1, buffer=9)),
    "inputs and options do not fit": ("E013", one_operator("ADD", [FLOATS], FLOATS)),
    "expected 6 channels, found 7": ("E002", changed(CONV, 0, shape=[1, 5, 5, 7])),
    "cannot reshape": ("E002", one_operator("RESHAPE", [FLOATS, ints(4, 4)], FLOATS)),
    "must be a constant": ("E016", one_operator("RESHAPE", [FLOATS, Spec("int32", (2,))], FLOATS)),
    "the limit is": ("E024", changed(CONV, 0, shape=[2**30] * 4)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_have_a_code_a_cause_and_a_place(message, tmp_path):
    code, model = REFUSED[message]
    with pytest.raises(nnjit.NnjitError, match=message) as caught:
        built(model, tmp_path)
    assert caught.value.code == code
    assert "model.tflite" in str(caught.value)


@pytest.mark.parametrize("length", [0, 6, 40, 300, -200])
def test_a_file_cut_short(length, tmp_path):
    (path := tmp_path / "m.tflite").write_bytes(litert.encoded(model_of(CONV))[:length])
    with pytest.raises(nnjit.NnjitError) as caught:
        nnjit.jit(path)
    assert caught.value.code == "E013"


@pytest.mark.parametrize("unset", ["builtinCode", "deprecatedBuiltinCode"])
def test_an_operator_is_named_by_either_code(unset, tmp_path):
    model = model_of("MUL-float32")
    setattr(model.operatorCodes[0], unset, 0)
    litert.assert_matches(litert.save(model, tmp_path), count=1)


def test_the_header_has_the_quantisation(tmp_path):
    model = changed(CONV, 0, scale=[0.375], zeroPoint=[-7])
    header = nnjit.compile(litert.save(model, tmp_path), emit="header", output=tmp_path / "m.h")
    macros = dict(x.split()[1:3] for x in header.path.read_text().splitlines() if "_INPUT_0_" in x)
    assert float(macros["MODEL_INPUT_0_SCALE"].rstrip("f")) == 0.375
    assert macros["MODEL_INPUT_0_ZERO_POINT"] == "(-7)"


def test_a_free_dimension_takes_another_size(tmp_path):
    model = changed(CONV, 0, shapeSignature=[-1, 9, 8, 6])
    assert built(model, tmp_path, shapes={"t0": (5, 9, 8, 6)}).outputs[0].shape == (5, 9, 8, 7)
    with pytest.raises(nnjit.NnjitError, match="does not fit"):
        built(model, tmp_path, shapes={"t0": (1, 10, 8, 6)})


def test_weights_come_from_another_file(tmp_path):
    weights, x = np.arange(6, dtype=np.float32).reshape(2, 3), np.ones((2, 3), np.float32)
    model = one_operator("FULLY_CONNECTED", [FLOATS, constant(0 * weights, "float32")], FLOATS)
    np.savez(tmp_path / "w.npz", t1=weights)
    compiled = nnjit.jit(litert.save(model, tmp_path), weights=tmp_path / "w.npz")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(compiled))(x), x @ weights.T)


def test_a_negative_index_is_out_of_range(tmp_path):
    model = one_operator("GATHER", [FLOATS, Spec("int32", (1,))], FLOATS)
    with pytest.raises(nnjit.NnjitError) as caught:
        nnjit.jit(litert.save(model, tmp_path))(np.ones((2, 3), np.float32), np.int32([-1]))
    assert caught.value.code == "E018"


@pytest.mark.parametrize("name", ["ADD-int8", "SUB-int8", "ADD-fine-int8"])
@pytest.mark.parametrize("seed", range(3))
def test_sums_are_exact_for_every_pair(name, seed, tmp_path):
    model, every = model_of(name, seed), np.arange(-128, 128, dtype=np.int8)
    first, second, _ = model.subgraphs[0].tensors
    first.shape, second.shape = [256, 1], [256]
    litert.assert_matches(litert.save(model, tmp_path), [[every[:, None], every]])


def test_a_sum_that_one_step_cannot_follow(tmp_path):
    """Many of its results lie at a tie, where the reference's own roundings decide."""
    x, every = Spec("int8", (256, 1), 0.7), np.arange(-128, 128, dtype=np.int8)
    model = one_operator("ADD", [x, Spec("int8", (256,), 0.3)], Spec("int8", (), 1.0), "Add")
    assert any(isinstance(node.op, Rescale) for node in built(model, tmp_path).graph.nodes)
    litert.assert_matches(litert.save(model, tmp_path), [[every[:, None], every]])


@pytest.mark.parametrize(
    ("scale", "output_scale"),
    [
        (1, 1),
        (3, 1),
        (1, 2),
        (1, 6),
        (0.1, 0.6),
        (1, 1024),
        (1, 777.7),
        (0.3, 1e5),
        (0.7, 3e6),
        (1, 1e10),
    ],
)
def test_fully_connected_steps_where_float64_does(scale, output_scale, tmp_path):
    """Each unit's bias lies at one step of the result, and the input crosses it."""
    steps = np.clip(np.arange(-130.5, 131) * output_scale / scale, -(2**31) + 9, 2**31 - 9)
    operands = [
        Spec("int8", (9, 1), scale),
        constant(np.ones((len(steps), 1)), "int8", 1),
        constant(steps, "int32", scale),
    ]
    model = one_operator("FULLY_CONNECTED", operands, Spec("int8", (), output_scale, 2))
    x = np.arange(-4, 5, dtype=np.int8)[:, None]
    litert.assert_matches(litert.save(model, tmp_path), [[x]])


@pytest.mark.parametrize("depth", [1, 2, 3, 64, 300])
@pytest.mark.parametrize("scale", [0.003, 0.11, 2.0])
def test_softmax_rows_of_any_length(depth, scale, tmp_path):
    path = litert.save(changed("SOFTMAX-int8", 0, shape=[300, depth], scale=[scale]), tmp_path)
    (x,) = inputs = litert.samples(parse.read(path).inputs, 4)[-1]
    x[:100] >>= 4
    litert.assert_same(nnjit.evaluate(path, {"t0": x}).values(), litert.reference(path)(inputs))


@pytest.mark.parametrize("scale", [0.01, 0.07, 0.9])
def test_a_softmax_in_int16_that_is_widened(scale, tmp_path):
    sheet, x = litert.Sheet(), Spec("int8", (200, 5), scale, 2)
    shares = sheet.add("SOFTMAX", [x], Spec("int16", (), 2**-16, -(2**15)), "Softmax", beta=1)
    sheet.close(shares, sheet.add("QUANTIZE", [shares], Spec("int32", (), 2**-15)))
    litert.assert_matches(litert.save(sheet.model, tmp_path))


@pytest.mark.parametrize(
    "name", ["CONV_2D-strided-int8", "DEPTHWISE_CONV_2D-same-int8", "FULLY_CONNECTED-int8"]
)
def test_products_on_the_m0(name, tmp_path):
    path = litert.save(model_of(name), tmp_path)
    model = machines.read(path)
    machines.check(model, litert.samples(model.inputs, 4)[-1], cpu="cortex-m0")
