"""MultiHeadAttention, in terms of ONNX's own Attention."""

from __future__ import annotations

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import arange, fitted, where
from nnjit.ir.graph.types import I64, require, require_equal
from nnjit.ir.sizes import Size
from nnjit.parse.onnx.operators.attention import attention, by_head, by_token
from nnjit.parse.onnx.registry import Unsupported, operator, refuse_inputs
from nnjit.parse.onnx.schemas import Index, Real


def _biased(parts: list[Value], bias: Value) -> list[Value]:
    """One bias holds those of the query, the key and the value. Heads have theirs already."""
    widths = [int(x.shape[2] if x.rank == 3 else x.shape[1] * x.shape[3]) for x in parts]
    bias = fitted(bias, (sum(widths),), f"`bias` is {bias.type}, expected {sum(widths)} numbers")
    return [
        x + bias.slice(0, sum(widths[:at]), sum(widths[: at + 1])) if x.rank == 3 else x
        for at, x in enumerate(parts)
    ]


def _unpadded(mask: Value, batch: Size, count: Size, keys: Size) -> Value:
    """Which keys count, as [batch, 1, count or 1, keys], from lengths or from flags."""
    message = f"`key_padding_mask` is {mask.type}, for {batch} samples of {keys} keys"
    if mask.rank == 1:
        lengths = fitted(mask, (batch,), message).cast(I64).reshape((batch, 1, 1, 1))
        return arange(mask.builder, keys) < lengths
    flags = fitted(mask, (batch, keys) if mask.rank == 2 else (batch, count, keys), message)
    return flags.reshape((batch, 1, 1 if mask.rank == 2 else count, keys)) > 0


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
) -> tuple[Real, Real, Real]:
    refuse_inputs(past_sequence_length=past_sequence_length, cache_indirection=cache_indirection)
    if key is None or value is None:
        raise Unsupported("a packed query, key and value are not supported")
    require(query.rank == 3, f"the query is {query.type}, expected three axes")
    parts = [query, key, value]
    for x in parts:
        fits = num_heads > 0 and x.rank in (3, 4) and (x.rank == 4 or x.shape[2] % num_heads == 0)
        require(fits, f"{x.type} is not made of {num_heads} heads")
    parts = parts if bias is None else _biased(parts, bias)
    query, key, value = (by_head(x, num_heads) for x in parts)
    for x in (key, value):
        require_equal(x.shape[:2], query.shape[:2], f"{x.type} does not fit heads of {query.type}")

    mask = attention_bias
    if key_padding_mask is not None:
        require(past_key is None or past_key.rank == 4, "the cache does not have four axes")
        keys = key.shape[2] + (0 if past_key is None else past_key.shape[2])
        counts = _unpadded(key_padding_mask, query.shape[0], query.shape[2], keys)
        padding = where(counts, 0, query.like(mask_filter_value))
        mask = padding if mask is None else mask + padding
    y, key, value, scores = attention(
        query, key, value, mask, past_key, past_value, is_causal=unidirectional, scale=scale or None
    )
    if mask is not None:
        require_equal(mask.shape[-1:], scores.shape[-1:], f"{mask.type} does not cover the keys")
    return by_token(y), key, value
