"""`--outputs`, `--const` and `--state` on a TFLite file."""

import pickle

import numpy as np
import pytest

import nnjit
from tests.parse.tflite import litert
from tests.parse.tflite.litert import Sheet, Spec, one_operator
from tests.parse.tflite.test_control import ROW, START, add_to, handle, read, started

X = np.float32([0.5, 1, -2])


def test_an_inner_tensor_needs_only_what_leads_to_it_and_to_its_variables():
    main = started(total=START, other=START)
    x = main.operand(ROW)
    inner = main.add("NEG", [read(main, handle(main))], ROW)
    main.graph.tensors[inner].name = "negated;fused"
    add_to(main, handle(main), x)
    main.close(main.add("RNN", [inner, add_to(main, handle(main, "other"), x)], ROW))
    compiled = nnjit.jit(litert.encoded(main.model), outputs=["negated"])
    for model in (compiled, pickle.loads(pickle.dumps(compiled))):
        np.testing.assert_array_equal([model(X), model(X)], [-START.data, -START.data - X])
    with pytest.raises(nnjit.NnjitError, match=r"(?s)no tensor is named `negate`.*negated"):
        nnjit.jit(litert.encoded(main.model), outputs=["negate"])


def test_a_constant_input_may_decide_a_shape():
    model = litert.encoded(one_operator("RESHAPE", [ROW, Spec("int32", (2,))], ROW))
    np.testing.assert_array_equal(nnjit.jit(model, constants={"t1": [3, 1]})(X), X[:, None])


def summing(result):
    sheet = Sheet()
    operands = [Spec("int8", (3,), 0.1, 5), Spec("int8", (3,), 0.5, -20)]
    sheet.close(sheet.add("ADD", operands, result, "Add"))
    return sheet.model


def test_a_quantised_state_starts_at_its_zero_point(tmp_path):
    path = litert.save(summing(Spec("int8", (3,), 0.5, -20)), tmp_path)
    compiled = nnjit.jit(path, state={"t2": "t1"}, outputs=["t2"])
    reference, total = litert.reference(path), np.full(3, -20, np.int8)
    for (x,) in litert.samples(compiled.inputs, 8):
        (total,) = reference([x, total])
        np.testing.assert_array_equal(compiled(x), total)


def test_a_state_cannot_change_its_scale():
    model = litert.encoded(summing(Spec("int8", (3,), 0.25, -20)))
    with pytest.raises(nnjit.NnjitError, match="keeps its scale") as caught:
        nnjit.jit(model, state={"t2": "t1"}, outputs=["t2"])
    assert caught.value.code == "E002"
