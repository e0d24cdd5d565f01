"""GroupQueryAttention: rotary embedding, a cache, and attention in which heads share keys."""

from __future__ import annotations

import itertools
import math
from typing import Literal

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import along, concat, fitted, minimum, part, softmax, where
from nnjit.ir.graph.primitives import Gather
from nnjit.ir.graph.types import I64, broadcast_shapes, require, require_equal
from nnjit.ir.sizes import equal
from nnjit.parse.onnx.calls import widened
from nnjit.parse.onnx.entries import Entry, size_of
from nnjit.parse.onnx.operators.attention import by_head
from nnjit.parse.onnx.operators.microsoft.caches import Cache, Step
from nnjit.parse.onnx.operators.microsoft.rotary import Rotation, counting_from
from nnjit.parse.onnx.registry import operator, refuse_inputs
from nnjit.parse.onnx.schemas import Index, Real
from nnjit.parse.onnx.specification import Malformed


def _heads(
    query: Value, key: Value | None, value: Value | None, heads: int, shared: int
) -> list[Value]:
    """The three, as [batch, heads, sequence, width]. With no key, the query holds them all."""
    fits = 0 < shared <= heads and heads % shared == 0
    require(fits, f"{heads} heads cannot share {shared} keys")
    require((key is None) == (value is None), "has only one of a key and a value")
    held = heads + 2 * shared if key is None else heads
    fits = query.rank == 3 and int(query.shape[2]) > 0 and query.shape[2] % held == 0
    require(fits, f"the query is {query.type}, expected three axes and {held} heads")
    query = by_head(query, held)
    if key is None or value is None:
        ends = 0, heads, heads + shared, held
        return [query.slice(1, *pair) for pair in itertools.pairwise(ends)]
    shape = (query.shape[0], query.shape[2], shared * query.shape[3])
    message = f"the key and value are {key.type} and {value.type}, expected {list(shape)}"
    return [query, *(by_head(fitted(x, shape, message), shared) for x in (key, value))]


