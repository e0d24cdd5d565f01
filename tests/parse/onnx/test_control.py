"""Branches and loops stay branches and loops, unless their shapes change."""

from functools import partial

import numpy as np
import pytest

import nnjit
from nnjit.errors import Code
from nnjit.ir.graph.primitives import Branch, Loop
from nnjit.parse.onnx.operators.control import ENDLESS
from tests.parse.onnx.models import (
    built,
    by_runtime,
    check,
    check_each,
    compiled,
    difference,
    normal,
    parse,
    refusal,
)

BRANCHES = """(bool flag, float[2, 3] x) => (y) {
    y = If(flag) <
        then_branch = yes () => (float[] a) { t = MatMul(x, w) a = Relu(t) },
        else_branch = no () => (float[] b) { b = OTHER(x) }
    >
}"""
WHILE = """(float[4] x, float limit) => (y, n) {
    y, n = Loop("", true, x, zero) <
        body = step (int64 i, bool go, float[4] v, int64 m) => (bool again, float[4] u, int64 k) {
            u = Add(v, v) k = Add(i, one) top = ReduceMax<keepdims = 0>(u) again = Less(top, limit)
        }
    >
}"""
COUNTED = """(float[4] x, int64 count) => (OUTPUTS) {
    OUTPUTS = Loop(count, "", x) <
        body = step (int64 i, bool go, float[4] v) => (bool go, float[4] u, float[4] r) {
            u = Cos(v) r = Neg(v)
        }
    >
}"""
TESTED = """(float[4] x) => (y, rows) {
    y, n, rows = Loop(most, true, x, first) <
        body = step (int64 i, bool go, float[4] v, int64 m)
            => (bool again, float[4] u, int64 k, float[4] r) {
            u = Cos(v) r = Neg(v) k = Add(m, one) again = Less(TESTED, top)
        }
    >
}"""


def controls(model):
    return [type(x.op) for x in built(model).graph.nodes if isinstance(x.op, Loop | Branch)]


@pytest.mark.parametrize("flag", [True, False])
def test_a_branch_is_chosen_at_run_time(flag):
    model = parse(BRANCHES.replace("OTHER", "Neg"), w=normal(3, 3))
    assert controls(model) == [Branch]
    check(model, {"flag": np.array(flag), "x": normal(2, 3)})


def test_branches_may_give_two_shapes():
    model = parse(BRANCHES.replace("OTHER", "Transpose"), w=normal(3, 3))
    check_each(model, [{"flag": np.array(flag), "x": normal(2, 3)} for flag in (True, False)])


def test_branches_of_two_ranks_need_a_constant_condition():
    graph = BRANCHES.replace("OTHER", "ReduceMax<keepdims = 0>")
    failure = refusal(parse(graph, w=normal(3, 3)))
    assert failure.code == "E016" and "`flag`" in str(failure)
    check(parse(graph, w=normal(3, 3), flag=False), {"x": normal(2, 3)}, [normal(2, 3).max()])


def test_branches_of_two_ranks_cannot_follow_a_found_size():
    graph = """(float[5] x) => (y) {
        places = NonZero(x)
        count = Size(places)
        flag = Cast<to = 9>(count)
        y = If(flag) <
            then_branch = a () => (t) { t = Neg(x) },
            else_branch = b () => (e) { e = ReduceMax<keepdims = 0>(x) }
        >
    }"""
    failure = refusal(parse(graph))
    assert failure.code == "E014" and "two ranks" in str(failure)


def test_an_arm_that_does_not_fit_fails_only_the_calls_that_take_it():
    model, x = parse(BRANCHES.replace("OTHER", "Neg"), w=normal(4, 3)), normal(2, 3)
    assert not built(model).graph.symbols
    check(model, {"flag": np.array(False), "x": x}, [-x])
    for call in (nnjit.jit(model).run, partial(nnjit.evaluate, model)):
        with pytest.raises(nnjit.NnjitError, match=r"E027.*If `y`.*MatMul `t`"):
            call({"flag": np.array(True), "x": x})


def test_an_arm_that_does_not_fit_is_refused_if_it_is_sure_to_run():
    graph = BRANCHES.replace("OTHER", "Neg").replace("bool flag, ", "")
    assert refusal(parse(graph, w=normal(4, 3), flag=True)).code == Code.SHAPE.value
    both = BRANCHES.replace("OTHER(x)", "MatMul(x, x)")
    assert refusal(parse(both, w=normal(4, 3))).code == Code.SHAPE.value


