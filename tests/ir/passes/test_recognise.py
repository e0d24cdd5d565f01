"""Each spelling becomes its primitive and keeps its value; near misses are left alone."""

from collections import Counter

import numpy as np
import pytest

from nnjit.ir.graph.builder import Builder
from nnjit.ir.graph.evaluate import Evaluator
from nnjit.ir.graph.functions import mean, reduce
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import F32, TensorType
from nnjit.ir.passes import recognise_patterns

RANDOM = np.random.default_rng(0)
X = RANDOM.standard_normal((3, 5, 5)).astype(F32)


def weight(x, *shape):
    return x.builder.constant("w", Lazy.of(RANDOM.uniform(1, 2, shape).astype(F32)))


def sqrt(x):
    return x.apply("sqrt")


def centred(x, axes=(-1,)):
    return x - mean(x, axes)


def variance(x, axes=(-1,)):
    return mean(centred(x, axes) * centred(x, axes), axes)


def keras_norm(x):
    factor = 1 / sqrt(variance(x) + 1e-3) * weight(x, 5)
    return x * factor + (weight(x, 5) - mean(x, [-1]) * factor)


def shifted(x, axis=1):
    return x - reduce(x, "maximum", [axis])


def share(powers, axis=1):
    return powers / reduce(powers, "add", [axis])


def gate(x, cube=0.044715):
    return 1 + (0.79788456 * (x + cube * (x * x * x))).apply("tanh")


# A spelling, what must be there afterwards, and what must not.
FOUND = {
    "layer norm": (lambda x: centred(x) / sqrt(variance(x) + 1e-5), "Normalise", "subtract"),
    "two axes": (
        lambda x: (variance(x, (0, 2)) + 0.1).apply("power", -0.5) * centred(x, (0, 2)),
        "Normalise",
        "Reduce",
    ),
    "keras": (keras_norm, "Normalise", "Reduce"),
    "rms": (lambda x: x * (1 / sqrt(1e-6 + mean(x * x, [-1]))), "Normalise", "Reduce"),
    "softmax": (lambda x: share(shifted(x).apply("exp")), "Softmax", "Reduce"),
    "log softmax": (
        lambda x: shifted(x) - reduce(shifted(x).apply("exp"), "add", [1]).apply("log"),
        "log1p",
        "log",
    ),
    "silu": (lambda x: x / (1 + (-x).apply("exp")), "sigmoid", "exp"),
    "sigmoid": (lambda x: 1 / ((-x).apply("exp") + 1), "sigmoid", "multiply"),
    "gelu": (lambda x: x * (1 + (x / 1.4142135).apply("erf")) * 0.5, "erf", "divide"),
    "tanh gelu": (lambda x: 0.5 * x * gate(x), "sigmoid", "tanh"),
    "tanh gelu, halved last": (lambda x: gate(x) * x * 0.5, "sigmoid", "tanh"),
}
MISSED = {
    "a sum for a mean": lambda x: x / sqrt(reduce(x * x, "add", [-1]) / 4 + 1e-5),
    "another tensor": lambda x: (x + 1) / sqrt(mean(x * x, [-1]) + 1e-5),
    "a learned epsilon": lambda x: x / sqrt(mean(x * x, [-1]) + weight(x, 1)),
    "a transposed mean": lambda x: x / sqrt(mean(x * x, [-1]).transpose((0, 2, 1)) + 1e-5),
    "two axes in a softmax": lambda x: share(shifted(x, 1).apply("exp"), 2),
    "no shift": lambda x: share(x.apply("exp")),
    "not one": lambda x: x / (2 + (-x).apply("exp")),
    "not a half": lambda x: 0.4 * x * gate(x),
    "another gate": lambda x: 0.5 * x * gate(x + 1),
}


def steps(graph):
    return Counter(getattr(node.op, "function", type(node.op).__name__) for node in graph.nodes)


def recognised(spelling):
    builder = Builder()
    x = builder.input("x", TensorType.of(X))
    before = builder.graph([x], [spelling(x)])
    after = recognise_patterns(before, builder.payload)
    found, expected = (Evaluator(builder.payload).outputs(graph, [X]) for graph in (after, before))
    np.testing.assert_allclose(found, expected, atol=2e-6)
    return steps(before), steps(after)


@pytest.mark.parametrize("name", FOUND)
def test_a_spelling_is_found(name):
    spelling, present, absent = FOUND[name]
    _, after = recognised(spelling)
    assert after[present] == 1 and absent not in after


@pytest.mark.parametrize("name", MISSED)
def test_a_near_miss_is_left(name):
    before, after = recognised(MISSED[name])
    assert after == before


def test_a_mean_over_other_axes_is_still_subtracted():
    _, after = recognised(lambda x: (y := centred(x, [1])) / sqrt(mean(y * y, [2]) + 1e-5))
    assert after["Normalise"] == after["subtract"] == 1
