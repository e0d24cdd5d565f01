"""Seeds for the ONNX front end, and a mutation that leaves the protocol buffer sound."""

from contextlib import suppress

import numpy as np
import onnx
from google.protobuf.message import DecodeError, Message

from nnjit import parse
from nnjit.ir.graph.check import check
from nnjit.ir.graph.evaluate import Evaluator
from nnjit.ir.graph.primitives import Branch, Conv, Loop, Pool
from nnjit.ir.passes import simplify
from nnjit.ir.sizes import most
from nnjit.parse.onnx.registry import OPERATORS
from nnjit.parse.options import ParseOptions
from tests.fuzz.harness import EDGES
from tests.parse.onnx import found_models, models, test_awkward, test_control, test_weights
from tests.parse.onnx.random_graphs import drafted

NUMBERS = [*EDGES, -1, -2, -3, -(2**31), -(2**63), 1, 2, 3, 4, 5, 6, 4096, 10**6]
REALS = [0.0, -1.0, 0.5, 1e-30, 1e30, float("inf"), float("nan")]
# Larger tensors and longer loops are legal, and would only make a case slow.
SMALL, SHORT = 2**14, 50


def seeds(folder):
    functions = """<domain: "local", opset_import: ["": 18]>
        F <a> (x) => (y) { y = Elu<alpha: float = @a>(x) }"""
    protos = [draft.finish()[0] for draft in map(drafted, range(36)) if not draft.is_large]
    protos += [
        test_awkward.view(),
        models.parse("(float[2] x) => (y) { y = local.F<a = 0.5>(x) }", functions=functions),
        models.parse(test_control.WHILE, true=True, zero=0, one=1),
        models.parse(test_control.COUNTED.replace("OUTPUTS", "y, rows"), count=3),
        models.parse(test_control.BRANCHES.replace("OTHER", "Neg"), w=models.normal(3, 3)),
    ]
    protos += [case()[0] for case in found_models.CASES.values()]
    for at, proto in enumerate(protos):
        onnx.save(proto, folder / f"{at}.onnx")
    onnx.save(
        test_weights.dense(), folder / "x.onnx", save_as_external_data=True, location="x.data"
    )
    return sorted(folder.glob("*.onnx"))


def _fields(message):
    for field, value in message.ListFields():
        yield message, field, value
        for inner in value if field.is_repeated else [value]:
            if isinstance(inner, Message):
                yield from _fields(inner)


def _another(old, field, others, rng):
    if field.name == "op_type":
        return rng.choice(sorted(OPERATORS))
    if field.name == "raw_data" and len(old) >= 4:
        dtype = np.dtype(rng.choice(["i8", "i4", "f4"]) if len(old) % 8 == 0 else "f4")
        numbers = np.frombuffer(old, dtype, len(old) // dtype.itemsize).copy()
        numbers[rng.randrange(len(numbers))] = rng.choice(REALS if dtype == "f4" else NUMBERS)
        return numbers.tobytes()
    if isinstance(old, int | float):
        return rng.choice([*NUMBERS, old + 1, old - 1, -old] if isinstance(old, int) else REALS)
    return rng.choice([old[:0], "../outside", *(x for x in others if type(x) is type(old))])


def mutate_fields(data, rng):
    model = onnx.ModelProto()
    with suppress(DecodeError, IndexError, OverflowError, TypeError, ValueError):
        model.ParseFromString(data)
        fields = list(_fields(model))
        message, field, value = rng.choice(fields)
        others = [
            x for _, each, values in fields for x in (values if each.is_repeated else [values])
        ]
        at, choice = rng.randrange(len(value)) if field.is_repeated else None, rng.random()
        if at is None and (choice < 0.1 or isinstance(value, Message)):
            message.ClearField(field.name)
        elif at is None:
            setattr(message, field.name, _another(value, field, others, rng))
        elif choice > 0.3 and not isinstance(value[at], Message):
            value[at] = _another(value[at], field, others, rng)
        elif rng.random() < 0.5:
            value.append(value[at])
        else:
            del value[at]
        return model.SerializeToString()
    return data


def _is_quick(graph):
    def is_quick(node):
        match node.op:
            case Loop(body, trips):
                return most(trips) <= SHORT and _is_quick(body)
            case Branch(then, otherwise):
                return _is_quick(then) and _is_quick(otherwise)
            case Conv(windows) | Pool(_, windows) if any(
                max(each.reach, most(each.before), most(each.after)) > SHORT for each in windows
            ):
                return False
        return most(node.type.size) <= SMALL

    return all(map(is_quick, graph.nodes))


def run(path):
    model = parse.read(path).build(ParseOptions())
    graph = simplify(model.graph, model.payload)
    check(graph, model.payload)
    if _is_quick(model.graph):
        inputs = [np.zeros(tensor.shape, tensor.dtype) for tensor in model.inputs]
        Evaluator(model.payload).outputs(graph, inputs)
