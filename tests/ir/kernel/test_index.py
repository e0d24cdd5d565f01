"""Symbolic indices against plain integers, at every point of their axes."""

import math
import operator
import random

import numpy as np
import pytest

from nnjit.ir.kernel.index import ZERO, Axis, flatten, unflatten, untangle

SEEDS = range(400)
SIZES = [1, 2, 3, 4, 6, 8, 12]
STRIDES = [-12, -4, -1, 0, 1, 2, 3, 4, 6, 8, 24]
DIVISORS = [1, 2, 3, 4, 5, 6, 8, 12, 24]


def grid(axes):
    """Each axis with its values, shaped to broadcast against the others'."""
    return dict(zip(axes, np.indices([axis.size for axis in axes], sparse=True), strict=True))


def value(index, points):
    total = np.array(index.constant)
    for atom, stride in index.terms:
        if isinstance(atom, Axis):
            total = total + points[atom] * stride
        else:
            inner = value(atom.index, points)
            assert inner.min() >= 0, "compiled code divides without a sign"
            assert atom.wraps or (inner // atom.divisor).max() < atom.size
            total = total + inner // atom.divisor % atom.size * stride
    return total


def expression(rng, points, depth=4):
    """An index, and the same arithmetic done on the points."""
    if not depth:
        axis = rng.choice(list(points))
        return axis.index, points[axis]
    index, numbers = expression(rng, points, depth - 1)
    operation = rng.choice([operator.add, operator.sub, operator.mul, divmod, divmod])
    if operation is operator.mul:
        stride, offset = rng.choice(STRIDES), rng.choice([0, 0, 1, -5, 7])
        return index * stride + offset, numbers * stride + offset
    if operation is divmod:
        divisor = rng.choice(DIVISORS)
        # With the divisor as their stride, two digits join again.
        high, low = rng.choice([(1, 0), (0, 1), (divisor, 1), (1, 3)])
        return tuple(x // divisor * high + x % divisor * low for x in (index, numbers))
    (other, others), stride = expression(rng, points, depth - 1), rng.choice(STRIDES)
    return operation(index, other * stride), operation(numbers, others * stride)


def case(seed):
    rng = random.Random(seed)
    points = grid([Axis(rng.choice(SIZES)) for _ in range(3)])
    return rng, points, *expression(rng, points)


def test_arithmetic_and_bounds():
    for seed in SEEDS:
        _, points, index, numbers = case(seed)
        assert (value(index, points) == numbers).all(), seed
        assert index.lowest <= numbers.min() and numbers.max() <= index.highest, seed


def test_a_stride_is_the_step_at_every_point():
    for seed in SEEDS:
        _, points, index, numbers = case(seed)
        for at, axis in enumerate(points):
            steps = np.diff(numbers + 0 * points[axis], axis=at)
            assert index.stride(axis) is None or (steps == index.stride(axis)).all(), seed
            assert index.depends_on(axis) or not steps.any(), seed


def test_substitution():
    for seed in SEEDS:
        rng, old, index, _ = case(seed)
        new = grid([Axis(rng.choice(SIZES)) for _ in range(2)])
        binding = {axis: expression(rng, new, 2)[0] % axis.size for axis in old}
        expected = value(index, {axis: value(bound, new) for axis, bound in binding.items()})
        assert (value(index.substitute(binding), new) == expected).all(), seed


def test_untangled_axes_run_through_the_old_one_in_order():
    for seed in SEEDS:
        _, points, index, _ = case(seed)
        axis = next(iter(points))
        axes, whole = untangle(axis, [index])
        assert value(whole, grid(axes)).ravel().tolist() == list(range(axis.size)), seed


@pytest.mark.parametrize("shape", [(24,), (2, 3, 4), (4, 1, 6), (1, 1), (2, 2, 2, 3)])
def test_a_reshape_and_its_inverse_leave_no_division(shape):
    axis = Axis(math.prod(shape))
    coordinates = unflatten(axis.index, shape)
    expected = np.unravel_index(np.arange(axis.size), shape)
    for coordinate, numbers in zip(coordinates, expected, strict=True):
        assert (value(coordinate, grid([axis])) == numbers).all()
    assert flatten(coordinates, shape) == axis.index


def test_coordinates_broadcast():
    rows, columns = Axis(3).index, Axis(5).index
    assert flatten([rows, columns], (5,)) == columns
    assert flatten([rows, columns], (3, 1)) == rows
    assert flatten([rows, columns], ()) == ZERO


def test_untangling_a_transpose_removes_its_divisions():
    axis = Axis(24)
    index = flatten(unflatten(axis.index, (2, 3, 4))[::-1], (4, 3, 2))
    axes, whole = untangle(axis, [index])
    assert [part.size for part in axes] == [2, 3, 4]
    assert [index.substitute({axis: whole}).stride(part) for part in axes] == [1, 2, 6]