def test_each_arm_that_does_not_fit_keeps_its_name_and_hides_no_other_failure():
    graph = """(bool p, bool q, float[2, 3] x, int64[1] n) => (y, z, r) {
        y = If(p) <
            then_branch = a () => (float[] a) { found = NonZero(x) c = Cast<to = 1>(found)
                                                a = Gemm(x, c, w) },
            else_branch = b () => (float[] b) { i = NonZero(x) b = Cast<to = 1>(i) }
        >
        z = If(q) <
            then_branch = d () => (float[] d) { d = Neg(x) },
            else_branch = e () => (float[] e) { e = Add(x, w) }
        >
        r, places = TopK(x, n)
    }"""
    model, x = parse(graph, w=normal(5, 5)), normal(2, 3)
    code = nnjit.jit(model)

    def call(p, q, n=2):
        return code(np.array(p), np.array(q), x, np.array([n]))

    y, z, _ = call(False, True)
    assert np.array_equal(y, np.nonzero(x)) and np.array_equal(z, -x)
    for inputs, name in [((True, True), "Gemm `a`"), ((False, False), "Add `e`")]:
        with pytest.raises(nnjit.NnjitError, match=name):
            call(*inputs)
    with pytest.raises(nnjit.NnjitError, match="TopK"):
        call(False, True, 4)


@pytest.mark.parametrize("limit", [0, 1000])
def test_a_while_loop_stops_at_run_time(limit):
    model = parse(WHILE, true=True, zero=0, one=1)
    assert controls(model) == [Loop]
    check(model, {"x": np.float32([1, 2, 3, -4]), "limit": np.array(limit, "f4")})


@pytest.mark.parametrize("count", [0, 1, 5])
def test_the_count_may_be_an_input(count):
    x = expected = normal(4)
    for _ in range(count):
        expected = np.cos(expected)
    graph = COUNTED.replace("OUTPUTS", "y")
    check(parse(graph), {"x": x, "count": np.array(count)}, [expected])


def test_a_count_that_is_an_input_stacks_so_many_rows():
    feeds = [{"x": normal(4), "count": np.array(count)} for count in (3, 1, 0, 5000)]
    check_each(parse(COUNTED.replace("OUTPUTS", "y, rows")), feeds)


def test_the_data_may_decide_the_shape_of_the_rows():
    graph = """(float[3, 4] x, int64 count) => (rows) {
        rows = Loop(count, true) <body = step (int64 i, bool go) => (bool go, int64[] r) {
            row = Gather(x, i) r = NonZero(row)
        }>
    }"""
    model, x = parse(graph, true=True), np.float32([[1, 0, 1, 0], [0, 0, 1, 1], [0, 1, 0, 0]])
    check_each(model, [{"x": x, "count": np.array(count)} for count in (1, 2)])
    with pytest.raises(nnjit.NnjitError, match=r"E027.*rows differ"):
        nnjit.jit(model)(x, np.array(3))


def test_a_loop_over_the_rows_of_any_matrix():
    graph = """(float[n, m] x, float[k] start) => (y, rows) {
        shape = Shape(x)
        count = Gather(shape, zero)
        y, rows = Loop(count, "", start) <
            body = step (int64 i, bool go, float[] v) => (bool go, float[] u, float[] r) {
                from = Unsqueeze(i, first) to = Add(from, one) part = Slice(x, from, to)
                row = Squeeze(part, first) u = Add(row, v) r = Neg(u)
            }
        >
    }"""
    feeds = [{"x": normal(n, m), "start": normal(m)} for n, m in ((3, 5), (1, 1), (9, 2))]
    dims = dict.fromkeys("nmk", (1, 9))
    check_each(parse(graph, zero=0, first=[0], one=[1]), feeds, dims=dims)


@pytest.mark.parametrize("count", [0, 3, 500])
def test_rows_are_stacked_by_a_real_loop(count):
    model = parse(COUNTED.replace("OUTPUTS", "y, rows"), count=count)
    assert controls(model) == [Loop]
    check(model, {"x": normal(4)})


