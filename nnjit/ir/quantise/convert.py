"""Rebuilds a float graph around int8 products, staying in integers from one to the next.

Every tensor gets a float form, and an integer one where it can have it. Its users pick the one
that they need, and the other is dead code.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from nnjit.errors import Code
from nnjit.ir.graph.builder import Builder, Value
from nnjit.ir.graph.coded import are_wide_weights
from nnjit.ir.graph.functions import maximum, minimum, reduce
from nnjit.ir.graph.nodes import Graph, Input, Node
from nnjit.ir.graph.payload import Payload
from nnjit.ir.graph.primitives import (
    Apply,
    Concat,
    Conv,
    MatMul,
    Pool,
    Reduce,
    Reshape,
    Rounding,
    Slice,
    Transpose,
)
from nnjit.ir.graph.types import F32, F64, I8, I32, Array
from nnjit.ir.quantise import integers
from nnjit.ir.sizes import most, product

# The least and the greatest value of each float tensor over the samples, 0 included.
Survey: TypeAlias = dict[Node, tuple[float, float]]

# A sum of this many products leaves half of int32 for a bias.
_MOST_TERMS = 2**30 // (127 * 255)
_LARGEST_BIAS = 2**29
# The coarser operand of an addition is multiplied by this.
_ADDITION_STEPS = 2**15
_TINY = 1e-30


@dataclass(frozen=True)
class _Stored:
    """scale × (value − zero), of an int8 value."""

    value: Value
    scale: float
    zero: int

    @property
    def centred(self) -> Value:
        return self.value.cast(I32) - self.zero

    def real(self) -> Value:
        return self.centred.cast(F32) * self.scale


@dataclass(frozen=True)
class _Sums:
    """scales × value, of an int32 value, kept within the bounds. A scale is for a channel."""

    value: Value
    scales: Array
    low: float = -math.inf
    high: float = math.inf

    def real(self) -> Value:
        x = self.value.cast(F32) * integers.table(self.value, self.scales, F32)
        x = x if self.low == -math.inf else maximum(x, self.low)
        return x if self.high == math.inf else minimum(x, self.high)

    def stored(self, scale: float, zero: int) -> _Stored:
        multipliers, shifts = integers.fixed_point(np.minimum(self.scales / scale, 256))
        x = integers.rescale(self.value, multipliers, shifts, Rounding.ONCE, zero)
        low, high = np.clip(np.rint(np.array([self.low, self.high]) / scale) + zero, -128, 127)
        return _Stored(integers.saturate(x, I8, int(low), int(high)), scale, zero)


def has_float_weights(node: Node) -> bool:
    if not isinstance(node.op, Conv | MatMul) or node.type.dtype != F32 or node.is_constant:
        return False
    weights = node.operands[1]
    terms = most(product(weights.type.shape[:-1]))
    return are_wide_weights(weights) and 0 < terms <= _MOST_TERMS and most(node.type.size) > 0


def convert(graph: Graph, payload: Payload, survey: Survey | None) -> Graph:
    """Without a survey no weight is read, and every scale is made up."""
    conversion = _Conversion(Builder(payload), survey)
    for node in graph.nodes:
        with conversion.builder.at(node.origin):
            conversion.add(node, is_shared=graph.uses[node] > 1)
    real = conversion.real.__getitem__
    return conversion.builder.graph(map(real, graph.inputs), map(real, graph.outputs))


class _Conversion:
    def __init__(self, builder: Builder, survey: Survey | None) -> None:
        self.builder, self.survey = builder, survey
        self.real: dict[Node, Value] = {}
        self._whole: dict[Node, _Stored | _Sums] = {}

    def add(self, node: Node, *, is_shared: bool) -> None:
        if isinstance(node.op, Input):
            self.real[node] = Value(self.builder, node)
            return
        self.real[node] = self.builder.add(node.op, *map(self.real.__getitem__, node.operands))
        if (whole := self._in_integers(node)) is None:
            return
        self._whole[node] = whole
        if is_shared:
            # Or the sums would be kept in memory for each user to round.
            whole = self._whole[node] = self._stored(node)
        if is_shared or not isinstance(node.op, Reshape | Transpose | Slice):
            self.real[node] = whole.real()

    def _coding(self, node: Node) -> tuple[float, int]:
        """The scale and the zero point that cover the tensor's range."""
        low, high = (-1, 2) if self.survey is None else self.survey[node]
        if not math.isfinite(high - low):
            hint = "look for a NaN or an infinity in the weights and the samples"
            message = f"`{node.origin.name}` is not finite, so it has no int8 range"
            raise self.builder.error(Code.PRECISION, message, hint)
        scale = float(np.float32((high - low) / 255 if high - low > _TINY else 1))
        return scale, round(-128 - low / scale)

    def _stored(self, node: Node) -> _Stored:
        if isinstance(whole := self._whole.get(node), _Stored):
            return whole
        scale, zero = self._coding(node)
        if whole:
            return whole.stored(scale, zero)
        x = self.real[node] * (1 / scale)
        return _Stored(integers.nearest(x, self.builder.literal(zero, I8), I8), scale, zero)

    def _in_integers(self, node: Node) -> _Stored | _Sums | None:
        if has_float_weights(node):
            return self._product(node, None)
        if node.op == Apply("add"):
            return self._addition(*node.operands) or self._addition(*reversed(node.operands))
        if not node.operands or (x := node.operands[0]) not in self._whole:
            return None
        match node.op:
            case Reshape() | Transpose() | Slice() | Pool("maximum") | Reduce("maximum"):
                stored = self._stored(x)
                return replace(stored, value=self.builder.add(node.op, stored.value))
            case Concat() if all(part in self._whole for part in node.operands):
                coding = self._coding(node)
                parts = (self._sums(part).stored(*coding).value for part in node.operands)
                return _Stored(self.builder.add(node.op, *parts), *coding)
            case Pool("add", windows) if most(x.type.size) < 2**23:
                stored, terms = self._stored(x), math.prod(window.size for window in windows)
                sums = integers.window_sums(stored.value, windows, stored.zero)
                return _Sums(sums - terms * stored.zero, np.array(stored.scale))
            case Reduce("add", axes) if most(x.type.size) < 2**23:
                stored = self._stored(x)
                return _Sums(reduce(stored.centred, "add", axes), np.array(stored.scale))
            case Apply(function) if len(node.operands) == 2 and x.type == node.type:
                number = self.real[node.operands[1]].scalar
                return None if number is None else _with_number(self._sums(x), function, number)
        return None

    def _sums(self, node: Node) -> _Sums:
        whole = self._whole[node]
        return whole if isinstance(whole, _Sums) else _Sums(whole.centred, np.array(whole.scale))

    def _addition(self, left: Node, right: Node) -> _Sums | None:
        is_row = math.prod(right.type.shape[:-1]) == 1 and right.type.rank <= left.type.rank
        is_by_channel = is_row and right.type.size in (1, *left.type.shape[-1:])
        if has_float_weights(left) and right.is_constant and is_by_channel:
            return self._product(left, self.real[right].reshape((-1,)))
        if left not in self._whole or right not in self._whole:
            return None
        first, second = self._stored(left), self._stored(right)
        unit = max(first.scale, second.scale) / _ADDITION_STEPS
        parts = [x.centred * round(x.scale / unit) for x in (first, second)]
        return _Sums(parts[0] + parts[1], np.array(unit))

    def _product(self, node: Node, bias: Value | None) -> _Sums:
        assert isinstance(node.op, Conv | MatMul)
        x, weights = self._stored(node.operands[0]), self.real[node.operands[1]]
        scales = self._weight_scales(weights, bias, x.scale)
        stored = integers.nearest(weights / self.builder.literal(scales, F32), None, I8)
        if bias is not None:
            steps = bias.cast(F64) / self.builder.literal(scales * x.scale, F64)
            bias = steps.apply("round_even").cast(I32)
        total = integers.product(node.op, x.value, stored, x.value.like(x.zero), None, bias)
        return _Sums(total, scales * x.scale)

    def _weight_scales(self, weights: Value, bias: Value | None, input_scale: float) -> Array:
        """For each filter; coarser than its weights need where its bias would not fit otherwise."""
        if self.survey is None:
            return np.linspace(1, 4, weights.shape[-1]) / 2**10
        scales = reduce(abs(weights), "maximum", range(weights.rank - 1), keep=False) / 127
        if bias is not None:
            scales = maximum(scales, abs(bias) / (input_scale * _LARGEST_BIAS))
        known = scales.known()
        if known is None or not np.isfinite(known).all():
            raise self.builder.error(Code.PRECISION, "a weight is not finite")
        return np.maximum(known, _TINY).astype(F64)


def _with_number(x: _Sums, function: str, number: float) -> _Sums | None:
    if function in ("maximum", "minimum") and not math.isnan(number):
        extreme = max if function == "maximum" else min
        return replace(x, low=extreme(x.low, number), high=extreme(x.high, number))
    if function in ("multiply", "divide") and 0 < number < math.inf:
        factor = number if function == "multiply" else 1 / number
        return _Sums(x.value, x.scales * factor, x.low * factor, x.high * factor)
    return None
