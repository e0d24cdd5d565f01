"""Random graphs of primitives, rich in shared values and index maps, whose values stay near 1."""

import numpy as np

from nnjit.ir.graph import functions as f
from nnjit.ir.graph.nodes import symbols_in
from nnjit.ir.graph.primitives import Gather, Scan, Sort, Window
from nnjit.ir.sizes import least, maximum, most, product

SIZES = [1, 2, 3, 4, 6, 7, 8, 12, 16, 17, 33]


def pick(sketch, choices):
    return choices[sketch.random.integers(len(choices))]


def _axis(sketch, x):
    return pick(sketch, range(x.rank))


def _partner(sketch, x, values):
    """An earlier value of the same size, or else a new one that broadcasts."""
    alike = [value for value in values if value.size == x.size]
    if sketch.random.random() < 0.7:
        return pick(sketch, alike).reshape(x.shape)
    make = pick(sketch, [sketch.input, sketch.weight])
    shape = [pick(sketch, [1, size]) for size in x.shape]
    is_known = all(not y.is_found for y in symbols_in(x.type))
    if make == sketch.weight or not is_known:
        shape = [size if isinstance(size, int) else 1 for size in shape]
    return make(*shape)


def _reshape(sketch, x, _):
    """Deals the sizes that vary, and the factors of the others, into new axes."""
    varying = [size for size in x.shape if not isinstance(size, int)]
    sizes, rest = [], product(size for size in x.shape if isinstance(size, int))
    for _ in range(sketch.random.integers(4)):
        sizes.append(pick(sketch, [n for n in range(1, min(rest, 40) + 1) if rest % n == 0]))
        rest //= sizes[-1]
    shape = sketch.random.permutation([*sizes, rest]).tolist()
    for size in varying:
        shape[pick(sketch, range(len(shape)))] *= size
    return x.reshape(shape)


def _slice(sketch, x, _):
    axis = _axis(sketch, x)
    size = x.shape[axis]
    starts = range(size) if isinstance(size, int) else [0, 1, -2, size // 2, size - 3]
    return x.slice(axis, pick(sketch, starts), None, pick(sketch, [1, 1, 2, -1, -3]))


def _concat(sketch, x, values):
    other = _partner(sketch, x, values).broadcast(x.shape)
    return f.concat([other, x, other][: pick(sketch, [2, 3])], _axis(sketch, x))


def _take(sketch, x, _):
    axis = _axis(sketch, x)
    if not least(x.shape[axis]):
        return x
    return f.take(x, sketch.given(sketch.random.integers(least(x.shape[axis]), size=3)), axis)


def _matmul(sketch, x, values):
    x = x.with_rank(max(2, x.rank))
    if not isinstance(x.shape[-1], int) or (
        most(x.shape[-2]) < 100 and sketch.random.random() < 0.3
    ):
        other = _partner(sketch, x, values).broadcast(x.shape).move_axis(-1, -2)
        scores = (x @ other * (1 / most(x.shape[-1]))).apply("tanh")
        return f.softmax(scores) @ x if sketch.random.random() < 0.3 else scores
    return x @ sketch.weight(x.shape[-1], pick(sketch, SIZES))


def _window(sketch, x, _):
    x = x.with_rank(max(3, x.rank))
    size, stride = pick(sketch, [(1, 1), (2, 2), (3, 1), (3, 2)])
    if not all(map(least, x.shape[1:-1])):
        return x
    pads = [(size // 2 if size > min(2, least(n)) else 0) for n in x.shape[1:-1]]
    windows, channels = [Window(size, stride, 1, pad, pad) for pad in pads], x.shape[-1]
    match sketch.random.integers(4) if isinstance(channels, int) else 0:
        case 0:
            return f.pool(x, "maximum", windows)
        case 1:
            return f.conv(x, sketch.weight(*[size] * len(pads), 1, channels), windows, channels)
    return f.conv(x, sketch.weight(*[size] * len(pads), channels, pick(sketch, SIZES)), windows)


def _scan(sketch, x, _):
    return sketch.builder.add(Scan("maximum", _axis(sketch, x)), x)


def _mean(sketch, x, _):
    axis = _axis(sketch, x)
    return f.reduce(x, "add", [axis]) / maximum(x.shape[axis], 1)


def _shorten(sketch, x, _):
    """To a length that the graph finds."""
    axis = _axis(sketch, x)
    wanted = sketch.given(np.array(sketch.random.integers(5)))
    count = sketch.builder.measure(f.minimum(wanted, x.shape[axis]), most(x.shape[axis]))
    return x.slice(axis, 0, count)


def _sort(sketch, x, _):
    axis = _axis(sketch, x)
    return sketch.builder.add(Gather(axis), x, sketch.builder.add(Sort(axis), x))


STEPS = [
    *[lambda sketch, x, values: (x + _partner(sketch, x, values)) * 0.7] * 3,
    lambda sketch, x, values: x.apply("tanh") * _partner(sketch, x, values),
    lambda sketch, x, values: f.maximum(x, _partner(sketch, x, values)),
    lambda sketch, x, _: f.relu(x),
    *[lambda sketch, x, _: x.transpose(sketch.random.permutation(x.rank))] * 2,
    lambda sketch, x, _: f.repeat(x, _axis(sketch, x), 2),
    lambda sketch, x, _: f.pad(x, sketch.random.integers(2, size=(x.rank, 2)), 0.5),
    _mean,
    lambda sketch, x, _: f.softmax(x, [pick(sketch, [-1, _axis(sketch, x)])]),
    lambda sketch, x, _: f.normalise(x, [_axis(sketch, x)], 0.3),
    *[_reshape, _matmul, _window] * 2,
    _slice,
    _concat,
    _take,
    _scan,
]


def _size(sketch, may_vary):
    value = pick(sketch, SIZES[:-1])
    if not may_vary or sketch.random.random() < 0.3:
        return value
    low = pick(sketch, [0, 1, 1, value // 2 + 1, value])
    value = pick(sketch, [value, value, value, low])
    return sketch.size(value, low, pick(sketch, [max(value, 1), value + 1, 20, 40]))


def random_graph(sketch, steps=STEPS, *, may_vary=False):
    """Gives the outputs."""
    values = [sketch.input(*(_size(sketch, may_vary) for _ in range(pick(sketch, [1, 2, 3]))))]
    steps = [*steps, _shorten, _sort] if may_vary else steps
    for _ in range(sketch.random.integers(2, 16)):
        x = values[-1] if sketch.random.random() < 0.75 else pick(sketch, values)
        y = pick(sketch, steps)(sketch, x, values)
        values += [y] * (0 < most(y.size) < (400_000 if may_vary else 40_000))
    return [values[-1], *(pick(sketch, values) for _ in range(sketch.random.integers(3)))]
