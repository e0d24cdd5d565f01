"""The layers that slide a window: convolutions and pools, along one axis or two.

Annotations here are evaluated at once, since those of a layer depend on its number of axes.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, TypeAlias

from nnjit.errors import Code
from nnjit.ir.graph import functions
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.primitives import Window
from nnjit.ir.sizes import Size
from nnjit.parse.nnl.parameters import Count, Flag, choice, wholes
from nnjit.parse.nnl.site import Site
from nnjit.parse.nnl.syntax import Literal

Wholes: TypeAlias = tuple[int, ...]

_AXES = {1: ("length", "channels"), 2: ("height", "width", "channels")}


def _padding(rank: int) -> Callable[[Literal], str | Wholes]:
    named, explicit = choice("valid", "same"), wholes(2 * rank, 0)
    return lambda value: named(value) if isinstance(value, str) else explicit(value)


Two: TypeAlias = Annotated[Wholes, wholes(2, 1)]


def conv(rank: int) -> Callable[..., Value]:
    def layer(
        site: Site,
        x: Value,
        *,
        filters: Count,
        kernel: Annotated[Wholes, wholes(rank, 1)],
        stride: Annotated[Wholes, wholes(rank, 1)] = (1,) * rank,
        padding: Annotated[str | Wholes, _padding(rank)] = "valid",
        dilation: Annotated[Wholes, wholes(rank, 1)] = (1,) * rank,
        groups: Count = 1,
    ) -> Value:
        windows, channels = _windows(site, x, kernel, stride, dilation, padding), x.shape[-1]
        if channels % groups or filters % groups:
            message = f"{groups} groups must divide both {channels} channels and {filters} filters"
            raise site.error(Code.SHAPE, message)
        axes = f"[filters, channels / groups, {'kernel' if rank == 1 else 'height, width'}]"
        weight = site.weight("weight", (filters, channels // groups, *kernel), axes)
        weight = weight.transpose((*range(2, 2 + rank), 1, 0))
        return functions.conv(x, weight, windows, groups) + site.weight("bias", (filters,))

    return layer


def max_pool(rank: int) -> Callable[..., Value]:
    def layer(
        site: Site,
        x: Value,
        *,
        kernel: Annotated[Wholes, wholes(rank, 1)],
        stride: Annotated[Wholes, wholes(rank, 1)] = (),
        padding: Annotated[str | Wholes, _padding(rank)] = "valid",
        dilation: Annotated[Wholes, wholes(rank, 1)] = (1,) * rank,
        ceil_mode: Flag = False,
    ) -> Value:
        windows = _pool_windows(site, x, kernel, stride, dilation, padding)
        return functions.pool(x, "maximum", _rounded_up(x, windows) if ceil_mode else windows)

    return layer


def avg_pool2d(
    site: Site,
    x: Value,
    *,
    kernel: Two,
    stride: Two = (),
    padding: Annotated[str | Wholes, _padding(2)] = "valid",
    dilation: Two = (1, 1),
    ceil_mode: Flag = False,
    count_padding: Flag = False,
) -> Value:
    windows = _pool_windows(site, x, kernel, stride, dilation, padding)
    counted = [(window.before, window.after) for window in windows] if count_padding else None
    return functions.average_pool(x, _rounded_up(x, windows) if ceil_mode else windows, counted)


def _windows(
    site: Site, x: Value, kernel: Wholes, stride: Wholes, dilation: Wholes, padding: str | Wholes
) -> list[Window]:
    site.expect(x, *_AXES[len(kernel)])
    windows = []
    for axis, window in enumerate(map(Window, kernel, stride, dilation)):
        extent = x.shape[axis + 1]
        if isinstance(padding, tuple):
            window = replace(window, before=padding[axis], after=padding[axis + len(kernel)])
        elif padding == "same":
            window = replace(window, before=(window.reach - 1) // 2)
            window = _extended(window, extent, -(-extent // window.stride))
        windows.append(window)
    padded = [w.before + n + w.after for w, n in zip(windows, x.shape[1:], strict=False)]
    site.type((site.batch, *padded, x.shape[-1]), f"the padded operand of `{site.origin.name}`")
    return windows


def _pool_windows(
    site: Site, x: Value, kernel: Wholes, stride: Wholes, dilation: Wholes, padding: str | Wholes
) -> list[Window]:
    if not stride and len(set(kernel)) > 1:
        message = f"the kernel is not square, and both strides default to its height, {kernel[0]}"
        site.warn(Code.POOL_STRIDE, message, f"write `stride: {list(kernel)}` or another stride")
    windows = _windows(site, x, kernel, stride or kernel[:1] * len(kernel), dilation, padding)
    if any(max(window.before, window.after) >= window.reach for window in windows):
        message = "the padding must be smaller than the kernel, or a window would hold nothing"
        raise site.error(Code.SHAPE, message)
    return windows


def _extended(window: Window, extent: Size, positions: Size) -> Window:
    """With enough padding at the end for that many positions."""
    return replace(window, after=max(window.after, window.missing(extent, positions)))


def _rounded_up(x: Value, windows: list[Window]) -> list[Window]:
    """A last window may hang over the end, provided that it starts before the padding there."""
    result = []
    for window, extent in zip(windows, x.shape[1:], strict=False):
        ceiling = window.positions(extent + window.stride - 1)
        starts = -(-(window.before + extent) // window.stride)
        result.append(_extended(window, extent, min(ceiling, starts)))
    return result
