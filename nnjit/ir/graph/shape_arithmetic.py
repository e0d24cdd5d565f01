"""Follows a model's arithmetic on shapes, so that what it gives to a Reshape is still a formula."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence

import numpy as np

from nnjit.ir import sizes
from nnjit.ir.graph.nodes import Node
from nnjit.ir.graph.primitives import Apply, Cast, Concat, Gather, IndexMap, Pad, Reduce, Select
from nnjit.ir.graph.types import BOOL, INTEGERS, Array
from nnjit.ir.sizes import Size, Undecided, is_below, least, most


def _sign(size: Size) -> Size:
    return 1 - 2 * is_below(size, 0)


def _divide(left: Size, right: Size) -> Size:
    """Towards zero. A formula's quotient by 0 is not the primitive's, so that is not followed."""
    if least(right * _sign(right)) < 1:
        raise Undecided(right)
    return _magnitude(left) // _magnitude(right) * _sign(left) * _sign(right)


def _magnitude(size: Size) -> Size:
    return sizes.maximum(size, -size)


def _differs(left: Size, right: Size) -> Size:
    return sizes.maximum(is_below(left, right), is_below(right, left))


# A bool is 0 or 1.
_FUNCTIONS: dict[str, Callable[..., Size]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": _divide,
    "remainder": lambda left, right: left - _divide(left, right) * right,
    "maximum": sizes.maximum,
    "minimum": sizes.minimum,
    "negate": operator.neg,
    "absolute": _magnitude,
    "equal": lambda left, right: 1 - _differs(left, right),
    "less": is_below,
    "less_equal": lambda left, right: 1 - is_below(right, left),
}
_LOGIC: dict[str, Callable[..., Size]] = {
    "and": sizes.minimum,
    "or": sizes.maximum,
    "xor": _differs,
}


def formulas(node: Node, operands: Sequence[Array]) -> Array | None:
    """The result as an array of sizes, from such operands. None if no formula can say it."""
    if node.type.dtype not in (*INTEGERS, BOOL):
        return None
    try:
        result = _formulas(node, operands)
    except (Undecided, IndexError):
        return None
    if result is None or node.type.dtype == BOOL:
        return result
    # The primitives wrap, and formulas do not.
    ends = np.iinfo(node.type.dtype)
    return (
        result if all(ends.min <= least(x) and most(x) <= ends.max for x in result.flat) else None
    )


def _formulas(node: Node, operands: Sequence[Array]) -> Array | None:
    def each(function: Callable[..., Size]) -> Array:
        return np.array(np.frompyfunc(function, len(operands), 1)(*operands), object)

    match node.op:
        case Apply(name) if name in _FUNCTIONS:
            return each(_FUNCTIONS[name])
        case Apply(name) if name in _LOGIC and node.type.dtype == BOOL:
            return each(_LOGIC[name])
        case Select():
            return each(lambda flag, yes, no: no + flag * (yes - no))
        case Cast(dtype):
            return each(lambda size: _differs(size, 0)) if dtype == BOOL else operands[0]
        case Reduce(combiner, axes) if operands[0].size:
            combine = np.frompyfunc(_FUNCTIONS[combiner], 2, 1, identity=None)
            return np.array(combine.reduce(operands[0], axes, keepdims=True), object)
        case Gather(axis):
            places = np.array([*map(int, operands[1].flat)], np.int64).reshape(operands[1].shape)
            return np.take_along_axis(operands[0], places, axis)
        case op if isinstance(op, IndexMap | Concat | Pad):
            return np.array(op.evaluate(*operands), object)
    return None
