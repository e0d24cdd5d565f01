"""Resizing, an axis at a time. The tables of positions and weights fold at compile time."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeAlias

import numpy as np

from nnjit import limits
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import along, arange, clip, maximum, reduce, repeat, take, where
from nnjit.ir.graph.types import F32, F64, FLOATS, I32, DType, require
from nnjit.parse.onnx.calls import widened
from nnjit.parse.onnx.registry import Floats, Ints, operator

Coordinates: TypeAlias = Literal[
    "align_corners",
    "asymmetric",
    "half_pixel",
    "half_pixel_symmetric",
    "pytorch_half_pixel",
    "tf_crop_and_resize",
    "tf_half_pixel_for_nn",
]
Nearest: TypeAlias = Literal["round_prefer_floor", "round_prefer_ceil", "floor", "ceil"]

_UNROLLED_TAPS = 4
# Up to this length, float32 tells the centres of elements from their edges.
_SHORT = 2**22
# ONNX Runtime takes what is within a millionth of halfway for a tie.
_TIE = 0.5 + 1e-6
_ROUNDINGS: dict[str, Callable[[Value], Value]] = {
    "round_prefer_floor": lambda x: (x.cast(F64) - _TIE).apply("ceil"),
    "round_prefer_ceil": lambda x: (x.cast(F64) + _TIE).apply("floor"),
    "floor": lambda x: x.apply("floor"),
    "ceil": lambda x: x.apply("ceil"),
}


def tent(distance: Value) -> Value:
    return maximum(1 - abs(distance), 0)


def cubic(distance: Value, a: float = -0.75) -> Value:
    x = abs(distance)
    near, far = ((a + 2) * x - (a + 3)) * x * x + 1, a * (((x - 5) * x + 8) * x - 4)
    return where(x <= 1, near, where(x < 2, far, 0))


@dataclass(frozen=True)
class _Axis:
    index: int
    old: int
    new: int
    scale: float

    @property
    def deciding_type(self) -> DType:
        """Where a position falls on an edge, rounding picks the side. It does as ONNX Runtime's."""
        return F32 if max(self.old, self.new) <= _SHORT else F64


def _positions(x: Value, axis: _Axis, mode: Coordinates, crop: list[Value], dtype: DType) -> Value:
    """Where each element of the result lies in the input. The order of the operations matters."""
    x.builder.spend_on_table(axis.new, "a resized axis")
    places = arange(x.builder, axis.new).cast(dtype)
    scale, last = places.like(axis.scale), axis.old - 1
    match mode:
        case "align_corners":
            return places * last / max(axis.new - 1, 1)
        case "asymmetric":
            return places / scale
        case "half_pixel_symmetric":
            offset = (1 - axis.new / (scale * axis.old)) * (axis.old / 2)
            centres = (places.cast(F64) + 0.5) / scale.cast(F64)
            return (offset.cast(F64) + centres - 0.5).cast(dtype)
        case "pytorch_half_pixel" if axis.new == 1:
            return places
        case "tf_half_pixel_for_nn":
            return (places + 0.5) / scale
        case "tf_crop_and_resize":
            start, end = (each.cast(dtype) for each in crop)
            if axis.new == 1:
                return (start + end) * (last / 2)
            return start * last + places * (end - start) * last / (axis.new - 1)
    return (places + 0.5) / scale - 0.5


def _picked(x: Value, axis: _Axis, places: Value) -> Value:
    places = clip(places, 0, axis.old - 1).cast(I32)
    times, table = axis.new // axis.old, places.known()
    if times and table is not None and np.array_equal(table, np.arange(axis.old).repeat(times)):
        return repeat(x, axis.index, times)
    return take(x, places, axis.index)


def _blended(
    x: Value, axis: _Axis, at: Value, kernel: Callable[[Value], Value], reach: int, inside: bool
) -> Value:
    """`reach` is how many elements on each side have a weight."""
    limits.WINDOW.check(2 * reach, "a resize", x.builder.origin.place)
    steps = arange(x.builder, 2 * reach).cast(F64).reshape((2 * reach, 1)) + (1 - reach)
    places = at.apply("floor") + steps
    weights = kernel(places - at)
    if inside:
        weights = where((places >= 0) & (places < axis.old), weights, 0)
    weights = (weights / reduce(weights, "add", [0])).cast(x.dtype)
    if 2 * reach > _UNROLLED_TAPS:
        taps = take(x, clip(places, 0, axis.old - 1).cast(I32), axis.index)
        spread = weights.reshape((*weights.shape, *[1] * (x.rank - 1 - axis.index)))
        return reduce(taps * spread, "add", [axis.index], keep=False)
    first, *rest = (
        _picked(x, axis, places.slice(0, tap, tap + 1).reshape((axis.new,)))
        * along(weights.slice(0, tap, tap + 1), axis.index, x.rank)
        for tap in range(2 * reach)
    )
    return sum(rest, first)


