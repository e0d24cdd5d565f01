"""Products with their neighbours folded in. They are spelled out, and the scheduler fuses anew."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Unpack

from nnjit.ir.graph import functions
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import clip, fitted
from nnjit.ir.graph.types import require
from nnjit.parse.onnx.operators import activations
from nnjit.parse.onnx.operators.convolution import conv
from nnjit.parse.onnx.operators.microsoft.activations import fast_gelu
from nnjit.parse.onnx.operators.products import gemm, matmul
from nnjit.parse.onnx.operators.recurrent import ACTIVATIONS
from nnjit.parse.onnx.operators.windows import Sliding, channels_first, channels_last
from nnjit.parse.onnx.registry import Floats, Unsupported, operator
from nnjit.parse.onnx.schemas import Real


def _clip(x: Value, *, alpha: float, beta: float) -> Value:
    return clip(x, alpha, beta)


def _parametric_softplus(x: Value, *, alpha: float, beta: float) -> Value:
    return alpha * activations.softplus(beta * x)


_ACTIVATIONS: dict[str, Callable[..., Value]] = ACTIVATIONS | {
    "": lambda x: x,
    "clip": _clip,
    "hardswish": functions.hard_swish,
    "parametricsoftplus": _parametric_softplus,
    "selu": activations.selu,
}


def _activated(x: Value, name: str, **given: float | None) -> Value:
    if (function := _ACTIVATIONS.get(name.lower())) is None:
        raise Unsupported(f"the activation `{name}` is not known")
    arguments = {}
    for key, parameter in list(inspect.signature(function).parameters.items())[1:]:
        if (number := given.get(key)) is None:
            has_default = parameter.default is not parameter.empty
            require(has_default, f"the activation `{name}` has too few parameters")
        else:
            arguments[key] = number
    return function(x, **arguments)


@operator("com.microsoft.FusedConv")
def fused_conv(
    x: Real,
    weights: Real,
    bias: Real | None = None,
    residual: Real | None = None,
    *,
    activation: str = "",
    activation_params: Floats = (),
    group: int = 1,
    **sliding: Unpack[Sliding],
) -> Real:
    y = conv(x, weights, bias, group=group, **sliding)
    if residual is not None:
        y += fitted(residual, y.shape, f"cannot add {residual.type} to the result, {y.type}")
    parameters = dict(zip(("alpha", "beta"), activation_params, strict=False))
    return _activated(y, activation, **parameters)


@operator("com.microsoft.NhwcConv")
def channels_last_conv(
    x: Real, weights: Real, bias: Real | None = None, *, group: int = 1, **sliding: Unpack[Sliding]
) -> Real:
    x, weights = channels_first(x), channels_first(weights)
    return channels_last(conv(x, weights, bias, group=group, **sliding))


@operator("com.microsoft.FusedGemm")
def fused_gemm(
    left: Real,
    right: Real,
    bias: Real | None = None,
    *,
    activation: str = "",
    activation_alpha: float | None = None,
    activation_beta: float | None = None,
    activation_gamma: float | None = None,
    alpha: float = 1.0,
    beta: float = 1.0,
    transA: bool = False,
    transB: bool = False,
) -> Real:
    y = gemm(left, right, bias, alpha=alpha, beta=beta, trans_a=transA, trans_b=transB)
    return _activated(
        y, activation, alpha=activation_alpha, beta=activation_beta, gamma=activation_gamma
    )


def _turned(x: Value, matrices: bool, batch: bool) -> Value:
    """With `batch`, the matrices' rows were the first axis."""
    require(not batch or x.rank > 2, f"{x.type} has no batch to transpose")
    x = x.move_axis(0, -2) if batch else x
    return x.move_axis(-1, -2) if matrices and x.rank > 1 else x


@operator("com.microsoft.FusedMatMul", "com.microsoft.TransposeMatMul")
def fused_matmul(
    left: Real,
    right: Real,
    *,
    alpha: float = 1.0,
    transA: bool = False,
    transB: bool = False,
    transBatchA: bool = False,
    transBatchB: bool = False,
) -> Real:
    y = matmul(_turned(left, transA, transBatchA), _turned(right, transB, transBatchB))
    return y if alpha == 1 else y * alpha


@operator("com.microsoft.GemmFastGelu")
def gemm_fast_gelu(x: Real, weights: Real, bias: Real | None = None) -> Real:
    return fast_gelu(matmul(x, weights), bias)