def _grouped(x: Value, shared: int) -> Value:
    """From [batch, heads, sequence, n] to [batch, shared, sequence, group, n], or 1 for both.

    The heads of a group are then rows of one product, which reads their keys once.
    """
    batch, heads, *rest = x.shape
    groups = min(int(heads), shared)
    return x.reshape((batch, groups, heads // groups, *rest)).move_axis(2, 3)


def _by_group(x: Value, matrices: Value) -> Value:
    """[batch, shared, sequence, group, depth] times [batch, shared, depth, columns]."""
    batch, shared, count, group, depth = x.shape
    y = x.reshape((batch, shared, count * group, depth)) @ matrices
    return y.reshape((*x.shape[:-1], y.shape[-1]))


def _given(position_ids: Value, step: Step) -> Value:
    """A first prompt counts on from the very first of them."""
    shape = step.positions.shape
    message = f"`position_ids` is {position_ids.type}, expected int64{list(shape)}"
    require(position_ids.dtype == I64, message)
    given = fitted(position_ids, shape, message)
    first = part(part(given, 0, 0, 1), 1, 0, 1)
    return where(step.is_first, counting_from(first, step.count), given)


def _visible(cache: Cache, *, is_causal: bool) -> Value:
    """Which keys each query sees, as [batch, 1, sequence, keys]."""
    step, window, keys = cache.step, cache.window, _along_keys(cache.positions)
    if not is_causal:
        require(window == -1, "`local_window_size` needs causal attention")
        return keys < _along_keys(step.lengths)
    require(window == -1 or window > 0, f"`local_window_size` is {window}, expected -1 or a length")
    at = _along_keys(step.positions).move_axis(-1, -2)
    return keys <= at if window < 0 else (keys <= at) & (at - keys < window)


def _bias(bias: Value, heads: int, cache: Cache) -> Value:
    """From a column for each position, to one for each row of the keys."""
    step = cache.step
    shape = (step.lengths.shape[0], heads, step.count, step.total)
    message = f"`attention_bias` is {bias.type}, which does not fit {list(shape)}"
    require_equal(bias.shape[2:], shape[2:], message)
    require_equal(broadcast_shapes(bias.shape, shape), shape, message)
    return bias.builder.add(Gather(3), bias, _along_keys(minimum(cache.positions, step.total - 1)))


def _along_keys(x: Value) -> Value:
    return x.reshape((x.shape[0], 1, 1, x.shape[1]))


def _weights(scores: Value, sinks: Value | None) -> Value:
    """A sink is the score of one more key for each head, whose value is 0."""
    if sinks is None:
        return softmax(scores)
    extra = sinks.with_rank(scores.rank).broadcast((*scores.shape[:-1], 1))
    return part(softmax(concat([scores, extra], -1)), -1, 0, scores.shape[-1])


@operator("com.microsoft.GroupQueryAttention", widens=False)
def group_query_attention(
    query: Real,
    key: Real | None,
    value: Real | None,
    past_key: Real | None,
    past_value: Real | None,
    seqlens_k: Index,
    total_sequence_length: Entry,
    cos_cache: Real | None = None,
    sin_cache: Real | None = None,
    position_ids: Value | None = None,
    attention_bias: Real | None = None,
    head_sink: Real | None = None,
    k_scale: Value | None = None,
    v_scale: Value | None = None,
    q_norm_weight: Real | None = None,
    k_norm_weight: Real | None = None,
    query_seqlens: Index | None = None,
    *,
    num_heads: int,
    kv_num_heads: int,
    causal: Literal[0, 1] = 1,
    do_rotary: bool = False,
    k_quant_type: Literal["NONE"] = "NONE",
    local_window_size: int = -1,
    qk_output: Literal[0] = 0,
    rotary_interleaved: bool = False,
    scale: float = 0.0,
    sliding_window_cache: bool = False,
    smooth_softmax: Literal[-1, 0, 1] = -1,
    softcap: float = 0.0,
    v_quant_type: Literal["NONE"] = "NONE",
) -> tuple[Real, Real, Real]:
    refuse_inputs(
        k_scale=k_scale,
        v_scale=v_scale,
        q_norm_weight=q_norm_weight,
        k_norm_weight=k_norm_weight,
        query_seqlens=query_seqlens,
    )
    require((past_key is None) == (past_value is None), "has only one of a past key and value")
    require(past_key is None or past_key.rank == 4, "the cache does not have four axes")
    stored = query.dtype
    query, key, value = map(widened, _heads(query, key, value, num_heads, kv_num_heads))
    batch, _, count, width = query.shape
    query = _grouped(query, kv_num_heads)

    require(equal(seqlens_k.size, batch), f"`seqlens_k` is {seqlens_k.type}, for {batch} samples")
    lengths = seqlens_k.reshape((batch, 1)).cast(I64) + 1
    step = Step(count, size_of(total_sequence_length, role="total"), lengths).checked()
    rows = 0 if past_key is None else past_key.shape[2]
    cache = Cache.of(step, rows, local_window_size, slides=sliding_window_cache)
    if do_rotary:
        if cos_cache is None or sin_cache is None:
            raise Malformed("`do_rotary` needs `cos_cache` and `sin_cache`")
        at = step.positions if position_ids is None else _given(position_ids, step)
        rotated = Rotation.at(at, cos_cache, sin_cache, is_interleaved=rotary_interleaved)
        query, key = rotated(query), rotated(key)
    keys, present_key = cache.updated(past_key, key.cast(stored))
    values, present_value = cache.updated(past_value, value.cast(stored))

    scores = _by_group(query, widened(keys).move_axis(-1, -2))
    scores *= scale or 1 / math.sqrt(int(width))
    if softcap > 0:
        scores = (scores / softcap).apply("tanh") * softcap
    bias = scores.like(0) if attention_bias is None else _bias(attention_bias, num_heads, cache)
    mask = where(_visible(cache, is_causal=bool(causal)), widened(bias), -math.inf)
    sinks = scores.like(0) if smooth_softmax == 1 else None
    if head_sink is not None:
        message = f"`head_sink` is {head_sink.type}, for {num_heads} heads"
        sinks = along(fitted(widened(head_sink), (num_heads,), message), 1, 4)
        sinks = _grouped(sinks, kv_num_heads)
    weights = _weights(scores + _grouped(mask, kv_num_heads), sinks)
    y = _by_group(weights, widened(values)).move_axis(1, 2)
    return y.reshape((batch, count, num_heads * width)), present_key, present_value
