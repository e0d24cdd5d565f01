"""Operators that prepare features: they scale, fill, pick and join columns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import concat, pad_axis, reduce, take, where
from nnjit.ir.graph.types import FLOATS, require
from nnjit.ir.sizes import equal, product
from nnjit.parse.onnx.operators.ml.scores import as_rows, real, weights
from nnjit.parse.onnx.registry import Floats, Ints, Site, operator


def _by_feature(x: Value, role: str, numbers: Floats) -> Value:
    """One number for all features, or one for each."""
    fits = len(numbers) == 1 or (x.rank > 0 and equal(x.shape[-1], len(numbers)))
    require(fits, f"`{role}` has {len(numbers)} entries, which do not fit {x.type}")
    return weights(x, role, numbers).reshape([-1] if x.rank else [])


@operator("ai.onnx.ml.Scaler")
def scaler(x: Value, *, offset: Floats = (0,), scale: Floats = (1,), site: Site) -> Value:
    x = x if x.dtype in FLOATS else real(x, site)
    return real((x - _by_feature(x, "offset", offset)) * _by_feature(x, "scale", scale), site)


@operator("ai.onnx.ml.Normalizer")
def normalizer(x: Value, *, norm: Literal["MAX", "L1", "L2"] = "MAX", site: Site) -> Value:
    rows = as_rows(real(x, site))
    if norm == "MAX":
        # A NaN is passed over, so that a missing feature does not spoil the rest of its row.
        size = reduce(where(rows.equals(rows), rows, -math.inf), "maximum", [1])
    elif norm == "L1":
        size = reduce(abs(rows), "add", [1])
    else:
        size = reduce(rows * rows, "add", [1]).apply("sqrt")
    return (rows / where(size.equals(0), 1, size)).reshape(x.shape)


@operator("ai.onnx.ml.Imputer")
def imputer(
    x: Value,
    *,
    imputed_value_floats: Floats = (),
    imputed_value_int64s: Ints = (),
    replaced_value_float: float = 0.0,
    replaced_value_int64: int = 0,
) -> Value:
    if x.dtype not in FLOATS:
        fill = _by_feature(x, "imputed_value_int64s", imputed_value_int64s)
        return where(x.equals(replaced_value_int64), fill, x)
    missing = ~x.equals(x) if math.isnan(replaced_value_float) else x.equals(replaced_value_float)
    return where(missing, _by_feature(x, "imputed_value_floats", imputed_value_floats), x)


@operator("ai.onnx.ml.Binarizer")
def binarizer(x: Value, *, threshold: float = 0.0) -> Value:
    return (x > (threshold if x.dtype in FLOATS else math.floor(threshold))).cast(x.dtype)


@operator("ai.onnx.ml.ArrayFeatureExtractor")
def array_feature_extractor(x: Value, indices: Value) -> Value:
    require(x.rank > 0, "a scalar has no features")
    return take(x.with_rank(max(x.rank, 2)), indices.reshape([indices.size]), -1)


@operator("ai.onnx.ml.ZipMap")
def zip_map(
    x: Value, *, classlabels_int64s: Ints = (), classlabels_strings: Sequence[str] = ()
) -> Value:
    """A map for each row becomes the row."""
    rows, count = as_rows(x), len(classlabels_int64s) + len(classlabels_strings)
    require(equal(rows.shape[1], count), f"its {count} classes do not fit {x.type}")
    return rows


@operator("ai.onnx.ml.FeatureVectorizer")
def feature_vectorizer(*inputs: Value, inputdimensions: Ints = (), site: Site) -> Value:
    """Each input is cut to its width, or filled out with zeros."""
    fits = len(inputdimensions) == len(inputs) and min(inputdimensions) >= 0
    require(fits, f"`inputdimensions` must have a width for each of its {len(inputs)} inputs")
    parts = []
    for x, width in zip(inputs, inputdimensions, strict=True):
        rows, *others = x.with_rank(max(x.rank, 2)).shape
        kept = real(x, site).reshape([rows, product(others)]).slice(1, 0, width)
        parts.append(pad_axis(kept, 1, 0, width - kept.shape[1]))
    return concat(parts, 1)
