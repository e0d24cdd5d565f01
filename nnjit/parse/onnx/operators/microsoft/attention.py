"""MultiHeadAttention, and the Attention that has its projection too, in terms of ONNX's own."""

from __future__ import annotations

import math
from typing import Literal, TypedDict, Unpack

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import arange, concat, fitted, part, where
from nnjit.ir.graph.types import I64, require, require_equal
from nnjit.ir.sizes import Size, at_most, equal
from nnjit.parse.onnx.operators.attention import attention, by_head, by_token
from nnjit.parse.onnx.operators.microsoft.activations import biased
from nnjit.parse.onnx.operators.microsoft.dynamic import matmul_integer_to_float
from nnjit.parse.onnx.registry import Ints, Site, Unsupported, operator, refuse_inputs
from nnjit.parse.onnx.schemas import Byte, Index, OtherByte, Real


class _Scoring(TypedDict, total=False):
    mask_filter_value: float
    scale: float
    unidirectional: bool


def _biased(parts: list[Value], bias: Value) -> list[Value]:
    """One bias holds those of the query, the key and the value. Heads have theirs already."""
    widths = [int(x.shape[2] if x.rank == 3 else x.shape[1] * x.shape[3]) for x in parts]
    bias = fitted(bias, (sum(widths),), f"`bias` is {bias.type}, expected {sum(widths)} numbers")
    return [
        x + bias.slice(0, sum(widths[:at]), sum(widths[: at + 1])) if x.rank == 3 else x
        for at, x in enumerate(parts)
    ]


def _unpadded(mask: Value, batch: Size, count: Size, keys: Size) -> Value:
    """Which keys count, as [batch, 1, count or 1, keys].

    A mask has flags, or each sample's end, which may be followed by each one's start.
    """
    message = f"`key_padding_mask` is {mask.type}, for {batch} samples of {keys} keys"
    if mask.rank == 1 and equal(mask.size, 3 * batch + 2) is True:
        raise Unsupported("a mask of lengths and running totals is not supported")
    if mask.rank == 2 and mask.shape[1] == 1 and equal(keys, 1) is False:
        raise Unsupported("a mask with one flag for all the keys is not supported")
    if mask.rank == 1:
        lists = 2 if equal(mask.size, 2 * batch) is True else 1
        edges = fitted(mask, (lists * batch,), message).cast(I64).reshape((lists, batch, 1, 1))
        ends, *starts = (
            edges.slice(0, at, at + 1).reshape((batch, 1, 1, 1)) for at in range(lists)
        )
        places = arange(mask.builder, keys)
        return (places < ends) & (places >= starts[0]) if starts else places < ends
    flags = fitted(mask, (batch, keys) if mask.rank == 2 else (batch, count, keys), message)
    return flags.reshape((batch, 1, 1 if mask.rank == 2 else count, keys)) > 0


def _ahead(query: Value, cached: Size, keys: Size) -> Value:
    """-inf for the keys after each query's own. The last query sees all, however many are left."""
    count = query.shape[2]
    rows = arange(query.builder, count).reshape((count, 1))
    is_seen = (arange(query.builder, keys) <= rows + cached) | (rows >= count - 1)
    return where(is_seen, 0, query.like(-math.inf))


def _unpacked(x: Value, heads: int, count: int) -> list[Value]:
    """From [batch, sequence, heads, count, width] to so many of [batch, sequence, features]."""
    message = f"{x.type} is not {count} packed tensors of {heads} heads"
    require(x.rank == 5, message)
    x = fitted(x, (*x.shape[:2], heads, count, x.shape[4]), message)
    shape = (*x.shape[:2], heads * x.shape[4])
    return [x.slice(3, at, at + 1).reshape(shape) for at in range(count)]


