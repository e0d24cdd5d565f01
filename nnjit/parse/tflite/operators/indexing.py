"""Gathers, scatters and selections: operators whose positions are data."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nnjit.ir.graph.builder import Value, Values
from nnjit.ir.graph.functions import (
    along,
    arange,
    clip,
    fitted,
    iota,
    pad_axis,
    reduce,
    take,
    where,
)
from nnjit.ir.graph.primitives import Gather, Scan, Scatter, Sort
from nnjit.ir.graph.selection import coordinates, selected, true_positions
from nnjit.ir.graph.types import (
    BOOL,
    F32,
    F64,
    I8,
    I16,
    I32,
    I64,
    U8,
    Shape,
    require,
    require_equal,
)
from nnjit.ir.sizes import Size, at_most, minimum, most, product
from nnjit.parse.tflite.registry import NUMERIC, Declared, Operand, Site, movement, operator


def _indices(at: Operand) -> Value:
    at.expect(I16, I32, I64)
    return at.value.cast(I32) if at.dtype == I16 else at.value


def _forwards(at: Value, size: Size) -> Value:
    """Here a negative index is as wrong as one past the end."""
    return where(at < 0, size, at)


def _flat_positions(rows: Value, sizes: Shape) -> Value:
    """Each row of coordinates as one position. Any that is out of range makes the position so."""
    rows = rows.reshape((product(rows.shape[:-1]), len(sizes)))
    position, fits = rows.like(0).broadcast((rows.shape[0], 1)), rows.builder.literal(True)
    for axis, size in enumerate(sizes):
        index = rows.slice(1, axis, axis + 1)
        position, fits = position * size + index, fits & (index >= 0) & (index < size)
    return where(fits, position, product(sizes))


def _indexed(shape: Shape, at: Value) -> tuple[Shape, Shape]:
    """The axes that rows of coordinates index, and the rest."""
    fits = at.rank and int(at.shape[-1]) <= len(shape)
    require(fits, f"{at.type} cannot index a tensor of shape {list(shape)}")
    return shape[: at.shape[-1]], shape[at.shape[-1] :]


@movement("GATHER")
def gather(out: Declared, x: Operand, at: Operand, *, axis: int = 0, batch_dims: int = 0) -> Value:
    y, axis = x.value, x.value.axis(axis)
    places = _forwards(_indices(at), y.shape[axis])
    if not (batch := batch_dims + places.rank * (batch_dims < 0)):
        return take(y, places, axis)
    message = f"indices {places.type} and data {y.type} do not share {batch_dims} axes"
    require(0 < batch <= min(axis, places.rank), message)
    require_equal(y.shape[:batch], places.shape[:batch], message)
    own, after = places.shape[batch:], y.shape[axis + 1 :]
    spread = (*y.shape[:batch], *[1] * (axis - batch), product(own), *[1] * len(after))
    found = x.builder.add(Gather(axis), y, places.reshape(spread))
    return found.reshape((*y.shape[:axis], *own, *after))


@movement("GATHER_ND")
def gather_nd(out: Declared, x: Operand, at: Operand) -> Value:
    indexed, rest = _indexed(x.value.shape, rows := _indices(at))
    places = _flat_positions(rows, indexed).reshape(rows.shape[:-1])
    return take(x.value.reshape((product(indexed), *rest)), places, 0)


@operator("EMBEDDING_LOOKUP", dtypes=(I32,))
def look_up(out: Declared, at: Operand, table: Operand) -> Value:
    """A table of bytes may give floats. Only the rows that are taken become floats."""
    places = _forwards(at.value, table.value.shape[table.value.axis(0)])
    rows = take(table.value, places, 0)
    if out.dtype == table.dtype:
        return rows
    table.expect(I8, U8)
    scales = out.builder.literal(table.scales_along(0, table.value.shape), F32)
    if scales.size != 1:
        scales = take(scales, places, 0).reshape((*places.shape, *[1] * (table.value.rank - 1)))
    # Old converters declared these weights uint8, though they are signed.
    return rows.bitcast(I8).cast(F32) * scales


def _scattered(start: Value, rows: Value, updates: Value, combiner: str | None) -> Value:
    indexed, rest = _indexed(start.shape, rows)
    places, width = _flat_positions(rows, indexed), product(rest)
    message = f"updates {updates.type} do not fit indices {rows.type}"
    updates = fitted(updates, (*rows.shape[:-1], *rest), message).reshape((places.shape[0], width))
    flat = start.reshape((product(indexed), width))
    return start.builder.add(Scatter(0, combiner), flat, places, updates).reshape(start.shape)


@operator("SCATTER_ND", dtypes=(I32,))
def scatter_nd(out: Declared, at: Operand, updates: Operand, shape: Operand) -> Value:
    updates.expect(*NUMERIC, BOOL)
    zeros = updates.value.like(0).broadcast(shape.sizes())
    return _scattered(zeros, at.value, updates.value, "maximum" if out.dtype == BOOL else "add")


@operator("SPARSE_TO_DENSE", dtypes=(I32, I64))
def sparse_to_dense(
    out: Declared, at: Operand, shape: Operand, values: Operand, default: Operand
) -> Value:
    rows = at.value if at.value.rank == 2 else at.value.reshape((at.value.size, 1))
    start = default.value.reshape(()).broadcast(shape.sizes())
    return _scattered(start, rows, values.value.broadcast(rows.shape[:1]), None)


def _segments(x: Value, ids: Value, count: Size, combiner: str, empty: float) -> Value:
    """An element whose number is negative lands in a spare row."""
    start = x.like(empty).broadcast((count + 1, *x.shape[ids.rank :]))
    rows = where(ids < count, where(ids < 0, count, ids), count + 1).reshape((*ids.shape, 1))
    return _scattered(start, rows, x, combiner).slice(0, 0, count)


def _register_segments(suffix: str, combiner: str) -> None:
    @operator(f"UNSORTED_SEGMENT_{suffix}", dtypes=(F32, I32))
    def segments(out: Declared, x: Operand, ids: Operand, count: Operand) -> Value:
        ends = np.finfo(F32) if x.dtype == F32 else np.iinfo(I32)
        empty = {"add": 0, "multiply": 1, "maximum": ends.min, "minimum": ends.max}[combiner]
        return _segments(x.value, _indices(ids), count.sizes(1)[0], combiner, float(empty))


_register_segments("SUM", "add")
_register_segments("PROD", "multiply")
_register_segments("MAX", "maximum")
_register_segments("MIN", "minimum")


@operator("SEGMENT_SUM", dtypes=(F32, I32))
def sorted_segments(out: Declared, x: Operand, ids: Operand) -> Value:
    """The numbers rise from 0 with no gaps, so the last one gives the count."""
    places = _indices(ids).reshape((ids.value.size,))
    if places.is_constant:
        count: Size = max([-1, *ids.numbers()]) + 1
    else:
        count = x.builder.measure(reduce(places, "maximum", [0]) + 1, most(places.size))
    return _segments(x.value, places, count, "add", 0)


@movement("DYNAMIC_UPDATE_SLICE")
def update_slice(out: Declared, x: Operand, update: Operand, starts: Operand) -> Value:
    """A start moves back as far as it must for the update to fit."""
    y, new = x.value, update.value
    firsts = fitted(_indices(starts), (y.rank,), f"expected {y.rank} starts")
    require(new.rank == y.rank, f"an update {new.type} does not fit {y.type}")
    places = firsts.like(0).cast(I64)
    for axis, (size, extent) in enumerate(zip(y.shape, new.shape, strict=True)):
        require(at_most(extent, size), f"an update {new.type} does not fit {y.type}")
        first = clip(firsts.slice(0, axis, axis + 1).reshape(()), 0, size - extent)
        places = places * size + iota(new, axis) + first.cast(I64)
    flat = (value.reshape((value.size,)) for value in (y, places, new))
    return x.builder.add(Scatter(0), *flat).reshape(y.shape)


@operator("ONE_HOT", dtypes=(I32, I64))
def one_hot(
    out: Declared, at: Operand, depth: Operand, on: Operand, off: Operand, *, axis: int = 0
) -> Value:
    numbers = arange(out.builder, depth.sizes(1)[0]).cast(at.dtype)
    is_hot = at.value.reshape((*at.value.shape, 1)).equals(numbers)
    return where(is_hot, on.value.reshape(()), off.value.reshape(())).move_axis(-1, axis)


@movement("REVERSE_SEQUENCE")
def reverse_sequence(
    out: Declared, x: Operand, lengths: Operand, *, seq_dim: int = 0, batch_dim: int = 0
) -> Value:
    y, axis, batch = x.value, x.value.axis(seq_dim), x.value.axis(batch_dim)
    require(axis != batch, "the batch and the sequence have the same axis")
    ends = along(
        fitted(_indices(lengths), (y.shape[batch],), "expected a length for each sequence"),
        batch,
        y.rank,
    )
    time = iota(y, axis).cast(ends.dtype)
    return x.builder.add(Gather(axis), y, where(time < ends, ends - 1 - time, time))


@movement("MATRIX_DIAG")
def diagonal_matrix(out: Declared, x: Operand) -> Value:
    size = x.value.shape[x.value.axis(-1)]
    return _with_diagonal(x.builder.literal(0, x.dtype).broadcast((*x.value.shape, size)), x.value)


@movement("MATRIX_SET_DIAG")
def set_diagonal(out: Declared, x: Operand, diagonal: Operand) -> Value:
    return _with_diagonal(x.value, diagonal.value)


def _with_diagonal(x: Value, diagonal: Value) -> Value:
    rows, columns = iota(x, -2), iota(x, -1)
    count = minimum(rows.size, columns.size)
    diagonal = fitted(
        diagonal, (*x.shape[:-2], count), f"{diagonal.type} is no diagonal of {x.type}"
    )
    row = pad_axis(diagonal, -1, 0, columns.size - count).reshape((*x.shape[:-2], 1, columns.size))
    return where(rows.equals(columns), row, x)


@operator("BUCKETIZE", dtypes=(F32, F64, I32, I64))
def bucket(out: Declared, x: Operand, *, boundaries: Sequence[float] = ()) -> Value:
    y = x.value.cast(F64 if x.dtype == F64 else F32).reshape((*x.value.shape, 1))
    is_past = ~(y < x.builder.literal(boundaries, y.dtype))
    return reduce(is_past.cast(I32), "add", [-1], keep=False)


@operator("TOPK_V2", dtypes=NUMERIC)
def largest(site: Site, x: Operand, count: Operand) -> Values:
    """Of equal values the earlier comes first."""
    axis, (k,) = x.value.axis(-1), count.sizes(1)
    require(at_most(k, x.value.shape[axis]), f"{x.value.type} has no {k} elements in a row")
    order = x.builder.add(Sort(axis, descending=True), x.value).slice(axis, 0, k)
    return x.builder.add(Gather(axis), x.value, order), order.cast(site.result(1).dtype)


@operator("WHERE", dtypes=(*NUMERIC, BOOL))
def non_zero(out: Declared, x: Operand) -> Value:
    require(x.value.rank, "a scalar has no coordinates")
    return coordinates(true_positions(x.value.cast(BOOL)), x.value.shape, 1)


@operator("UNIQUE", dtypes=NUMERIC)
def unique(site: Site, x: Operand) -> Values:
    """The values in the order in which they first come, and each element's place among them."""
    y, add = x.with_rank(1), x.builder.add
    order, places = add(Sort(0), y), arange(x.builder, y.size)
    ranked = take(y, order, 0)
    is_new = ~ranked.equals(take(ranked, places - 1, 0)) | places.equals(0)
    # The sort is stable, so each run of equal values starts with the one that comes first.
    starts = add(Scan("maximum", 0), where(is_new, places, 0))
    firsts = add(Scatter(0), places, order, take(order, starts, 0))
    is_first = firsts.equals(places)
    numbers = add(Scan("add", 0), is_first.cast(I32)) - 1
    return selected(y, is_first), take(numbers, firsts, 0).cast(site.result(1).dtype)
