"""Decision trees in which every branch is the same test.

A branch asks whether the rank of a feature (see `search.ranks`) is above a bound. Other comparisons
move the bound or swap the children, and a test for equality or membership becomes a few branches.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import TypeAlias

import numpy as np

from nnjit.ir.graph.types import I64, Array, require
from nnjit.parse.onnx.operators.search import known_ranks

# A branch: its feature, its bound, its two children, and whether NaN is above the bound.
_Row: TypeAlias = tuple[int, int, int, int, bool]


class Mode(IntEnum):
    """With the numbers of TreeEnsemble's `nodes_modes`."""

    BRANCH_LEQ = 0
    BRANCH_LT = 1
    BRANCH_GTE = 2
    BRANCH_GT = 3
    BRANCH_EQ = 4
    BRANCH_NEQ = 5
    BRANCH_MEMBER = 6


@dataclass(frozen=True)
class Branches:
    """As a file has them. A child is a branch's number, or ~n for leaf n. Several may share one."""

    modes: Array
    features: Array
    splits: Array
    """In the type that features are compared in."""
    if_true: Array
    if_false: Array
    nan_is_true: Array
    members: Mapping[int, Array]
    """The set of each BRANCH_MEMBER."""
    roots: Array


@dataclass(frozen=True)
class Forest:
    """Children and roots are numbered as in `Branches`."""

    features: Array
    bounds: Array
    children: Array
    """[branches, 2]: for a rank up to the bound, and for one above it."""
    nan_is_above: Array
    roots: Array

    @staticmethod
    def of(branches: Branches) -> Forest:
        modes, splits = branches.modes, branches.splits
        is_true_below = np.isin(modes, (Mode.BRANCH_LEQ, Mode.BRANCH_LT))
        # Ranks are whole, so x < split is x ≤ split − 1.
        bounds = known_ranks(splits).astype(I64) - np.isin(modes, (Mode.BRANCH_LT, Mode.BRANCH_GTE))
        # No number passes a test against NaN, and none is above infinity.
        is_true_below &= ~np.isnan(splits)
        bounds[np.isnan(splits)] = known_ranks(np.array(np.inf, splits.dtype))
        pairs = np.stack([branches.if_false, branches.if_true], 1)
        children = np.where(is_true_below[:, None], pairs[:, ::-1], pairs)
        nan_is_above = branches.nan_is_true != is_true_below
        rows = np.column_stack([branches.features, bounds, children, nan_is_above])
        added: list[_Row] = []
        for at, members, sides in _sets(branches):
            # A rank is in the set if an odd number of these lie below it.
            edges = np.setxor1d(members - 1, members).tolist() or [0, 0]
            rows[at] = _search(rows[at, 0], edges, sides, added, len(modes))
        rows = np.concatenate([rows, np.array(added, I64).reshape(-1, rows.shape[1])])
        return Forest(rows[:, 0], rows[:, 1], rows[:, 2:4], rows[:, 4] != 0, branches.roots)

    @cached_property
    def _levels(self) -> list[Array]:
        """All the branches, in groups that come after their parents'."""
        waiting = np.bincount(self.children[self.children >= 0], minlength=len(self.children))
        level, levels = np.flatnonzero(waiting == 0), []
        while len(level):
            levels.append(level)
            below = self.children[level]
            below, counts = np.unique(below[below >= 0], return_counts=True)
            waiting[below] -= counts
            level = below[waiting[below] == 0]
        require(not waiting.any(), "the nodes of a tree form a cycle")
        return levels

    def greatest(self, of_leaves: Array, *, step: int = 0) -> Array:
        """For each tree, the greatest of its leaves' numbers plus `step` × their depths."""
        # ~n counts from the end.
        found = np.concatenate([np.zeros(len(self.children), I64), of_leaves[::-1]])
        for level in reversed(self._levels):
            found[level] = found[self.children[level]].max(1) + step
        return found[self.roots]

    def pruned(self) -> Forest:
        """Without the branches that no root leads to."""
        is_live = np.zeros(len(self.children), bool)
        is_live[self.roots[self.roots >= 0]] = True
        for level in self._levels:
            below = self.children[level[is_live[level]]]
            is_live[below[below >= 0]] = True
        if is_live.all():
            return self
        numbers = np.cumsum(is_live) - 1
        children, roots = (
            np.where(x < 0, x, numbers[np.maximum(x, 0)])
            for x in (self.children[is_live], self.roots)
        )
        features, bounds = self.features[is_live], self.bounds[is_live]
        return Forest(features, bounds, children, self.nan_is_above[is_live], roots)


def _sets(branches: Branches) -> Iterator[tuple[int, Array, tuple[int, int]]]:
    """Each test of membership: its branch, its distinct ranks, and the children outside and inside.

    LightGBM's sets come as chains of BRANCH_EQ with one true child, and each chain is one set.
    """
    modes, if_true, if_false = branches.modes, branches.if_true, branches.if_false
    if not (is_set := modes >= Mode.BRANCH_EQ).any():
        return
    reached = np.concatenate([if_true, if_false, branches.roots])
    parents, after = np.bincount(reached[reached >= 0], minlength=len(modes)), if_false.clip(0)
    goes_on = (if_false >= 0) & (parents[after] == 1) & (modes == Mode.BRANCH_EQ)
    for field in (modes, branches.features, if_true):
        goes_on &= field[after] == field
    is_set[after[goes_on]] = False
    for at in np.flatnonzero(is_set).tolist():
        chain = [at]
        while goes_on[chain[-1]]:
            chain.append(if_false[chain[-1]])
        members, sides = (
            branches.members.get(at, branches.splits[chain]),
            (if_false[chain[-1]], if_true[at]),
        )
        members = members[~np.isnan(members)]
        if modes[at] == Mode.BRANCH_NEQ:
            sides = sides[::-1]
        elif branches.nan_is_true[chain].any():
            members = np.append(members, members.dtype.type(np.nan))
        yield at, np.unique(known_ranks(members)).astype(I64), sides


def _search(
    feature: int, edges: list[int], sides: tuple[int, int], added: list[_Row], first: int
) -> _Row:
    """The top of a binary search. The branches below it go in `added`, numbered from `first`."""

    def child(start: int, stop: int) -> int:
        if start == stop:
            return sides[start % 2]
        added.append(branch(start, stop))
        return first + len(added) - 1

    def branch(start: int, stop: int) -> _Row:
        middle = (start + stop) // 2
        return feature, edges[middle], child(start, middle), child(middle + 1, stop), True

    return branch(0, len(edges))
