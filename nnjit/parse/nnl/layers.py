"""The layers. Each is a function: operands by position, and its parameters as keywords."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Annotated

from nnjit import limits
from nnjit.errors import Code
from nnjit.ir.graph import functions
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.primitives import Window
from nnjit.parse.nnl import windows
from nnjit.parse.nnl.parameters import (
    Count,
    Fraction,
    Integer,
    NotNegative,
    Positive,
    Real,
    Sizes,
    choice,
)
from nnjit.parse.nnl.site import Site, shape_of

_ACTIVATIONS: dict[str, Callable[[Value], Value]] = {
    "none": lambda x: x,
    "relu": functions.relu,
    "sigmoid": functions.sigmoid,
    "softmax": functions.softmax,
}


def input_layer(site: Site, *, shape: Sizes) -> Value:
    name = site.origin.name
    return site.builder.input(name, site.type((site.batch, *shape), f"input `{name}`"))


def dense(
    site: Site,
    x: Value,
    *,
    units: Count,
    activation: Annotated[str, choice(*_ACTIVATIONS)] = "none",
) -> Value:
    site.expect(x, "features", hint="put a `Flatten()` in front of it")
    weight = site.weight("weight", (x.shape[1], units), "[inputs, units]")
    return _ACTIVATIONS[activation](x @ weight + site.weight("bias", (units,)))


def global_avg_pool2d(site: Site, x: Value) -> Value:
    site.expect(x, "height", "width", "channels")
    return functions.mean(x, (1, 2), keep=False)


def upsample(site: Site, x: Value, *, scale: windows.Two) -> Value:
    site.expect(x, "height", "width", "channels")
    return functions.repeat(functions.repeat(x, 1, scale[0]), 2, scale[1])


def flatten(
    site: Site,
    x: Value,
    *,
    order: Annotated[str, choice("channels_last", "channels_first")] = "channels_last",
) -> Value:
    return (x.move_axis(-1, 1) if order == "channels_first" else x).reshape((site.batch, -1))


def batch_norm(site: Site, x: Value, *, epsilon: NotNegative = 1e-5) -> Value:
    names = ("gamma", "beta", "running_mean", "running_var")
    gamma, beta, mean, variance = (site.weight(name, x.shape[-1:]) for name in names)
    return functions.batch_norm(x, gamma, beta, mean, variance, epsilon)


def layer_norm(site: Site, x: Value, *, epsilon: NotNegative = 1e-5) -> Value:
    scale, bias = (site.weight(name, x.shape[-1:]) for name in ("scale", "bias"))
    return functions.normalise(x, (-1,), epsilon) * scale + bias


def lrn(
    site: Site, x: Value, *, size: Count, alpha: Real = 1e-4, beta: Real = 0.75, bias: Real = 1
) -> Value:
    side = min(size // 2, int(x.shape[-1]) - 1)
    window = Window(2 * side + 1, before=side, after=side)
    limits.WINDOW.check(window.size, f"LRN `{site.origin.name}`", site.origin.place)
    return functions.local_response_norm(x, window, size, alpha, beta, bias)


def dropout(site: Site, x: Value, *, rate: Fraction = 0.5) -> Value:
    return x


def _several(site: Site, operands: tuple[Value, ...], code: Code) -> None:
    if len(operands) < 2:
        hint = f"connect them as `[a, b] -> {site.origin.name};`"
        raise site.error(code, "it has 1 operand, expected two or more", hint)


def _shapes_of(operands: tuple[Value, ...]) -> str:
    shapes = dict.fromkeys(str(shape_of(x)) for x in operands)
    return "its operands have shapes " + " and ".join(shapes)


def _elementwise(combine: Callable[[Value, Value], Value]) -> Callable[..., Value]:
    def layer(site: Site, *operands: Value) -> Value:
        _several(site, operands, Code.ELEMENTWISE_OPERANDS)
        if len({x.shape for x in operands}) > 1:
            message = f"{_shapes_of(operands)}, expected one shape"
            raise site.error(Code.ELEMENTWISE_OPERANDS, message)
        return functools.reduce(combine, operands)

    return layer


def concat(site: Site, *operands: Value, axis: Integer = -1) -> Value:
    _several(site, operands, Code.CONCAT_OPERANDS)
    along = site.axis(operands[0], axis, Code.CONCAT_OPERANDS)
    if len({(x.rank, x.shape[:along], x.shape[along + 1 :]) for x in operands}) > 1:
        message = f"{_shapes_of(operands)}, and may differ on axis {axis} only"
        raise site.error(Code.CONCAT_OPERANDS, message)
    return functions.concat(operands, along)


def softmax(site: Site, x: Value, *, axis: Integer = -1) -> Value:
    return functions.softmax(x, (site.axis(x, axis),))


def leaky_relu(site: Site, x: Value, *, alpha: Real = 0.01) -> Value:
    return functions.leaky_relu(x, alpha)


def fake_quant(
    site: Site, x: Value, *, scale: Positive, zero_point: Integer, qmin: Integer, qmax: Integer
) -> Value:
    if qmin > qmax:
        raise site.error(Code.PARAMETER, f"`qmin` is {qmin}, above `qmax`, which is {qmax}")
    steps = (x / scale).apply("round_even")
    return functions.clip(steps, qmin - zero_point, qmax - zero_point) * scale


LAYERS: dict[str, Callable[..., Value]] = {
    "Input": input_layer,
    "Dense": dense,
    "Conv1D": windows.conv(1),
    "Conv2D": windows.conv(2),
    "MaxPool1D": windows.max_pool(1),
    "MaxPool2D": windows.max_pool(2),
    "AvgPool2D": windows.avg_pool2d,
    "GlobalAvgPool2D": global_avg_pool2d,
    "Upsample": upsample,
    "Flatten": flatten,
    "BatchNorm": batch_norm,
    "LayerNorm": layer_norm,
    "LRN": lrn,
    "Dropout": dropout,
    "Add": _elementwise(operator.add),
    "Mul": _elementwise(operator.mul),
    "Concat": concat,
    "Softmax": softmax,
    "ReLU": lambda site, x: functions.relu(x),
    "ReLU6": lambda site, x: functions.clip(x, 0, 6),
    "LeakyReLU": leaky_relu,
    "Sigmoid": lambda site, x: functions.sigmoid(x),
    "SiLU": lambda site, x: x * functions.sigmoid(x),
    "Hardswish": lambda site, x: functions.hard_swish(x),
    "FakeQuant": fake_quant,
}

# The layers that take more than one operand.
JOINS = frozenset({"Add", "Mul", "Concat"})
