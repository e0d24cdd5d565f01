"""Random graphs of primitives, rich in shared values and index maps, whose values stay near 1."""

from nnjit.ir.graph import functions as f
from nnjit.ir.graph.primitives import Scan, Window

SIZES = [1, 2, 3, 4, 6, 7, 8, 12, 16, 17, 33]


def _pick(sketch, choices):
    return choices[sketch.random.integers(len(choices))]


def _axis(sketch, x):
    return _pick(sketch, range(x.rank))


def _partner(sketch, x, values):
    """An earlier value of the same size, or else a new one that broadcasts."""
    alike = [value for value in values if value.size == x.size]
    if sketch.random.random() < 0.7:
        return _pick(sketch, alike).reshape(x.shape)
    make = _pick(sketch, [sketch.input, sketch.weight])
    return make(*(_pick(sketch, [1, size]) for size in x.shape))


def _reshape(sketch, x, _):
    sizes, rest = [], x.size
    for _ in range(sketch.random.integers(4)):
        sizes.append(_pick(sketch, [n for n in range(1, min(rest, 40) + 1) if rest % n == 0]))
        rest //= sizes[-1]
    return x.reshape(sketch.random.permutation([*sizes, rest]))


def _slice(sketch, x, _):
    axis = _axis(sketch, x)
    return x.slice(
        axis, _pick(sketch, range(x.shape[axis])), None, _pick(sketch, [1, 1, 2, -1, -3])
    )


def _concat(sketch, x, values):
    other = _partner(sketch, x, values).broadcast(x.shape)
    return f.concat([other, x, other][: _pick(sketch, [2, 3])], _axis(sketch, x))


def _take(sketch, x, _):
    axis = _axis(sketch, x)
    return f.take(x, sketch.given(sketch.random.integers(x.shape[axis], size=3)), axis)


def _matmul(sketch, x, values):
    x = x.with_rank(max(2, x.rank))
    if x.shape[-2] < 100 and sketch.random.random() < 0.3:
        other = _partner(sketch, x, values).broadcast(x.shape).move_axis(-1, -2)
        return (x @ other * (1 / x.shape[-1])).apply("tanh")
    return x @ sketch.weight(x.shape[-1], _pick(sketch, SIZES))


def _window(sketch, x, _):
    x = x.with_rank(max(3, x.rank))
    size, stride = _pick(sketch, [(1, 1), (2, 2), (3, 1), (3, 2)])
    pads = [(size // 2 if size > min(2, n) else 0) for n in x.shape[1:-1]]
    windows, channels = [Window(size, stride, 1, pad, pad) for pad in pads], x.shape[-1]
    match sketch.random.integers(4):
        case 0:
            return f.pool(x, "maximum", windows)
        case 1:
            return f.conv(x, sketch.weight(*[size] * len(pads), 1, channels), windows, channels)
    return f.conv(x, sketch.weight(*[size] * len(pads), channels, _pick(sketch, SIZES)), windows)


def _scan(sketch, x, _):
    return sketch.builder.add(Scan("maximum", _axis(sketch, x)), x)


STEPS = [
    *[lambda sketch, x, values: (x + _partner(sketch, x, values)) * 0.7] * 3,
    lambda sketch, x, values: x.apply("tanh") * _partner(sketch, x, values),
    lambda sketch, x, values: f.maximum(x, _partner(sketch, x, values)),
    lambda sketch, x, _: f.relu(x),
    *[lambda sketch, x, _: x.transpose(sketch.random.permutation(x.rank))] * 2,
    lambda sketch, x, _: f.repeat(x, _axis(sketch, x), 2),
    lambda sketch, x, _: f.pad(x, sketch.random.integers(2, size=(x.rank, 2)), 0.5),
    lambda sketch, x, _: f.mean(x, [_axis(sketch, x)]),
    lambda sketch, x, _: f.softmax(x, [_pick(sketch, [-1, _axis(sketch, x)])]),
    lambda sketch, x, _: f.normalise(x, [_axis(sketch, x)], 0.3),
    *[_reshape, _matmul, _window] * 2,
    _slice,
    _concat,
    _take,
    _scan,
]


def random_graph(sketch, steps=STEPS):
    """Gives the outputs."""
    values = [sketch.input(*(_pick(sketch, SIZES[:-1]) for _ in range(_pick(sketch, [1, 2, 3]))))]
    for _ in range(sketch.random.integers(2, 16)):
        x = values[-1] if sketch.random.random() < 0.75 else _pick(sketch, values)
        y = _pick(sketch, steps)(sketch, x, values)
        values += [y] * (y.size < 40_000)
    return [values[-1], *(_pick(sketch, values) for _ in range(sketch.random.integers(3)))]
