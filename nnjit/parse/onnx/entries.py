"""Short lists that decide shapes, an entry at a time, so that those which are known stay known."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from nnjit.ir.graph.builder import LITERAL_ELEMENTS, Builder, Value
from nnjit.ir.graph.nodes import Node, Op, ancestry
from nnjit.ir.graph.primitives import Apply, Cast, Concat, Gather, IndexMap, Select
from nnjit.ir.graph.types import I64, INTEGERS, Array, require
from nnjit.ir.sizes import UNBOUNDED, Size, at_most, maximum
from nnjit.parse.onnx.intervals import interval
from nnjit.parse.onnx.ratios import whole_formula
from nnjit.parse.onnx.static import if_known

Entry: TypeAlias = Size | Value
"""A number, a formula, or a scalar that is known only as the model runs."""


def entries(value: Value, role: str) -> list[Any]:
    """An `Entry` for each element. Known floats are floats."""

    def settled(x: Value) -> Array | None:
        return if_known(x, role) if x.formulas is None else x.formulas

    if (array := settled(value)) is not None:
        return list(array.reshape(-1).tolist())
    return [x if (array := settled(x)) is None else array.item() for x in _scalars(value).flat]


def size_of(entry: Entry, high: int = UNBOUNDED, role: str = "") -> Size:
    """The call fails if it is negative. One that is found is at most `high`."""
    if isinstance(entry, Value):
        (entry,) = entries(entry.cast(I64), "a size")
    if isinstance(entry, Value):
        low, most = (int(np.clip(end, 0, min(high, UNBOUNDED))) for end in interval(entry))
        return entry.builder.measure(entry, most, low, role)
    require(at_most(0, entry), f"expected a size, found {entry}")
    return maximum(entry, 0)


def as_value(builder: Builder, entry: Entry) -> Value:
    return entry.cast(I64) if isinstance(entry, Value) else builder.extents([entry], shape=())


def _scalars(value: Value) -> Array:
    """An array of scalar values, each computed from only the elements that it depends on."""
    builder = value.builder
    arrays: dict[Node, Array] = {}

    def of(node: Node) -> Array:
        if node not in arrays:
            flat = Value(builder, node).reshape([count := int(node.type.size)])
            parts = [flat.slice(0, at, at + 1).reshape(()) for at in range(count)]
            arrays[node] = np.array(parts, object).reshape(node.type.fixed_shape)
        return arrays[node]

    for node in ancestry([value.node], lambda node: not _is_clear(builder, node)):
        operands = list(map(of, node.operands))
        if isinstance(node.op, Gather):
            places = np.asarray(Value(builder, node.operands[1]).literal)
            result = node.op.evaluate(operands[0], places)
        elif isinstance(node.op, IndexMap | Concat):
            result = node.op.evaluate(*operands)
        else:
            result = np.frompyfunc(_applying(builder, node.op), len(operands), 1)(*operands)
        arrays[node] = np.array(result, object)
    return of(value.node)


def _is_clear(builder: Builder, node: Node) -> bool:
    types = (x.type for x in (node, *node.operands))
    if node.is_constant or not all(x.is_fixed and x.size <= LITERAL_ELEMENTS for x in types):
        return False
    if isinstance(node.op, Gather):
        data, indices = (Value(builder, x) for x in node.operands)
        places, size = indices.literal, data.shape[node.op.axis]
        return places is not None and all(-size <= x < size for x in places.flat)
    return isinstance(node.op, IndexMap | Concat | Apply | Select | Cast)


def _applying(builder: Builder, op: Op) -> Callable[..., Value]:
    def apply(*operands: Value) -> Value:
        truncates = isinstance(op, Cast) and op.dtype in INTEGERS
        if truncates and (size := whole_formula(operands[0])) is not None:
            return builder.add(op, as_value(builder, size))
        return builder.add(op, *operands)

    return apply
