"""Support-vector machines, in libsvm's form."""

from __future__ import annotations

from typing import Literal, TypeAlias, TypedDict, Unpack

import numpy as np

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.control_flow import loop
from nnjit.ir.graph.functions import clip, reduce, sigmoid, take, where
from nnjit.ir.graph.types import BOOL, F64, I32, Array, require
from nnjit.parse.onnx.operators.arithmetic import power
from nnjit.parse.onnx.operators.ml.distances import squared_distances
from nnjit.parse.onnx.operators.ml.linear import linear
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
from nnjit.parse.onnx.operators.search import table
from nnjit.parse.onnx.registry import Floats, Ints, Site, operator

Kind: TypeAlias = Literal["LINEAR", "POLY", "RBF", "SIGMOID"]

# libsvm's numbers. It stops well short of the solution, so they are a part of the result.
_LEAST_PROBABILITY, _TOLERANCE, _MOST_SWEEPS = 1e-7, 0.005, 100
# Where a score's coefficients add up to more than this, float32 could leave it 1e-4 off.
_LARGE_SUM = 2**10


class Kernel(TypedDict, total=False):
    support_vectors: Floats
    kernel_type: Kind
    kernel_params: Floats


def _similarities(
    rows: Value,
    count: int,
    support_vectors: Floats = (),
    kernel_type: Kind = "LINEAR",
    kernel_params: Floats = (0, 0, 0),
) -> Value:
    """The kernel of each row with each of `count` support vectors."""
    fits = len(support_vectors) == count * int(rows.shape[1])
    require(fits, f"its {count} support vectors do not fit rows of {rows.shape[1]} features")
    gamma, constant, degree = kernel_params
    vectors = weights(rows, "support_vectors", np.reshape(support_vectors, (count, -1)).T)
    if kernel_type == "RBF":
        return (squared_distances(rows, vectors) * -gamma).apply("exp")
    if kernel_type == "LINEAR":
        return rows @ vectors
    base = (rows @ vectors) * gamma + constant
    return power(base, base.like(degree)) if kernel_type == "POLY" else base.apply("tanh")


def _for_sums(similarities: Value, coefficients: Floats, scores: int) -> Value:
    """A score of about 1 is what two classes' large sums leave, and may need more bits."""
    cancels = np.abs(coefficients).sum() > _LARGE_SUM * scores
    return similarities.cast(F64) if cancels else similarities


def _pair_scores(similarities: Value, counts: Ints, coefficients: Floats, rho: Floats) -> Value:
    """A score for each pair of classes i < j, which is positive where i wins.

    The vectors come class by class, and each has a coefficient against each other class.
    """
    classes, rows = len(counts), similarities.shape[0]
    against = np.reshape(coefficients, (classes - 1, sum(counts))).T
    offsets = weights(similarities, "rho", rho)
    if classes == 2:
        return similarities @ weights(similarities, "coefficients", against) + offsets
    # One product for each class, filled out to one length with coefficients of 0.
    is_used = np.arange(max(counts)) < np.array(counts)[:, None]
    members = np.zeros(is_used.shape, I32)
    members[is_used] = np.arange(sum(counts))
    factors = weights(similarities, "coefficients", against[members] * is_used[..., None])
    grouped = take(similarities, table(similarities.builder, "members", members), 1)
    sums = (grouped.transpose([1, 0, 2]) @ factors).transpose([1, 0, 2])
    sums = sums.reshape([rows, classes * (classes - 1)])
    i, j = np.triu_indices(classes, 1)
    own, other = _pick(sums, i * (classes - 1) + j - 1), _pick(sums, j * (classes - 1) + i)
    return own + other + offsets


def _pick(x: Value, columns: Array) -> Value:
    return take(x, x.builder.literal(columns, I32), 1)


def _square(shares: Value, classes: int) -> Value:
    """[rows, i, j]: what i has of its pair with j, given the first's share of 1 in each pair."""
    i, j = np.triu_indices(classes, 1)
    pairs, signs = np.zeros((classes, classes), I32), np.zeros((classes, classes))
    pairs[i, j] = pairs[j, i] = np.arange(len(i))
    signs[i, j], signs[j, i] = 1, -1
    sign, start = (shares.builder.literal(x, shares.dtype) for x in (signs, signs < 0))
    return _pick(shares, pairs) * sign + start


