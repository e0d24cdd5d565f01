"""What cannot be compiled gets a code, a cause and the name of every node at fault."""

import numpy as np
import pytest
from onnx import helper

from nnjit import limits
from tests.parse.onnx.models import assemble, built, normal, parse, refusal


def nodes_of(failure):
    return [fault.place.node for fault in failure.diagnostics]


def test_every_node_at_fault_is_named_even_behind_another():
    graph = """(float[3] x) => (y) {
        [first] a = Frobnicate(x)
        [fine] b = Relu(a)
        [second] c = ImageDecoder(b)
        [third] d = Reshape(x, shape)
        y = Add(c, d)
    }"""
    failure = refusal(parse(graph, shape=[2, 2]))
    assert nodes_of(failure) == ["first", "second", "third"]
    assert [fault.code for fault in failure.diagnostics] == ["E014", "E014", "E002"]


@pytest.mark.parametrize(
    "node, code, words",
    [
        ("y = Unsqueeze(x, n)", "E016", "depends on the values of `n`"),
        ("s = SequenceConstruct(x) y = Relu(s)", "E002", "is a sequence, expected a tensor"),
        ("y = SequenceLength(x)", "E002", "cannot be float32"),
        ("y = Cast<to = 8>(x)", "E014", "strings"),
        ("y = com.example.Gelu(x)", "E013", "com.example"),
        ("y = Relu<slope = 1>(x)", "E014", "`slope`"),
        ('y = Pad<mode = "mirror">(x, n)', "E014", "`mirror`"),
        ("t = Cast<to = 2>(x) y = Pack(t)", "E013", "either bits"),
        ("y = Add(x)", "E013", "1 inputs"),
        ("y = Add(x, n)", "E002", "int64"),
        ("y = MatMul(x, x)", "E002", "[2, 3]"),
        ("y = Softmax<axis = 2>(x)", "E002", "no axis 2"),
        ("y = Relu(xx)", "E001", "did you mean `x`"),
        ("t = Add(x, y) y = Relu(t)", "E006", "cycle"),
        ("y = Relu(x) y = Neg(x)", "E013", "twice"),
        ("y = Expand(x, huge)", "E024", "limit"),
        (
            "t = Expand(true, large) u = Cast<to = 7>(t) s = ReduceSum(u) y = Expand(x, s)",
            "E024",
            "limit",
        ),
    ],
)
def test_the_cause_is_named(node, code, words):
    graph = f"(float[2, 3] x, int64[2] n) => (y) {{ {node} }}"
    failure = refusal(parse(graph, true=True, huge=[2**40, 1, 1], large=[2**30]))
    assert failure.code == code and words in str(failure)


@pytest.mark.parametrize("opset, words", [(6, "too old"), (99, "newer")])
def test_opsets_out_of_range(opset, words):
    assert words in str(refusal(parse("(float[3] x) => (y) { y = Add(x, x) }", opset)))


def test_a_function_that_calls_itself():
    functions = '<domain: "local", opset_import: ["local": 1]> F (x) => (y) { y = local.F(x) }'
    failure = refusal(parse("(float[3] x) => (y) { y = local.F(x) }", functions=functions))
    assert failure.code == "E024" and "nesting" in str(failure)


def test_functions_that_double_at_each_level():
    header = '<domain: "local", opset_import: ["": 18, "local": 1]>'
    calls = [f"local.F{level + 1}" for level in range(25)] + ["Sin"]
    functions = "".join(
        f"{header} F{level} (x) => (y) {{ t = {call}(x) y = {call}(t) }}"
        for level, call in enumerate(calls)
    )
    assert (
        refusal(parse("(float[3] x) => (y) { y = local.F0(x) }", functions=functions)).code
        == "E024"
    )


@pytest.mark.parametrize(
    "operator, limit, most",
    [
        ("LRN<size = 99>({})", "NODES", 500),
        ('Pad<mode = "edge">({}, pads)', "STEPS", 10**6),
        ("AveragePool<kernel_shape = [3], pads = [1, 1]>({})", "STEPS", 10**6),
        ('Resize({}, "", scales)', "STEPS", 10**6),
    ],
)
def test_operators_within_a_limit_add_up(monkeypatch, operator, limit, most):
    monkeypatch.setattr(limits, limit, limits.Limit(most, "units"))

    def chain(length):
        nodes = " ".join(f"t{at + 1} = {operator.format(f't{at}')}" for at in range(length))
        constants = {"pads": [0, 0, 1] * 2, "scales": np.float32([1, 1, 1.5])}
        return parse(f"(float[1, 2, 9999] t0) => (t{length}) {{ {nodes} }}", **constants)

    built(chain(1))
    (fault,) = refusal(chain(6)).diagnostics
    assert fault.code == "E024" and "units" in fault.message


def test_a_divisor_too_large_to_tabulate():
    pool = "AveragePool<kernel_shape = [3, 3, 3], pads = [1, 1, 1, 1, 1, 1]>"
    failure = refusal(parse(f"(float[1, 1, 999, 999, 999] x) => (y) {{ y = {pool}(x) }}"))
    assert failure.code == "E024" and "divisor" in str(failure)


def test_too_many_axes():
    model = assemble(
        [helper.make_node("Relu", ["x"], ["y"])], {"x": np.ones([1] * 17)}, {}, "y", 18
    )
    assert refusal(model).code == "E024"


def test_symbolic_dimensions():
    model = parse("(float[batch, length] x) => (y) { y = Relu(x) }")
    failure = refusal(model)
    assert failure.code == "E015" and "--dim length=N" in str(failure)
    fixed = built(model, dims={"length": 5})
    assert fixed.inputs[0].shape == (1, 5) and [note.code for note in fixed.warnings] == ["W005"]
    assert built(model, shapes={"x": (2, 3)}).outputs[0].shape == (2, 3)
    assert "did you mean `length`" in str(refusal(model, dims={"lenght": 5}))
    assert refusal(model, shapes={"x": (2,)}).code == "E019"


@pytest.mark.parametrize(
    "data, code, words",
    [
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n", "E012", "Git LFS"),
        (b"", "E013", "no graph"),
        (b"<!DOCTYPE html><html>", "E013", "not an ONNX model"),
        (
            parse("(float[3] x) => (y) { y = Add(x, w) }", w=normal(3)).SerializeToString()[:-20],
            "E013",
            "cut short",
        ),
    ],
)
def test_files_that_are_not_models(tmp_path, data, code, words):
    (path := tmp_path / "model.ONNX").write_bytes(data)
    failure = refusal(path)
    assert failure.code == code and words in str(failure)
