"""GELU in its several forms, and the biases that go with them."""

from __future__ import annotations

from nnjit.ir.graph import functions
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import fitted, sigmoid
from nnjit.ir.graph.types import require
from nnjit.parse.onnx.registry import operator
from nnjit.parse.onnx.schemas import Real


def per_feature(values: Value, x: Value, role: str) -> Value:
    """One for each place along the last axis of `x`."""
    return fitted(values, x.shape[-1:], f"`{role}` is {values.type}, which does not fit {x.type}")


def biased(x: Value, bias: Value | None, role: str = "bias") -> Value:
    return x if bias is None else x + per_feature(bias, x, role)


@operator("com.microsoft.Gelu")
def gelu(x: Real) -> Real:
    return functions.gelu(x)


@operator("com.microsoft.BiasGelu")
def bias_gelu(x: Real, bias: Real) -> Real:
    return functions.gelu(biased(x, bias))


@operator("com.microsoft.FastGelu")
def fast_gelu(x: Real, bias: Real | None = None) -> Real:
    return functions.gelu(biased(x, bias), approximate=True)


@operator("com.microsoft.BiasSplitGelu")
def bias_split_gelu(x: Real, bias: Real) -> Real:
    """The second half of the features gates the first."""
    x = biased(x, bias)
    half, odd = divmod(int(x.shape[-1]), 2)
    require(not odd, f"{x.type} does not have two halves")
    return x.slice(-1, 0, half) * functions.gelu(x.slice(-1, half, None))


@operator("com.microsoft.BiasAdd")
def bias_add(x: Real, bias: Real, skip: Real) -> Real:
    return biased(x, bias) + skip


@operator("com.microsoft.QuickGelu")
def quick_gelu(x: Real, *, alpha: float = 1.702) -> Real:
    return x * sigmoid(x if alpha == 1 else alpha * x)
