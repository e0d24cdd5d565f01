"""BERT's first layer: the embeddings of each word, position and segment, summed and normalised."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import fitted, normalise, part, reduce, take
from nnjit.ir.graph.types import I32, require, require_equal
from nnjit.ir.sizes import at_most
from nnjit.parse.onnx.operators.microsoft.activations import per_feature
from nnjit.parse.onnx.operators.microsoft.qlinear import Steps
from nnjit.parse.onnx.registry import operator
from nnjit.parse.onnx.schemas import Byte, Index, Real


def _rows(
    ids: Value,
    segment_ids: Value | None,
    position_ids: Value | None,
    words: Value,
    positions: Value,
    segments: Value | None,
) -> list[Value]:
    """Those of each table that there is, as they are stored."""
    require(ids.rank == 2, f"the words are {ids.type}, expected two axes")
    require((segment_ids is None) == (segments is None), "segments need both ids and a table")
    for table in (x for x in (words, positions, segments) if x is not None):
        require(table.rank == 2, f"a table is {table.type}, expected two axes")
        require_equal(table.shape[1:], words.shape[1:], "the tables differ in width")
    count, most = ids.shape[1], positions.shape[0]
    rows = [take(words, ids, 0)]
    if position_ids is None:
        require(at_most(count, most), f"{count} tokens are more than the {most} positions")
        rows.append(part(positions, 0, 0, count))
    else:
        rows.append(take(positions, position_ids, 0))
    if segments is not None and segment_ids is not None:
        message = f"the segments are {segment_ids.type}, but the words are {ids.type}"
        rows.append(take(segments, fitted(segment_ids, ids.shape, message), 0))
    return rows


def _normalised(
    rows: Sequence[Value], gamma: Value, beta: Value, mask: Value | None, epsilon: float
) -> tuple[Value, Value, Value]:
    """The result, each sample's length without its padding, and the sum."""
    total = sum(rows[1:], rows[0])
    require_equal(total.shape, rows[0].shape, f"the positions do not fit {rows[0].type}")
    y = normalise(total, [-1], epsilon) * per_feature(gamma, total, "gamma")
    if mask is None:
        lengths = total.builder.literal(0, I32).broadcast(total.shape[:1])
    else:
        flags = fitted(mask, total.shape[:2], f"the mask is {mask.type}, for {total.type}")
        lengths = reduce(flags.equals(1).cast(I32), "add", [1], keep=False)
    return y + per_feature(beta, total, "beta"), lengths, total


@operator("com.microsoft.EmbedLayerNormalization")
def embed_layer_normalization(
    ids: Index,
    segment_ids: Index | None,
    words: Real,
    positions: Real,
    segments: Real | None,
    gamma: Real,
    beta: Real,
    mask: Index | None = None,
    position_ids: Index | None = None,
    *,
    epsilon: float = 1e-12,
    mask_index_type: Literal[0, 1] = 1,
) -> tuple[Real, Value, Real]:
    rows = _rows(ids, segment_ids, position_ids, words, positions, segments)
    return _normalised(rows, gamma, beta, mask, epsilon)


@operator("com.microsoft.QEmbedLayerNormalization")
def quantised_embed_layer_normalization(
    ids: Index,
    segment_ids: Index | None,
    words: Byte,
    positions: Byte,
    segments: Byte | None,
    gamma: Byte,
    beta: Byte,
    mask: Index | None,
    words_scale: Real,
    positions_scale: Real,
    segments_scale: Real | None,
    gamma_scale: Real,
    beta_scale: Real,
    words_zero: Byte,
    positions_zero: Byte,
    segments_zero: Byte | None,
    gamma_zero: Byte,
    beta_zero: Byte,
    *,
    epsilon: float = 1e-12,
    mask_index_type: Literal[0, 1] = 1,
) -> tuple[Real, Value]:
    stored = _rows(ids, segment_ids, None, words, positions, segments)
    steps = [Steps.of(words_scale, words_zero), Steps.of(positions_scale, positions_zero)]
    if segments_scale is not None:
        steps.append(Steps.of(segments_scale, segments_zero))
    require(len(steps) >= len(stored), "the table of segments has no scale")
    rows = list(map(Steps.real, steps, stored))
    gamma = Steps.of(gamma_scale, gamma_zero).real(gamma)
    beta = Steps.of(beta_scale, beta_zero).real(beta)
    return _normalised(rows, gamma, beta, mask, epsilon)[:2]
