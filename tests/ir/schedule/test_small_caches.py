"""Random networks of tiny and lopsided images, scheduled as only large ones otherwise are."""

from dataclasses import replace

import pytest

from nnjit.ir import tuning
from nnjit.ir.graph import functions as f
from nnjit.ir.graph.primitives import Window
from nnjit.ir.graph.types import F32, I8, U8
from nnjit.ir.sizes import least
from tests.graphs import TARGETS, Sketch, goals_for, kinds

EXTENTS = [1, 1, 2, 3, 4, 5, 7, 8, 13, 24, 41]
CHANNELS = [1, 2, 3, 8, 9, 16, 17, 24, 35]


def _windows(pick, x):
    size, stride, dilation = pick(
        [(1, 1, 1), (1, 2, 1), (2, 2, 1), (3, 2, 1), (3, 1, 2), (5, 1, 1)]
    )
    size, stride, dilation = pick([(size, stride, dilation), (3, 1, 1)])
    reach = (size - 1) * dilation
    pads = [
        [reach // 2, reach - reach // 2] if least(n) <= reach or pick([0, 1]) else [0, 0]
        for n in x.shape[1:3]
    ]
    return [Window(size, stride, dilation, *pad) for pad in pads]


def _conv(sketch, pick, x, dtype=F32):
    windows = _windows(pick, x)
    shape = *(window.size for window in windows), x.shape[-1], pick(CHANNELS)
    return f.conv(x, sketch.weight(*shape, dtype=dtype), windows)


def _pointwise(sketch, pick, x):
    return f.conv(x, sketch.weight(1, 1, x.shape[-1], pick(CHANNELS)), [Window(1)] * 2)


def _depthwise(sketch, pick, x):
    windows, channels = _windows(pick, x), x.shape[-1]
    return f.conv(x, sketch.weight(*(w.size for w in windows), 1, channels), windows, channels)


def _inverted(sketch, pick, x):
    return _pointwise(sketch, pick, _depthwise(sketch, pick, f.relu(_pointwise(sketch, pick, x))))


def _attention(sketch, pick, x):
    keys = x.slice(2, 0, pick([1, 2, None]))
    return f.softmax((x @ keys.move_axis(-1, -2)) * (0.5 / x.shape[-1])) @ keys


LAYERS = [
    *[_conv, _inverted] * 2,
    _pointwise,
    _depthwise,
    _attention,
    lambda sketch, pick, x: f.pool(
        x,
        "maximum",
        [
            replace(w, dilation=1, before=0, after=max(0, w.size - least(n)))
            for w, n in zip(_windows(pick, x), x.shape[1:3], strict=True)
        ],
    ),
    lambda sketch, pick, x: f.concat([x, _pointwise(sketch, pick, x)], 3),
    lambda sketch, pick, x: f.concat([x, -x], pick([1, 2])),
    lambda sketch, pick, x: x.transpose((0, 2, 1, 3)),
    lambda sketch, pick, x: f.normalise(x, [3], 0.3),
]


def _network(sketch, pick, may_vary):
    shape = [pick([1, 1, 2, 6]), pick(EXTENTS), pick(EXTENTS), pick(CHANNELS)]
    for axis, n in enumerate(shape[:3] if may_vary else ()):
        if pick([0, 1, 1]):
            shape[axis] = sketch.size(n, pick([min(axis, 1), 1, n // 2 + 1]), pick([n + 1, 4 * n]))
    values = [sketch.input(*shape)]
    for _ in range(pick([1, 2, 3, 4])):
        y = pick(LAYERS)(sketch, pick, values[-1])
        other = [pick([1, size]) if isinstance(size, int) else 1 for size in y.shape]
        addends = [x for x in values if x.shape == y.shape]
        addend = pick([*addends, sketch.weight(y.shape[-1]), sketch.weight(*other), None, None])
        values.append(y if addend is None else f.relu(y + addend))
    whole = _conv(sketch, pick, sketch.input(*shape, dtype=pick([I8, U8])), I8)
    return values[-1], pick([whole, *values])


def check(seed, may_vary=False):
    sketch = Sketch(seed)

    def pick(choices):
        return choices[sketch.random.integers(len(choices))]

    outputs = _network(sketch, pick, may_vary)
    name = pick(TARGETS[:2] if outputs[1].dtype != F32 else TARGETS)
    goals, cache = goals_for(name, threads=pick([1, 3])), pick([256, 4096, 8192])
    target = replace(goals.target, level_1_bytes=cache // 4, level_2_bytes=cache)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "WINOGRAD_CHANNELS", 2)
        patch.setattr(tuning, "TRANSFORM_COST", pick([-1000, 0, 9]))
        patch.setattr(tuning, "SHARED_WORK", 8)
        patch.setattr(tuning, "TASK_WORK", 2)
        patch.setattr(tuning, "LEAST_ROWS", 4)
        patch.setattr(tuning, "LEAST_ROWS_OF_PART", 1)
        return sketch.check(*outputs, goals=replace(goals, target=target))


def test_random_networks():
    programs = [check(seed) for seed in range(60)]
    met = {kind for program in programs for kind in kinds(program)}
    assert {"winograd", "attention", "conv and depthwise"} <= met
    assert any(program.parts > 1 for program in programs)


def test_random_networks_whose_sizes_vary():
    programs = [check(seed, may_vary=True) for seed in range(30)]
    met = {kind for program in programs if program.symbols for kind in kinds(program)}
    assert {"winograd", "attention", "conv and depthwise"} <= met
