"""Every target's rescale against exact arithmetic, with many ties and the ends of int32."""

import math
from fractions import Fraction

import numpy as np
import pytest

from nnjit.ir.graph.evaluate import Evaluator
from nnjit.ir.graph.primitives import Rescale, Rounding
from nnjit.ir.graph.types import F32, I8, I32
from nnjit.tools.ranges.elementwise import rescale
from nnjit.tools.ranges.interval import Interval
from tests.graphs import TARGETS, Sketch, goals_for
from tests.targets import machines

HALF = Fraction(1, 2)


def exact(x, multiplier, shift, rounding):
    product = Fraction(int(x) * int(multiplier), 2**31)
    if rounding is not Rounding.ONCE:
        product = math.floor(product + HALF)
    quotient = Fraction(product, 2 ** int(shift))
    if rounding is Rounding.TWICE and quotient < 0:
        return -math.floor(HALF - quotient)
    return math.floor(quotient + HALF)


def operands(rows, columns):
    random = np.random.default_rng(columns)
    x = random.integers(-(2**31), 2**31, (rows, columns)) >> random.integers(0, 32, (rows, 1))
    x[:2] = [[-(2**31)], [2**31 - 1]]
    multipliers = random.integers(2**30, 2**31 - 2**10, columns)
    multipliers[::2] = 2**30
    shifts = np.resize([1, 2, 32, 3, 31, 9, 4], columns)
    return x.astype(I32), multipliers.astype(I32), shifts.astype(I8)


def sketched():
    """Rows that fill vectors, and that leave ones of every narrower kind."""
    sketch, outputs = Sketch(), []
    for columns in (7, 18):
        x, multiplier, shift = map(sketch.given, operands(24, columns))
        outputs += [
            sketch.builder.add(Rescale(rule, -3), x, multiplier, shift) for rule in Rounding
        ]
    outputs.append(sketch.builder.add(Rescale(Rounding.TWICE), x, x.like(2**30), shift.like(2)))
    outputs.append(sketch.given(np.arange(-30, 30, dtype=F32) / 4).apply("nearest_integer"))
    return sketch, outputs


@pytest.mark.parametrize("rounding", Rounding)
def test_the_definition_is_exact(rounding):
    arrays = operands(200, 14)
    expected = np.vectorize(exact)(*arrays, rounding) + 5
    np.testing.assert_array_equal(Rescale(rounding, 5).evaluate(*arrays), expected)


@pytest.mark.parametrize("rounding", Rounding)
def test_the_range_analysis_holds_each_result(rounding):
    op, arrays = Rescale(rounding, 5), operands(200, 14)
    bounds, results = rescale(op, *map(Interval.at, arrays)), op.evaluate(*arrays)
    assert ((bounds.low <= results) & (results <= bounds.high)).all()
    assert (bounds.high - bounds.low).max() <= 2


def test_nearest_integer_takes_ties_to_even():
    sketch = Sketch()
    x = np.array([-(2**22), -2.5, -1.5, -0.5, 0.49999997, 0.5, 1.5, 2.5, 2**22 - 0.5], F32)
    model = sketch.model(sketch.given(x).apply("nearest_integer"))
    np.testing.assert_array_equal(Evaluator({}).outputs(model.graph, [x])[0], np.rint(x))


@pytest.mark.parametrize("target", TARGETS)
def test_on_x86(target):
    sketch, outputs = sketched()
    sketch.check(*outputs, goals=goals_for(target))


@pytest.mark.parametrize("name", ["aarch64", "a7", "riscv64", "m3", "m4", "m55"])
def test_emulated(name):
    sketch, outputs = sketched()
    machines.check(sketch.model(*outputs), sketch.arrays, **machines.MACHINES[name])
