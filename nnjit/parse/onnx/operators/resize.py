"""Resizing, an axis at a time. For fixed sizes, positions and weights fold into tables."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeAlias

import numpy as np

from nnjit import limits
from nnjit.ir import sizes
from nnjit.ir.graph.builder import Builder, Value
from nnjit.ir.graph.functions import (
    along,
    arange,
    clip,
    maximum,
    minimum,
    part,
    reduce,
    repeat,
    take,
    where,
)
from nnjit.ir.graph.types import F32, F64, FLOATS, I32, DType, require
from nnjit.ir.sizes import Dim, Size, at_most, equal, exact_quotient, least, most
from nnjit.parse.onnx.calls import widened
from nnjit.parse.onnx.entries import as_value, size_of
from nnjit.parse.onnx.registry import Ints, Reals, Sizes, operator

Coordinates: TypeAlias = Literal[
    "align_corners",
    "asymmetric",
    "half_pixel",
    "half_pixel_symmetric",
    "pytorch_half_pixel",
    "tf_crop_and_resize",
    "tf_half_pixel_for_nn",
]
# "simple" is ONNX Runtime's name for the rule of the oldest versions.
Nearest: TypeAlias = Literal["round_prefer_floor", "round_prefer_ceil", "floor", "ceil", "simple"]

_UNROLLED_TAPS = 4
# Up to this length, float32 tells the centres of elements from their edges.
_SHORT = 2**22
_SAMPLE = 2**14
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
    old: Size
    new: Size
    scale: Value
    """One float64, which is a literal unless it varies."""

    def decided(self, result: Callable[[DType], Value]) -> Value:
        """Where a position falls on an edge, rounding picks the side. It does as ONNX Runtime's."""
        return _by_length(self.scale.builder, sizes.maximum(self.old, self.new), result)


def _by_length(builder: Builder, length: Size, result: Callable[[DType], Value]) -> Value:
    is_short = as_value(builder, length) <= _SHORT
    if is_short.scalar is None:
        return where(is_short, *(result(dtype).cast(F64) for dtype in (F32, F64)))
    return result(F32 if is_short.scalar else F64)


def _either(condition: Value, yes: Value, no: Value) -> Value:
    return (
        where(condition, yes, no) if condition.scalar is None else yes if condition.scalar else no
    )


def _positions(axis: _Axis, mode: Coordinates, crop: list[Value], dtype: DType) -> Value:
    """Where each element of the result lies in the input. The order of the operations matters."""
    builder = axis.scale.builder
    builder.spend_on_table(0 if isinstance(axis.new, Dim) else axis.new, "a resized axis")
    places = arange(builder, axis.new).cast(dtype)
    scale, last = axis.scale.cast(dtype), places.like(axis.old - 1)
    is_single = as_value(builder, axis.new).equals(1)
    match mode:
        case "align_corners":
            at = places * last / sizes.maximum(axis.new - 1, 1)
        case "asymmetric":
            at = places / scale
        case "half_pixel_symmetric":
            offset = (1 - scale.like(axis.new) / (scale * axis.old)) * (scale.like(axis.old) / 2)
            centres = (places.cast(F64) + 0.5) / scale.cast(F64)
            at = (offset.cast(F64) + centres - 0.5).cast(dtype)
        case "pytorch_half_pixel":
            at = _either(is_single, places, (places + 0.5) / scale - 0.5)
        case "tf_half_pixel_for_nn":
            at = (places + 0.5) / scale
        case "tf_crop_and_resize":
            start, end = (each.cast(dtype) for each in crop)
            spread = start * last + places * (end - start) * last / (axis.new - 1)
            return _either(is_single, (start + end) * (last / 2), spread)
        case "half_pixel":
            at = (places + 0.5) / scale - 0.5
    return _either(axis.scale.equals(1), places, at)


