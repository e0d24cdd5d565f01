"""The three operators for ensembles of trees, and the two forms in which they list their nodes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal, TypedDict, Unpack, get_args

import numpy as np

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import concat, pad_axis, where
from nnjit.ir.graph.types import F64, I64, Array, require
from nnjit.parse.onnx.operators.ml.ensemble import Votes, combined
from nnjit.parse.onnx.operators.ml.forest import Branches, Forest, Mode
from nnjit.parse.onnx.operators.ml.scores import (
    Transform,
    as_rows,
    best,
    both_classes,
    label_of,
    real,
    transformed,
    weights,
)
from nnjit.parse.onnx.operators.search import elements
from nnjit.parse.onnx.registry import Floats, Ints, Site, operator

_LEAF = -1
_MODES = {mode.name: int(mode) for mode in Mode if mode != Mode.BRANCH_MEMBER} | {"LEAF": _LEAF}
# In the order of TreeEnsemble's numbers.
_AGGREGATES = {"AVERAGE": "add", "SUM": "add", "MIN": "minimum", "MAX": "maximum"}


class Nodes(TypedDict, total=False):
    nodes_treeids: Ints
    nodes_nodeids: Ints
    nodes_modes: Sequence[str]
    nodes_featureids: Ints
    nodes_values: Floats
    nodes_values_as_tensor: Value
    nodes_truenodeids: Ints
    nodes_falsenodeids: Ints
    nodes_missing_value_tracks_true: Ints
    nodes_hitrates: Floats
    nodes_hitrates_as_tensor: Value


def _numbers(listed: Floats, tensor: Value | None) -> Array:
    return np.array(listed, F64) if tensor is None else elements(tensor).astype(F64)


def _columns(subject: str, *lists: Ints | Array) -> list[Array]:
    require(len(set(map(len, lists))) == 1, f"the lists of its {subject} differ in length")
    return [x if isinstance(x, np.ndarray) else np.array(x, I64) for x in lists]


def _rows(x: Value, site: Site) -> Value:
    """In the type that they are compared and summed in."""
    return as_rows(x if x.dtype == F64 else real(x, site))


def _by_ids(
    rows: Value, nodes: Nodes, votes: Sequence[Ints | Array], count: int
) -> tuple[Forest, Votes]:
    """From nodes named by tree and number. `votes` lists trees, nodes, targets and weights."""
    names = nodes.get("nodes_modes", ())
    unknown = set(names) - _MODES.keys()
    require(not unknown, f"a node has the unknown mode `{min(unknown, default='')}`")
    trees, ids, modes, features, splits, if_true, if_false, nan_is_true = _columns(
        "nodes",
        nodes.get("nodes_treeids", ()),
        nodes.get("nodes_nodeids", ()),
        [_MODES[name] for name in names],
        nodes.get("nodes_featureids", ()),
        _numbers(nodes.get("nodes_values", ()), nodes.get("nodes_values_as_tensor")),
        nodes.get("nodes_truenodeids", ()),
        nodes.get("nodes_falsenodeids", ()),
        nodes.get("nodes_missing_value_tracks_true") or np.zeros(len(names), I64),
    )
    is_branch = modes != _LEAF
    numbers = np.where(is_branch, np.cumsum(is_branch) - 1, -np.cumsum(~is_branch))
    keys, firsts = np.unique((trees << 32) + ids, return_index=True)
    require(len(keys) == len(ids), "two nodes of a tree have one number")

    def number(trees: Array, ids: Array) -> Array:
        wanted = (trees << 32) + ids
        places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        require(bool((keys[places] == wanted).all()), "it refers to a node that its tree lacks")
        return np.asarray(numbers[firsts[places]])

    branches = Branches(
        modes[is_branch],
        features[is_branch],
        splits[is_branch].astype(rows.dtype),
        number(trees[is_branch], if_true[is_branch]),
        number(trees[is_branch], if_false[is_branch]),
        nan_is_true[is_branch] == 1,
        members={},
        roots=numbers[np.unique(trees, return_index=True)[1]],
    )
    voting_trees, voting_ids, targets, amounts = _columns("weights", *votes)
    voters = number(voting_trees, voting_ids)
    # Old exporters gave weights to branches too.
    kept, leaves = voters < 0, int((~is_branch).sum())
    return Forest.of(branches), Votes(~voters[kept], targets[kept], amounts[kept], leaves, count)


def _aggregated(rows: Value, forest: Forest, votes: Votes, function: str) -> tuple[Value, Value]:
    totals, is_given = combined(rows, forest, votes, _AGGREGATES[function])
    return totals / len(forest.roots) if function == "AVERAGE" else totals, is_given


def _with_base(scores: Value, base: Array) -> Value:
    fits = len(base) in (0, scores.shape[1])
    require(fits, f"it has {len(base)} base values, expected {scores.shape[1]}")
    return scores + weights(scores, "base_values", base) if len(base) else scores


@operator("ai.onnx.ml.TreeEnsembleRegressor")
def tree_ensemble_regressor(
    x: Value,
    *,
    n_targets: int = 1,
    target_treeids: Ints = (),
    target_nodeids: Ints = (),
    target_ids: Ints = (),
    target_weights: Floats = (),
    target_weights_as_tensor: Value | None = None,
    base_values: Floats = (),
    base_values_as_tensor: Value | None = None,
    aggregate_function: Literal["AVERAGE", "SUM", "MIN", "MAX"] = "SUM",
    post_transform: Transform = "NONE",
    site: Site,
    **nodes: Unpack[Nodes],
) -> Value:
    rows, amounts = _rows(x, site), _numbers(target_weights, target_weights_as_tensor)
    forest, votes = _by_ids(
        rows, nodes, (target_treeids, target_nodeids, target_ids, amounts), n_targets
    )
    scores, is_given = _aggregated(rows, forest, votes, aggregate_function)
    scores = _with_base(scores, _numbers(base_values, base_values_as_tensor))
    # As in ONNX Runtime, one of several targets has no base value until it has a vote.
    scores = where(is_given, scores, 0) if n_targets > 1 else scores
    return transformed(real(scores, site), post_transform)


@operator("ai.onnx.ml.TreeEnsembleClassifier")
def tree_ensemble_classifier(
    x: Value,
    *,
    classlabels_int64s: Ints = (),
    class_treeids: Ints = (),
    class_nodeids: Ints = (),
    class_ids: Ints = (),
    class_weights: Floats = (),
    class_weights_as_tensor: Value | None = None,
    base_values: Floats = (),
    base_values_as_tensor: Value | None = None,
    post_transform: Transform = "NONE",
    site: Site,
    **nodes: Unpack[Nodes],
) -> tuple[Value, Value]:
    rows, labels = _rows(x, site), classlabels_int64s
    amounts, base = (
        _numbers(class_weights, class_weights_as_tensor),
        _numbers(base_values, base_values_as_tensor),
    )
    forest, votes = _by_ids(
        rows, nodes, (class_treeids, class_nodeids, class_ids, amounts), len(labels)
    )
    scores, is_given = combined(rows, forest, votes, "add")
    if len(labels) == 2:
        label, scores = _of_two_classes(scores, is_given, votes, base, labels, post_transform)
        return label, real(scores, site)
    scores = ranked = _with_base(scores, base)
    if not len(base) and amounts.min() <= 0:
        # A class that no leaf has named cannot win.
        ranked = where(is_given, scores, -math.inf)
    label = label_of(scores > 0, (0, 1)) if len(labels) == 1 else label_of(best(ranked), labels)
    return label, transformed(real(scores, site), post_transform)


def _of_two_classes(
    scores: Value, is_given: Value, votes: Votes, base: Array, labels: Ints, transform: Transform
) -> tuple[Value, Value]:
    """Exporters give all the weights to class 0, and mean by them the score of class 1.

    That score is a probability if no weight is negative. The other cases are ONNX Runtime's too.
    """
    require(len(base) <= 2, f"it has {len(base)} base values, expected at most 2")
    named = np.unique(votes.targets).tolist()
    is_probability = len(named) == 1 and bool(votes.weights.min() >= 0)
    first, second = scores.slice(1, 0, 1), scores.slice(1, 1, 2)
    has_first, has_second = is_given.slice(1, 0, 1), is_given.slice(1, 1, 2)
    offsets = [weights(scores, f"base_value{at}", [x]) for at, x in enumerate(base)]
    score = where(has_first, first + offsets[0], 0) if offsets else first
    if len(base) == 2:
        second = first + offsets[1]
        pair = concat([where(has_first, -second, 0), second], 1)
        result = transformed(pad_axis(score, 1, 0, 1), transform)
    else:
        pair = concat([score, second], 1)
        result = both_classes(score, transform, is_probability=is_probability)
    if 1 in named:
        score = where(has_second, second, score)
        result = where(has_second, transformed(pair, transform), result)
    is_second = score > (0.5 if is_probability else 0)
    return label_of(is_second, labels if len(named) == 1 else (0, 1)), result


@operator("ai.onnx.ml.TreeEnsemble")
def tree_ensemble(
    x: Value,
    *,
    tree_roots: Ints,
    nodes_modes: Value,
    nodes_featureids: Ints,
    nodes_splits: Value,
    nodes_truenodeids: Ints,
    nodes_trueleafs: Ints,
    nodes_falsenodeids: Ints,
    nodes_falseleafs: Ints,
    leaf_targetids: Ints,
    leaf_weights: Value,
    n_targets: int = 1,
    nodes_missing_value_tracks_true: Ints = (),
    nodes_hitrates: Value | None = None,
    membership_values: Value | None = None,
    aggregate_function: Literal[0, 1, 2, 3] = 1,
    post_transform: Literal[0, 1, 2, 3, 4] = 0,
) -> Value:
    rows = as_rows(x)
    targets, amounts = _columns("leaves", leaf_targetids, _numbers((), leaf_weights))
    modes, features, splits, nan_is_true, *links = _columns(
        "nodes",
        _numbers((), nodes_modes).astype(I64),
        nodes_featureids,
        _numbers((), nodes_splits).astype(x.dtype),
        nodes_missing_value_tracks_true or np.zeros(len(nodes_featureids), I64),
        *(nodes_truenodeids, nodes_trueleafs, nodes_falsenodeids, nodes_falseleafs),
    )
    require(bool(np.isin(modes, list(Mode)).all()), "a node has an unknown mode")

    def number(ids: Array, is_leaf: Array) -> Array:
        exists = (ids >= 0) & (ids < np.where(is_leaf, len(targets), len(modes)))
        require(bool(exists.all()), "it refers to a node or a leaf that it lacks")
        return np.where(is_leaf, ~ids, ids)

    # A NaN ends each set.
    members = _numbers((), membership_values).astype(x.dtype)
    sets = [x for x in np.split(members, np.flatnonzero(np.isnan(members)) + 1) if len(x)]
    owners = np.flatnonzero(modes == Mode.BRANCH_MEMBER).tolist()
    require(
        len(sets) == len(owners), f"it has {len(sets)} sets for {len(owners)} tests of membership"
    )
    branches = Branches(
        modes,
        features,
        splits,
        number(*links[:2]),
        number(*links[2:]),
        nan_is_true == 1,
        dict(zip(owners, sets, strict=True)),
        number(np.array(tree_roots, I64), np.array(False)),
    )
    votes = Votes(np.arange(len(targets)), targets, amounts, len(targets), n_targets)
    scores, _ = _aggregated(rows, Forest.of(branches), votes, list(_AGGREGATES)[aggregate_function])
    return transformed(scores, get_args(Transform)[post_transform])
