"""Attention, as the product, softmax and product that the scheduler fuses."""

from __future__ import annotations

import functools
import math
from typing import Literal

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import concat, iota, pad_axis, reduce, softmax, where
from nnjit.ir.graph.types import BOOL, F64, broadcast_shapes, require, require_equal
from nnjit.ir.sizes import equal
from nnjit.parse.onnx.entries import as_value, size_of
from nnjit.parse.onnx.operators.normalisation import Stash
from nnjit.parse.onnx.registry import operator


def by_head(x: Value, heads: int) -> Value:
    """As [batch, heads, sequence, width]."""
    if x.rank == 4:
        return x
    require(x.rank == 3 and heads > 0, f"{x.type} needs four axes, or three and a count of heads")
    return x.reshape((*x.shape[:2], heads, x.shape[2] // heads)).transpose((0, 2, 1, 3))


def by_token(x: Value) -> Value:
    """From [batch, heads, sequence, width] to [batch, sequence, heads × width]."""
    batch, heads, count, width = x.shape
    return x.transpose((0, 2, 1, 3)).reshape((batch, count, heads * width))


def _bias(scores: Value, mask: Value | None, rules: list[Value]) -> Value | None:
    """What is added to the scores: the mask, and −∞ wherever a rule does not hold."""
    bias = None
    if mask is not None:
        bias = where(mask, scores.like(0), -math.inf) if mask.dtype == BOOL else mask
        missing = size_of(scores.shape[-1] - bias.shape[-1])
        bias = pad_axis(bias.cast(scores.dtype), -1, 0, missing, -math.inf)
    if rules:
        allowed = functools.reduce(Value.__and__, rules)
        bias = where(allowed, scores.like(0) if bias is None else bias, -math.inf)
    return bias


@operator("Attention")
def attention(
    query: Value,
    key: Value,
    value: Value,
    mask: Value | None = None,
    past_key: Value | None = None,
    past_value: Value | None = None,
    lengths: Value | None = None,
    *,
    is_causal: bool = False,
    kv_num_heads: int = 0,
    left_window_size: int = -1,
    q_num_heads: int = 0,
    qk_matmul_output_mode: Literal[0, 1, 2, 3] = 0,
    right_window_size: int = -1,
    scale: float | None = None,
    softcap: float = 0.0,
    softmax_precision: Stash = 1,
) -> list[Value]:
    is_flat = query.rank == 3
    query = by_head(query, q_num_heads)
    key, value = by_head(key, kv_num_heads), by_head(value, kv_num_heads)
    (batch, heads, count, width), shared = query.shape, key.shape[1]
    require(shared and equal(heads % shared, 0), f"{heads} heads cannot share {shared} keys")
    require((past_key is None) == (past_value is None), "has only one of a past key and value")
    if past_key is not None and past_value is not None:
        key, value = concat([past_key, key], 2), concat([past_value, value], 2)
    shape = (batch, heads, count, key.shape[2])

    def grouped(x: Value, *, is_shared: bool = False) -> Value:
        """The heads that share a key get an axis of their own, along which the key broadcasts."""
        x = x.with_rank(4)
        split = (x.shape[1], 1) if is_shared or x.shape[1] == 1 else (shared, heads // shared)
        return x if heads == shared else x.reshape((x.shape[0], *split, *x.shape[2:]))

    scores = grouped(query) @ grouped(key, is_shared=True).move_axis(-1, -2)
    root = as_value(query.builder, width).cast(F64).apply("sqrt")
    scores *= (1 / root).cast(scores.dtype) if scale is None else scale
    capped = (scores / softcap).apply("tanh") * softcap if softcap else scores

    grid = scores.reshape(shape)
    at, keys, rules = iota(grid, 2), iota(grid, 3), []
    if lengths is not None:
        lengths = lengths.reshape((batch, 1, 1, 1))
        rules.append(keys < lengths)
        at += lengths - count
    elif past_key is not None:
        at += past_key.shape[2]
    if is_causal or right_window_size >= 0:
        rules.append(keys - at <= (0 if is_causal else right_window_size))
    if left_window_size >= 0:
        rules.append(at - keys <= left_window_size)

    biased, weights = capped, softmax(capped)
    if (bias := _bias(grid, mask, rules)) is not None:
        message = f"the mask does not fit {list(shape)}"
        require_equal(broadcast_shapes(bias.shape, shape), shape, message)
        biased = capped + grouped(bias)
        sees_nothing = reduce(grouped(bias), "maximum", [-1]).equals(-math.inf)
        weights = where(sees_nothing, 0, softmax(biased))
    y = (weights @ grouped(value, is_shared=True).cast(weights.dtype)).reshape(
        (*shape[:3], value.shape[3])
    )
    if is_flat:
        y = by_token(y)
    return [y, key, value, (scores, capped, biased, weights)[qk_matmul_output_mode].reshape(shape)]
