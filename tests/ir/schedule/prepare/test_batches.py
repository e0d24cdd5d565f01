"""A batch runs in parts only if its samples never meet."""

from dataclasses import replace

import numpy as np
import pytest

from nnjit.ir.graph import functions as f
from nnjit.ir.graph.primitives import Gather, Scan, Sort, Window
from tests.graphs import Sketch, goals_for

SAMPLES, ROWS, WIDTH = 4, 128, 12


def _turned(x, order):
    return x.reshape((SAMPLES, SAMPLES, -1)).transpose(order)


def _picked(sketch, x, axis):
    places = sketch.random.integers(0, SAMPLES, x.shape)
    return sketch.builder.add(Gather(axis), x, sketch.given(places))


def _looked_up(sketch, x):
    tokens = sketch.given(sketch.random.integers(0, 9, x.shape[:2]))
    return x + f.take(sketch.weight(9, WIDTH), tokens, 0)


def _convolved(sketch, x):
    image = x.reshape((SAMPLES, 16, 8, WIDTH))
    return f.conv(image, sketch.weight(3, 3, WIDTH, 5), [Window(3, before=1, after=1)] * 2)


# Each of these keeps the samples apart along axis 1, and mixes them along axis 0.
ALONG = {
    "softmax": lambda sketch, x, axis: f.softmax(x, [axis]),
    "sum": lambda sketch, x, axis: x - f.reduce(x, "add", [axis]),
    "scan": lambda sketch, x, axis: sketch.builder.add(Scan("add", axis), x),
    "sort": lambda sketch, x, axis: sketch.builder.add(Sort(axis), sketch.input(*x.shape)),
    "concat": lambda sketch, x, axis: f.concat([x, -x], axis),
    "pad": lambda sketch, x, axis: f.pad(x, [(4 * (at == axis), 0) for at in range(3)]),
    "reverse": lambda sketch, x, axis: x.slice(axis, None, None, -1),
    "slice": lambda sketch, x, axis: x.slice(axis, 0, 2),
    "transpose": lambda sketch, x, axis: _turned(x, (0, 2, 1) if axis else (1, 0, 2)),
    "gather": _picked,
    "constant": lambda sketch, x, axis: x * sketch.weight(*x.shape[axis:]),
    "input": lambda sketch, x, axis: x * sketch.input(*((SAMPLES, 1) if axis else ()), WIDTH),
    "product": lambda sketch, x, axis: x @ sketch.weight(*(SAMPLES, WIDTH, 3)[axis:]),
}


def _program(make, threads=1):
    sketch, goals = Sketch(), goals_for(threads=threads)
    x = f.relu(sketch.input(SAMPLES, ROWS, WIDTH) @ sketch.weight(WIDTH, WIDTH))
    small = replace(goals, target=replace(goals.target, level_2_bytes=4096))
    return sketch.check(make(sketch, x), x + 1, goals=small)


@pytest.mark.parametrize("name", ALONG)
@pytest.mark.parametrize(("axis", "parts"), [(0, 1), (1, SAMPLES)])
def test_work_along_an_axis(name, axis, parts):
    assert _program(lambda sketch, x: ALONG[name](sketch, x, axis)).parts == parts


@pytest.mark.parametrize(
    "make", [_looked_up, _convolved, lambda _, x: f.softmax(x @ x.transpose((0, 2, 1))) @ x]
)
@pytest.mark.parametrize("threads", [1, 3])
def test_layers_run_in_parts(make, threads):
    assert _program(make, threads).parts == SAMPLES


def test_the_workspace_is_that_of_a_part_and_the_operations_are_those_of_the_whole():
    programs = []
    for rows in (512, 8192):
        sketch = Sketch()
        hidden = f.relu(sketch.input(rows, 16) @ sketch.weight(16, 2048))
        programs.append(sketch.program(hidden @ sketch.weight(2048, 16)))
    few, many = (np.sum([call.operations for call in x.calls]) for x in programs)
    assert programs[0].plan.bytes == programs[1].plan.bytes > 0
    assert many == 16 * few


def test_a_part_keeps_enough_rows_to_repay_reading_the_weights():
    sketch = Sketch()
    hidden = f.relu(sketch.input(256, 16) @ sketch.weight(16, 2**14))
    assert sketch.program(hidden @ sketch.weight(2**14, 16)).parts == 2
