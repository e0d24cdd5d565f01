"""Code for sizes that vary, against the evaluator, with guard pages at the tensors' true ends."""

from dataclasses import replace

import numpy as np
import pytest

from nnjit.errors import Code, NnjitError
from nnjit.ir.graph import functions as f
from nnjit.ir.graph.control_flow import branch, loop
from nnjit.ir.graph.evaluate import Evaluator
from nnjit.ir.graph.primitives import Window
from nnjit.ir.graph.types import I8, U8
from nnjit.ir.kernel.program import Status
from nnjit.ir.kernel.steps import Product, leaves
from nnjit.ir.schedule.lower import matmuls
from tests.graphs import TARGETS, Sketch, goals_for, kinds
from tests.many_graphs import check_varying


@pytest.mark.parametrize("first", range(0, 120, 30))
def test_random_graphs(first):
    for seed in range(first, first + 30):
        check_varying(seed)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("length", [1, 23, 70])
def test_attention_never_holds_all_its_scores(target, length):
    sketch = Sketch()
    batch, tokens = sketch.size(2, 1, 4), sketch.size(length, 1, 2048)
    x = sketch.input(batch, tokens, 32)
    q, k, v = (
        (x @ sketch.weight(32, 32)).reshape((batch, tokens, 2, 16)).move_axis(1, 2)
        for _ in range(3)
    )
    y = f.softmax(q @ k.move_axis(-1, -2) * 0.25) @ v
    program = sketch.check(y, goals=goals_for(target, threads=3))
    assert "attention" in kinds(program) and program.plan.bytes < 2048 * 2048 * 4


@pytest.mark.parametrize("dtype", [I8, U8])
@pytest.mark.parametrize("extents", [(1, 1), (7, 18)])
def test_an_integer_convolution_of_any_image(dtype, extents):
    sketch = Sketch()
    x = sketch.input(sketch.size(2), *(sketch.size(n, 1, 30) for n in extents), 5, dtype=dtype)
    windows = [Window(3, 2).same(extent) for extent in x.shape[1:3]]
    sketch.check(f.conv(x, sketch.weight(3, 3, 5, 19, dtype=I8), windows))


def test_weights_are_laid_out_alike_for_all_bounds():
    def layouts(low, high):
        sketch = Sketch()
        x = sketch.input(sketch.size(low, low, high) if low < high else low, 768)
        goals = replace(goals_for("avx2"), shares_weights=True)
        return [x.name for x in sketch.program(x @ sketch.weight(768, 768), goals=goals).constants]

    assert layouts(1, 1) == layouts(128, 128) == layouts(1, 2) == layouts(1, 4096)


def _refused(sketch, program, y):
    """The outputs of a call that fails, as does the evaluator."""
    model = sketch.model(y)
    with pytest.raises(NnjitError) as failure:
        Evaluator(model.payload).outputs(model.graph, sketch.arrays)
    status, outputs = sketch.run(program, **{x.name: x.most for x in program.symbols if x.is_found})
    assert (status, failure.value.code) == (Status.SIZE, Code.SIZE)
    return outputs


@pytest.mark.parametrize("rows", [1, 9])
def test_a_size_out_of_bounds_touches_nothing(rows):
    sketch = Sketch()
    y = f.relu(sketch.input(sketch.size(rows, 2, 8), 3))
    assert np.isnan(_refused(sketch, sketch.program(y), y)).all()


def test_sizes_that_must_agree_are_checked_first():
    sketch = Sketch()
    x = sketch.input(sketch.size(4))
    y = f.concat([-x, x + sketch.input(sketch.size(5))], 0)
    assert np.isnan(_refused(sketch, sketch.program(y), y)).all()


@pytest.mark.parametrize("count", [-1, 7, 2**32 + 1])
def test_a_found_size_out_of_bounds_fails_the_call(count):
    sketch = Sketch()
    y = f.arange(sketch.builder, sketch.builder.measure(sketch.given(np.array(count)), 6))
    _refused(sketch, sketch.program(y), y)


def test_nothing_is_put_in_a_place_that_a_found_size_will_move():
    sketch = Sketch()
    first = f.softmax(sketch.input(3, 5))
    count = sketch.builder.measure(f.reduce((first > 0.3).cast(I8), "add", [0, 1]), 15)
    sketch.check(f.concat([first, first.like(2).broadcast((3, count))], 1))


@pytest.mark.parametrize("flag", [False, True])
def test_a_branch_checks_only_the_arm_that_it_takes(flag):
    sketch = Sketch()
    x = sketch.input(sketch.size(5))
    (y,) = branch(
        sketch.given(np.array(flag)), lambda: [x.reshape([4]) * 2], lambda: [-x.slice(0, 2, None)]
    )
    if flag:
        _refused(sketch, sketch.program(y), y)
    else:
        sketch.check(y)


@pytest.mark.parametrize("trips", [0, 1, 6])
def test_a_loop_runs_as_often_as_a_size_says(trips):
    sketch = Sketch()
    x, true = sketch.input(sketch.size(trips), sketch.size(3)), sketch.builder.literal(True)

    def step(at, total):
        total += f.take(x, at, 0)
        return [true, total, total * total]

    sketch.check(*loop(true, x.shape[0], [x.like(0).broadcast(x.shape[1:])], step))


@pytest.mark.parametrize("wanted", [0, 2])
def test_a_loop_may_find_a_size_in_each_iteration(wanted):
    sketch = Sketch()
    x, true = sketch.input(9), sketch.builder.literal(True)
    first = sketch.given(np.array(wanted))

    def step(at, total):
        count = sketch.builder.measure(first + at, 9)
        return [true, total + f.reduce(x.slice(0, 0, count) * count, "add", [0])]

    sketch.check(*loop(true, 4, [x.slice(0, 0, 1)], step))


@pytest.mark.parametrize(("factor", "height"), [(2, 6), (3, 9), (3, 12), (4, 10)])
def test_every_row_is_computed_when_their_number_has_a_factor(factor, height, monkeypatch):
    choose = matmuls.choose_tile
    monkeypatch.setattr(matmuls, "choose_tile", lambda *x: replace(choose(*x), height=height))
    sketch = Sketch()
    y = sketch.input(sketch.size(1, 1, 40), factor, 8) @ sketch.weight(8, 4)
    program, weights = sketch.program(y, goals=goals_for("generic")), y.operands[1].known()
    for count in range(1, 14):
        sketch.sizes, sketch.arrays = {"n0": count}, [np.ones((count, factor, 8), np.float32)]
        np.testing.assert_allclose(sketch.run(program)[1][0], sketch.arrays[0] @ weights, atol=1e-5)


@pytest.mark.parametrize(("length", "dtypes"), [(1, (U8, U8)), (22, (I8, U8)), (37, (U8, I8))])
def test_products_of_computed_bytes_go_in_pairs(length, dtypes):
    sketch, goals = Sketch(), goals_for()
    tokens = sketch.size(length, 1, 64)
    q, k, v = (sketch.input(tokens, 3, 9, dtype=dtypes[at]).move_axis(0, 1) for at in (0, 1, 1))
    program = sketch.check((q @ k.move_axis(-1, -2)).cast(dtypes[0]) @ v, goals=goals)
    steps = [step for call in program.calls if call.kind == "matmul" for step in call.steps]
    names = {x.tile.instruction.name for x, _ in leaves(steps) if isinstance(x, Product)}
    assert not goals.target.is_x86 or names == {"pairs"}
