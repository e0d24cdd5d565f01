"""The evaluator's control flow, precision and errors, and the check of a whole graph."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from nnjit.errors import NnjitError
from nnjit.ir.graph import control_flow
from nnjit.ir.graph.builder import Builder
from nnjit.ir.graph.check import check
from nnjit.ir.graph.evaluate import Evaluator
from nnjit.ir.graph.functions import take
from nnjit.ir.graph.nodes import Graph, Origin
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import F32, I32, TensorType


def evaluate(function, *arrays, wide=False):
    builder = Builder()
    inputs = [builder.input(f"x{at}", TensorType.of(x)) for at, x in enumerate(arrays)]
    with builder.at(Origin("layer", "Test")):
        graph = builder.graph(inputs, function(*inputs))
    check(graph, builder.payload)
    return [y.tolist() for y in Evaluator(builder.payload, wide).outputs(graph, arrays)]


@pytest.mark.parametrize(
    "bound, last, stacked", [(0, 1, [0, 0, 0, 0]), (4, 4, [1, 3, 0, 0]), (99, 16, [1, 3, 6, 11])]
)
def test_a_loop_stops_at_its_flag_or_its_trips(bound, last, stacked):
    def doubled(x, bound):
        def body(iteration, x):
            return x * 2 < bound, x * 2, x + iteration.cast(I32)

        return control_flow.loop(x < bound, 4, [x], body)

    assert evaluate(doubled, np.array(1, I32), np.array(bound, I32)) == [last, stacked]


@pytest.mark.parametrize("at, expected", [(1, 6), (3, -3)])
def test_a_branch_runs_one_side_only(at, expected):
    def guarded(x, at):
        return control_flow.branch(at < 3, lambda: [take(x, at, 0)], lambda: [-at])

    assert evaluate(guarded, np.array([5, 6, 7], I32), np.array(at, I32)) == [expected]


@pytest.mark.parametrize("wide, expected", [(False, 0), (True, 1)])
def test_wide_keeps_what_float32_loses(wide, expected):
    assert evaluate(lambda x: [x + 1 - x], np.array(2**24, F32), wide=wide) == [expected]


@pytest.mark.parametrize("at", [3, -4])
def test_an_index_out_of_range_names_its_layer(at):
    with pytest.raises(NnjitError, match=f"E018.*`layer`: index {at} is outside"):
        evaluate(lambda x, at: [take(x, at, 0)], np.zeros(3, F32), np.array(at, I32))


def test_an_ill_typed_node_cannot_be_built():
    with pytest.raises(NnjitError, match=r"E002.*Test `layer`: shapes \[2\] and \[3\]"):
        evaluate(lambda x, y: [x + y], np.zeros(2, F32), np.zeros(3, F32))


def test_a_meaning_is_held_to_its_type_rule():
    @dataclass(frozen=True)
    class Faulty:
        def infer(self, x):
            return x

        def evaluate(self, x):
            return x[1:]

    with pytest.raises(NnjitError, match=r"E026.*`layer` gave float32\[1\]"):
        evaluate(lambda x: [x.builder.add(Faulty(), x)], np.zeros(2, F32))


def test_the_check_finds_each_kind_of_fault():
    builder, weight = Builder(), Lazy.of(np.zeros(2, F32))
    x = builder.input("x", weight.type)
    graph = builder.graph([x], [x + builder.constant("w", weight)])
    mistyped = replace(graph.outputs[0], type=TensorType(F32, (3,)))
    faults = {
        "not in the payload": (graph, {}),
        "the payload has int32": (graph, {"w": Lazy.of(np.zeros(2, I32))}),
        "not one of the graph's inputs": (Graph((), graph.outputs), builder.payload),
        "its type rule gives": (Graph(graph.inputs, (mistyped,)), builder.payload),
    }
    for message, faulty in faults.items():
        with pytest.raises(NnjitError, match=message):
            check(*faulty)
