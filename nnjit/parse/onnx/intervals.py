"""Bounds on what a model computes, as far as a look at the last few operations can tell.

They only plan memory: the code checks every size that it finds against its bounds.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.nodes import Constant, Node, ancestry
from nnjit.ir.graph.primitives import (
    Apply,
    Cast,
    Concat,
    Extents,
    Gather,
    IndexMap,
    Pad,
    Reduce,
    Scan,
    Scatter,
    Select,
    Sort,
)
from nnjit.ir.graph.types import BOOL, FLOATS, INTEGERS, NUMBERS
from nnjit.ir.sizes import least, most, product

Interval: TypeAlias = tuple[float, float]

_ANY = -math.inf, math.inf
# A few roundings of a float32.
_SLACK = 1e-6
_LARGEST_TABLE = 2**20


def _hull(numbers: Iterable[float]) -> Interval:
    ordered = sorted(numbers)
    return (ordered[0], ordered[-1]) if ordered else (0, 0)


def _times(x: Interval, y: Interval) -> Interval:
    return _hull(a * b if a and b else 0 for a, b in itertools.product(x, y))


def _reach(x: Interval) -> float:
    return max(map(abs, x))


def _over(x: Interval, y: Interval) -> Interval:
    if y[0] < 0 < y[1] or not any(y):
        return _ANY
    return _times(x, _hull(1 / end if end else math.copysign(math.inf, sum(y)) for end in y))


def _remainder(x: Interval, y: Interval) -> Interval:
    return min(max(x[0], -_reach(y)), 0), max(min(x[1], _reach(y)), 0)


def _rising(function: Callable[..., float]) -> Callable[..., Interval]:
    return lambda *operands: _hull(map(function, *operands))


_RULES: dict[str, Callable[..., Interval]] = {
    "add": lambda x, y: (x[0] + y[0], x[1] + y[1]),
    "subtract": lambda x, y: (x[0] - y[1], x[1] - y[0]),
    "multiply": _times,
    "divide": _over,
    "remainder": _remainder,
    "maximum": _rising(max),
    "minimum": _rising(min),
    "negate": lambda x: (-x[1], -x[0]),
    "absolute": lambda x: (max(x[0], -x[1], 0), _reach(x)),
    "floor": _rising(np.floor),
    "ceil": _rising(np.ceil),
    "round_even": _rising(np.rint),
    "sqrt": _rising(lambda x: math.sqrt(max(x, 0))),
    "sigmoid": lambda x: (0, 1),
    "tanh": lambda x: (-1, 1),
}
_MOVES = IndexMap | Concat | Pad | Cast | Gather | Select | Scatter | Reduce | Scan


def interval(value: Value) -> Interval:
    """No element lies outside it. Either end may be infinite."""
    found: dict[Node, Interval] = {}

    def of(node: Node) -> Interval:
        return found.get(node) or _within_type(node, _leaf(Value(value.builder, node)))

    def is_leaf(node: Node) -> bool:
        has_rule = node.op.function in _RULES if isinstance(node.op, Apply) else False
        return node.type.dtype == BOOL or not (has_rule or isinstance(node.op, _MOVES))

    for node in ancestry([value.node], is_leaf):
        found[node] = _within_type(node, _step(node, list(map(of, node.operands))))
    return of(value.node)


def _leaf(value: Value) -> Interval:
    match value.op:
        case Extents(sizes, _):
            return _hull(end(size) for size in sizes for end in (least, most))
        case Sort(axis, _):
            return 0, most(value.shape[axis]) - 1
        case Constant(name, _) if value.dtype in NUMBERS and 0 < value.size <= _LARGEST_TABLE:
            if not (tensor := value.builder.payload[name]).learned:
                return (array := tensor.read()).min().item(), array.max().item()
    return _ANY


def _step(node: Node, operands: list[Interval]) -> Interval:
    match node.op:
        case Apply(name):
            return _RULES[name](*operands)
        case Reduce("add", axes):
            count = product(node.operands[0].type.shape[axis] for axis in axes)
            return _times(operands[0], (least(count), most(count)))
        case Scan("add", axis):
            return _times(operands[0], (1, most(node.type.shape[axis])))
        case Reduce("multiply") | Scan("multiply") | Scatter(_, "add" | "multiply"):
            return _ANY
        case Gather() | Scatter():
            operands = operands[::2]
        case Select():
            operands = operands[1:]
    return _hull(itertools.chain(*operands))


def _within_type(node: Node, ends: Interval) -> Interval:
    """The range of a wide integer is no bound worth planning for."""
    dtype = node.type.dtype
    low, high = _ANY if any(map(math.isnan, ends)) else map(float, ends)
    if dtype == BOOL:
        return 0, 1
    if dtype not in INTEGERS:
        is_exact = dtype in FLOATS and not isinstance(node.op, Apply | Cast | Reduce | Scan)
        slack = _SLACK if dtype in FLOATS else 0.125
        return (low, high) if is_exact else _times((low, high), (1 - slack, 1 + slack))
    low, high = np.trunc(np.round([low, high], 9)).tolist()
    facts = np.iinfo(dtype)
    fits = dtype.itemsize >= 4 or facts.min <= low <= high <= facts.max
    return (low, high) if fits else (facts.min, facts.max)
