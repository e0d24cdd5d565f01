"""Normalising layers."""

from __future__ import annotations

import math
from typing import Literal

from nnjit import limits
from nnjit.ir.graph import functions
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import mean, normalise, reduce, where
from nnjit.ir.graph.primitives import Window
from nnjit.ir.graph.types import require
from nnjit.ir.sizes import equal
from nnjit.parse.onnx.operators.windows import channels_first, channels_last, per_channel
from nnjit.parse.onnx.registry import Ints, Site, Unsupported, operator

# The statistics are computed in float32 or better, whichever of these `stash_type` names.
Stash = Literal[1, 10, 11, 16]


@operator("BatchNormalization")
def batch_normalization(
    x: Value,
    *statistics: Value,
    epsilon: float = 1e-5,
    momentum: float = 0.9,
    spatial: bool = True,
    training_mode: bool = False,
    site: Site,
) -> list[Value]:
    """Training mode takes the batch's own statistics. Before opset 14, more outputs imply it."""
    is_shaped = not spatial or x.rank == 1
    scale, bias, centre, variance = (
        (each if is_shaped else per_channel(each, x)).cast(x.dtype) for each in statistics
    )
    if not training_mode and (site.outputs == 1 or site.opset >= 14):
        return [functions.batch_norm(x, scale, bias, centre, variance, epsilon)]
    if site.outputs > 3:
        raise Unsupported("the statistics that it saves for a gradient are not supported")
    axes = [0] if is_shaped else [0, *range(2, x.rank)]
    own_centre = mean(x, axes)
    own_variance = mean((x - own_centre) * (x - own_centre), axes)
    running = (
        (old * momentum + new * (1 - momentum)).reshape(statistics[2].shape)
        for old, new in ((centre, own_centre), (variance, own_variance))
    )
    return [normalise(x, axes, epsilon) * scale + bias, *running]


@operator("InstanceNormalization")
def instance_normalization(x: Value, scale: Value, bias: Value, *, epsilon: float = 1e-5) -> Value:
    return normalise(x, range(2, x.rank), epsilon) * per_channel(scale, x) + per_channel(bias, x)


def _normalised_groups(x: Value, groups: int, epsilon: float) -> Value:
    channels = x.shape[x.axis(1)]
    fits = groups > 0 and equal(channels % groups, 0)
    require(fits, f"{groups} groups cannot share {x.type}")
    grouped = x.reshape((x.shape[0], groups, math.prod(x.shape[1:]) // groups))
    return normalise(grouped, [2], epsilon)


@operator("GroupNormalization")
def group_normalization_scaled_by_group(
    x: Value, scale: Value, bias: Value, *, num_groups: int, epsilon: float = 1e-5
) -> Value:
    y = _normalised_groups(x, num_groups, epsilon)
    return (y * per_channel(scale, y) + per_channel(bias, y)).reshape(x.shape)


@operator("GroupNormalization", since=21)
def group_normalization(
    x: Value,
    scale: Value,
    bias: Value,
    *,
    num_groups: int,
    epsilon: float = 1e-5,
    stash_type: Stash = 1,
) -> Value:
    y = _normalised_groups(x, num_groups, epsilon).reshape(x.shape)
    return y * per_channel(scale, x) + per_channel(bias, x)


@operator("LayerNormalization")
def layer_normalization(
    x: Value,
    scale: Value,
    bias: Value | None = None,
    *,
    axis: int = -1,
    epsilon: float = 1e-5,
    stash_type: Stash = 1,
    site: Site,
) -> list[Value]:
    axes = range(x.axis(axis), x.rank)
    y = normalise(x, axes, epsilon) * scale
    centre = mean(x, axes)
    inverse_deviation = 1 / (mean((x - centre) * (x - centre), axes) + epsilon).apply("sqrt")
    statistics = [each.cast(site.element_type(stash_type)) for each in (centre, inverse_deviation)]
    return [y if bias is None else y + bias, *statistics]


@operator("RMSNormalization")
def rms_normalization(
    x: Value, scale: Value, *, axis: int = -1, epsilon: float = 1e-5, stash_type: Stash = 1
) -> Value:
    y = normalise(x, range(x.axis(axis), x.rank), epsilon, centred=False)
    return y.cast(scale.dtype) * scale


@operator("MeanVarianceNormalization", corrects=True)
def mean_variance_normalization(
    x: Value, *, axes: Ints = (0, 2, 3), epsilon: float = 1e-9
) -> Value:
    """ONNX's own body takes the variance as E[x²] − E[x]², which rounding can make negative."""
    over = axes or range(x.rank)
    # Corrected, so that the mean of equal numbers is exact.
    estimate = mean(x, over)
    x = x - (estimate + mean(x - estimate, over))
    return x / (mean(x * x, over).apply("sqrt") + epsilon)


@operator("LpNormalization")
def lp_normalization(x: Value, *, axis: int = -1, p: Literal[1, 2] = 2) -> Value:
    norm = reduce(abs(x), "add", [axis]) if p == 1 else reduce(x * x, "add", [axis]).apply("sqrt")
    return where(norm.equals(0), 0, x / norm)


@operator("LRN")
def local_response_normalization(
    x: Value, *, size: int, alpha: float = 1e-4, beta: float = 0.75, bias: float = 1.0
) -> Value:
    require(size > 0, f"`size` is {size}, expected a positive number")
    limits.WINDOW.check(size, "LRN", x.builder.origin.place)
    window = Window(size, before=(size - 1) // 2, after=size // 2)
    y = functions.local_response_norm(channels_last(x), window, size, alpha, beta, bias)
    return channels_first(y)
