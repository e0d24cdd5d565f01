"""Operators that draw random numbers, from the bits that `generator.py` gives."""

from __future__ import annotations

import math
from functools import partial
from typing import Literal

import numpy as np
from onnx import TensorProto

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import minimum, reduce, where
from nnjit.ir.graph.primitives import Scan
from nnjit.ir.graph.types import F32, F64, FLOATS, I32, DType, Shape, is_half, require
from nnjit.ir.sizes import at_most
from nnjit.parse.onnx.registry import Ints, Site, operator


def _working_type(dtype: DType) -> DType:
    require(dtype in FLOATS or is_half(dtype), f"cannot draw numbers of {dtype}")
    return F64 if dtype == F64 else F32


def _unit(bits: Value, dtype: DType) -> Value:
    """In [0, 1), from as many of the high bits as the type holds exactly."""
    if dtype == F32:
        return (bits >> 40).cast(I32).cast(F32) * 2.0**-24
    # In two parts, since a 32-bit core has no instruction that converts 64 bits.
    high, low = (x.cast(I32).cast(F64) for x in (bits >> 38, (bits >> 11) & (2**27 - 1)))
    return high * 2.0**-26 + low * 2.0**-53


def _gaussian(bits: Value, dtype: DType) -> Value:
    """Box and Muller's transform. 31 bits for the radius reach 6.6 standard deviations."""
    far, turn = (x.cast(I32).cast(dtype) for x in (bits >> 33, bits))
    radius = (((far + 0.5) * 2.0**-31).apply("log") * -2).apply("sqrt")
    return radius * (turn * (math.pi * 2.0**-31)).apply("cos")


def _units(shape: Shape, dtype: DType, seed: float | None, site: Site) -> Value:
    return site.dice.roll(shape, seed, partial(_unit, dtype=dtype))


def _normal(
    shape: Shape, dtype: DType, mean: float, scale: float, seed: float | None, site: Site
) -> Value:
    standard = site.dice.roll(shape, seed, partial(_gaussian, dtype=_working_type(dtype)))
    return (standard * scale + mean).cast(dtype)


def _uniform(
    shape: Shape, dtype: DType, low: float, high: float, seed: float | None, site: Site
) -> Value:
    y = _units(shape, _working_type(dtype), seed, site) * (high - low) + low
    # Rounding could reach `high`, which is outside the range.
    last = np.nextafter(np.array(high, dtype), np.array(low, dtype))
    return (minimum(y, float(last)) if low < high else y).cast(dtype)


def _stated(shape: Ints) -> Shape:
    require(min(shape, default=0) >= 0, f"{list(shape)} is not a shape")
    return tuple(shape)


def _type_like(x: Value, dtype: int, site: Site) -> DType:
    return site.element_type(dtype) if dtype else x.dtype


@operator("RandomNormal")
def random_normal(
    *,
    shape: Ints,
    dtype: int = TensorProto.FLOAT,
    mean: float = 0.0,
    scale: float = 1.0,
    seed: float | None = None,
    site: Site,
) -> Value:
    return _normal(_stated(shape), site.element_type(dtype), mean, scale, seed, site)


@operator("RandomNormalLike", widens=False)
def random_normal_like(
    x: Value,
    *,
    dtype: int = 0,
    mean: float = 0.0,
    scale: float = 1.0,
    seed: float | None = None,
    site: Site,
) -> Value:
    return _normal(x.shape, _type_like(x, dtype, site), mean, scale, seed, site)


@operator("RandomUniform")
def random_uniform(
    *,
    shape: Ints,
    dtype: int = TensorProto.FLOAT,
    low: float = 0.0,
    high: float = 1.0,
    seed: float | None = None,
    site: Site,
) -> Value:
    return _uniform(_stated(shape), site.element_type(dtype), low, high, seed, site)


@operator("RandomUniformLike", widens=False)
def random_uniform_like(
    x: Value,
    *,
    dtype: int = 0,
    low: float = 0.0,
    high: float = 1.0,
    seed: float | None = None,
    site: Site,
) -> Value:
    return _uniform(x.shape, _type_like(x, dtype, site), low, high, seed, site)


@operator("Bernoulli", widens=False)
def bernoulli(chances: Value, *, dtype: int = 0, seed: float | None = None, site: Site) -> Value:
    """1 with each chance, as the specification's text and PyTorch say. Its body gives 0 there."""
    working = _working_type(chances.dtype)
    hits = _units(chances.shape, working, seed, site) < chances.cast(working)
    return hits.cast(_type_like(chances, dtype, site))


@operator("Multinomial")
def multinomial(
    logits: Value,
    *,
    dtype: Literal[6, 7] = 6,
    sample_size: int = 1,
    seed: float | None = None,
    site: Site,
) -> Value:
    """A sample is how many of its row's running totals a uniform share of the whole has reached."""
    require(logits.rank == 2, f"expected a row of logits for each sample, found {logits.type}")
    batch, classes = logits.shape
    require(at_most(1, classes), "there are no classes to draw from")
    weights = (logits - reduce(logits, "maximum", [1])).apply("exp")
    totals = site.builder.add(Scan("add", 1), weights).reshape((batch, 1, classes))
    shares = _units((batch, *_stated([sample_size]), 1), logits.dtype, seed, site)
    reached = totals <= shares * totals.slice(2, -1, None)
    return reduce(reached.cast(I32), "add", [2], keep=False).cast(site.element_type(dtype))


@operator("Dropout", widens=False)
def dropout(
    x: Value,
    ratio: Value | None = None,
    training_mode: Value | None = None,
    *,
    seed: int | None = None,
    site: Site,
) -> tuple[Value, Value]:
    never_drops = isinstance(ratio, Value) and ratio.scalar == 0
    if training_mode is None or training_mode.scalar == 0 or never_drops:
        return x, site.builder.literal(True).broadcast(x.shape)
    x = x.cast(F64 if x.dtype == F64 else F32)
    ratio = x.like(0.5) if ratio is None else ratio.reshape(()).cast(x.dtype)
    ratio = where(training_mode.reshape(()), ratio, 0)
    kept = _units(x.shape, x.dtype, seed, site) >= ratio
    return x * kept.cast(x.dtype) * (1 / (1 - ratio)), kept
