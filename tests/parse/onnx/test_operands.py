"""Operands that decide sizes and are known only at run time, against ONNX Runtime."""

import itertools

import numpy as np
import pytest

import nnjit
from nnjit.ir.sizes import UNBOUNDED
from tests.parse.onnx.found_models import ints
from tests.parse.onnx.models import built, check_each, normal, parse


def with_lists(nodes, length, lists, shape="2, 3, 4", **constants):
    """A model of `x` and a list `s`, and its inputs."""
    model = parse(f"(float[{shape}] x, int64[{length}] s) => (y) {{ {nodes} }}", 19, **constants)
    return model, [{"x": normal(2, 3, 4), "s": ints(*each)} for each in lists]


def test_reshape_honours_0_and_minus_1_in_a_buffer_no_larger_than_its_input():
    lists = (4, 3, 2), (0, -1, 2), (-1, 0, 0), (1, 24, -1), (24, 1, 1)
    model, feeds = with_lists("t = Reshape(x, s) y = Relu(t)", 3, lists)
    check_each(model, feeds)
    assert built(model).outputs[0].type.bytes == 24 * 4


def test_reshape_of_a_tensor_that_may_be_empty():
    model = parse("(float[n, 4] x, int64[3] s) => (y) { y = Reshape<allowzero = 1>(x, s) }")
    pairs = (3, (2, 3, 2)), (0, (0, 2, 2)), (0, (5, 0, 7)), (1, (-1, 1, 2))
    check_each(model, [{"x": normal(n, 4), "s": ints(*s)} for n, s in pairs], dims={"n": (0, 3)})


def test_slice_from_any_start_to_any_end_by_any_step():
    nodes = "a, b, c = Split<num_outputs = 3>(s) y = Slice(x, a, b, last, c)"
    ends = -(2**63), -5, -4, -1, 0, 2, 4, 2**62
    lists = itertools.product(ends, ends, (1, 3, -1, -2, 2**40))
    check_each(*with_lists(nodes, 3, lists, last=[2]))


@pytest.mark.parametrize("mode", ["constant", "edge", "reflect", "wrap"])
def test_pad(mode):
    lists = [(0, 0), (2, 1), (0, 3), (-1, 2), (1, -1), (-1, -1)]
    check_each(*with_lists(f'y = Pad<mode = "{mode}">(x, s, "", last)', 2, lists, last=[2]))


@pytest.mark.parametrize(
    "nodes, wrong",
    [
        ("y = Reshape(x, s)", (5, 5)),
        ("y = Reshape(x, s)", (4, 7)),
        ("y = Reshape(x, s)", (-1, -1)),
        ("y = Reshape(x, s)", (5, -1)),
        ("y = Expand(x, s)", (2, 4)),
        ("y = ConstantOfShape(s)", (2, -1)),
        ("y, z = Split<axis = 2>(x, s)", (1, 2)),
        ('y = Pad(x, s, "", one)', (-2, -2)),
        ("a, b = Split<num_outputs = 2>(s) y, i = TopK(x, a)", (5, 0)),
        ("a, b = Split<num_outputs = 2>(s) y = Slice(x, a, one, one, b)", (0, 0)),
        ("a, b = Split<num_outputs = 2>(s) y = Range(a, one, b)", (0, 0)),
    ],
)
def test_an_operand_that_does_not_fit_fails_the_call(nodes, wrong):
    model, (inputs,) = with_lists(nodes, 2, [wrong], one=[1])
    for run in (nnjit.jit(model).run, lambda inputs: nnjit.evaluate(model, inputs)):
        with pytest.raises(nnjit.NnjitError, match="E027"):
            run(inputs)


@pytest.mark.parametrize(
    "nodes, most",
    [
        ("n = Min(s, nine)", 9),
        ("m = Mod<fmod = 1>(s, nine) n = Abs(m)", 9),
        ("b = Greater(x, half) c = Cast<to = 7>(b) t = ReduceSum(c) n = Reshape(t, one)", 24),
        ("t = Flatten<axis = 0>(x) i = ArgMax<axis = 1, keepdims = 0>(t) n = Mul(i, nine)", 207),
        ("f = Cast<to = 1>(s) g = Sigmoid(f) h = Div(g, half) n = Cast<to = 7>(h)", 2),
        ("e = Add(s, nine) t = Slice(long, s, e) n = Shape(t)", 9),
        ("n = Abs(s)", UNBOUNDED),
    ],
)
def test_a_bound_is_derived(nodes, most):
    constants = {"nine": [9], "one": [1], "half": np.float32(0.5), "long": normal(50)}
    model, feeds = with_lists(f"{nodes} y = ConstantOfShape(n)", 1, [[0], [7], [45]], **constants)
    assert built(model).graph.symbols[-1].most == most
    check_each(model, feeds)


def test_the_known_entries_of_a_list_stay_known():
    nodes = """shape = Shape<start = 1>(x) all = Concat<axis = 0>(s, shape)
        is_open = Equal(all, open) sizes = Where(is_open, one, all) y = ConstantOfShape(sizes)"""
    model, feeds = with_lists(nodes, 1, [[-1], [0], [5]], open=[-1], one=[1])
    assert built(model).outputs[0].shape[1:] == (3, 4)
    check_each(model, feeds)


@pytest.mark.parametrize(
    "step, factor, formula",
    [("Mul", 0.5, "n//2"), ("Div", 3, "n//3"), ("Mul", 1.5, "n + n//2"), ("Mul", 0.7, "y_0")],
)
def test_float_arithmetic_on_a_size_is_a_formula_while_it_is_exact(step, factor, formula):
    graph = f"""(float[n] x) => (y) {{
        s = Shape(x) f = Cast<to = 1>(s) g = {step}(f, factor) h = Floor(g) t = Cast<to = 7>(h)
        y = ConstantOfShape(t)
    }}"""
    model = parse(graph, factor=np.float32(factor))
    assert str(built(model, bounds={"n": (1, 90)}).outputs[0].shape[0]) == formula
    check_each(model, [{"x": normal(n)} for n in range(1, 91)], dims={"n": (1, 90)})
