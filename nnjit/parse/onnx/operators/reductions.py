"""Reductions, running totals and the search for extremes."""

from __future__ import annotations

import math
from collections.abc import Callable

from nnjit.ir.graph import functions
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import iota, pad_axis, part, reduce, where, without_axes
from nnjit.ir.graph.primitives import Gather, Scan, Sort
from nnjit.ir.graph.scalar import identity
from nnjit.ir.graph.types import FLOATS, require
from nnjit.ir.sizes import at_most, most
from nnjit.parse.onnx.entries import Entry, size_of
from nnjit.parse.onnx.operators.arithmetic import as_float
from nnjit.parse.onnx.registry import Ints, operator


def _total(x: Value, axes: Ints) -> Value:
    return reduce(x, "add", axes)


def _log_sum_exp(x: Value, axes: Ints) -> Value:
    x = as_float(x)
    largest = reduce(x, "maximum", axes)
    shift = where(abs(largest) < math.inf, largest, 0)
    return _total((x - shift).apply("exp"), axes).apply("log") + shift


_REDUCTIONS: dict[str, Callable[[Value, Ints], Value]] = {
    "ReduceSum": _total,
    "ReduceProd": lambda x, axes: reduce(x, "multiply", axes),
    "ReduceMax": lambda x, axes: reduce(x, "maximum", axes),
    "ReduceMin": lambda x, axes: reduce(x, "minimum", axes),
    "ReduceMean": functions.mean,
    "ReduceL1": lambda x, axes: _total(abs(x), axes),
    "ReduceL2": lambda x, axes: _total(as_float(x) * as_float(x), axes).apply("sqrt"),
    "ReduceSumSquare": lambda x, axes: _total(x * x, axes),
    "ReduceLogSum": lambda x, axes: as_float(_total(x, axes)).apply("log"),
    "ReduceLogSumExp": _log_sum_exp,
}


def _register_reduction(name: str, function: Callable[[Value, Ints], Value]) -> None:
    @operator(name)
    def reduction(
        x: Value,
        axes: Ints | None = None,
        *,
        keepdims: bool = True,
        noop_with_empty_axes: bool = False,
    ) -> Value:
        everything = () if noop_with_empty_axes else range(x.rank)
        reduced = sorted({x.axis(axis) for axis in axes or everything})
        result = function(x, reduced)
        return result if keepdims else without_axes(result, reduced)


for _name, _function in _REDUCTIONS.items():
    _register_reduction(_name, _function)


def position_of(x: Value, extreme: str, axis: int, *, last: bool = False) -> Value:
    """Where the maximum or minimum is, with the axis kept. A NaN wins, as it does in those."""
    size = x.shape[x.axis(axis)]
    require(at_most(1, size), "an empty axis has no extreme")
    found = x.equals(reduce(x, extreme, [axis]))
    if x.dtype in FLOATS:
        found |= ~x.equals(x)
    places = where(found, iota(x, axis), 0 if last else size - 1)
    return reduce(places, "maximum" if last else "minimum", [axis])


def _register_search(name: str, extreme: str) -> None:
    @operator(name)
    def search(
        x: Value, *, axis: int = 0, keepdims: bool = True, select_last_index: bool = False
    ) -> Value:
        places = position_of(x, extreme, axis, last=select_last_index)
        return places if keepdims else without_axes(places, [x.axis(axis)])


_register_search("ArgMax", "maximum")
_register_search("ArgMin", "minimum")


def _register_running(name: str, combiner: str) -> None:
    @operator(name)
    def running(x: Value, axis: int, *, exclusive: bool = False, reverse: bool = False) -> Value:
        axis, step = x.axis(axis), -1 if reverse else 1
        x = x.slice(axis, None, None, step)
        if exclusive and x.size:
            shifted = pad_axis(x.slice(axis, 0, -1), axis, 1, 0, identity(combiner, x.dtype))
            x = part(shifted, axis, 0, x.shape[axis])
        return x.builder.add(Scan(combiner, axis), x).slice(axis, None, None, step)


_register_running("CumSum", "add")
_register_running("CumProd", "multiply")


@operator("TopK")
def top_k(
    x: Value, k: Entry, *, axis: int = -1, largest: bool = True, sorted: bool = True
) -> tuple[Value, Value]:
    axis = x.axis(axis)
    k = size_of(k, most(x.shape[axis]))
    require(at_most(k, x.shape[axis]), f"cannot take the top {k} of {x.shape[axis]} elements")
    places = part(x.builder.add(Sort(axis, bool(largest)), x), axis, 0, k)
    return x.builder.add(Gather(axis), x, places), places