def _coupled(odds: Value) -> Value:
    """Each class's probability, from those of the pairs, by Wu, Lin and Weng's second method.

    It minimises pᵀQp with Σp = 1, one class at a time. Each row stops when its own error is small.
    """
    builder, (rows, classes, _) = odds.builder, odds.shape
    always, losses = builder.literal(True, BOOL), odds.transpose([0, 2, 1])
    identity = builder.literal(np.eye(int(classes)), odds.dtype)
    diagonal = reduce(losses * losses, "add", [2], keep=False)
    q = identity * diagonal.reshape([rows, classes, 1]) - losses * odds

    def assessed(p: Value) -> tuple[Value, Value, Value]:
        """Qp, pᵀQp, and whether the row needs another sweep."""
        slope = reduce(q * p.reshape([rows, 1, classes]), "add", [2], keep=False)
        level = reduce(p * slope, "add", [1])
        return slope, level, reduce(abs(slope - level), "maximum", [1]) >= _TOLERANCE / int(classes)

    def one_class(at: Value, p: Value, slope: Value, level: Value) -> list[Value]:
        own, curve = (take(x, at.reshape([1]), 1) for x in (slope, diagonal))
        step = (level - own) / curve
        shrink = 1 / (1 + step)
        return [
            always,
            (p + step * take(identity, at, 0)) * shrink,
            (slope + step * take(q, at, 1)) * shrink,
            (level + step * (step * curve + 2 * own)) * shrink * shrink,
        ]

    def any_of(flags: Value) -> Value:
        return reduce(flags, "maximum", [0, 1], keep=False)

    def sweep(_: Value, p: Value, slope: Value, level: Value, goes_on: Value) -> list[Value]:
        p = where(goes_on, loop(always, classes, [p, slope, level], one_class)[0], p)
        after = assessed(p)
        return [any_of(after[-1]), p, *after]

    even = odds.like(1 / int(classes)).broadcast([rows, classes])
    first = assessed(even)
    return loop(any_of(first[-1]), _MOST_SWEEPS, [even, *first], sweep)[0]


@operator("ai.onnx.ml.SVMClassifier")
def svm_classifier(
    x: Value,
    *,
    classlabels_ints: Ints = (),
    coefficients: Floats = (),
    rho: Floats = (),
    vectors_per_class: Ints = (),
    prob_a: Floats = (),
    prob_b: Floats = (),
    post_transform: Transform = "NONE",
    site: Site,
    **kernel: Unpack[Kernel],
) -> tuple[Value, Value]:
    rows, labels, counts = as_rows(real(x, site)), classlabels_ints, vectors_per_class
    classes = len(labels)
    if not any(counts):
        scores = linear(rows, coefficients, [*rho[:1]] * classes)
        column = best(scores)
        if classes == 2 and not prob_a:
            top = reduce(scores, "maximum", [1], keep=False)
            column = where(top >= 0.5 if min(coefficients) >= 0 else top > 0, 1, column)
        return label_of(column, labels), transformed(scores, post_transform)

    pairs = classes * (classes - 1) // 2
    fits = len(counts) == classes > 1 and min(counts) >= 0 and len(rho) == pairs
    fits &= len(prob_a) == len(prob_b) and len(prob_a) in (0, pairs)
    require(fits, f"its vectors, `rho` and probabilities do not fit {classes} classes")
    terms = _for_sums(_similarities(rows, sum(counts), **kernel), coefficients, pairs)
    scores = _pair_scores(terms, counts, coefficients, rho).cast(rows.dtype)
    if classes == 2:
        label = label_of(~(scores > 0), labels)
    else:
        votes = reduce(_square((scores > 0).cast(I32), classes), "add", [2], keep=False)
        label = label_of(best(votes), labels)
    if prob_a:
        shares = sigmoid(
            -(scores * weights(rows, "prob_a", prob_a) + weights(rows, "prob_b", prob_b))
        )
        shares = clip(shares, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
        scores = _coupled(_square(shares, classes))
    elif classes == 2:
        return label, both_classes(scores, post_transform, is_probability=post_transform != "NONE")
    return label, transformed(scores, post_transform)


@operator("ai.onnx.ml.SVMRegressor")
def svm_regressor(
    x: Value,
    *,
    coefficients: Floats = (),
    rho: Floats = (),
    n_supports: int = 0,
    one_class: bool = False,
    post_transform: Transform = "NONE",
    site: Site,
    **kernel: Unpack[Kernel],
) -> Value:
    """ONNX Runtime applies no transform here."""
    require(bool(rho), "it has no `rho`")
    rows = as_rows(real(x, site))
    terms = _similarities(rows, n_supports, **kernel) if n_supports > 0 else rows
    score = linear(terms, coefficients, rho[:1])
    return where(score > 0, score.like(1), -1) if one_class else score
