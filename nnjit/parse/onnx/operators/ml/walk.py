"""Walks all the trees of a forest side by side, a level at a time.

Each branch has two neighbouring **slots**, which describe its children, and each root has one. So

    slot ← next[slot] + (ranks[column[slot]] > bound[slot])

goes one level down. There is no jump to mispredict, and one tree's loads overlap the others'.

A leaf's slot leads to itself, since its column has the lowest rank of all. That leaves its bound
free to hold the leaf's number.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from nnjit.ir.graph.builder import Builder, Value
from nnjit.ir.graph.control_flow import loop
from nnjit.ir.graph.functions import concat, reduce, take
from nnjit.ir.graph.primitives import Gather
from nnjit.ir.graph.types import BOOL, I32, U64, Array, require
from nnjit.ir.sizes import at_most, ceil_divide
from nnjit.parse.onnx.operators.ml.forest import Forest
from nnjit.parse.onnx.operators.search import ranks, table

# So many levels are written out. A deeper forest has a loop, which ends once every tree is done.
_STRAIGHT_LEVELS, _LEVELS_IN_A_TRIP = 32, 8
_WORD_BITS = 64


def _packed(
    builder: Builder, fields: Sequence[tuple[Array, int]]
) -> Callable[[Value], list[Value]]:
    """A reader of unsigned fields of so many bits. They share words, so that a step is one load."""
    words: list[Array] = []
    places, used = [], _WORD_BITS
    for numbers, bits in fields:
        if used + bits > _WORD_BITS:
            words, used = [*words, np.zeros(len(numbers), U64)], 0
        words[-1] |= (numbers.astype(U64) & U64.type(2**bits - 1)) << U64.type(used)
        places.append((len(words) - 1, used, bits))
        used += bits
    tables = [table(builder, f"nodes{at}", word) for at, word in enumerate(words)]

    def read(slots: Value) -> list[Value]:
        found = [take(x, slots, 0) for x in tables]
        return [(found[word] >> start) & (2**bits - 1) for word, start, bits in places]

    return read


def leaves_reached(rows: Value, forest: Forest, roots: Array, numbers: Array, depth: int) -> Value:
    """int32[rows, roots]: the entry of `numbers` for the leaf that each row reaches."""
    builder, features = rows.builder, int(forest.features.max(initial=0)) + 1
    fits = forest.features.min(initial=0) >= 0 and at_most(features, rows.shape[1])
    require(fits, f"its trees test features that {rows.type} does not have")

    # Missing values need no test: a branch reads the copy of the row in which NaN is on its side.
    sides, copies = np.unique(forest.nan_is_above, return_inverse=True)
    parts = [ranks(rows.slice(1, 0, features), nan_is_highest=side) for side in sides]
    whole = ranks(rows).dtype
    lowest = builder.literal(np.iinfo(whole).min, whole).broadcast([rows.shape[0], 1])
    columns, spare = concat([*parts, lowest], 1), len(parts) * features

    nodes = np.concatenate([roots, forest.children.ravel()])
    is_leaf, leaves = nodes < 0, len(numbers)
    # ~n counts from the end.
    bounds = np.concatenate([forest.bounds, numbers[::-1]])[nodes]
    tested = np.concatenate([copies * features + forest.features, np.full(leaves, spare)])[nodes]
    nexts = np.where(is_leaf, np.arange(len(nodes)), len(roots) + 2 * nodes)
    fields = (
        (bounds, 8 * whole.itemsize),
        (tested, spare.bit_length()),
        (nexts, len(nodes).bit_length()),
    )
    read = _packed(builder, fields)

    def down(slots: Value, levels: int) -> Value:
        for _ in range(levels):
            bound, column, following = read(slots)
            rank = builder.add(Gather(1), columns, column.cast(I32))
            slots = following.cast(I32) + (rank > bound.cast(whole)).cast(I32)
        return slots

    def trip(_: Value, slots: Value) -> list[Value]:
        slots = down(slots, _LEVELS_IN_A_TRIP)
        return [reduce(read(slots)[1] < spare, "maximum", [0, 1], keep=False), slots]

    slots = builder.literal(np.arange(len(roots))[None], I32)
    if depth <= _STRAIGHT_LEVELS:
        slots = down(slots, depth)
    else:
        trips = ceil_divide(depth, _LEVELS_IN_A_TRIP)
        start = slots.broadcast([rows.shape[0], len(roots)])
        (slots,) = loop(builder.literal(True, BOOL), trips, [start], trip)
    return read(slots)[0].cast(I32).broadcast([rows.shape[0], len(roots)])