@pytest.mark.parametrize("tested", ["i", "k"])
@pytest.mark.parametrize(
    "most, limit, rows", [(ENDLESS, 0, 1), (ENDLESS, 1024, 1025), (9, 4, 5), (9, 99, 9), (0, 4, 0)]
)
def test_a_loop_that_tests_its_counter_stays_a_loop_of_fixed_shapes(tested, most, limit, rows):
    model = parse(
        TESTED.replace("TESTED", tested), true=True, first=-1, one=1, most=most, top=limit
    )
    assert controls(model) == [Loop]
    assert built(model).outputs[1].shape == (rows, 4)
    check(model, {"x": normal(4)})


def test_a_counter_that_is_tested_against_an_input_gives_a_found_size():
    graph = TESTED.replace("TESTED", "i").replace("float[4] x", "float[4] x, int64 top")
    model = parse(graph, true=True, first=-1, one=1, most=2000)
    assert controls(model) == [Loop]
    assert [x.most for x in built(model).graph.symbols] == [2000]
    check_each(model, [{"x": normal(4), "top": np.array(top)} for top in (0, 1500, 9999)])


def test_a_counter_that_runs_too_long_to_follow_gives_a_found_size():
    graph = TESTED.replace("TESTED", "i")
    model = parse(graph, true=True, first=-1, one=1, most=30_000, top=20_000)
    assert [x.most for x in built(model).graph.symbols] == [30_000]
    inputs = {"x": normal(4)}
    assert difference(compiled(model, inputs), by_runtime(model, inputs), 1e-5) is None


def test_a_loop_whose_shapes_grow_is_unrolled():
    graph = """(float[1] x) => (y) {
        y = Loop(count, "", x) <
            body = step (int64 i, bool go, float[] v) => (bool go, float[] u) {
                t = Neg(v) u = Concat<axis = 0>(v, t)
            }
        >
    }"""
    check(parse(graph, count=3), {"x": np.float32([1])}, [np.float32([1, -1, -1, 1, -1, 1, 1, -1])])
    assert refusal(parse(graph, count=10**6)).code == "E024"


@pytest.mark.parametrize("most", [9, 2**63 - 1])
def test_rows_are_stacked_until_data_says_stop(most):
    graph = WHILE.replace("y, n = Loop", "y, n, rows = Loop").replace("(y, n)", "(rows)")
    graph = graph.replace("int64 k)", "int64 k, float top)").replace('Loop(""', "Loop(most")
    feeds = [{"x": np.float32([1, 2, 3, -4]), "limit": np.array(x, "f4")} for x in (0, 99, 1e9)]
    check_each(parse(graph, true=True, zero=0, one=1, most=most), feeds)


def test_loops_nest_and_see_outer_values():
    graph = """(float[3, 2, 5] x, float[5] start, float[5] gain) => (y, rows) {
        y, rows = Scan(start, x) <num_scan_inputs = 1, scan_output_axes = [1],
            body = outer (float[5] a, float[2, 5] block) => (float[5] b, float[2, 5] inner_rows) {
                b, inner_rows = Scan(a, block) <num_scan_inputs = 1,
                    body = inner (float[5] c, float[5] row) => (float[5] d, float[5] e) {
                        t = Mul(c, gain) d = Add(t, row) e = Sub(d, a)
                    }
                >
            }
        >
    }"""
    check(parse(graph), {"x": normal(3, 2, 5), "start": normal(5), "gain": normal(5, seed=1)})


@pytest.mark.parametrize(
    "kind, gates, attributes",
    [
        ("LSTM", 4, "input_forget = 1"),
        ("LSTM", 4, "clip = 0.5"),
        (
            "LSTM",
            4,
            'activations = ["HardSigmoid", "Softsign", "Elu"], '
            "activation_alpha = [0.3, 0.7], activation_beta = [0.4]",
        ),
        ("GRU", 3, "clip = 0.5, linear_before_reset = 1"),
        ("RNN", 1, 'activations = ["LeakyRelu"], activation_alpha = [0.3]'),
    ],
)
def test_recurrent_options(kind, gates, attributes):
    graph = (
        f"(float[6, 2, 3] x) => (y, h) {{ y, h = {kind}<hidden_size = 4, {attributes}>(x, w, r) }}"
    )
    model = parse(graph, w=normal(1, 4 * gates, 3), r=normal(1, 4 * gates, 4))
    assert controls(model) == [Loop]
    check(model, {"x": normal(6, 2, 3)})
