"""Sequences and optionals, which are resolved at compile time."""

import numpy as np
import pytest

import nnjit
import nnjit.backend
from tests.parse.onnx.models import by_runtime, check, check_each, normal, parse, refusal

NUMBERS = {"zero": 0, "one": 1, "two": 2, "three": 3, "last": -1, "true": True}
ROWS = {"n": (3, 9)}


def model_of(inputs, nodes, outputs="float[] y", **more):
    return parse(f"({inputs}) => ({outputs}) {{ {nodes} }}", **NUMBERS, **more)


@pytest.mark.parametrize(
    "nodes",
    [
        "s = SplitToSequence<axis = -1>(x, three) a = SequenceAt(s, zero) b = SequenceAt(s, last)"
        " y = Concat<axis = 1>(b, a)",
        "s = SplitToSequence<axis = 1>(x, sizes) y = SequenceAt(s, one)",
        "s = SplitToSequence<axis = 1, keepdims = 0>(x) e = SequenceErase(s, two)"
        " a = SequenceAt(s, two) t = SequenceInsert(e, a, last) u = SequenceErase(t)"
        " y = ConcatFromSequence<axis = -1, new_axis = 1>(u)",
        "s = SplitToSequence(x, two) a = SequenceAt(s, last) c = SequenceLength(s)"
        " f = Cast<to = 1>(c) y = Mul(a, f)",
        "s = SplitToSequence<keepdims = 0>(x) y = SequenceAt(s, two)",
        "e = SequenceEmpty() s = SequenceInsert(e, x) o = Optional(s) t = OptionalGetElement(o)"
        " u = SequenceInsert(t, x) y = ConcatFromSequence<axis = 0>(u)",
        "s = SplitToSequence<axis = 1>(x, sizes) t = SequenceMap<body = b (float[] a, float[] w)"
        " => (float[] r) { m = ReduceMax(w) r = Add(a, m) }>(s, x)"
        " y = ConcatFromSequence<axis = 1>(t)",
    ],
)
def test_with_sizes_that_vary(nodes):
    model = model_of("float[n, 7] x", nodes, sizes=[2, 1, 4])
    check_each(model, [{"x": normal(n, 7)} for n in (3, 8)], dims=ROWS)


@pytest.mark.parametrize("made", ["SplitToSequence<axis = 1>(x, two)", "SequenceConstruct(x, m)"])
def test_a_position_chosen_at_run_time(made):
    model = model_of("float[3, 4] x, int64 at", f"m = Neg(x) s = {made} y = SequenceAt(s, at)")
    check_each(model, [{"x": normal(3, 4), "at": np.array(at)} for at in (0, 1, -2)])
    with pytest.raises(nnjit.NnjitError, match="E018"):
        nnjit.jit(model)(normal(3, 4), np.array(2))


def loop_over(nodes, state):
    return f"""Loop<body = b (int64 i, bool go, {state} old) => (bool on, {state} new) {{
        on = Identity(go) {nodes} }}>"""


def test_a_loop_over_a_sequence_of_any_length():
    loop = loop_over("row = SequenceAt(s, i) t = Tanh(old) new = Add(t, row)", "float[4]")
    nodes = f"s = SplitToSequence<keepdims = 0>(x) c = SequenceLength(s) y = {loop}(c, true, w)"
    model = model_of("float[n, 4] x", nodes, w=normal(4))
    check_each(model, [{"x": normal(n, 4)} for n in (3, 9)], dims=ROWS)


def test_a_loop_that_appends_needs_a_fixed_count():
    loop = loop_over("row = Gather(x, i) new = SequenceInsert(old, row, zero)", "seq(float[4])")
    nodes = f"""e = SequenceEmpty() d = Shape(x) c = Gather(d, zero) s = {loop}(c, true, e)
        y = ConcatFromSequence<axis = 0, new_axis = 1>(s)"""
    model = model_of("float[n, 4] x", nodes)
    check_each(model, [{"x": normal(n, 4)} for n in (3, 5)])
    assert "--dim n=N" in str(refusal(model, bounds=ROWS))


def test_a_sequence_that_keeps_its_length_goes_through_a_loop_and_a_branch():
    steps = """a = SequenceAt(old, zero) b = SequenceAt(old, one) c = Add(a, b)
        new = SequenceConstruct(b, c)"""
    nodes = f"""m = Sin(x) s = SequenceConstruct(x, m) flag = Greater(count, two)
        t = If<then_branch = yes () => (seq(float[3]) p) {{
            p = {loop_over(steps, "seq(float[3])")}(count, true, s) }},
            else_branch = no () => (seq(float[3]) q) {{ q = SequenceConstruct(m, x) }}>(flag)
        y = ConcatFromSequence<axis = 0>(t)"""
    model = model_of("float[3] x, int64 count", nodes)
    check_each(model, [{"x": normal(3), "count": np.array(n)} for n in (1, 3, 6)])


def test_arms_of_two_lengths_need_a_constant_condition():
    nodes = """t = If<then_branch = yes () => (seq(float[3]) p) { p = SequenceConstruct(x) },
        else_branch = no () => (seq(float[3]) q) { q = SequenceConstruct(x, x) }>(flag)
        y = ConcatFromSequence<axis = 0>(t)"""
    model = model_of("float[3] x, bool flag", nodes)
    assert refusal(model).code == "E016"
    assert nnjit.jit(model, constants={"flag": False})(normal(3)).shape == (6,)


def test_the_items_of_a_sequence_are_outputs():
    model = model_of("float[n, 2] x", "s = SplitToSequence(x) y = Neg(x)", "seq(float[]) s, y")
    code, prepared = nnjit.jit(model), nnjit.backend.prepare(model)
    for x in (normal(2, 2), normal(3, 2)):
        results = code.run({"x": x})
        assert list(results) == [*(f"s.{at}" for at in range(len(x))), "y"]
        np.testing.assert_array_equal(results["s.1"], x[1:2])
        np.testing.assert_array_equal(prepared.run([x])[0], x[:, None])


@pytest.mark.parametrize(
    "inputs, nodes, code, words",
    [
        ("seq(float[3]) s", "y = SequenceAt(s, zero)", "E014", "sequence type"),
        ("float[3] x", "s = SequenceConstruct(x) y = SequenceAt(s, one)", "E002", "no position 1"),
        ("float[3] x", "s = SplitToSequence(x, zero) y = SequenceAt(s, one)", "E002", "of 0"),
        ("float[3] x", "s = SequenceEmpty() y = ConcatFromSequence<axis = 0>(s)", "E002", "empty"),
        ("float[3] x", "o = Optional() y = OptionalGetElement(o)", "E002", "empty"),
        ("float[3] x", "y = SequenceEmpty()", "E014", "no tensors"),
        ("float[9999] x", "y = SplitToSequence(x)", "E024", "9,999 items"),
    ],
)
def test_refusals(inputs, nodes, code, words):
    failure = refusal(model_of(inputs, nodes, "y"))
    assert failure.code == code and words in str(failure)


def test_batch_normalization_on_a_batch_of_any_size():
    nodes = "y, m, v = BatchNormalization<training_mode = 1, momentum = 0.8>(x, a, b, c, d)"
    statistics = {name: abs(normal(4, seed=at)) for at, name in enumerate("abcd")}
    model = model_of("float[n, 4, 5] x", nodes, "float[] y, float[] m, float[] v", **statistics)
    for x in (normal(3, 4, 5), normal(8, 4, 5)):
        check(model, {"x": x}, by_runtime(model, {"x": x}), dims=ROWS)
