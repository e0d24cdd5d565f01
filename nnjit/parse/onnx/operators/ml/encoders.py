"""Encoders of categories that are numbers."""

from __future__ import annotations

import numpy as np
from onnx import TensorProto

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import reduce, take, where
from nnjit.ir.graph.types import FLOATS, I32, I64, Array, DType, require
from nnjit.parse.onnx.operators.ml.scores import real
from nnjit.parse.onnx.operators.search import elements, known_ranks, position_in, ranks, table
from nnjit.parse.onnx.registry import Floats, Ints, Site, operator, refuse

refuse("maps cannot be compiled", "ai.onnx.ml.CastMap", "ai.onnx.ml.DictVectorizer")
refuse("strings cannot be compiled", "ai.onnx.ml.CategoryMapper")


def _listed(integers: Ints, floats: Floats, tensor: Value | None, real: DType) -> Array:
    if tensor is not None:
        return elements(tensor)
    return np.array(floats, real) if floats else np.array(integers, I64)


@operator("ai.onnx.ml.LabelEncoder", since=2)
def label_encoder(
    x: Value,
    *,
    keys_int64s: Ints = (),
    keys_floats: Floats = (),
    keys_tensor: Value | None = None,
    values_int64s: Ints = (),
    values_floats: Floats = (),
    values_tensor: Value | None = None,
    default_int64: int = -1,
    default_float: float = -0.0,
    default_string: str = "",
    default_tensor: Value | None = None,
    site: Site,
) -> Value:
    """NaN is a key like any other. Of equal keys the first counts."""
    dtype = site.element_type(TensorProto.FLOAT)
    keys = _listed(keys_int64s, keys_floats, keys_tensor, dtype)
    values = _listed(values_int64s, values_floats, values_tensor, dtype)
    require(len(keys) == len(values), f"it has {len(keys)} keys and {len(values)} values")
    require(keys.dtype == x.dtype or not len(keys), f"its keys are {keys.dtype}, not {x.dtype}")
    default = [default_float if values.dtype in FLOATS else default_int64]
    last = np.array(default) if default_tensor is None else elements(default_tensor)
    require(len(last) == 1, "`default_tensor` must be one number")
    distinct, firsts = np.unique(known_ranks(keys), return_index=True)
    results = np.concatenate([values[firsts], last.astype(values.dtype)])
    return take(table(x.builder, "values", results), position_in(distinct, ranks(x), "keys"), 0)


@operator("ai.onnx.ml.OneHotEncoder")
def one_hot_encoder(x: Value, *, cats_int64s: Ints = (), zeros: bool = True, site: Site) -> Value:
    require(bool(cats_int64s), "it has no categories")
    categories = table(x.builder, "categories", np.array(cats_int64s, I64))
    if x.dtype != I64 and max(map(abs, cats_int64s)) < 2**31 - 1:
        # A 32-bit core has no instruction that converts a float to 64 bits.
        categories = categories.cast(I32)
    is_known = x.equals(x).reshape((*x.shape, 1))
    hot = x.cast(categories.dtype).reshape(is_known.shape).equals(categories) & is_known
    y = real(hot, site)
    if zeros:
        return y
    # An unknown category must fail the call, as an index past the end of this table does.
    places = where(reduce(hot, "maximum", [-1]), x.builder.literal(0, I32), 2)
    return y * take(x.builder.literal([1, 1], y.dtype), places, 0)
