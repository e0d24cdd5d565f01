"""What the analysis lets one say about a model."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import count

import numpy as np

from nnjit.ir.graph.model import Model, Tensor
from nnjit.ir.graph.nodes import Node, Origin
from nnjit.ir.graph.primitives import Softmax, Transpose
from nnjit.ir.graph.types import Array
from nnjit.ir.passes import simplify
from nnjit.ir.sizes import most
from nnjit.tools.ranges.analysis import Analysis, opened
from nnjit.tools.ranges.interval import Interval, hull, varies
from nnjit.tools.ranges.reductions import elements, softmax_error
from nnjit.tools.ranges.region import Region

# A state that still leaves its bounds after this many calls is taken to have none.
_TURNS = 4


@dataclass(frozen=True)
class Output:
    tensor: Tensor
    bounds: Interval
    summed_axes: tuple[int, ...]
    """Along these it sums to 1, if there are any."""

    @property
    def sum_error(self) -> float:
        _, terms = elements(self.tensor.type, self.summed_axes)
        return softmax_error(self.tensor.dtype, terms)

    @property
    def class_axis(self) -> int | None:
        """A softmax's axis, or else the last that offers a choice."""
        type = self.tensor.type
        axes = [axis for axis in self.summed_axes or range(type.rank) if most(type.shape[axis]) > 1]
        return axes[-1] if axes and type.size else None

    def top_classes(self) -> Array | None:
        """Where the largest element of each row is, if that is the same all over the region."""
        if (axis := self.class_axis) is None or self.bounds.nan or self.bounds.is_uniform:
            return None
        if varies(self.tensor.type.shape, [axis]):
            return None
        bounds = self.bounds.spread(self.tensor.type.shape)
        rivals = bounds.high >= bounds.low.max(axis, keepdims=True)
        return np.asarray(bounds.low.argmax(axis)) if np.all(rivals.sum(axis) == 1) else None


@dataclass(frozen=True)
class Findings:
    outputs: tuple[Output, ...]
    overflow: Origin | None
    """The first layer where overflow is not ruled out; None if it is impossible."""
    nan: Origin | None
    bad_index: Origin | None
    bad_size: Origin | None


def prove(
    model: Model, region: Region, *, reads_weights: bool, strict_math: bool = False
) -> Findings:
    # Folding rounds the weights anew, so the bounds must be those of the graph that is compiled.
    graph = simplify(model.graph, model.payload)
    analysis = Analysis(model.payload, reads_weights, strict_math)
    with np.errstate(all="ignore"):
        inputs = [region.interval(tensor) for tensor in model.inputs]
        states = [Interval.at(state.fresh()).uniform() for state in model.states]
        # Bounds that hold a fresh state, and that no call leaves, hold for a stream of any length.
        for turn in count():
            bounds = analysis.outputs(graph, [*inputs, *states])
            nexts = [x.uniform() for x in bounds[len(model.outputs) :]]
            if all(map(Interval.covers, states, nexts)):
                break
            widest = (Interval.anything(state.type.dtype) for state in model.states)
            states = list(
                map(opened, states, nexts, widest)
                if turn >= _TURNS
                else map(_joined, states, nexts)
            )
    outputs = map(Output, model.outputs, bounds, map(_summed_axes, graph.outputs))
    # An output may be a constant, which no operation gives.
    nans = (node.origin for node, bound in zip(graph.outputs, bounds, strict=True) if bound.nan)
    nan = analysis.nan or next(nans, None)
    return Findings(tuple(outputs), analysis.overflow, nan, analysis.bad_index, analysis.bad_size)


def _joined(state: Interval, result: Interval) -> Interval:
    """A state is in memory, so it keeps nothing of the operation that made it."""
    both = hull(state, result)
    return Interval.between(both.low, both.high, both.nan)


def _summed_axes(node: Node) -> tuple[int, ...]:
    if isinstance(node.op, Transpose):
        return tuple(sorted(node.op.inverse[axis] for axis in _summed_axes(node.operands[0])))
    return node.op.axes if isinstance(node.op, Softmax) and node.type.size else ()
