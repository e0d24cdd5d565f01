"""Formulas and their bounds, against Python's integers at every value of the names."""

import itertools
import operator

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nnjit.ir import sizes
from nnjit.ir.graph.primitives import Window
from nnjit.ir.graph.primitives.index_maps import length, sliced
from nnjit.ir.sizes import (
    Condition,
    Symbol,
    Undecided,
    at_most,
    equal,
    least,
    most,
    refine,
    value_of,
)

A, B = Symbol("a", 0, 9), Symbol("b", 1, 7)
a, b = A.size, B.size
POINTS = [{"a": x, "b": y} for x in range(10) for y in range(1, 8)]

# Each as it acts on formulas, and on integers.
FUNCTIONS = [
    *[(f, f) for f in (operator.add, operator.sub, operator.mul)],
    (sizes.minimum, min),
    (sizes.maximum, max),
    (sizes.is_below, operator.lt),
]
TREES = st.recursive(
    st.sampled_from(["a", "b"]) | st.integers(-6, 12),
    lambda inner: (
        st.tuples(st.sampled_from(FUNCTIONS), inner, inner)
        | st.tuples(
            st.sampled_from([(f, f) for f in (operator.floordiv, operator.mod)]),
            inner,
            st.sampled_from([2, 3, 4, 6, -2, "b", ((operator.mul,) * 2, "b", 2)]),
        )
    ),
    max_leaves=7,
)


def computed(tree, values, side):
    if isinstance(tree, tuple):
        return tree[0][side](*(computed(x, values, side) for x in tree[1:]))
    return values.get(tree, tree)


@given(TREES)
def test_a_formula_has_the_value_of_its_steps_and_keeps_to_its_bounds(tree):
    size = computed(tree, {"a": a, "b": b}, 0)
    values = [computed(tree, point, 1) for point in POINTS]
    assert [value_of(size, point) for point in POINTS] == values
    assert least(size) <= min(values) and max(values) <= most(size)


@given(TREES, TREES)
def test_a_condition_is_decided_only_if_all_values_agree(left, right):
    sides = [computed(tree, {"a": a, "b": b}, 0) for tree in (left, right)]
    for relation, meaning in ((equal, operator.eq), (at_most, operator.le)):
        truth = [meaning(computed(left, x, 1), computed(right, x, 1)) for x in POINTS]
        condition = relation(*sides)
        if isinstance(condition, Condition):
            assert [condition.given(point) for point in POINTS] == truth
            kept = refine.narrowed(A, [condition])
            assert all(kept.least <= x["a"] <= kept.most for x in itertools.compress(POINTS, truth))
        else:
            assert set(truth) == {condition}


def test_different_roads_reach_one_formula():
    height = Symbol("height", 1, 640).size
    halve = Window(3, 2, 1, 1, 1).positions
    assert halve(halve(height)) == Window(1, 4).positions(height) == (height + 3) // 4
    assert (a + 2) * b * 12 // (3 * b) == 4 * a + 8
    assert sizes.minimum(height, 640) == height and a * b - b * a == 0
    assert str(halve(height) * b - 1) == "b*((height + 1)//2) - 1"


def test_bounds_see_through_quotients():
    assert (least(a % 4), most(a % 4)) == (0, 3)
    assert most(b * (63 // b)) == 63
    assert least(b * b - b) == 0


@pytest.mark.parametrize(
    "use", [int, float, range, np.zeros, lambda n: n < 5, lambda n: n * 0.5, lambda n: n / 2]
)
def test_a_formula_is_never_taken_for_a_number(use):
    with pytest.raises(Undecided) as failure:
        use(a + b)
    assert failure.value.names == ["a", "b"]


@pytest.mark.parametrize("step", [1, 2, -1, -3])
def test_slices_are_pythons(step):
    ends = [None, 0, 2, -1, -4, 2**63 - 1, -(2**63), b, -b, b - 4]
    for start, stop in itertools.product(ends, repeat=2):
        kept = sliced(a, start, stop, step)
        for point in POINTS[::3]:
            first, count, *given = (
                n if n is None else value_of(n, point)
                for n in (kept.start, length(kept), start, stop)
            )
            found = range(first, first + count * kept.step, kept.step)
            assert found == range(point["a"])[slice(*given, step)]


def test_conditions_narrow_and_unify_names():
    n = Symbol("n", 1)
    conditions = [equal(sizes.minimum(n.size, 512), n.size), at_most(3, n.size)]
    assert refine.narrowed(n, conditions) == Symbol("n", 3, 512)
    assert refine.unified([A, B, n], [equal(n.size, a + b), equal(b, a)]) == {
        "a": a,
        "b": a,
        "n": 2 * a,
    }
