"""Random models over every primitive, with regions for them and samples of those."""

from dataclasses import replace

import numpy as np

from nnjit.ir.graph import control_flow, scalar
from nnjit.ir.graph import functions as fn
from nnjit.ir.graph.builder import Builder
from nnjit.ir.graph.model import Model, Tensor
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.primitives import Conv, Rescale, Rounding, Scan, Scatter, Sort, Window
from nnjit.ir.graph.types import BOOL, F16, F32, F64, I8, I32, I64, U8, TensorType
from nnjit.ir.sizes import Symbol, least, most
from nnjit.tools.ranges import Region
from nnjit.tools.ranges.interval import detail


def model_of(inputs, outputs):
    builder = inputs[0].builder
    return Model(
        "m",
        builder.graph(inputs, outputs),
        builder.payload,
        tuple(Tensor(x.op.name, x.dtype, x.shape) for x in inputs),
        tuple(Tensor(f"y{at}", y.dtype, y.shape) for at, y in enumerate(outputs)),
    )


def pick(random, choices):
    choices = list(choices)
    return choices[random.integers(len(choices))]


def functions_on(dtype):
    return [name for name, function in scalar.FUNCTIONS.items() if dtype in function.accepts]


class Layers:
    """Each layer takes a float tensor [batch, height, width, channels] to another."""

    def __init__(self, random):
        self.random, self.builder = random, Builder()

    def _pick(self, *choices):
        return pick(self.random, choices)

    def _weights(self, x, *shape):
        values = self.random.normal(size=shape) * self._pick(0.1, 1, 1, 100)
        return self.builder.constant("w", Lazy.of(values.astype(x.dtype)))

    def _other(self, x):
        number = x.like(self._pick(-1, 0, 0.5, 2, 3))
        return self._pick(x, x.slice(-1, None, None, -1), self._weights(x, x.shape[-1]), number)

    def _windows(self):
        size, stride = self._pick((3, 1), (3, 1), (2, 2), (1, 1), (3, 2))
        return [Window(size, stride, 1, size // 2, size // 2)] * 2

    def _axis(self):
        return self._pick(1, 2, 3)

    def _apply(self, x, other):
        name = pick(self.random, functions_on(x.dtype))
        arity = scalar.FUNCTIONS[name].arity
        operands = [x, other, x][:arity][:: self._pick(1, -1)] if arity > 1 else [x]
        return operands[0].apply(name, *operands[1:])

    def function(self, x):
        return self._apply(x, self._other(x)).cast(x.dtype)

    def fused(self, x):
        return x * self._other(x) + self._other(x)

    def activation(self, x):
        return self._pick(fn.relu, fn.gelu, fn.hard_swish, fn.sigmoid)(x)

    def select(self, x):
        return fn.where(x < self._other(x), x * 0.1, self._other(x))

    def integers(self, x):
        whole = (x * 20).cast(self._pick(I8, U8, I32, I64, BOOL))
        return self._apply(whole, self._other(x).cast(whole.dtype)).cast(x.dtype)

    def quantised(self, x):
        def integers(low, high, dtype, *shape):
            values = self.random.integers(low, high, shape, dtype)
            return self.builder.constant("w", Lazy.of(values))

        windows, filters = self._windows(), self._pick(3, 16)
        weights = integers(-127, 128, I8, windows[0].size, windows[0].size, x.shape[-1], filters)
        sums = self.builder.add(Conv(tuple(windows), fill=-7), (x * 20).cast(I8), weights)
        scales = integers(2**30, 2**31, I32, filters), integers(1, 10, I8, filters)
        return self.builder.add(Rescale(self._pick(*Rounding), 5), sums, *scales).cast(x.dtype)

    def half(self, x):
        return x.cast(F16).cast(x.dtype)

    def dense(self, x):
        units = self._pick(1, 5, 16)
        return x @ self._weights(x, x.shape[-1], units) + self._weights(x, units)

    def convolution(self, x):
        windows, groups = self._windows(), self._pick(1, 1, x.shape[-1])
        filters, size = groups if groups > 1 else self._pick(3, 16), windows[0].size
        weights = self._weights(x, size, size, x.shape[-1] // groups, filters)
        return fn.conv(x, weights, windows, groups) * self._weights(x, filters) + 1

    def attention(self, x):
        return fn.softmax(x @ x.transpose((0, 1, 3, 2)) * 0.3) @ x

    def pool(self, x):
        return fn.pool(x, self._pick("add", "maximum"), self._windows())

    def reduce(self, x):
        return fn.reduce(x, pick(self.random, scalar.COMBINERS), [self._axis()])

    def scan(self, x):
        return self.builder.add(Scan(pick(self.random, scalar.COMBINERS), self._axis()), x)

    def softmax(self, x):
        return fn.softmax(x, [self._axis()])

    def normalise(self, x):
        epsilon, centred = self._pick(0, 1e-5), self._pick(True, False)
        return fn.normalise(x, [self._axis()], epsilon, centred=centred)

    def move(self, x):
        padded = fn.pad(x, [(0, 0), (1, 0), (0, 1), (0, 0)], 2).slice(1, None, None, 2)
        return self._pick(padded, fn.concat([x, -x], 2), x.transpose((0, 2, 1, 3)))

    def index(self, x):
        axis = self._axis()
        order = self.builder.add(Sort(axis), x)
        scattered = self.builder.add(Scatter(axis, self._pick(None, "add")), x, order, x * 2)
        return self._pick(scattered, fn.take(x, self.builder.literal([-1, 0, 0], I64), axis))

    def loop(self, x):
        def turn(iteration, state):
            state = (state * 0.5 + x).apply(squash)
            return (iteration < 9) if always else self._flag(state), state, state

        always, squash = self._pick(True, False), self._pick("tanh", "absolute")
        last, stack = control_flow.loop(self.builder.literal(True), 3, [x], turn)
        return self._pick(last, stack.reshape((x.shape[0], 3 * x.shape[1], *x.shape[2:])))

    def branch(self, x):
        return control_flow.branch(self._flag(x), lambda: [x + 5], lambda: [-x])[0]

    def _mean(self, x):
        return fn.mean(x, [self._pick(0, 1, 2)])

    def _positions(self, x):
        return x + fn.iota(x, self._pick(0, 1, 2)).cast(x.dtype)

    def _rows(self, x):
        return x.reshape((1, 1, -1, x.shape[-1])).slice(2, self._pick(None, -1), None)

    def _found(self, x):
        flat = x.reshape((1, 1, -1, x.shape[-1]))
        count = fn.reduce((flat.slice(3, 0, 1) > 0).cast(I64), "add", [2])
        return flat.slice(2, 0, self.builder.measure(fn.maximum(count, 1), most(flat.shape[2]), 1))

    def _turns(self, x):
        def turn(iteration, state):
            return self.builder.literal(True), state * 0.9 + x

        return control_flow.loop(self.builder.literal(True), x.shape[1], [x], turn)[0]

    def _flag(self, x):
        return x.reshape((-1,)).slice(0, 0, 1).reshape(()) > 0


LAYERS = [name for name in vars(Layers) if not name.startswith("_")]


SIZED = ["_mean", "_positions", "_rows", "_found", "_turns", "reduce", "softmax", "normalise"]


def random_model(random, *, is_bounded=False):
    """Every layer's result is an output, or only the last, so that layers can fuse."""
    layers = Layers(random)
    shape = 1, pick(random, (1, 4, 9)), pick(random, (3, 8)), pick(random, (2, 7, 16))
    if is_bounded:
        bounded = [Symbol("n", 1, 3), Symbol("h", pick(random, (1, 2)), 9), Symbol("w", 1, 40)]
        shape = (
            *(pick(random, (x.size, x.size, n)) for x, n in zip(bounded, shape, strict=False)),
            shape[3],
        )
    names = [*LAYERS, "function", *(SIZED if is_bounded else ())]
    values = [layers.builder.input("x", TensorType(pick(random, (F32, F32, F64)), shape))]
    for _ in range(random.integers(1, 5)):
        values.append(getattr(layers, pick(random, names))(values[-1]))
    return model_of(values[:1], values[pick(random, (1, -1)) :])


def random_region(random, tensor):
    """From one point, where only rounding gives the bounds any width, to every finite value."""
    scale = pick(random, (1e-30, 0.01, 1, 1, 1, 30, 1e4, 1e30))
    centre = {tensor.name: (random.normal(size=detail(tensor.shape)) * scale).astype(tensor.dtype)}
    return pick(
        random,
        [
            Region(centre=centre),
            Region(centre=centre, radius=scale * pick(random, (1e-6, 0.01, 1))),
            Region(*sorted(random.normal(size=2) * scale)),
            Region(0, scale),
            Region(),
        ],
    )


def samples(random, tensor, region):
    """At the least sizes, at the most and between them."""

    def between(size):
        return int(random.integers(least(size), most(size) + 1))

    ends = (least, most) if tensor.type.is_fixed else (least, most, between)
    for shape in dict.fromkeys(tuple(map(end, tensor.shape)) for end in ends):
        yield from _points(random, replace(tensor, shape=shape), region.interval(tensor))


def _points(random, tensor, interval):
    """The two extreme corners, other corners, and points inside."""
    bounds = interval.spread(tensor.shape)
    corners = [0, 1, *random.integers(2, size=(3, *tensor.shape))]
    for share in [*corners, *random.random((2, *tensor.shape)), 0.5]:
        point = bounds.low * (1 - share) + bounds.high * share
        yield np.clip(point, bounds.low, bounds.high).astype(tensor.dtype, order="C")
