"""Follows float arithmetic on sizes while it is exact, so that floor(h × 0.5) is h // 2."""

from __future__ import annotations

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.nodes import Node, ancestry
from nnjit.ir.graph.primitives import Apply, Cast
from nnjit.ir.graph.types import FLOATS, DType
from nnjit.ir.sizes import UNBOUNDED, Dim, Size, ceil_divide, gcd, least, maximum, most, symbols_of


class _Ratio(NamedTuple):
    top: Size
    bottom: int = 1

    @property
    def is_rounded(self) -> bool:
        """Then the float is only the nearest to it, which still has the same floor and ceiling."""
        return self.bottom.bit_count() > 1


_ZERO = _Ratio(0)


def whole_formula(value: Value) -> Size | None:
    """A scalar float without its fraction, if a formula gives that for all sizes."""

    def is_leaf(node: Node) -> bool:
        return not isinstance(node.op, Apply | Cast) or node.type.dtype not in FLOATS

    ratios: dict[Node, _Ratio] = {}
    for node in ancestry([value.node], is_leaf):
        operands = [ratios.get(x) or _leaf(Value(value.builder, x)) for x in node.operands]
        known = [x for x in operands if x is not None]
        ratio = _result(node, *known) if len(known) == len(operands) else None
        if ratio is None or not _fits(ratio, node.type.dtype):
            return None
        ratios[node] = ratio
    if value.node not in ratios:
        return None
    top, bottom = ratios[value.node]
    return top if bottom == 1 else maximum(top, 0) // bottom - maximum(-top, 0) // bottom


def _leaf(value: Value) -> _Ratio | None:
    if (sizes := value.formulas) is not None:
        return _Ratio(sizes.item())
    number = value.scalar if value.dtype in FLOATS else None
    return None if number is None or not np.isfinite(number) else _Ratio(*number.as_integer_ratio())


def _result(node: Node, x: _Ratio, y: _Ratio = _ZERO) -> _Ratio | None:
    match node.op:
        case Apply("floor"):
            return _Ratio(x.top // x.bottom)
        case Apply("ceil"):
            return _Ratio(ceil_divide(x.top, x.bottom))
        case _ if x.is_rounded or y.is_rounded:
            return None
        case Cast():
            return x
        case Apply("add" | "subtract" as name):
            sign = 1 if name == "add" else -1
            return _lowest(x.top * y.bottom + sign * y.top * x.bottom, x.bottom * y.bottom)
        case Apply("multiply"):
            return _lowest(x.top * y.top, x.bottom * y.bottom)
        case Apply("maximum"):
            return _lowest(maximum(x.top * y.bottom, y.top * x.bottom), x.bottom * y.bottom)
        case Apply("divide") if not isinstance(y.top, Dim) and y.top:
            factor = Fraction(y.bottom, y.top)
            return _lowest(x.top * factor.numerator, x.bottom * factor.denominator)
    return None


def _lowest(top: Size, bottom: int) -> _Ratio:
    factor = int(gcd(top, bottom))
    return _Ratio(top // factor, bottom // factor)


def _fits(ratio: _Ratio, dtype: DType) -> bool:
    """A size with no bound is taken to be small, since no code is made until it has one."""
    top, largest = ratio.top, 1 << int(np.finfo(dtype).nmant)
    if any(symbol.most == UNBOUNDED for symbol in symbols_of(top)):
        return ratio.bottom * ratio.bottom < largest
    return max(most(top), -least(top), ratio.bottom) <= largest
