"""Every pass leaves a well-formed graph with the same value, and does the work that it is for."""

from collections import Counter

import numpy as np
import pytest

from nnjit.ir.graph import control_flow
from nnjit.ir.graph import functions as f
from nnjit.ir.graph.check import check
from nnjit.ir.graph.evaluate import Evaluator
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.primitives import Apply, Window
from nnjit.ir.graph.types import F32
from nnjit.ir.passes import PASSES, simplify
from tests.graphs import Sketch, assert_close
from tests.random_graphs import STEPS, random_graph

FIRST, LAST = (0, 3, 1, 2), (0, 2, 3, 1)
SAME = [Window(3, before=1, after=1)] * 2


def simplified(sketch, *outputs):
    """Runs the passes under watch, and counts the operations that are left for the run."""
    graph, payload = sketch.builder.graph(sketch.inputs, outputs), sketch.builder.payload
    types = [node.type for node in graph.outputs]
    expected = Evaluator(payload, wide=True).outputs(graph, sketch.arrays)
    for run in PASSES:
        graph = run(graph, payload)
        check(graph, payload)
        assert [node.type for node in graph.outputs] == types, run.__name__
        found = Evaluator(payload, wide=True).outputs(graph, sketch.arrays)
        for got, wanted, declared in zip(found, expected, types, strict=True):
            # Folded weights are rounded to float32.
            assert_close(got.astype(declared.dtype), wanted)
    ops = (node.op for node in graph.nodes if node.operands)
    return Counter(op.function if isinstance(op, Apply) else type(op).__name__ for op in ops)


def positive(sketch, *shape):
    return abs(sketch.weight(*shape)) + 0.5


def with_constant(sketch, x, _):
    """On either side, and along the channels or any other axes."""
    random = sketch.random
    shape = x.shape[-1:] if random.random() < 0.6 else [random.choice([1, n]) for n in x.shape]
    constant = positive(sketch, *shape) if random.random() < 0.8 else x.like(random.choice([1, 2]))
    function = str(random.choice(["add", "subtract", "multiply", "divide", "maximum", "minimum"]))
    is_first = function != "divide" and random.random() < 0.3
    return constant.apply(function, x) if is_first else x.apply(function, constant)


def dense(sketch, x, values):
    y = x.with_rank(max(2, x.rank)) @ sketch.weight(x.shape[-1], 4)
    for _ in range(sketch.random.integers(4)):
        y = with_constant(sketch, y, values)
    return y


def zero_padded(sketch, x, _):
    return f.pad(x, [(0, 0), *sketch.random.integers(3, size=(x.rank, 2))][: x.rank])


def sliced_twice(sketch, x, _):
    for step in sketch.random.choice([1, 2, -1, -2], 2):
        x = x.slice(-1, int(sketch.random.integers(x.shape[-1])), None, int(step))
    return x


def with_nothing(sketch, x, _):
    nothing = x.slice(-1, 0, 0)
    return f.concat([nothing, x], -1) + f.reduce(nothing, "add", [-1])


def looped(sketch, x, values):
    def body(iteration, carried):
        return going, with_constant(sketch, carried, values) * 1 + x

    going = sketch.builder.literal(True)
    return control_flow.loop(going, 2, [x], body)[0] * 0.3


@pytest.mark.parametrize("first", range(0, 150, 50))
def test_random_graphs(first):
    steps = [*STEPS, *[with_constant, dense] * 4, zero_padded, sliced_twice, with_nothing, looped]
    for seed in range(first, first + 50):
        sketch = Sketch(seed)
        simplified(sketch, *random_graph(sketch, steps))


def batch_norm(sketch, x):
    scale, bias, mean = (sketch.weight(x.shape[-1]) for _ in range(3))
    return f.batch_norm(x, scale, bias, mean, positive(sketch, x.shape[-1]), 1e-5)


