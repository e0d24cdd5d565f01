"""The layers for ONNX's convolutions, pools and resizes."""

from __future__ import annotations

from collections.abc import Sequence

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.primitives import Window
from nnjit.parse.nnl.syntax import Literal
from nnjit.parse.onnx.operators.windows import windows_of
from nnjit.tools.importer.step import Step, Stream, require

FLATTENERS = ("Flatten", "Reshape", "Squeeze")

# The pairs of a coordinate mapping and a rounding that, at a whole scale, repeat each element.
_REPEATING = {
    ("asymmetric", "floor"),
    *(
        (mapping, f"round_prefer_{way}")
        for mapping in ("half_pixel", "pytorch_half_pixel", "half_pixel_symmetric")
        for way in ("floor", "ceil")
    ),
}


def _short(sizes: Sequence[int], default: int | None = None) -> Literal | None:
    if len(set(sizes)) > 1:
        return tuple(sizes)
    return None if sizes[0] == default else sizes[0]


def _windows(step: Step, x: Stream, kernel: Sequence[int]) -> list[Window]:
    lists = {name: step.attribute(name, ()) for name in ("strides", "dilations", "pads")}
    mode = step.attribute("auto_pad", "NOTSET")
    return windows_of(x.shape[2:], kernel_shape=kernel, auto_pad=mode, **lists)


def _parameters(windows: list[Window], stride: int | None) -> dict[str, Literal | None]:
    pads = (*(int(w.before) for w in windows), *(int(w.after) for w in windows))
    return {
        "kernel": _short([w.size for w in windows]),
        "stride": _short([w.stride for w in windows], stride),
        "padding": pads if any(pads) else None,
        "dilation": _short([w.dilation for w in windows], 1),
    }


def _is_same(window: Window, extent: int) -> bool:
    """Whether "same" says as much: the padding at the end matters only by the outputs it makes."""
    is_whole = window.positions(extent) == -(-extent // window.stride)
    return is_whole and window.before == (window.reach - 1) // 2


def conv(step: Step) -> Stream:
    x, weight, groups = step.image(3, 4), step.constant(1), step.attribute("group", 1)
    windows = _windows(step, x, weight.type.fixed_shape[2:])
    parameters = _parameters(windows, 1)
    if parameters["padding"] and all(map(_is_same, windows, x.shape[2:])):
        parameters["padding"] = "same"
    bias: Value | None = step.optional(2)
    bias = weight.like(0).broadcast(weight.shape[:1]) if bias is None else bias
    return step.layer(
        f"Conv{len(windows)}D",
        x,
        weights={"weight": weight, "bias": bias},
        filters=int(weight.shape[0]),
        **parameters,
        groups=_short([groups], 1),
    )


def _pool(step: Step, kind: str, x: Stream, **extra: Literal | None) -> Stream:
    windows = _windows(step, x, step.attribute("kernel_shape", x.shape[2:]))
    require(all(max(w.before, w.after) < w.reach for w in windows))
    parameters = _parameters(windows, None) | extra
    ceil_mode = 1 if step.attribute("ceil_mode") else None
    return step.layer(f"{kind}{len(windows)}D", x, weights={}, **parameters, ceil_mode=ceil_mode)


def max_pool(step: Step) -> Stream:
    return _pool(step, "MaxPool", step.image(3, 4))


def average_pool(step: Step) -> Stream:
    counts = 1 if step.attribute("count_include_pad") else None
    return _pool(step, "AvgPool", step.image(4), count_padding=counts)


def _mean(step: Step, x: Stream) -> Stream:
    """GlobalAvgPool2D drops the two axes, which suits only what would drop them anyway."""
    for _, node in step.context.uses(step.node.output[0]) if step.result.rank == 4 else ():
        value = node and step.context.values.get(node.output[0])
        if node and (value is None or value.rank != 2 or node.op_type not in FLATTENERS):
            return step.layer("AvgPool2D", x, kernel=_short(x.layer_shape[:2]), stride=1)
    return step.layer("GlobalAvgPool2D", x)


def global_average_pool(step: Step) -> Stream:
    return _mean(step, step.image(4))


def reduce_mean(step: Step) -> Stream:
    x, axes = step.stream(), step.known(1, step.attribute("axes", ()))
    require(len(x.shape) == 4 and sorted(axes.ravel() % 4) == sorted(x.order[:2]))
    return _mean(step, x)


def resize(step: Step) -> Stream:
    x, is_old = step.image(4), step.context.opset < 11
    mapping = step.attribute("coordinate_transformation_mode", "half_pixel")
    rounding = step.attribute("nearest_mode", "round_prefer_floor")
    require(step.attribute("mode", "nearest") == "nearest")
    require(step.attribute("keep_aspect_ratio_policy", "stretch") == "stretch")
    require(is_old or (mapping, rounding) in _REPEATING)
    require(not (step.known(1 if is_old else 2, step.attribute("scales", ())) % 1).any())
    scales, rests = zip(*map(divmod, step.shape, x.shape), strict=True)
    require(scales[:2] == (1, 1) and not any(rests))
    return step.layer("Upsample", x, scale=_short(scales[2:]))
