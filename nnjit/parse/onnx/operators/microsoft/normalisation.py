"""Layer, group and RMS norm, which is "simplified" here, alone or after a residual sum."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import mean, normalise, sigmoid
from nnjit.ir.graph.types import broadcast_shapes, require, require_equal
from nnjit.parse.onnx.operators.microsoft.activations import biased, per_feature
from nnjit.parse.onnx.operators.normalisation import Stash, group_normalization, rms_normalization
from nnjit.parse.onnx.operators.windows import channels_first
from nnjit.parse.onnx.registry import Site, operator
from nnjit.parse.onnx.schemas import OtherReal, Real


def _inverse_root_mean_square(x: Value, axes: Iterable[int], epsilon: float) -> Value:
    return 1 / (mean(x * x, axes) + epsilon).apply("sqrt")


@operator("SimplifiedLayerNormalization")
def simplified_layer_normalization(
    x: Real,
    scale: OtherReal,
    *,
    axis: int = -1,
    epsilon: float = 1e-5,
    stash_type: Stash = 1,
    site: Site,
) -> tuple[OtherReal, Value]:
    y = rms_normalization(x, scale, axis=axis, epsilon=epsilon)
    require_equal(y.shape, x.shape, f"`scale` is {scale.type}, which does not fit {x.type}")
    inverse = _inverse_root_mean_square(x, range(x.axis(axis), x.rank), epsilon)
    return y, inverse.cast(site.element_type(stash_type))


def _residual_sum(x: Value, skip: Value, bias: Value | None) -> Value:
    require(x.rank in (2, 3), f"the input is {x.type}, expected two or three axes")
    message = f"`skip` is {skip.type}, which does not fit {x.type}"
    require_equal(skip.shape[-2:], x.shape[-2:], message)
    require_equal(broadcast_shapes(x.shape, skip.shape), x.shape, message)
    # The bias first, since it is that of the product which gives `x`.
    return biased(x, bias) + skip


@operator("com.microsoft.SkipLayerNormalization")
def skip_layer_normalization(
    x: Real,
    skip: Real,
    gamma: Real,
    beta: Real | None = None,
    bias: Real | None = None,
    *,
    epsilon: float = 1e-12,
) -> tuple[Real, Value, Value, Real]:
    total = _residual_sum(x, skip, bias)
    y = biased(normalise(total, [-1], epsilon) * per_feature(gamma, x, "gamma"), beta, "beta")
    centre = mean(total, [-1])
    return y, centre, _inverse_root_mean_square(total - centre, [-1], epsilon), total


@operator("com.microsoft.SkipSimplifiedLayerNormalization")
def skip_simplified_layer_normalization(
    x: Real, skip: Real, gamma: Real, bias: Real | None = None, *, epsilon: float = 1e-12
) -> tuple[Real, Value, Value, Real]:
    total = _residual_sum(x, skip, bias)
    y = normalise(total, [-1], epsilon, centred=False) * per_feature(gamma, x, "gamma")
    inverse = _inverse_root_mean_square(total, [-1], epsilon)
    return y, x.like(0).broadcast(inverse.shape), inverse, total


@operator("com.microsoft.GroupNorm")
def group_norm(
    x: Real,
    gamma: OtherReal,
    beta: OtherReal,
    *,
    activation: bool,
    groups: int,
    channels_last: bool = True,
    epsilon: float = 1e-5,
) -> Real:
    """The activation is SiLU."""
    image = channels_first(x) if channels_last else x
    y = group_normalization(image, gamma, beta, num_groups=groups, epsilon=epsilon)
    y = y * sigmoid(y) if activation else y
    return y.move_axis(1, -1) if channels_last else y


@operator("com.microsoft.SkipGroupNorm")
def skip_group_norm(
    x: Real,
    gamma: OtherReal,
    beta: OtherReal,
    skip: Real,
    bias: Real | None = None,
    *,
    activation: bool,
    groups: int,
    channels_last: Literal[1] = 1,
    epsilon: float = 1e-5,
) -> tuple[Real, Real]:
    skip = skip.reshape((skip.shape[0], 1, 1, skip.shape[1])) if skip.rank == 2 else skip
    total = biased(x, bias) + skip
    require_equal(total.shape, x.shape, f"`skip` is {skip.type}, which does not fit {x.type}")
    y = group_norm(total, gamma, beta, activation=activation, groups=groups, epsilon=epsilon)
    return y, total
