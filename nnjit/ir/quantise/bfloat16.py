"""`--precision bfloat16`: products take bfloat16 operands, and sum them in float32."""

from __future__ import annotations

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.coded import is_decoded, through_index_maps
from nnjit.ir.graph.functions import beneath_index_maps
from nnjit.ir.graph.primitives import Concat, Conv, MatMul, Shorten
from nnjit.ir.graph.types import F32, dtype_named


def shorten_operands(value: Value) -> Value | None:
    if not isinstance(op := value.op, MatMul | Conv) or value.operands[0].dtype != F32:
        return None
    left, right = value.operands
    is_depthwise = isinstance(op, Conv) and op.is_depthwise(right.type)
    # A cache that grows would have to be converted whole at each step.
    is_joined = isinstance(through_index_maps(right.node)[-1].op, Concat) and not right.is_constant
    if is_depthwise or is_joined or is_decoded(right.node) or value.is_constant:
        return None
    return value.builder.add(op, _shortened(left), _shortened(right))


def _shortened(x: Value) -> Value:
    if x.is_constant:
        return x.cast(dtype_named("bfloat16"))
    return beneath_index_maps(x, lambda y: y.builder.add(Shorten(), y))