@pytest.mark.parametrize("groups", [1, 4])
@pytest.mark.parametrize("has_bias", [False, True])
def test_batch_norm_folds_into_a_convolution(groups, has_bias):
    sketch = Sketch()
    y = f.conv(sketch.input(1, 5, 6, 4), sketch.weight(3, 3, 4 // groups, 8), SAME, groups)
    y = y + sketch.weight(8) if has_bias else y
    assert simplified(sketch, batch_norm(sketch, y)) == {"Conv": 1, "add": 1}


def test_a_product_with_other_users_is_not_computed_twice():
    sketch = Sketch()
    y = sketch.input(3, 4) @ sketch.weight(4, 5)
    assert simplified(sketch, batch_norm(sketch, y), y)["MatMul"] == 1


@pytest.mark.parametrize("scale", [0, np.inf, 1e30])
def test_an_extreme_scale_stays_out_of_the_weights(scale):
    sketch = Sketch()
    y = sketch.input(3, 4) @ sketch.weight(4, 5) * scale
    assert simplified(sketch, y) == {"MatMul": 1, "multiply": 1}


@pytest.mark.parametrize("scale", [0, np.inf, 1e30])
def test_one_extreme_scale_in_a_list_is_enough(scale):
    sketch = Sketch()
    y = sketch.input(3, 4) @ sketch.weight(4, 2)
    y *= y.builder.literal([2, scale], y.dtype)
    assert simplified(sketch, y) == {"MatMul": 1, "multiply": 1}


def test_transposes_cancel_across_a_channels_first_block():
    sketch = Sketch()

    def conv(x):
        weights = sketch.weight(3, 3, x.shape[1], 4)
        return f.conv(x.transpose(LAST), weights, SAME).transpose(FIRST) + sketch.weight(4, 1, 1)

    x = sketch.input(1, 5, 6, 4).transpose(FIRST)
    y = f.relu(conv(f.concat([f.relu(conv(x)), x.slice(1, 1, 3)], 1)) + x)
    left = simplified(sketch, f.softmax(y, [1]).transpose(LAST))
    assert left["Conv"] == 2 and "Transpose" not in left


@pytest.mark.parametrize("fill, pads", [(0, 0), (1, 1)])
def test_only_zero_padding_joins_a_convolution(fill, pads):
    sketch = Sketch()
    x = f.pad(sketch.input(1, 5, 6, 2), [(0, 0), (1, 0), (2, 1), (0, 0)], fill)
    assert simplified(sketch, f.conv(x, sketch.weight(3, 3, 2, 4), SAME))["Pad"] == pads


def test_index_maps_merge():
    sketch = Sketch()
    x = sketch.input(4, 6).reshape((2, 12)).reshape((24, 1)).transpose((1, 0))
    y = x.slice(1, 20, 2, -1).slice(1, 1, None, 3)
    assert simplified(sketch, y) == {"Reshape": 1, "Slice": 1}


def test_sibling_products_merge():
    sketch = Sketch()
    x = sketch.input(5, 8)
    query, key = (x @ sketch.weight(8, 4) + sketch.weight(4) for _ in range(2))
    y = f.softmax(query @ key.transpose((1, 0))) @ (x @ sketch.weight(8, 6))
    assert simplified(sketch, y)["MatMul"] == 3


def test_no_weight_is_read():
    sketch = Sketch()
    y = batch_norm(sketch, sketch.input(3, 4) @ sketch.weight(5, 4).transpose((1, 0)))
    model = sketch.model(y)
    for name, tensor in model.payload.items():
        if tensor.learned:
            model.payload[name] = Lazy(tensor.type, lambda: pytest.fail("a weight was read"))
    assert len(simplify(model.graph, model.payload).nodes) == 5


def test_the_sign_of_zero_is_kept():
    sketch = Sketch()
    x = sketch.given(np.array([-0.0, 0.0], F32))
    assert simplified(sketch, x * 1 / 1 - 0) == {}
    assert simplified(sketch, x + 0, x - -0.0) == {"add": 1, "subtract": 1}
