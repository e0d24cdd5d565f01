"""Combines what the leaves of a forest say about each target."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import pad_axis, reduce, take, where
from nnjit.ir.graph.scalar import COMBINERS, identity
from nnjit.ir.graph.types import BOOL, I32, I64, Array, TensorType, require
from nnjit.parse.onnx.operators.ml.forest import Forest
from nnjit.parse.onnx.operators.ml.walk import leaves_reached
from nnjit.parse.onnx.operators.search import table


@dataclass(frozen=True)
class Votes:
    """Each gives a weight to one target from one leaf. A leaf may have any number of them."""

    leaves: Array
    targets: Array
    weights: Array
    leaf_count: int
    target_count: int


def _grid(forest: Forest, votes: Votes) -> Array | None:
    """[targets, trees]: the roots, if each tree serves one target, as in boosting.

    Short rows end in the leaf after the last, which has no votes.
    """
    highest, negated = (np.full(votes.leaf_count, -votes.target_count) for _ in range(2))
    np.maximum.at(highest, votes.leaves, votes.targets)
    np.maximum.at(negated, votes.leaves, -votes.targets)
    targets, lowest = forest.greatest(highest).clip(0), -forest.greatest(negated)
    counts = np.bincount(targets, minlength=votes.target_count)
    if (lowest < targets).any() or counts.max() * len(counts) > 2 * len(targets):
        return None
    grid = np.full((len(counts), counts.max()), ~votes.leaf_count)
    grid[np.arange(counts.max()) < counts[:, None]] = forest.roots[
        np.argsort(targets, kind="stable")
    ]
    return grid


def combined(rows: Value, forest: Forest, votes: Votes, combiner: str) -> tuple[Value, Value]:
    """[rows, targets] twice: the weights combined, or 0; and whether any leaf gave one."""
    builder, count = rows.builder, votes.target_count
    require(len(forest.roots) > 0 and len(votes.targets) > 0, "it has no trees, or they no weights")
    require(
        0 <= votes.targets.min() <= votes.targets.max() < count,
        f"a leaf names none of its {count} targets",
    )
    builder.spend_on_table(count, "the list of targets")
    # Many files name only one of two classes, and the other must cost nothing.
    named, targets = np.unique(votes.targets, return_inverse=True)
    votes = replace(votes, targets=targets, target_count=len(named))
    forest = forest.pruned()
    if (grid := _grid(forest, votes)) is None:
        grid, width = forest.roots[None], len(named)
    else:
        targets, width = np.zeros_like(targets), 1

    # A row for each leaf: its weights, and whether it has each. Leaves with equal rows share one.
    type = TensorType(rows.dtype, (votes.leaf_count + 1, 2, width))
    type.check_limits("the table of leaves", builder.origin.place)
    entries = np.zeros(type.fixed_shape, type.dtype)
    entries[:, 0] = identity(combiner, type.dtype)
    COMBINERS[combiner].at(entries[:, 0], (votes.leaves, targets), votes.weights.astype(type.dtype))
    entries[votes.leaves, 1, targets] = 1
    keys = entries.reshape(len(entries), -1).view(f"V{entries[0].nbytes}").ravel()
    _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)

    depth = int(forest.greatest(np.zeros(votes.leaf_count, I64), step=1).max())
    reached = leaves_reached(rows, forest, grid.ravel(), numbers, depth)
    reached = reached.reshape([rows.shape[0], *grid.shape])

    def over_trees(role: str, of_leaves: Array, combiner: str) -> Value:
        found = take(table(builder, role, of_leaves[firsts]), reached, 0)
        return reduce(found, combiner, [2]).reshape([rows.shape[0], len(named)])

    totals = over_trees("leaves", entries[:, 0], combiner)
    if entries[:-1, 1].all() and (grid[:, 0] != ~votes.leaf_count).all():
        is_given = builder.literal(np.ones((1, len(named))), BOOL)
    else:
        is_given = over_trees("votes", entries[:, 1] > 0, "maximum")
        totals = totals if combiner == "add" else where(is_given, totals, 0)
    if len(named) == count:
        return totals, is_given
    places = np.full(count, len(named))
    places[named] = range(len(named))
    totals, is_given = (
        take(pad_axis(x, 1, 0, 1), builder.literal(places, I32), 1) for x in (totals, is_given)
    )
    return totals, is_given
