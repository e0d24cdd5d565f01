"""Rules that find norms, softmax and activations that an exporter has spelled in small steps."""

from __future__ import annotations

import math
from collections.abc import Iterator

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import log_sum_exp, normalise, sigmoid, softmax, tanh_gate
from nnjit.ir.graph.primitives import Apply, Broadcast, Cast, IndexMap, MatMul, Reduce
from nnjit.ir.graph.types import FLOATS
from nnjit.ir.sizes import product

Axes = tuple[int, ...]

# How far down a product or a polynomial is followed.
_DEPTH = 5


def _unspread(value: Value) -> Value:
    return value.operands[0] if isinstance(value.op, Broadcast) else value


def _applied(value: Value, function: str) -> Iterator[tuple[Value, ...]]:
    """The operands if the value applies the function: in both orders, if that commutes."""
    if isinstance(op := value.op, Apply) and op.function == function and value.dtype in FLOATS:
        operands = tuple(map(_unspread, value.operands))
        yield operands
        if function in ("add", "multiply"):
            yield operands[::-1]


def _with_number(value: Value, function: str) -> Iterator[tuple[Value, float]]:
    for x, other in _applied(value, function):
        if other.scalar is not None and x.shape == value.shape:
            yield x, other.scalar


def _scaled(value: Value) -> Iterator[tuple[Value, float]]:
    yield from _with_number(value, "multiply")
    yield from ((x, 1 / number) for x, number in _with_number(value, "divide") if number)


def _one_plus(value: Value, function: str) -> Iterator[Value]:
    """x if the value is 1 + function(x)."""
    for y, number in _with_number(value, "add"):
        yield from (x for (x,) in _applied(y, function) if number == 1)


def _quotients(value: Value) -> Iterator[tuple[Value, ...]]:
    yield from _applied(value, "divide")
    for x, inverse in _applied(value, "multiply"):
        yield from ((x, divisor) for one, divisor in _applied(inverse, "divide") if one.scalar == 1)


def _reduction(value: Value, combiner: str) -> Iterator[tuple[Value, Axes]]:
    if isinstance(value.op, Reduce) and value.op.combiner == combiner:
        yield value.operands[0], value.op.axes


def _mean(value: Value) -> Iterator[tuple[Value, Axes]]:
    for total, factor in _scaled(value):
        for x, axes in _reduction(total, "add"):
            count = product(x.shape[axis] for axis in axes)
            if isinstance(count, int) and math.isclose(factor * count, 1, rel_tol=1e-7):
                yield x, axes
    for total, divisor in _applied(value, "divide"):
        for x, axes in _reduction(total, "add"):
            sizes = divisor.operands[0].formulas if isinstance(divisor.op, Cast) else None
            if sizes is not None and [*sizes.flat] == [product(x.shape[axis] for axis in axes)]:
                yield x, axes


def _centred(value: Value, axes: Axes) -> Iterator[tuple[Value, Value]]:
    """(x, mean(x)) if the value is their difference."""
    for x, centre in _applied(value, "subtract"):
        for source, over in _mean(centre):
            if (source.node, over, x.shape) == (x.node, axes, value.shape):
                yield x, centre


def _mean_square(value: Value) -> Iterator[tuple[Value, Axes, float]]:
    """(x, axes, ε) if the value is mean(x²) + ε."""
    for variance, epsilon in _with_number(value, "add"):
        for square, axes in _mean(variance):
            for x, same in _applied(square, "multiply"):
                if x.node is same.node and x.shape == square.shape and epsilon >= 0:
                    yield x, axes, epsilon


def _inverse_root(value: Value) -> Iterator[Value]:
    yield from (x for x, exponent in _with_number(value, "power") if exponent == -0.5)
    for one, root in _applied(value, "divide"):
        yield from (x for (x,) in _applied(root, "sqrt") if one.scalar == 1)


def _normalised(x: Value, axes: Axes, epsilon: float) -> Value:
    for source, _ in _centred(x, axes):
        return normalise(source, axes, epsilon)
    return normalise(x, axes, epsilon, centred=False)


def find_norm(value: Value) -> Value | None:
    """x / √(mean(x²) + ε), which is a layer norm if x has had its mean taken away."""
    pairs = [(x, y) for x, root in _applied(value, "divide") for (y,) in _applied(root, "sqrt")]
    pairs += [(x, y) for x, factor in _applied(value, "multiply") for y in _inverse_root(factor)]
    for x, radicand in pairs:
        for source, axes, epsilon in _mean_square(radicand):
            if source.node is x.node and x.shape == value.shape:
                return _normalised(x, axes, epsilon)
    return None


