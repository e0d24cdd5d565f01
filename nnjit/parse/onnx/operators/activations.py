"""Activation functions."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal

from nnjit.ir.graph import functions
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import clip, iota, maximum, sigmoid, where
from nnjit.parse.onnx.operators.arithmetic import as_float
from nnjit.parse.onnx.operators.reductions import position_of
from nnjit.parse.onnx.registry import operator

operator("Relu")(functions.relu)
operator("HardSwish")(functions.hard_swish)


@operator("LeakyRelu")
def leaky_relu(x: Value, *, alpha: float = 0.01) -> Value:
    return functions.leaky_relu(x, alpha)


@operator("PRelu")
def parametric_relu(x: Value, slope: Value) -> Value:
    return functions.leaky_relu(x, slope)


@operator("ThresholdedRelu")
def thresholded_relu(x: Value, *, alpha: float = 1.0) -> Value:
    return where(x > alpha, x, 0)


@operator("Elu")
def elu(x: Value, *, alpha: float = 1.0) -> Value:
    return where(x < 0, alpha * x.apply("expm1"), x)


@operator("Selu")
def selu(
    x: Value, *, alpha: float = 1.6732631921768188, gamma: float = 1.0507010221481323
) -> Value:
    return gamma * elu(x, alpha=alpha)


@operator("Celu")
def celu(x: Value, *, alpha: float = 1.0) -> Value:
    return where(x < 0, alpha * (x / alpha).apply("expm1"), x)


@operator("HardSigmoid")
def hard_sigmoid(x: Value, *, alpha: float = 0.2, beta: float = 0.5) -> Value:
    return clip(alpha * x + beta, 0, 1)


@operator("Softplus")
def softplus(x: Value) -> Value:
    return maximum(x, 0) + (-abs(x)).apply("exp").apply("log1p")


@operator("Softsign")
def softsign(x: Value) -> Value:
    return x / (1 + abs(x))


@operator("Mish")
def mish(x: Value) -> Value:
    return x * softplus(x).apply("tanh")


@operator("Swish")
def swish(x: Value, *, alpha: float = 1.0) -> Value:
    return x * sigmoid(x if alpha == 1 else alpha * x)


@operator("Gelu")
def gelu(x: Value, *, approximate: Literal["none", "tanh"] = "none") -> Value:
    return functions.gelu(x, approximate=approximate == "tanh")


@operator("Shrink")
def shrink(x: Value, *, bias: float = 0.0, lambd: float = 0.5) -> Value:
    x = as_float(x)
    return where(x < -lambd, x + bias, where(x > lambd, x - bias, 0))


def _register_along_axis(name: str, function: Callable[[Value, int], Value]) -> None:
    @operator(name)
    def over_trailing_axes(x: Value, *, axis: int = 1) -> Value:
        kept, rest = x.shape[: x.axis(axis)], x.shape[x.axis(axis) :]
        return function(x.reshape((*kept, math.prod(rest))), -1).reshape(x.shape)

    @operator(name, since=13)
    def along_one_axis(x: Value, *, axis: int = -1) -> Value:
        return function(x, axis)


def _softmax(x: Value, axis: int) -> Value:
    return functions.softmax(x, [axis])


def _hardmax(x: Value, axis: int) -> Value:
    return iota(x, axis).equals(position_of(x, "maximum", axis)).cast(x.dtype)


_register_along_axis("Softmax", _softmax)
_register_along_axis("LogSoftmax", functions.log_softmax)
_register_along_axis("Hardmax", _hardmax)