def _picked(x: Value, axis: _Axis, places: Value) -> Value:
    places = clip(places, 0, axis.old - 1).cast(I32)
    if _repeats(axis, places):
        return repeat(x, axis.index, axis.new // axis.old)
    return take(x, places, axis.index)


def _repeats(axis: _Axis, places: Value) -> bool:
    if isinstance(axis.old, Dim) or isinstance(axis.new, Dim) or not places.is_constant:
        return False
    expected = np.arange(axis.old).repeat(axis.new // axis.old)
    return np.array_equal(np.asarray(places.known()), expected)


def _nearest(x: Value, axis: _Axis, mode: Coordinates, crop: list[Value], rounding: str) -> Value:
    def places(axis: _Axis) -> Value:
        at = axis.decided(partial(_positions, axis, mode, crop))
        if rounding == "simple":
            return _either(axis.scale < 1, at.apply("ceil"), at.apply("floor"))
        return _ROUNDINGS[rounding](at)

    times = axis.scale.scalar
    if isinstance(axis.old, Dim) and times and axis.new == axis.old * int(times):
        # Unless the positions depend on the length, a long axis shows what every shorter one does.
        length = min(most(axis.old), _SAMPLE // int(times))
        sample = replace(axis, old=length, new=length * int(times))
        is_regular = mode not in ("align_corners", "tf_crop_and_resize")
        if is_regular and _repeats(sample, maximum(places(sample), 0).cast(I32)):
            return repeat(x, axis.index, int(times))
    return _picked(x, axis, places(axis))


def _blended(
    x: Value, axis: _Axis, at: Value, kernel: Callable[[Value], Value], reach: Size, inside: bool
) -> Value:
    """`reach` is how many elements on each side have a weight."""
    limits.WINDOW.check(2 * least(reach), "a resize", x.builder.origin.place)
    steps = arange(x.builder, 2 * reach).cast(F64).reshape((2 * reach, 1)) + (1 - reach)
    places = at.apply("floor") + steps
    weights = kernel(places - at)
    if inside:
        weights = where((places >= 0) & (places < axis.old), weights, 0)
    weights = (weights / reduce(weights, "add", [0])).cast(x.dtype)
    if isinstance(reach, Dim) or 2 * reach > _UNROLLED_TAPS:
        taps = take(x, clip(places, 0, axis.old - 1).cast(I32), axis.index)
        spread = weights.reshape((*weights.shape, *[1] * (x.rank - 1 - axis.index)))
        return reduce(taps * spread, "add", [axis.index], keep=False)
    first, *rest = (
        _picked(x, axis, places.slice(0, tap, tap + 1).reshape((axis.new,)))
        * along(weights.slice(0, tap, tap + 1), axis.index, x.rank)
        for tap in range(2 * reach)
    )
    return sum(rest, first)


def _scaled(size: Size, scale: Value, rounding: float, role: str) -> Size:
    """In float32, as ONNX Runtime has it: 10 × 0.7 is 7, and 90 × 1.3 just under 117."""

    def result(dtype: DType) -> Value:
        return (scale.cast(dtype) * size).cast(F64) + rounding

    # A few bits, as in 2, 0.5 and 1.5, give the same in both precisions.
    is_plain = scale.scalar is not None and scale.scalar.as_integer_ratio()[0] <= 4
    found = result(F64) if is_plain else _by_length(scale.builder, size, result)
    return size_of(found if scale.scalar else where(scale > 0, found, -1), role=role)


def _axes(x: Value, axes: Ints, scales: Reals, news: Sizes, policy: str) -> list[_Axis]:
    require(bool(scales) != bool(news), "expected either `scales` or `sizes`")
    require(len(scales or news) == len(axes), f"expected a scale or a size for {len(axes)} axes")
    require(len(set(axes)) == len(axes), f"the axes {axes} repeat")
    require(all(isinstance(n, Value) or n > 0 for n in scales), "cannot shrink to nothing")
    olds, one = [x.shape[axis] for axis in axes], x.builder.literal(1, F64)
    factors = [one.like(scale).cast(F64) for scale in scales]
    for new, old in zip(news, olds, strict=False):
        require(at_most(sizes.minimum(new, 1), old), "cannot stretch an empty axis")
        times = 1 if new == old else exact_quotient(new, old)
        factors.append(one.like(times) if isinstance(times, int) else one.like(new) / old)
    if news and policy != "stretch":
        factors = [functools.reduce(minimum if policy == "not_larger" else maximum, factors)] * len(
            axes
        )
    if scales or policy != "stretch":
        rounding = 0 if scales else 0.5
        news = [
            _scaled(x.shape[at], n, rounding, str(at)) for at, n in zip(axes, factors, strict=True)
        ]
    return list(map(_Axis, axes, olds, news, factors))


@operator("Resize", since=11, widens=False)
def resize(
    x: Value,
    roi: Value | None = None,
    scales: Reals | None = None,
    sizes: Sizes | None = None,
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
    fits = not crops or (roi is not None and roi.rank == 1 and equal(roi.size, 2 * len(chosen)))
    require(fits, f"expected a `roi` of {2 * len(chosen)} numbers")
    y = x if mode == "nearest" and not crops else widened(x)
    if mode != "nearest" and y.dtype not in FLOATS:
        y = y.cast(F32 if y.dtype.itemsize < 4 else F64)

    outside = []
    # What shrinks goes first, to leave less for the other axes to do.
    for which, axis in sorted(enumerate(resized), key=lambda pair: pair[1].scale.scalar or 1):
        if axis.new == 0 or (axis.scale.scalar == 1 and not crops):
            y = part(y, axis.index, 0, axis.new)
            continue
        ends = (which, which + len(chosen)) if crops else ()
        crop = [part(widened(roi), 0, end, 1) for end in ends if roi is not None]
        positions = partial(_positions, axis, coordinate_transformation_mode, crop)
        if crops:
            at = axis.decided(positions)
            outside.append(along((at < 0) | (at > axis.old - 1), axis.index, x.rank))
        if mode == "nearest":
            y = _nearest(y, axis, coordinate_transformation_mode, crop, nearest_mode)
            continue
        kernel, radius = (tent, 1) if mode == "linear" else (partial(cubic, a=cubic_coeff_a), 2)
        squeeze = minimum(axis.scale, 1) if antialias else axis.scale.like(1)
        # Any smaller scale leaves no element.
        squeeze = maximum(squeeze, 0.5 / max(most(axis.old), 1))
        reach = size_of((radius / squeeze).apply("ceil"), role="reach")
        y = _blended(y, axis, positions(F64), _stretched(kernel, squeeze), reach, exclude_outside)
    for mask in outside:
        y = where(mask, y.builder.literal(extrapolation_value).cast(y.dtype), y)
    return y.apply("round_even") if y.dtype in FLOATS and widened(x).dtype not in FLOATS else y


def _stretched(kernel: Callable[[Value], Value], squeeze: Value) -> Callable[[Value], Value]:
    return lambda distance: kernel(distance * squeeze)


@operator("Upsample", "Resize", widens=False)
def upsample(x: Value, scales: Reals, *, mode: Literal["nearest", "linear"] = "nearest") -> Value:
    for axis, scale in enumerate(scales):
        x = resize(
            x,
            scales=[scale],
            axes=[axis],
            mode=mode,
            coordinate_transformation_mode="asymmetric",
            nearest_mode="simple",
        )
    return x
