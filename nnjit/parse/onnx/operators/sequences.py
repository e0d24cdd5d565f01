"""Sequences and optionals, which `compounds.py` keeps out of the graph."""

from __future__ import annotations

from nnjit.ir.graph.builder import Value, Values
from nnjit.ir.graph.functions import concat, part, take, without_axes
from nnjit.ir.graph.types import IllTyped, require
from nnjit.ir.sizes import Size, at_most, ceil_divide, least, minimum, most
from nnjit.parse.onnx.compounds import Datum, Nothing, TensorList, kind_of
from nnjit.parse.onnx.entries import Entry, entries, size_of
from nnjit.parse.onnx.operators.shapes import unsqueeze
from nnjit.parse.onnx.operators.slices import cut_into
from nnjit.parse.onnx.registry import Body, Site, operator
from nnjit.parse.onnx.static import iterating, known


@operator("Identity", widens=False)
def identity(x: Datum) -> Datum:
    return x


@operator("Optional", widens=False)
def optional(x: Datum | None = None, *, type: object = None) -> Datum:
    return Nothing() if x is None else x


@operator("OptionalHasElement", widens=False)
def optional_has_element(x: Datum | None = None, *, site: Site) -> Value:
    return site.builder.literal(x is not None and not isinstance(x, Nothing))


@operator("OptionalGetElement", widens=False)
def optional_get_element(x: Datum) -> Datum:
    require(not isinstance(x, Nothing), "the optional is empty")
    return x


@operator("SequenceEmpty")
def sequence_empty(*, dtype: int = 0) -> TensorList:
    return TensorList.of([])


@operator("SequenceConstruct", widens=False)
def sequence_construct(*items: Value) -> TensorList:
    return TensorList.of(items)


@operator("SequenceLength")
def sequence_length(sequence: TensorList, *, site: Site) -> Value:
    return site.builder.extents([sequence.length], shape=())


def _place(position: Size, length: Size, last: Size) -> Size:
    """Counted from the front."""
    place = position + length if least(position) < 0 and position < 0 else position
    for condition in (at_most(0, place), at_most(place, last)):
        require(condition, f"a sequence of {length} has no position {position}")
    return place


@operator("SequenceAt", widens=False)
def sequence_at(sequence: TensorList, position: Entry) -> Value:
    """A position that the model computes picks a row of the items' stack."""
    if isinstance(position, Value):
        if sequence.stack is not None:
            return take(sequence.stack, position, 0)
        if len({item.type for item in sequence.items}) == 1:
            return take(_stacked(sequence.items, 0), position, 0)
        position = int(known(position, "a position among items of several shapes"))
    return sequence.item(_place(position, sequence.length, sequence.length - 1))


@operator("SequenceInsert", widens=False)
def sequence_insert(sequence: TensorList, x: Value, position: int | None = None) -> TensorList:
    items, length = list(sequence.items), sequence.length
    if items:
        require(x.dtype == items[0].dtype, f"cannot put {x.dtype} among items of {items[0].dtype}")
    items.insert(int(length if position is None else _place(position, length, length)), x)
    return TensorList.of(items)


@operator("SequenceErase", widens=False)
def sequence_erase(sequence: TensorList, position: int = -1) -> TensorList:
    items = list(sequence.items)
    del items[int(_place(position, len(items), len(items) - 1))]
    return TensorList.of(items)


@operator("SplitToSequence", widens=False)
def split_to_sequence(
    x: Value, split: Value | None = None, *, axis: int = 0, keepdims: bool = True
) -> TensorList:
    """`split` is the size of each piece, or one size for all of which the last may fall short."""
    axis = x.axis(axis)
    if split is not None and split.rank:
        return TensorList.of(cut_into(x, axis, entries(split, "its input `split`")))
    size = x.shape[axis]
    each = 1 if split is None else size_of(split)
    require(at_most(1, each), f"cannot split into pieces of {each}")
    drops_axis = split is None and not keepdims

    def piece(at: Size) -> Value:
        y = part(x, axis, at * each, each if size % each == 0 else minimum(each, size - at * each))
        return without_axes(y, [axis]) if drops_axis else y

    count, stack = ceil_divide(size, each), None
    if size % each == 0 and most(size):
        count, inner = size // each, () if drops_axis else (each,)
        stack = x.reshape((*x.shape[:axis], count, *inner, *x.shape[axis + 1 :])).move_axis(axis, 0)
    return TensorList(count, piece, stack)


def _stacked(items: Values, axis: int) -> Value:
    return concat([unsqueeze(item, [axis]) for item in items], axis)


@operator("ConcatFromSequence", widens=False)
def concat_from_sequence(sequence: TensorList, *, axis: int, new_axis: bool = False) -> Value:
    require(bool(sequence.items), "the sequence is empty")
    return _stacked(sequence.items, axis) if new_axis else concat(sequence.items, axis)


@operator("SequenceMap", widens=False)
def sequence_map(sequence: TensorList, *others: Datum, body: Body, site: Site) -> list[TensorList]:
    count = len(sequence.items)

    def spread(other: Datum) -> Values:
        if isinstance(other, Nothing):
            raise IllTyped(f"cannot map over {kind_of(other)}")
        items = [other] * count if isinstance(other, Value) else other.items
        require(len(items) == count, "its sequences differ in length")
        return items

    rows = []
    for at, inputs in enumerate(zip(sequence.items, *map(spread, others), strict=True)):
        with iterating(site.builder.extents([at], shape=())):
            rows.append(body(*inputs))
    return [TensorList.of(row[at] for row in rows) for at in range(site.outputs)]
