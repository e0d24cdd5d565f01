"""Gathers and scatters: operators whose positions are data."""

from __future__ import annotations

import math
from typing import Literal, TypeAlias

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import arange, fitted, iota, part, take, where
from nnjit.ir.graph.primitives import Gather, Scatter
from nnjit.ir.graph.types import BOOL, FLOATS, I64, Shape, require, require_equal
from nnjit.ir.sizes import at_most, least
from nnjit.parse.onnx.calls import widened
from nnjit.parse.onnx.entries import size_of
from nnjit.parse.onnx.operators.arithmetic import modulo
from nnjit.parse.onnx.registry import operator

Reduction: TypeAlias = Literal["none", "add", "mul", "max", "min", "mean"]

_COMBINERS = {"add": "add", "mul": "multiply", "max": "maximum", "min": "minimum"}
_BOOL_COMBINERS = _COMBINERS | {"add": "maximum", "mul": "minimum"}


@operator("Gather", widens=False)
def gather(x: Value, indices: Value, *, axis: int = 0) -> Value:
    axis, index = x.axis(axis), indices.scalar
    if index is not None and -least(x.shape[axis]) <= index < least(x.shape[axis]):
        row = x.slice(axis, int(index), int(index) + 1 or None)
        return row.reshape((*x.shape[:axis], *indices.shape, *x.shape[axis + 1 :]))
    return take(x, indices, axis)


@operator("GatherElements", widens=False)
def gather_elements(x: Value, indices: Value, *, axis: int = 0) -> Value:
    require(indices.rank == x.rank, f"indices {indices.type} and data {x.type} differ in rank")
    axis = x.axis(axis)
    for other, size in enumerate(indices.shape):
        if other != axis:
            require(
                at_most(size, x.shape[other]), f"indices {indices.type} do not fit data {x.type}"
            )
            x = part(x, other, 0, size)
    return x.builder.add(Gather(axis), x, indices)


def _flat_positions(indices: Value, sizes: Shape) -> Value:
    """Each row of coordinates as one position. Any that is out of range makes the position so."""
    rows = indices.reshape((math.prod(indices.shape[:-1]), len(sizes)))
    if len(sizes) == 1:
        return rows
    rows = rows.cast(I64)
    position, fits = rows.like(0).broadcast((rows.shape[0], 1)), rows.builder.literal(True)
    for axis, size in enumerate(sizes):
        index = rows.slice(1, axis, axis + 1)
        fits &= (index >= -size) & (index < size)
        position = position * size + where(index < 0, index + size, index)
    return where(fits, position, math.prod(sizes))


@operator("GatherND", widens=False)
def gather_nd(x: Value, indices: Value, *, batch_dims: int = 0) -> Value:
    message = f"indices {indices.type} do not fit data {x.type}"
    require(0 <= batch_dims < indices.rank, message)
    require((end := batch_dims + int(indices.shape[-1])) <= x.rank, message)
    require_equal(x.shape[:batch_dims], indices.shape[:batch_dims], message)
    groups = x.shape[:batch_dims], x.shape[batch_dims:end], x.shape[end:]
    x = x.reshape(map(math.prod, groups))
    rows = (x.shape[0], math.prod(indices.shape[batch_dims:-1]), 1)
    found = x.builder.add(Gather(1), x, _flat_positions(indices, groups[1]).reshape(rows))
    return found.reshape((*indices.shape[:-1], *groups[2]))


@operator("Scatter", "ScatterElements", widens=False)
def scatter_elements(
    x: Value, indices: Value, updates: Value, *, axis: int = 0, reduction: Reduction = "none"
) -> Value:
    axis = x.axis(axis)
    if reduction == "none":
        return x.builder.add(Scatter(axis), x, indices, updates)
    x, updates = widened(x), widened(updates)
    if reduction != "mean":
        combiner = (_BOOL_COMBINERS if x.dtype == BOOL else _COMBINERS)[reduction]
        return x.builder.add(Scatter(axis, combiner), x, indices, updates)
    if x.dtype not in FLOATS and x.dtype.itemsize < I64.itemsize:
        x, updates = x.cast(I64), updates.cast(I64)
    ones = [x.like(1).broadcast(each.shape) for each in (x, updates)]
    total = x.builder.add(Scatter(axis, "add"), x, indices, updates)
    count = x.builder.add(Scatter(axis, "add"), ones[0], indices, ones[1])
    return (total if x.dtype in FLOATS else total - modulo(total, count)) / count


@operator("ScatterND", widens=False)
def scatter_nd(x: Value, indices: Value, updates: Value, *, reduction: Reduction = "none") -> Value:
    require(
        indices.rank and int(indices.shape[-1]) <= x.rank, f"{indices.type} cannot index {x.type}"
    )
    indexed, rest = x.shape[: indices.shape[-1]], x.shape[indices.shape[-1] :]
    expected = (*indices.shape[:-1], *rest)
    require_equal(updates.shape, expected, f"updates are {updates.type}, expected {list(expected)}")
    rows = _flat_positions(indices, indexed)
    flat = x.reshape((math.prod(indexed), math.prod(rest)))
    updates = updates.reshape((rows.shape[0], flat.shape[1]))
    return scatter_elements(flat, rows, updates, reduction=reduction).reshape(x.shape)


@operator("TensorScatter", widens=False)
def tensor_scatter(
    cache: Value,
    update: Value,
    starts: Value | None = None,
    *,
    axis: int = -2,
    mode: Literal["linear", "circular"] = "linear",
) -> Value:
    places = iota(update, axis)
    if starts is not None:
        places += starts.reshape((cache.shape[0], *[1] * (cache.rank - 1)))
    if mode == "circular":
        places = modulo(places, places.like(cache.shape[axis]))
    return scatter_elements(cache, places, update, axis=axis)


@operator("OneHot")
def one_hot(indices: Value, depth: Value, values: Value, *, axis: int = -1) -> Value:
    values = fitted(values, (2,), "expected an off and an on value")
    count = size_of(depth.reshape(()))
    places = indices.cast(I64).reshape((*indices.shape, 1))
    hot = where(places < 0, places + count, places).equals(arange(places.builder, count))
    return where(hot, values.slice(0, 1, 2), values.slice(0, 0, 1)).move_axis(-1, axis)


@operator("ReverseSequence", widens=False)
def reverse_sequence(
    x: Value, lengths: Value, *, batch_axis: Literal[0, 1] = 1, time_axis: Literal[0, 1] = 0
) -> Value:
    require(batch_axis != time_axis, "the batch and time axes are the same")
    time = iota(x, time_axis)
    lengths = lengths.cast(I64).reshape(iota(x, batch_axis).shape)
    return x.builder.add(Gather(time_axis), x, where(time < lengths, lengths - 1 - time, time))
