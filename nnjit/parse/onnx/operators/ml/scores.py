"""What the models share: rows of features in, and scores and classes out."""

from __future__ import annotations

import math
from typing import Literal, TypeAlias

import numpy as np
import numpy.typing as npt
from onnx import TensorProto

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import concat, reduce, sigmoid, softmax, take, where
from nnjit.ir.graph.types import I32, I64, require
from nnjit.parse.onnx.operators.search import table
from nnjit.parse.onnx.registry import Ints, Site

Transform: TypeAlias = Literal["NONE", "SOFTMAX", "LOGISTIC", "SOFTMAX_ZERO", "PROBIT"]

# SOFTMAX_ZERO takes a score of at most this size for 0.
_NEGLIGIBLE = 1e-7
_WINITZKI = 0.147


def real(x: Value, site: Site) -> Value:
    """In float32, whatever the input's type, unless the user has asked for float64."""
    return x.cast(site.element_type(TensorProto.FLOAT))


def as_rows(x: Value) -> Value:
    require(x.rank in (1, 2), f"expected one row of features or several, found {x.type}")
    return x.with_rank(2)


def weights(like: Value, role: str, numbers: npt.ArrayLike) -> Value:
    return table(like.builder, role, np.ascontiguousarray(numbers, like.dtype))


def _probit(p: Value) -> Value:
    """√2 erf⁻¹(2p − 1) by Winitzki's formula, as in ONNX Runtime. It is within 0.2%."""
    x = 2 * p - 1
    log = ((1 - x) * (1 + x)).apply("log")
    middle = 2 / (math.pi * _WINITZKI) + 0.5 * log
    size = ((middle * middle - log / _WINITZKI).apply("sqrt") - middle).apply("sqrt")
    return math.sqrt(2) * where(x < 0, -size, size)


def transformed(scores: Value, transform: Transform) -> Value:
    """Of [rows, scores]. A lone score has no transform but PROBIT."""
    if transform == "PROBIT":
        return _probit(scores)
    if transform == "NONE" or scores.shape[1] == 1:
        return scores
    if transform == "LOGISTIC":
        return sigmoid(scores)
    if transform == "SOFTMAX":
        return softmax(scores)
    powers = (scores - reduce(scores, "maximum", [1])).apply("exp")
    powers = where(abs(scores) > _NEGLIGIBLE, powers, 0)
    return powers / reduce(powers, "add", [1])


def both_classes(score: Value, transform: Transform, *, is_probability: bool) -> Value:
    """Two columns, from the second class's."""
    if transform == "LOGISTIC":
        return sigmoid(concat([-score, score], 1))
    pair = concat([1 - score if is_probability else -score, score], 1)
    return _probit(pair) if transform == "PROBIT" else pair


def best(scores: Value) -> Value:
    """The column of each row's first largest score; 0 if there is a NaN."""
    count = int(scores.shape[1])
    is_beaten = scores < reduce(scores, "maximum", [1])
    places = where(is_beaten, count - 1, scores.builder.literal(range(count), I32))
    return reduce(places, "minimum", [1], keep=False)


def label_of(column: Value, labels: Ints) -> Value:
    """A list with the label of each column, or of each bool as column 0 or 1."""
    column = column.reshape(column.shape[:1]).cast(I32)
    if list(labels) == list(range(len(labels))):
        return column.cast(I64)
    return take(column.builder.literal(labels, I64), column, 0)
