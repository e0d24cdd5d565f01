"""Random graphs whose outputs are fed back, held to the evaluator over several calls."""

import numpy as np

from nnjit import compiler
from nnjit.errors import Code, NnjitError
from nnjit.ir.graph import functions as f
from nnjit.ir.graph.evaluate import EvaluatedStream
from nnjit.ir.graph.types import F32, TensorType
from nnjit.ir.sizes import Symbol, least, maximum, most, substitute
from nnjit.options import Options
from nnjit.parse.state import Stateful
from tests.graphs import Sketch, assert_close
from tests.random_graphs import SIZES, STEPS, pick


class _Sketch(Sketch):
    def input(self, *shape):
        """Only the first input's sizes vary. A caller does not know those of the state."""
        return super().input(*(n if isinstance(n, int) or not self.inputs else 1 for n in shape))


def _extend(sketch, values, count):
    for _ in range(count):
        x = values[-1] if sketch.random.random() < 0.5 else pick(sketch, values)
        y = pick(sketch, STEPS)(sketch, x, values)
        values += [y] * (0 < most(y.size) < 100_000)


def _like(sketch, x, values):
    """A value of this shape that the graph has, or one made from any."""
    alike = [y.reshape(x.shape) for y in values if y.size == x.size]
    if alike and sketch.random.random() < 0.7:
        return pick(sketch, alike)
    other = pick(sketch, values)
    total = f.reduce(other, "add", range(other.rank)).reshape(()) / maximum(other.size, 1)
    return (x + total).apply("tanh")


def _fixed(sketch, values):
    """Gives the state, and a function that makes its next value."""
    shape = [n if isinstance(n, int) else pick(sketch, SIZES) for n in values[0].shape]
    values.append(old := sketch.builder.input(f"s{len(values)}", TensorType(F32, tuple(shape))))

    def new():
        match sketch.random.integers(4):
            case 0:
                row = _like(sketch, old, values).slice(0, 0, 1)
                return f.concat([old.slice(0, 1, None), row], 0) if shape[0] > 1 else row
            case 1:
                turned = old.with_rank(max(2, old.rank)) @ sketch.weight(shape[-1], shape[-1])
                return (turned.reshape(shape) + _like(sketch, old, values)).apply("tanh")
        return _like(sketch, old, values) + sketch.weight(*shape)

    return old, new


def _growing(sketch, values, frame, axis):
    capacity = pick(sketch, [1, 15, 16, 17, 40]) + least(frame.shape[axis])
    shape = list(frame.shape)
    shape[axis] = Symbol(f"past{len(values)}", 0, capacity).size
    old = sketch.builder.input(f"s{len(values)}", TensorType(F32, tuple(shape)))
    rows = _like(sketch, frame, values)
    if sketch.random.random() < 0.2:
        wanted = f.minimum(sketch.given(np.array(sketch.random.integers(5))), rows.shape[axis])
        rows = rows.slice(axis, 0, sketch.builder.measure(wanted, most(rows.shape[axis])))
    new = f.concat([rows, old] if sketch.random.random() < 0.1 else [old, rows], axis)
    values += [old, new]
    if sketch.random.random() < 0.7:
        keys, queries = new.move_axis(axis, -2), frame.move_axis(axis, -2)
        scores = (queries @ keys.move_axis(-1, -2) * (1 / keys.shape[-1])).apply("tanh")
        values.append(pick(sketch, [scores, f.softmax(scores) @ keys, scores * 0.1 @ keys]))
    if sketch.random.random() < 0.2:
        new = new.slice(axis, -pick(sketch, [1, 5, 16]), None)
    return old, lambda: new


def _model(sketch):
    shape = [pick(sketch, SIZES) for _ in range(pick(sketch, [2, 2, 3]))]
    axis, grows = pick(sketch, range(len(shape))), sketch.random.random() < 0.6
    if grows:
        shape[axis] = pick(sketch, [1, 3, *(sketch.size(3, low, 9) for low in (0, 1))])
    values = [frame := sketch.input(*shape)]
    states = []
    for _ in range(pick(sketch, [1, 2, 3])):
        is_fixed = not grows or sketch.random.random() < 0.3
        states.append(_fixed(sketch, values) if is_fixed else _growing(sketch, values, frame, axis))
        _extend(sketch, values, sketch.random.integers(3))
    news = [new() for _, new in states]
    values += news
    _extend(sketch, values, sketch.random.integers(3))
    sketch.inputs += [old for old, _ in states]
    whole = sketch.model(values[-1], pick(sketch, values), *news)
    return Stateful(None, tuple(old.op.name for old, _ in states), None)._with_states(whole)


def _inputs(sketch, model):
    """Now and then an index is out of range."""
    sizes = {x.name: int(sketch.random.integers(x.least, x.most + 1)) for x in model.graph.symbols}
    for tensor, first in zip(model.inputs, sketch.arrays, strict=True):
        shape = [substitute(size, sizes) for size in tensor.shape]
        if tensor.dtype == F32:
            yield np.asarray(sketch.random.standard_normal(shape), F32)
        else:
            yield np.array(first + 1000 * (sketch.random.random() < 0.2))


def _outcome(function, inputs):
    try:
        return function(inputs)
    except NnjitError as failure:
        assert failure.code in (Code.SIZE, Code.INDEX_RANGE)
        return None


def check_state(seed):
    """Gives the number of calls that succeeded."""
    sketch = _Sketch(seed)
    model = _model(sketch)
    aims = {"threads": pick(sketch, [1, 3]), "optimize": pick(sketch, ["speed", "speed", "size"])}
    loaded = compiler.load(model, Options(pick(sketch, ["native", "generic"]), **aims))
    meant, successes = EvaluatedStream(model), 0
    for _ in range(8):
        inputs = list(_inputs(sketch, model))
        found, expected = _outcome(loaded, inputs), _outcome(meant, inputs)
        assert (found is None) == (expected is None)
        state = loaded.memory.tensors()
        for got, wanted in zip(
            [*(found or ()), *state], [*(expected or ()), *meant.state], strict=True
        ):
            assert_close(got, wanted)
        # Rounding errors must not add up from call to call.
        meant.state, successes = state, successes + (found is not None)
    return successes
