"""Loop nests, fusion and the memory plan against the evaluator, on random graphs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nnjit.ir.graph import control_flow
from nnjit.ir.graph import functions as f
from nnjit.ir.graph.primitives import Gather, Scan, Scatter, Sort
from nnjit.ir.graph.types import F32, F64, I32
from nnjit.ir.kernel.program import Status
from nnjit.ir.kernel.steps import leaves, reads, writes
from tests import many_graphs
from tests.graphs import AWKWARD, GOALS, SMALL, Sketch, goals_for

SHAPES = st.lists(st.one_of(SMALL, AWKWARD), min_size=1, max_size=3)


def axes_of(shape):
    return st.sets(st.integers(0, len(shape) - 1), min_size=1)


@given(SHAPES, st.sampled_from([F32, F64, I32]), st.data(), GOALS)
def test_reductions(shape, dtype, data, goals):
    sketch, axes = Sketch(), data.draw(axes_of(shape))
    x = sketch.input(*shape, dtype=dtype)
    results = [f.reduce(x * x, combiner, axes) + 1 for combiner in ("add", "maximum", "minimum")]
    sketch.check(*results, sketch.builder.add(Scan("add", min(axes)), x), goals=goals)


@given(SHAPES, st.sampled_from([F32, F64]), st.data(), GOALS)
def test_softmax_and_normalisation(shape, dtype, data, goals):
    sketch, axes = Sketch(), data.draw(axes_of(shape))
    x, scale = sketch.input(*shape, dtype=dtype), sketch.weight(shape[-1], dtype=dtype)
    norms = [f.normalise(x + 1, axes, 0.01, centred=centred) * scale for centred in (True, False)]
    sketch.check(f.softmax(x * 9, axes), *norms, goals=goals)


@pytest.mark.parametrize("special", [np.nan, np.inf, -np.inf])
def test_special_values_reach_the_results_they_should(special):
    sketch, values = Sketch(), np.random.default_rng(0).standard_normal((37, 37), np.float32)
    np.fill_diagonal(values[:35], special)
    x = sketch.given(values)
    reductions = [f.reduce(x, "maximum", [axis]) for axis in (0, 1)]
    sketch.check(f.relu(x), f.softmax(x), f.softmax(x, [0]), *reductions)


@given(SHAPES, st.data(), GOALS)
def test_gather_scatter_and_sort(shape, data, goals):
    sketch, axis = Sketch(), min(data.draw(axes_of(shape)))
    x, add = sketch.input(*shape), sketch.builder.add
    kept = [data.draw(st.sampled_from([1, size])) for size in shape]
    kept[axis] = shape[axis]
    at = sketch.given(sketch.random.integers(-shape[axis], shape[axis], kept))
    combiner = data.draw(st.sampled_from([None, "add", "maximum"]))
    ties = sketch.given(sketch.random.choice([np.nan, -1, 0, 1, 2], shape).astype(F32))
    sketch.check(
        add(Gather(axis), x, at) * 2,
        add(Scatter(axis, combiner), -x, at, sketch.input(*shape)),
        *(add(Sort(axis, descending), ties) for descending in (False, True)),
        goals=goals,
    )


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("index", [50, -51, 2**32, -(2**63)])
def test_an_index_out_of_range_is_a_status(index, threads):
    sketch = Sketch()
    rows = f.take(sketch.weight(50, 900), sketch.given(np.array([3] * 200 + [index])), 0)
    status, _ = sketch.run(sketch.program(rows, goals=goals_for(threads=threads)))
    assert status == Status.INDEX_OUT_OF_RANGE


@given(st.integers(0, 6), st.integers(0, 7), st.booleans(), GOALS)
def test_loops_and_branches(trips, stop, enters, goals):
    sketch = Sketch()
    x, weights, flag = sketch.input(3, 17), sketch.weight(17, 17), sketch.given(np.array(enters))
    outside = f.relu(x)

    def body(count, first, second):
        (chosen,) = control_flow.branch(count < 2, lambda: [first + outside], lambda: [-first])
        following = (chosen @ weights).apply("tanh")
        return [count < stop, second, following, following * 2]

    sketch.check(*control_flow.loop(flag, trips, [x, x * 2], body), goals=goals)


@pytest.mark.parametrize("seed", range(40))
def test_random_graphs(seed):
    many_graphs.check(seed)


@pytest.mark.parametrize("step", [lambda x: x * 0.999 + 0.001, lambda x: f.pad(x, [(1, 0)])])
def test_long_chains_do_not_exhaust_the_stack(step):
    sketch = Sketch()
    x = sketch.input(5)
    for _ in range(150):
        x = step(x)
    sketch.check(x)


def test_a_scatter_leaves_alone_a_part_of_its_data_that_is_used_again():
    sketch = Sketch()
    part = f.softmax(sketch.input(9))
    data, at = f.concat([part, sketch.input(4)], 0), sketch.given(np.array([0, 5, 12]))
    scattered = sketch.builder.add(Scatter(0), data, at, sketch.input(3))
    sketch.check(scattered, part * 2)


def _shuffle(x):
    return x.transpose((1, 3, 0, 2)).reshape((2, 3, 5, 7))


def _regroup(x):
    rows = x.reshape((-1, next(n for n in range(2, x.size + 1) if x.size % n == 0)))
    return f.concat([rows, rows.like(1).broadcast((rows.shape[0], 1))], 1).reshape((-1,))


@pytest.mark.parametrize(("step", "count"), [(_shuffle, 24), (_regroup, 14)])
def test_indices_stay_small_through_many_rearrangements(step, count):
    sketch = Sketch()
    x = sketch.input(2, 3, 5, 7)
    for _ in range(count):
        x = step(x)
    for call in sketch.check(x).calls:
        for leaf, _ in leaves(call.steps):
            assert all(len(list(a.index.digits())) < 2000 for a in (*reads(leaf), *writes(leaf)))
