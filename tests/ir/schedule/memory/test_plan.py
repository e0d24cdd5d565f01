"""The workspace: no larger than the peak of live tensors, in the order with the lowest peak."""

import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import models
from nnjit import compiler
from nnjit.ir.graph import functions as f
from nnjit.ir.graph.primitives import Window
from nnjit.ir.schedule import Goals
from nnjit.ir.schedule.memory.order import order_for_memory
from nnjit.ir.schedule.memory.plan import plan_memory
from nnjit.options import Options
from tests.graphs import Sketch, goals_for, kinds
from tests.random_graphs import random_graph
from tests.targets import machines

M4 = Goals(machines.target_of(cpu="cortex-m4"))


def plan_of(path, **options):
    model = machines.read(path, **options)
    return compiler.lower(model, machines.target_of(**options), Options(**options)).plan


@pytest.mark.parametrize("cpu", [None, "cortex-m4"])
@pytest.mark.parametrize("path", machines.EXAMPLES, ids=lambda path: path.stem)
def test_the_examples_need_only_their_peak(path, cpu):
    plan = plan_of(path, cpu=cpu)
    assert plan.bytes <= 1.05 * plan.peak_bytes


@pytest.mark.parametrize("name", ["mobilenetv2", "minilm", "inception", "unet"])
def test_benchmark_models_need_only_their_peak(name):
    if not (path := models.FOLDER / f"{name}.onnx").exists():
        pytest.skip(f"`python -m benchmarks.models {name}` has not been run")
    plan = plan_of(path, shapes=models.shapes(name))
    assert plan.bytes <= 1.05 * plan.peak_bytes


@given(st.integers(0, 2**32))
def test_tensors_that_are_live_together_lie_apart(seed):
    sketch = Sketch(seed)
    plan = sketch.program(*random_graph(sketch), goals=M4).plan
    for one, other in itertools.combinations(plan.slots.values(), 2):
        if one.first < other.last and other.first < one.last:
            assert (
                one.offset + one.bytes <= other.offset or other.offset + other.bytes <= one.offset
            )
    assert all(slot.offset + slot.bytes <= plan.bytes for slot in plan.slots.values())


@pytest.mark.parametrize("count", [2, 5, 40])
def test_branches_run_one_after_another(count):
    sketch = Sketch()
    x = sketch.input(1, 8)
    ends = [f.relu(x @ sketch.weight(8, 100)) @ sketch.weight(100, 2) for _ in range(count)]
    calls = sketch.program(*ends, goals=M4).calls
    breadth_first = [*calls[::2], *calls[1::2]]
    assert plan_memory(breadth_first, 8, 1).bytes == 400 * count
    assert plan_memory(order_for_memory(breadth_first, 8), 8, 1).bytes == 400


@given(st.integers(0, 2**32))
def test_another_order_gives_the_same_values(seed):
    sketch = Sketch(seed)
    sketch.check(*random_graph(sketch), *random_graph(sketch), goals=goals_for(optimize_size=True))


def test_the_order_is_the_best_of_all():
    sketch = Sketch()
    x = sketch.input(1, 8)
    ends = []
    for wide, narrow in (20, 90), (120, 10), (70, 40):
        ends.append(f.relu(x @ sketch.weight(8, wide)) @ sketch.weight(wide, narrow))
    results = [ends[0].move_axis(0, 1) @ end for end in ends[1:]]
    program = sketch.program(*results, goals=M4)

    def orders(done, rest):
        if not rest:
            yield done
        unwritten = {buffer for call in rest for buffer in call.written}
        for call in rest:
            if not unwritten.difference(call.written).intersection(call.read):
                yield from orders([*done, call], [other for other in rest if other is not call])

    peaks = [plan_memory(order, 8, 1).peak_bytes for order in orders([], program.calls)]
    assert program.plan.peak_bytes == min(peaks) < sketch.program(*results).plan.peak_bytes - 64


def test_a_microcontroller_pools_in_registers_and_adds_in_place():
    sketch = Sketch()
    windows = [Window(3, before=1, after=1)] * 2
    x = f.relu(f.conv(sketch.input(1, 16, 16, 4), sketch.weight(3, 3, 4, 8), windows))
    x = f.pool(x, "maximum", [Window(2, 2)] * 2)
    inner = f.relu(f.conv(x, sketch.weight(3, 3, 8, 8), windows))
    y = f.conv(inner, sketch.weight(3, 3, 8, 8), windows) + x
    program = sketch.program(y.reshape((1, -1)) @ sketch.weight(512, 3), goals=M4)
    assert kinds(program) == ["conv", "conv", "conv", "matmul"]
    assert program.plan.bytes == 2 * x.type.bytes