def _scaled(size: int, scale: float) -> float:
    """In float32, as ONNX Runtime has it: 10 × 0.7 is 7, and 90 × 1.3 just under 117."""
    return float(np.float32(size) * np.float32(scale)) if size <= _SHORT else size * scale


def _axes(x: Value, axes: Ints, scales: Floats, sizes: Ints, policy: str) -> list[_Axis]:
    require(bool(scales) != bool(sizes), "expected either `scales` or `sizes`")
    require(len(scales or sizes) == len(axes), f"expected a scale or a size for {len(axes)} axes")
    require(len(set(axes)) == len(axes), f"the axes {axes} repeat")
    require(min(scales, default=1) > 0 and min(sizes, default=0) >= 0, "cannot shrink to nothing")
    olds = [x.shape[axis] for axis in axes]
    if scales:
        sizes = [math.floor(size) for size in map(_scaled, olds, scales)]
    else:
        scales = [1 if new == old else new / old for new, old in zip(sizes, olds, strict=True)]
        if policy != "stretch":
            scales = [min(scales) if policy == "not_larger" else max(scales)] * len(axes)
            sizes = [math.floor(size + 0.5) for size in map(_scaled, olds, scales)]
    return list(map(_Axis, axes, olds, sizes, scales))


@operator("Resize", since=11, widens=False)
def resize(
    x: Value,
    roi: Value | None = None,
    scales: Floats | None = None,
    sizes: Ints | None = None,
    *,
    antialias: bool = False,
    axes: Ints = (),
    coordinate_transformation_mode: Coordinates = "half_pixel",
    cubic_coeff_a: float = -0.75,
    exclude_outside: bool = False,
    extrapolation_value: float = 0.0,
    keep_aspect_ratio_policy: Literal["stretch", "not_larger", "not_smaller"] = "stretch",
    mode: Literal["nearest", "linear", "cubic"] = "nearest",
    nearest_mode: Nearest = "round_prefer_floor",
) -> Value:
    chosen = list(map(x.axis, axes or range(x.rank)))
    resized = _axes(x, chosen, scales or (), sizes or (), keep_aspect_ratio_policy)
    crops = coordinate_transformation_mode == "tf_crop_and_resize"
    fits = not crops or (roi is not None and roi.shape == (2 * len(chosen),))
    require(fits, f"expected a `roi` of {2 * len(chosen)} numbers")
    y = x if mode == "nearest" and not crops else widened(x)
    if mode != "nearest" and y.dtype not in FLOATS:
        y = y.cast(F32 if y.dtype.itemsize < 4 else F64)

    outside = []
    # What shrinks goes first, to leave less for the other axes to do.
    for which, axis in sorted(enumerate(resized), key=lambda pair: pair[1].scale):
        if axis.new == 0 or (axis.scale == 1 and not crops):
            y = y.slice(axis.index, 0, axis.new)
            continue
        ends = (which, which + len(chosen)) if crops else ()
        crop = [widened(roi).slice(0, end, end + 1) for end in ends if roi is not None]
        positions = partial(_positions, x, axis, coordinate_transformation_mode, crop)
        if crops:
            at = positions(axis.deciding_type)
            outside.append(along((at < 0) | (at > axis.old - 1), axis.index, x.rank))
        if mode == "nearest":
            y = _picked(y, axis, _ROUNDINGS[nearest_mode](positions(axis.deciding_type)))
            continue
        kernel, radius = (tent, 1) if mode == "linear" else (partial(cubic, a=cubic_coeff_a), 2)
        squeeze = min(axis.scale, 1) if antialias else 1
        reach = math.ceil(radius / squeeze)
        y = _blended(y, axis, positions(F64), _stretched(kernel, squeeze), reach, exclude_outside)
    for mask in outside:
        y = where(mask, y.builder.literal(extrapolation_value).cast(y.dtype), y)
    return y.apply("round_even") if y.dtype in FLOATS and widened(x).dtype not in FLOATS else y


def _stretched(kernel: Callable[[Value], Value], squeeze: float) -> Callable[[Value], Value]:
    return lambda distance: kernel(distance * squeeze)


@operator("Upsample", "Resize", widens=False)
def upsample(x: Value, scales: Floats, *, mode: Literal["nearest", "linear"] = "nearest") -> Value:
    for axis, scale in enumerate(scales):
        x = resize(
            x,
            scales=[scale],
            axes=[axis],
            mode=mode,
            coordinate_transformation_mode="asymmetric",
            nearest_mode="floor" if scale >= 1 else "ceil",
        )
    return x