def find_expanded_norm(value: Value) -> Value | None:
    """Keras writes a layer norm as x·k + (β − mean·k), where k is γ / √(variance + ε)."""
    terms = (
        (x, factor, bias, centre)
        for product, shift in _applied(value, "add")
        for bias, correction in _applied(shift, "subtract")
        for x, factor in _applied(product, "multiply")
        for centre, same in _applied(correction, "multiply")
        if same.node is factor.node and x.shape == value.shape
    )
    for x, factor, bias, centre in terms:
        for inverse, scale in _applied(factor, "multiply"):
            radicands = (y for root in _inverse_root(inverse) for y in _mean_square(root))
            for deviation, axes, epsilon in radicands:
                pairs = _centred(deviation, axes)
                if any(a.node is x.node and b.node is centre.node for a, b in pairs):
                    return (normalise(x, axes, epsilon) * scale + bias).broadcast(value.shape)
    return None


def _shifted_total(value: Value) -> Iterator[tuple[Value, Value, Axes]]:
    """(exp(x − max x), x − max x, axes) if the value is the sum of the first."""
    for powers, axes in _reduction(value, "add"):
        for (shifted,) in _applied(powers, "exp"):
            for x, largest in _applied(shifted, "subtract"):
                is_maximum = largest.op == Reduce("maximum", axes)
                if is_maximum and largest.node.operands == (x.node,) and x.shape == powers.shape:
                    yield powers, shifted, axes


def find_softmax(value: Value) -> Value | None:
    """Only with the maximum subtracted: without that it overflows, and Softmax does not."""
    for numerator, total in _quotients(value):
        for powers, shifted, axes in _shifted_total(total):
            if powers.node is numerator.node and powers.shape == value.shape:
                x, _ = next(_applied(shifted, "subtract"))
                return softmax(x, axes)
    return None


def find_log_softmax(value: Value) -> Value | None:
    for (total,) in _applied(value, "log"):
        for _, shifted, axes in _shifted_total(total):
            return log_sum_exp(shifted, axes).broadcast(value.shape)
    return None


def find_sigmoid(value: Value) -> Value | None:
    """y / (1 + exp(−x)), which is SiLU where y is x."""
    for y, divisor in _applied(value, "divide"):
        for exponent in _one_plus(divisor, "exp"):
            for (x,) in _applied(exponent, "negate"):
                return (sigmoid(x) if y.scalar == 1 else y * sigmoid(x)).broadcast(value.shape)
    return None


def multiply_into_erf(value: Value) -> Value | None:
    """GELU divides by √2, and a product is several times as fast."""
    for (argument,) in _applied(value, "erf"):
        for x, divisor in _with_number(argument, "divide"):
            if 1e-6 < abs(divisor) < 1e6:
                return (x * (1 / divisor)).apply("erf").broadcast(value.shape)
    return None


def scale_queries(value: Value) -> Value | None:
    """q @ (k × c) → (q × c) @ k, where there may be far more keys than queries, as in a cache."""
    if not isinstance(value.op, MatMul) or isinstance(value.shape[-1], int):
        return None
    queries, keys = value.operands
    maps = []
    while isinstance(keys.op, IndexMap):
        maps.append(keys.op)
        keys = keys.operands[0]
    for source, factor in _with_number(keys, "multiply"):
        if 1e-6 < abs(factor) < 1e6:
            for op in reversed(maps):
                source = value.builder.add(op, source)
            return (queries * factor) @ source
    return None


def _monomial(value: Value, depth: int = _DEPTH) -> tuple[float, list[Value]]:
    """The number and the other factors of a product."""
    if value.dtype in FLOATS and value.scalar is not None:
        return value.scalar, []
    for left, right in _applied(value, "multiply") if depth else ():
        (a, these), (b, those) = _monomial(left, depth - 1), _monomial(right, depth - 1)
        return a * b, these + those
    return 1, [value]


def _polynomial(value: Value, x: Value, depth: int = _DEPTH) -> dict[int, float] | None:
    """The coefficient of each power, if the value is a polynomial in x."""
    if value.node is x.node or value.scalar is not None:
        return {1: 1} if value.scalar is None else {0: value.scalar}
    if not depth or value.op not in (Apply("add"), Apply("multiply")):
        return None
    left, right = (_polynomial(operand, x, depth - 1) for operand in value.operands)
    if left is None or right is None:
        return None
    terms = [*left.items(), *right.items()]
    if value.op == Apply("multiply"):
        terms = [(m + n, a * b) for m, a in left.items() for n, b in right.items()]
    return {power: sum(a for n, a in terms if n == power) for power, _ in terms}


def find_tanh_gelu(value: Value) -> Value | None:
    """x/2 · (1 + tanh(ax + bx³)), with its factors in any order."""
    number, factors = _monomial(value)
    for x, gate in (factors, factors[::-1]) if number == 0.5 and len(factors) == 2 else ():
        for argument in _one_plus(gate, "tanh"):
            cubic = _polynomial(argument, x) or {}
            if cubic.keys() == {1, 3} and x.shape == value.shape:
                return x * tanh_gate(x, cubic[1], cubic[3])
    return None


RULES = (
    find_norm,
    find_expanded_norm,
    find_softmax,
    find_log_softmax,
    find_sigmoid,
    multiply_into_erf,
    scale_queries,
    find_tanh_gelu,
)
