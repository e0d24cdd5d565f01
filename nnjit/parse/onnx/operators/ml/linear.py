"""Linear models."""

from __future__ import annotations

import numpy as np

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.types import require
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
from nnjit.parse.onnx.registry import Floats, Ints, Site, operator


def linear(rows: Value, coefficients: Floats, intercepts: Floats = ()) -> Value:
    """There is a row of coefficients for each score."""
    features = int(rows.shape[1])
    fits = features > 0 and len(coefficients) % features == 0
    require(fits, f"{len(coefficients)} coefficients do not fit rows of {features} features")
    scores = rows @ weights(rows, "coefficients", np.reshape(coefficients, (-1, features)).T)
    message = f"{len(intercepts)} intercepts do not fit {scores.shape[1]} scores"
    require(len(intercepts) in (0, scores.shape[1]), message)
    return scores + weights(rows, "intercepts", intercepts) if intercepts else scores


@operator("ai.onnx.ml.LinearRegressor")
def linear_regressor(
    x: Value,
    *,
    coefficients: Floats = (),
    intercepts: Floats = (),
    targets: int = 1,
    post_transform: Transform = "NONE",
    site: Site,
) -> Value:
    scores = linear(as_rows(real(x, site)), coefficients, intercepts)
    require(
        scores.shape[1] == targets, f"its coefficients do not fit {x.type} and {targets} targets"
    )
    return transformed(scores, post_transform)


@operator("ai.onnx.ml.LinearClassifier")
def linear_classifier(
    x: Value,
    *,
    coefficients: Floats,
    intercepts: Floats = (),
    classlabels_ints: Ints = (),
    multi_class: int = 0,
    post_transform: Transform = "NONE",
    site: Site,
) -> tuple[Value, Value]:
    scores, labels = linear(as_rows(real(x, site)), coefficients, intercepts), classlabels_ints
    if scores.shape[1] != 1:
        require(
            scores.shape[1] == len(labels), f"its coefficients do not fit {len(labels)} classes"
        )
        return label_of(best(scores), labels), transformed(scores, post_transform)
    require(len(labels) == 2, f"one score cannot choose among {len(labels)} classes")
    return label_of(scores > 0, labels), both_classes(scores, post_transform, is_probability=True)
