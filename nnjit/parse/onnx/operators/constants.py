"""Operators that make a tensor from attributes and shapes alone."""

from __future__ import annotations

import math

from onnx import TensorProto

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import arange, iota
from nnjit.ir.graph.types import FLOATS, I64, require
from nnjit.ir.sizes import maximum
from nnjit.parse.onnx.registry import Floats, Ints, Site, Sizes, operator
from nnjit.parse.onnx.static import known


@operator("Constant")
def constant(
    *,
    value: Value | None = None,
    sparse_value: Value | None = None,
    value_float: float | None = None,
    value_floats: Floats | None = None,
    value_int: int | None = None,
    value_ints: Ints | None = None,
    site: Site,
) -> Value:
    real = site.element_type(TensorProto.FLOAT)
    given = [tensor for tensor in (value, sparse_value) if tensor is not None]
    given += [site.builder.literal(x, real) for x in (value_float, value_floats) if x is not None]
    given += [site.builder.literal(x, I64) for x in (value_int, value_ints) if x is not None]
    require(len(given) == 1, f"has {len(given)} values, expected one")
    return given[0]


@operator("ConstantOfShape")
def constant_of_shape(shape: Sizes, *, value: Value | None = None, site: Site) -> Value:
    if value is None:
        value = site.builder.literal(0, site.element_type(TensorProto.FLOAT))
    return value.reshape(()).broadcast(shape)


@operator("Shape", widens=False)
def shape_of(x: Value, *, start: int = 0, end: int | None = None) -> Value:
    return x.builder.extents(x.shape[start:end])


@operator("Size", widens=False)
def size_of(x: Value) -> Value:
    return x.builder.extents([x.size], shape=())


@operator("Range")
def range_of(start: Value, limit: Value, delta: Value, *, stash_type: int = 1) -> Value:
    first, last, step = (
        (known(x, "the range") if x.formulas is None else x.formulas).item()
        for x in (start, limit, delta)
    )
    require(step != 0, "the step is 0")
    count = math.ceil((last - first) / step) if start.dtype in FLOATS else -((first - last) // step)
    steps = arange(start.builder, maximum(count, 0)).cast(start.dtype)
    return steps * delta.reshape(()) + start.reshape(())


@operator("EyeLike", widens=False)
def eye_like(x: Value, *, dtype: int = 0, k: int = 0, site: Site) -> Value:
    require(x.rank == 2, f"expected a matrix, found {x.type}")
    return (iota(x, 1) - iota(x, 0)).equals(k).cast(site.element_type(dtype) if dtype else x.dtype)


@operator("OptionalHasElement", widens=False)
def optional_has_element(x: Value | None = None, *, site: Site) -> Value:
    return site.builder.literal(x is not None)
