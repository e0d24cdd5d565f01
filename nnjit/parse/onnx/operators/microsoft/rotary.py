"""Rotary position embedding: each pair (a, b) of a head's features is turned by an angle θ.

    (a, b) → (a cos θ − b sin θ, b cos θ + a sin θ)

That is x × cos θ + swapped(x) × (−sin θ, sin θ), which is one elementwise kernel.
"""

from __future__ import annotations

from dataclasses import dataclass

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import arange, concat, fitted, take, where
from nnjit.ir.graph.types import I64, require, require_equal
from nnjit.ir.sizes import Size, equal
from nnjit.parse.onnx.calls import widened
from nnjit.parse.onnx.operators.attention import by_head, by_token
from nnjit.parse.onnx.registry import Unsupported, operator
from nnjit.parse.onnx.schemas import Index, Real


@dataclass(frozen=True)
class Rotation:
    """`cos` and `sin` are [batch or 1, sequence, pairs]. Equal ones are shared by all layers."""

    cos: Value
    sin: Value
    is_interleaved: bool
    """Whether a pair is two neighbours, and not one feature from each half."""

    @staticmethod
    def at(positions: Value, cos: Value, sin: Value, *, is_interleaved: bool) -> Rotation:
        """From tables with a row for each position."""
        message = f"the tables of cosines and sines are {cos.type} and {sin.type}"
        require(cos.rank == 2, f"{message}, expected two axes")
        require_equal(cos.shape, sin.shape, f"{message}, expected one shape")
        # A negative index would count from the end.
        rows = where(positions < 0, cos.shape[0], positions)
        return Rotation(widened(take(cos, rows, 0)), widened(take(sin, rows, 0)), is_interleaved)

    def __call__(self, x: Value) -> Value:
        """x is [batch, heads, sequence, ..., width]. Features past the pairs stay as they are."""
        (samples, count, pairs), (*leading, width) = self.cos.shape, x.shape
        turned = 2 * int(pairs)
        require(0 < turned <= width, f"a head of {width} features does not have {pairs} pairs")
        # A pair lies along `axis`, once the features are split in two.
        axis, halves = (-1, (pairs, 2)) if self.is_interleaved else (-2, (2, pairs))
        paired = x.slice(-1, 0, turned).reshape((*leading, *halves))
        signs = x.builder.literal([[-1, 1]], x.dtype).move_axis(-1, axis)
        cos, sin = (t.reshape((*t.shape, 1)).move_axis(-1, axis) for t in (self.cos, self.sin))
        spread = (samples, 1, count, *(1 for _ in leading[3:]))
        cos, sin = (each.reshape((*spread, *each.shape[2:])) for each in (cos, sin * signs))
        y = (paired * cos + paired.slice(axis, None, None, -1) * sin).reshape((*leading, turned))
        return y if turned == width else concat([y, x.slice(-1, turned, None)], -1)


def counting_from(starts: Value, count: Size) -> Value:
    """[samples, count] positions."""
    return starts.cast(I64).reshape((starts.size, 1)) + arange(starts.builder, count)


@operator("com.microsoft.RotaryEmbedding")
def rotary_embedding(
    x: Real,
    position_ids: Index,
    cos_cache: Real,
    sin_cache: Real,
    *,
    interleaved: bool = False,
    is_packed_batching: bool = False,
    num_heads: int = 0,
    rotary_embedding_dim: int = 0,
    scale: float = 1.0,
) -> Real:
    if scale != 1:
        raise Unsupported(f"`scale` is {scale}, expected 1")
    require(x.rank in (3, 4), f"the input is {x.type}, expected three or four axes")
    require(cos_cache.rank == 2, f"`cos_cache` is {cos_cache.type}, expected two axes")
    require(num_heads > 0 or not rotary_embedding_dim, "`rotary_embedding_dim` needs `num_heads`")
    batch, count, pairs = x.shape[0], x.shape[-2], int(cos_cache.shape[1])
    heads = x
    if x.rank == 3:
        features = int(x.shape[2])
        width = features // num_heads if rotary_embedding_dim else 2 * pairs
        require(width > 0 and features % width == 0, f"{x.type} is not made of whole heads")
        heads = by_head(x, features // width)
    turned = rotary_embedding_dim or int(heads.shape[3])
    message = f"`cos_cache` is {cos_cache.type}, but {turned} features are to be turned"
    require(turned > 0 and turned % 2 == 0 and 2 * pairs in (turned, heads.shape[3]), message)
    require(turned <= 2 * pairs, message)

    if position_ids.rank < 2:
        require(equal(position_ids.size, 1), "expected one first position, or one for each token")
        positions = counting_from(position_ids, count)
    else:
        message = f"`position_ids` is {position_ids.type}, which does not fit {x.type}"
        positions = fitted(position_ids, (batch, count), message)
    cos, sin = (table.slice(-1, 0, turned // 2) for table in (cos_cache, sin_cache))
    y = Rotation.at(positions, cos, sin, is_interleaved=interleaved)(heads)
    return y if x.rank == 4 else by_token(y)
