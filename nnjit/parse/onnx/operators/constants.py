"""Operators that make a tensor from attributes and shapes alone."""

from __future__ import annotations

import math

from onnx import TensorProto

from nnjit.ir import sizes
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import arange, iota, maximum, where
from nnjit.ir.graph.types import F64, FLOATS, I64, require
from nnjit.ir.sizes import Dim
from nnjit.parse.onnx.entries import entries, size_of
from nnjit.parse.onnx.registry import Floats, Ints, Site, Sizes, operator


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
def count_of(x: Value) -> Value:
    return x.builder.extents([x.size], shape=())


@operator("Range")
def range_of(start: Value, limit: Value, delta: Value, *, stash_type: int = 1) -> Value:
    (first,), (last,), (step,) = (entries(x, "the range") for x in (start, limit, delta))
    require(step != 0, "the step is 0")
    if Value in map(type, (first, last, step)) or isinstance(step, Dim):
        count = size_of(_found_count(*(x.reshape(()) for x in (start, limit, delta))))
    elif start.dtype in FLOATS:
        count = max(math.ceil((last - first) / step), 0)
    else:
        count = sizes.maximum(-((first - last) // step), 0)
    steps = arange(start.builder, count).cast(start.dtype)
    return steps * delta.reshape(()) + start.reshape(())


def _found_count(start: Value, limit: Value, step: Value) -> Value:
    """A step of 0 gives -1, which is no size."""
    start, limit, step = (x.cast(F64 if x.dtype in FLOATS else I64) for x in (start, limit, step))
    if step.dtype == F64:
        count = maximum(((limit - start) / step).apply("ceil"), 0).cast(I64)
    else:
        distance = (limit - start) * where(step < 0, step.like(-1), 1)
        count = maximum(distance + (abs(step) - 1), 0) / maximum(abs(step), 1)
    return count if step.scalar else where(step.equals(0), -1, count)


@operator("EyeLike", widens=False)
def eye_like(x: Value, *, dtype: int = 0, k: int = 0, site: Site) -> Value:
    require(x.rank == 2, f"expected a matrix, found {x.type}")
    return (iota(x, 1) - iota(x, 0)).equals(k).cast(site.element_type(dtype) if dtype else x.dtype)
