"""Turns float arithmetic on dequantised tensors, as in ONNX's Q/DQ graphs, into integer kernels.

This is what such a graph asks for, but it can move a result that lies at a rounding boundary by
a step. So it runs as a model is built, and the evaluator sees what the compiled code computes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nnjit.errors import NnjitError
from nnjit.ir import sizes
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import clip, reduce, where
from nnjit.ir.graph.nodes import Graph
from nnjit.ir.graph.payload import Payload
from nnjit.ir.graph.primitives import (
    Apply,
    Cast,
    Conv,
    Gather,
    MatMul,
    Pool,
    Reshape,
    Slice,
    Transpose,
)
from nnjit.ir.graph.rewrite import is_shared, rewrite
from nnjit.ir.graph.scalar import WHOLE
from nnjit.ir.graph.types import F32, I8, I32, I64, U8, DType
from nnjit.ir.passes import STRUCTURAL, simplify
from nnjit.ir.quantise import integers

_BYTES = I8, U8
# A longer sum of products of centred bytes may not fit in int32.
_MOST_TERMS = 2**31 // 255**2


@dataclass(frozen=True)
class _Coded:
    """(stored − zero) × scale, where the zero point and the scale are float constants."""

    stored: Value
    zero: Value | None
    scale: Value

    @property
    def is_uniform(self) -> bool:
        return self.scale.size == 1 and (self.zero is None or self.zero.size == 1)

    def with_constants(self, change: Callable[[Value], Value]) -> _Coded:
        zero = None if self.zero is None else change(self.zero)
        return _Coded(self.stored, zero, change(self.scale))

    @property
    def stored_zero(self) -> Value | None:
        return None if self.zero is None else self.zero.cast(self.stored.dtype)

    def real(self) -> Value:
        x = self.stored.cast(F32)
        return (x if self.zero is None else x - self.zero) * self.scale


def _split(value: Value, function: str) -> tuple[Value, Value | None]:
    """(x, c) if the value is that function of x and a constant, and otherwise (value, None)."""
    if value.op == Apply(function):
        x, constant = value.operands
        if constant.is_constant and x.shape == value.shape:
            return x, constant
    return value, None


def _is_stored_as(zero: Value, dtype: DType) -> bool:
    """Whether a float constant is sure to hold values of the integer type."""
    if (numbers := zero.literal) is not None:
        return bool((Cast(dtype).evaluate(numbers) == numbers).all())
    is_moved = isinstance(zero.op, Reshape | Transpose)
    if is_moved or isinstance(zero.op, Cast):
        source = zero.operands[0]
        return _is_stored_as(source, dtype) if is_moved else source.dtype == dtype
    return False


def _coded(value: Value, *dtypes: DType) -> _Coded | None:
    centred, scale = _split(value, "multiply")
    widened, zero = _split(centred, "subtract")
    if widened.op != Cast(F32) or (stored := widened.operands[0]).dtype not in dtypes:
        return None
    if zero is not None and not _is_stored_as(zero, stored.dtype):
        return None
    return _Coded(stored, zero, value.like(1) if scale is None else scale)


def move_stored(value: Value) -> Value | None:
    """move(dequantise(q)) → dequantise(move(q))"""
    op, add = value.op, value.builder.add
    is_largest = isinstance(op, Pool) and op.combiner == "maximum"
    if not (is_largest or isinstance(op, Reshape | Transpose | Slice | Gather)):
        return None
    if not (x := _coded(value.operands[0], *_BYTES, I32)):
        return None
    if is_largest and not (x.scale.scalar or 0) > 0:
        return None
    if x.is_uniform:
        x = x.with_constants(lambda constant: constant.reshape(()))
    elif isinstance(op, Transpose):
        x = x.with_constants(lambda constant: add(op, constant.with_rank(value.rank)))
    else:
        return None
    return replace(x, stored=add(op, x.stored, *value.operands[1:])).real()


def _terms(op: Conv | MatMul, weights: Value) -> int:
    return sizes.most(
        sizes.product(weights.shape[axis] for axis in integers.summed_axes(op, weights))
    )


def integer_product(value: Value) -> Value | None:
    if not isinstance(op := value.op, Conv | MatMul) or value.dtype != F32:
        return None
    x, weights = (_coded(operand, *_BYTES) for operand in value.operands)
    if not x or not weights or not x.is_uniform or (isinstance(op, Conv) and op.fill):
        return None
    by_filter = (c is None or math.prod(c.shape[:-1]) == 1 for c in (weights.zero, weights.scale))
    if _terms(op, weights.stored) > _MOST_TERMS or not all(by_filter):
        return None
    total = integers.product(op, x.stored, weights.stored, x.stored_zero, weights.stored_zero)
    return total.cast(F32) * (x.scale * weights.scale).reshape((-1,))


def integer_bias(value: Value) -> Value | None:
    """A bias that is stored at the scale of the sums is added to them as it is."""
    if value.op != Apply("add") or not value.operands[1].is_constant:
        return None
    total, bias = (_coded(operand, I32) for operand in value.operands)
    if not total or not bias or total.zero is not None or bias.zero is not None:
        return None
    ratio = (bias.scale / total.scale).known()
    if ratio is None or not np.allclose(ratio, 1, rtol=1e-6, atol=0):
        return None
    sums, share = _split(total.stored, "add")
    before = bias.stored.like(0) if share is None else share
    constant = before.cast(I64) + bias.stored.cast(I64)
    if (fits := _has_room(sums, constant)) is None:
        return None
    if _is_all_true(fits):
        return replace(total, stored=sums + constant.cast(I32)).real()
    joined = replace(total, stored=sums + where(fits, constant.cast(I32), before))
    return joined.real() + where(fits, 0, bias.real())


def _has_room(sums: Value, bias: Value) -> Value | None:
    """Where adding cannot wrap. Quantisers give a filter of tiny weights a bias near 2³¹."""
    product = sums.operands[0] if sums.op == Apply("subtract") else sums
    if not isinstance(op := product.op, Conv | MatMul) or product.operands[1].dtype not in _BYTES:
        return None
    weights = product.operands[1]
    room = (2**31 - 1 - abs(bias)) / 255
    fits = room >= 255 * _terms(op, weights)
    # The closer bound reads the weights, and holds if their zero point is 0.
    if _is_all_true(fits) or product is not sums or not weights.is_constant:
        return fits
    return room >= reduce(abs(weights.cast(I64)), "add", integers.summed_axes(op, weights))


def _is_all_true(condition: Value) -> bool:
    try:
        return bool(np.all(np.asarray(condition.known())))
    except NnjitError:
        # Without weights, take the usual form. An archive made for the other one is refused.
        return True


def integer_average(value: Value) -> Value | None:
    if not isinstance(pool := value.op, Pool) or pool.combiner != "add":
        return None
    x, terms = _coded(value.operands[0], *_BYTES), math.prod(w.size for w in pool.windows)
    if not x or not x.is_uniform or terms > _MOST_TERMS:
        return None
    if (zero := _number(x.zero)) is None:
        return None
    total = integers.window_sums(x.stored, pool.windows, int(zero)) - int(zero) * terms
    return total.cast(F32) * x.scale.reshape(())


def _divided(value: Value, divisor: Value) -> Value | None:
    """value / divisor, if the scales in the value can take the division."""
    if x := _coded(value, *_BYTES, I32):
        return replace(x, scale=x.scale / divisor).real()
    if value.op in (Apply("add"), Apply("maximum"), Apply("minimum")):
        parts = [x / divisor if x.is_constant else _divided(x, divisor) for x in value.operands]
        if parts[0] is not None and parts[1] is not None:
            return value.builder.add(value.op, parts[0], parts[1])
    return None


def _rounded(value: Value) -> tuple[Value, Value, Value] | None:
    """(x, low, high) if the value is x, clipped to constant bounds, as the nearest integer."""
    if value.op != Apply("nearest_integer"):
        return None
    floored, high = _split(value.operands[0], "minimum")
    x, low = _split(floored, "maximum")
    return None if low is None or high is None else (x, low, high)


def merge_scales(value: Value) -> Value | None:
    """The division of a quantisation joins the scales of a product or a sum, or cancels."""
    if not (parts := _rounded(value)):
        return None
    x, divisor = _split(parts[0], "divide")
    if divisor is None or not 0 < (divisor.scalar or 0) < math.inf:
        return None
    if coded := _coded(x, *_BYTES):
        is_same = coded.scale.scalar == divisor.scalar
        steps = replace(coded, scale=x.like(1)).real() if is_same else None
    else:
        steps = _divided(x, divisor) if _is_shallow(x) else None
    return None if steps is None else clip(steps, *parts[1:]).apply("nearest_integer")


def _is_shallow(value: Value, levels: int = 4) -> bool:
    """Bounds the recursion of `_divided` through a long chain of sums."""
    if value.is_constant or _coded(value, *_BYTES, I32):
        return True
    return levels > 0 and all(_is_shallow(x, levels - 1) for x in value.operands)


def _quantised(stored: Value) -> tuple[Value, float] | None:
    """(x, zero) if the value is x as the nearest integer, plus a zero point, in saturated bytes."""
    if not isinstance(stored.op, Cast) or stored.dtype not in _BYTES:
        return None
    whole, offset = _split(stored.operands[0], "add")
    if (zero := _number(offset)) is None or not (parts := _rounded(whole)):
        return None
    x, low, high = parts
    limits = np.iinfo(stored.dtype)
    is_whole_range = (low.scalar, high.scalar) == (limits.min - zero, limits.max - zero)
    return (x, zero) if is_whole_range else None


def _number(zero: Value | None) -> float | None:
    return 0 if zero is None else zero.scalar


def cancel_round_trip(value: Value) -> Value | None:
    """quantise(dequantise(q)) → q, once `merge_scales` has cancelled the scales."""
    if not (parts := _quantised(value)) or not (x := _coded(parts[0], value.dtype)):
        return None
    return x.stored if (x.scale.scalar, _number(x.zero)) == (1, parts[1]) else None


def round_in_floats(value: Value) -> Value | None:
    """dequantise(quantise(sums)) needs no bytes, if no integer kernel has taken them."""
    if value.op != Apply("multiply") or not (x := _coded(value, *_BYTES)) or is_shared(x.stored):
        return None
    if not (parts := _quantised(x.stored)) or parts[1] != _number(x.zero):
        return None
    steps, zero = parts
    limits = np.iinfo(x.stored.dtype)
    # Any other float may be a NaN, which bytes do not keep.
    if not _coded(steps, I32):
        return None
    # Adding this rounds to a whole number, and taking it away again never gives -0.
    whole = float(WHOLE)
    return (clip(steps, limits.min - zero, limits.max - zero) + whole - whole) * x.scale


RULES = (
    move_stored,
    integer_product,
    integer_bias,
    integer_average,
    merge_scales,
    cancel_round_trip,
)


def use_integers(graph: Graph, payload: Payload) -> Graph:
    dequantises = any(
        node.op == Cast(F32) and node.operands[0].type.dtype in _BYTES for node in graph.nodes
    )
    if not dequantises:
        return graph
    graph = rewrite(simplify(graph, payload, STRUCTURAL), payload, *RULES)
    return rewrite(graph, payload, round_in_floats)
