"""The analysis proves what it should, and no more."""

import numpy as np
import pytest

from nnjit.errors import NnjitError
from nnjit.ir.graph import control_flow
from nnjit.ir.graph import functions as fn
from nnjit.ir.graph.builder import Builder
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.primitives import Window
from nnjit.ir.graph.types import F32, I8, I32, TensorType
from nnjit.tools.ranges import Region, prove
from tests.tools.ranges.random_models import model_of

INF = float("inf")
ANY, UNIT = Region(), Region(-1, 1)


def findings(function, region=ANY, shape=(1, 4), dtype=F32, **options):
    x = Builder().input("x", TensorType(dtype, shape))
    return prove(model_of([x], [function(x)]), region, **{"reads_weights": True, **options})


def extremes(found):
    bounds = found.outputs[0].bounds.uniform()
    return float(bounds.low), float(bounds.high)


def weights(x, values):
    return x.builder.constant("w", Lazy.of(np.array(values, F32)))


def recurrence(x, trips):
    def turn(iteration, state):
        return x.builder.literal(True), (state * 3 + x).apply("tanh")

    return control_flow.loop(x.builder.literal(True), trips, [x * 0], turn)[0]


@pytest.mark.parametrize(
    ("function", "region", "expected"),
    [
        (fn.sigmoid, ANY, (0, 1)),
        (fn.softmax, ANY, (0, 1)),
        (fn.softmax, UNIT, (1 / (1 + 3 * np.e**2), 1 / (1 + 3 / np.e**2))),
        (lambda x: fn.clip(x * 2, 0, 6), ANY, (0, 6)),
        (lambda x: x * x, ANY, (0, INF)),
        (lambda x: fn.normalise(x, [-1], 1e-5), ANY, (-2, 2)),
        (lambda x: fn.mean(x, [-1]), Region(2, 3), (2, 3)),
        (lambda x: x @ weights(x, [[1], [-2], [3], [0]]) + 1, Region(0, 1), (-1, 5)),
        (lambda x: x.apply("sin"), Region(1, 3), (np.sin(3), 1)),
        (lambda x: fn.leaky_relu(x, 0.1), Region(-4, -2), (-0.4, -0.2)),
        (lambda x: x.cast(I8), Region(-1e3, 5.5), (-128, 5)),
        (lambda x: recurrence(x, 10**9), UNIT, (-np.tanh(4), np.tanh(4))),
    ],
)
def test_bounds_are_tight(function, region, expected):
    found = findings(function, region, reads_weights=region != UNIT)
    assert extremes(found) == pytest.approx(expected, rel=1e-4)


def test_structure_alone_reads_no_weight_and_costs_nothing_at_any_size():
    def unreadable():
        raise AssertionError("a weight was read")

    def network(x):
        huge = x.builder.constant("w", Lazy(TensorType(F32, (10**6, 10**6)), unreadable))
        return fn.softmax(fn.relu(x @ huge))

    found = findings(network, shape=(10**6, 10**6), reads_weights=False)
    assert extremes(found) == (0, 1)
    assert found.outputs[0].summed_axes == (1,)
    assert found.overflow
    assert found.nan


@pytest.mark.parametrize(
    ("function", "region", "overflows", "gives_nan"),
    [
        (lambda x: x.apply("exp"), Region(0, 88), False, False),
        (lambda x: x.apply("exp"), Region(0, 89), True, False),
        (lambda x: fn.sigmoid(x.apply("exp")), Region(0, 89), True, False),
        (lambda x: x.apply("log"), UNIT, True, True),
        (lambda x: (x * x + 1e-6).apply("sqrt"), UNIT, False, False),
        (lambda x: 1 / x, UNIT, True, False),
        (lambda x: x / x, UNIT, True, True),
        (lambda x: fn.normalise(x, [-1], 1e-5), Region(-1e30, 1e30), True, False),
        (lambda x: fn.normalise(x, [-1], 0), UNIT, True, True),
        (lambda x: fn.softmax(x + weights(x, [0, 0, -INF, -INF])), UNIT, False, False),
        (lambda x: fn.softmax(x + weights(x, [-INF] * 4)), UNIT, False, True),
        (lambda x: x + weights(x, [0, 0, 0, np.nan]), UNIT, False, True),
        (lambda x: x @ x.transpose((1, 0)) + float(np.finfo(F32).min), UNIT, False, False),
        (lambda x: x.cast(I32) * 2**30, UNIT, False, False),
        (lambda x: x.cast(I32) * 2**30, Region(0, 2), True, False),
    ],
)
def test_overflow_and_nan(function, region, overflows, gives_nan):
    found = findings(function, region)
    assert (bool(found.overflow), bool(found.nan)) == (overflows, gives_nan)


@pytest.mark.parametrize(("radius", "expected"), [(0, [2]), (0.49, [2]), (0.5, None)])
def test_the_top_class_is_stable_until_another_can_reach_it(radius, expected):
    region = Region(centre={"x": np.array([[0, 1, 2, 0]], F32)}, radius=radius)
    top = findings(fn.relu, region).outputs[0].top_classes()
    assert (top if top is None else top.tolist()) == expected


def test_bounds_allow_for_any_order_of_a_sum():
    region = Region(centre={"x": np.array([[1e8, 1, -1e8, 1]], F32)})
    for total in (lambda x: fn.reduce(x, "add", [1]), lambda x: x @ weights(x, np.ones((4, 1)))):
        low, high = extremes(findings(total, region))
        assert low <= 0
        assert high >= 2


def test_bounds_allow_for_a_sum_that_starts_from_its_bias():
    region = Region(centre={"x": np.ones((1, 64), F32)})
    found = findings(lambda x: x @ weights(x, np.ones((64, 1))) + 2**24, region, (1, 64))
    assert extremes(found)[0] <= 2**24


def test_bounds_allow_for_a_product_that_is_not_rounded():
    x = F32.type(1 + 2**-12)
    found = findings(lambda value: value * value - float(x * x), Region(x, x))
    assert extremes(found) == (0, 2**-23)


def test_strict_math_drops_the_allowance_for_winograd():
    def convolution(x):
        return fn.conv(x, weights(x, np.ones((3, 3, 16, 16))), [Window(3)] * 2)

    fast, strict = (
        np.ptp(extremes(findings(convolution, Region(1, 1), (1, 8, 8, 16), strict_math=is_strict)))
        for is_strict in (False, True)
    )
    assert 0 < 10 * strict < fast


@pytest.mark.parametrize(
    ("region", "dtype", "code"),
    [
        (Region(0.2, 0.8), I8, "E019"),
        (Region(0, 1, {"x": np.full((1, 4), 3, F32)}, 1), F32, "E019"),
        (Region(centre={"x": np.full((1, 4), np.nan, F32)}), F32, "E017"),
    ],
)
def test_nothing_is_proved_of_an_empty_region(region, dtype, code):
    with pytest.raises(NnjitError) as caught:
        findings(abs, region, dtype=dtype)
    assert caught.value.code == code