@operator("com.microsoft.MultiHeadAttention")
def multi_head_attention(
    query: Real,
    key: Real | None = None,
    value: Real | None = None,
    bias: Real | None = None,
    key_padding_mask: Index | None = None,
    attention_bias: Real | None = None,
    past_key: Real | None = None,
    past_value: Real | None = None,
    past_sequence_length: Value | None = None,
    cache_indirection: Value | None = None,
    *,
    num_heads: int,
    mask_filter_value: float = -10000.0,
    scale: float = 0.0,
    unidirectional: bool = False,
) -> tuple[Real, Real, Real, Real]:
    refuse_inputs(past_sequence_length=past_sequence_length, cache_indirection=cache_indirection)
    if key is None:
        require(value is None, "has a value but no key")
        query, key, value = _unpacked(query, num_heads, 3)
    elif value is None:
        key, value = _unpacked(key, num_heads, 2)
    require(query.rank == 3, f"the query is {query.type}, expected three axes")
    parts = [query, key, value]
    for x in parts:
        fits = num_heads > 0 and x.rank in (3, 4) and (x.rank == 4 or x.shape[2] % num_heads == 0)
        require(fits, f"{x.type} is not made of {num_heads} heads")
    parts = parts if bias is None else _biased(parts, bias)
    query, key, value = (by_head(x, num_heads) for x in parts)
    for x in (key, value):
        require_equal(x.shape[:2], query.shape[:2], f"{x.type} does not fit heads of {query.type}")

    require(past_key is None or past_key.rank == 4, "the cache does not have four axes")
    cached = 0 if past_key is None else past_key.shape[2]
    mask, keys = attention_bias, cached + key.shape[2]
    if key_padding_mask is not None:
        counts = _unpadded(key_padding_mask, query.shape[0], query.shape[2], keys)
        padding = where(counts, 0, query.like(mask_filter_value))
        mask = padding if mask is None else mask + padding
    if mask is not None:
        require_equal(mask.shape[-1:], (keys,), f"{mask.type} does not cover the keys")
    is_causal = unidirectional and at_most(key.shape[2], query.shape[2]) is True
    if unidirectional and not is_causal:
        ahead = _ahead(query, cached, keys)
        mask = ahead if mask is None else mask + ahead
    y, key, value, scores = attention(
        query,
        key,
        value,
        mask,
        past_key,
        past_value,
        is_causal=is_causal,
        scale=scale or None,
        qk_matmul_output_mode=2,
    )
    return by_token(y), key, value, scores


def _self_attention(
    projected: Value,
    widths: Ints,
    mask: Value | None,
    past: Value | None,
    attention_bias: Value | None,
    heads: int,
    scoring: _Scoring,
    site: Site,
) -> tuple[Value, Value]:
    """The query, the key and the value lie side by side, and so do the cache's two halves."""
    require(projected.rank == 3, f"the projection is {projected.type}, expected three axes")
    total = int(projected.shape[2])
    widths = widths or [total // 3] * 3
    fits = len(widths) == 3 and min(widths) > 0 and sum(widths) == total
    require(fits, f"{total} features are not a query, a key and a value of {list(widths)}")
    query, key, value = (part(projected, 2, sum(widths[:at]), widths[at]) for at in range(3))
    past_key = past_value = None
    if past is not None:
        require(past.rank == 5, f"the cache is {past.type}, expected five axes")
        past = fitted(past, (2, *past.shape[1:]), f"the cache is {past.type}, expected two halves")
        past_key, past_value = (past.slice(0, at, at + 1).reshape(past.shape[1:]) for at in (0, 1))
    if mask is not None and mask.rank == 4:
        raise Unsupported("a mask of four axes is not supported")
    y, key, value, _ = multi_head_attention(
        query,
        key,
        value,
        None,
        mask,
        attention_bias,
        past_key,
        past_value,
        num_heads=heads,
        **scoring,
    )
    return y, concat([key.with_rank(5), value.with_rank(5)], 0) if site.outputs > 1 else y


@operator("com.microsoft.Attention")
def projecting_attention(
    x: Real,
    weights: Real,
    bias: Real | None = None,
    mask_index: Index | None = None,
    past: Real | None = None,
    attention_bias: Real | None = None,
    past_sequence_length: Value | None = None,
    *,
    num_heads: int,
    do_rotary: Literal[0] = 0,
    past_present_share_buffer: Literal[0] = 0,
    qkv_hidden_sizes: Ints = (),
    rotary_embedding_dim: int = 0,
    site: Site,
    **rest: Unpack[_Scoring],
) -> tuple[Real, Real]:
    refuse_inputs(past_sequence_length=past_sequence_length)
    require(weights.rank == 2, f"the weights are {weights.type}, expected a matrix")
    projected = biased(x @ weights, bias)
    return _self_attention(
        projected, qkv_hidden_sizes, mask_index, past, attention_bias, num_heads, rest, site
    )


@operator("com.microsoft.QAttention")
def quantised_attention(
    x: Byte,
    weights: OtherByte,
    bias: Real,
    x_scale: Real,
    weights_scale: Real,
    mask_index: Index | None = None,
    x_zero: Byte | None = None,
    weights_zero: OtherByte | None = None,
    past: Real | None = None,
    *,
    num_heads: int,
    do_rotary: Literal[0] = 0,
    past_present_share_buffer: Literal[0] = 0,
    site: Site,
    **rest: Unpack[_Scoring],
) -> tuple[Real, Real]:
    require(weights.rank == 2, f"the weights are {weights.type}, expected a matrix")
    projected = matmul_integer_to_float(
        x, weights, x_scale, weights_scale, x_zero, weights_zero, bias
    )
    return _self_attention(projected, (), mask_index, past, None, num_heads, rest, site)
