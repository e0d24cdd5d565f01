"""Carries intervals through a graph, and notes where trouble is first possible."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from nnjit.ir.graph import primitives as ops
from nnjit.ir.graph.evaluate import constant_value
from nnjit.ir.graph.nodes import Check, Constant, Graph, Input, Measure, Node, Origin
from nnjit.ir.graph.payload import Payload
from nnjit.ir.graph.types import F32, Shape
from nnjit.ir.sizes import least, most
from nnjit.tools.ranges import elementwise, movement, products, reductions
from nnjit.tools.ranges.interval import Interval, detail, hull, limits, number

# A tensor with more elements gets one interval for all of them. Without weights the limit is
# low, which makes the cost the same at any model size.
_DETAILED, _DETAILED_WITH_WEIGHTS = 1 << 12, 1 << 26
_LEAST_NORMAL = 2.0**-126
_LARGEST_TABLE = 1 << 20
# After this many nodes, loops are no longer followed turn by turn.
_PATIENCE, _PATIENCE_WITH_WEIGHTS = 2_000, 50_000


@dataclass
class Analysis:
    """Without `reads_weights` the results hold for any weights at all."""

    payload: Payload
    reads_weights: bool = False
    strict_math: bool = False
    overflow: Origin | None = None
    """The first place where finite operands may give an infinity, or an integer may wrap."""
    nan: Origin | None = None
    """The first operation that may give a NaN."""
    bad_index: Origin | None = None
    """The first gather or scatter whose index may be outside its axis."""
    bad_size: Origin | None = None
    """The first place where a size that the model finds may be out of bounds, or may misfit."""
    _visited: int = 0

    def outputs(self, graph: Graph, inputs: Sequence[Interval]) -> list[Interval]:
        live: dict[Node, Any] = dict(zip(graph.inputs, inputs, strict=True))
        remaining = graph.uses.copy()
        for node in graph.nodes:
            if not isinstance(node.op, Input):
                with np.errstate(all="ignore"):
                    live[node] = self._visit(node, [live[operand] for operand in node.operands])
            for operand in node.operands:
                remaining[operand] -= 1
                if not remaining[operand]:
                    del live[operand]
        return [live[node] for node in graph.outputs]

    def _visit(self, node: Node, operands: list[Any]) -> Interval | list[Interval]:
        self._visited += 1
        match node.op:
            case ops.Loop() as loop:
                return self._loop(loop, *operands)
            case ops.Branch(then, otherwise):
                flag, *values = operands
                arms = [arm for arm, when in ((then, 1), (otherwise, 0)) if flag.holds(when)]
                return list(map(hull, *(self.outputs(arm, values) for arm in arms)))
            case ops.Result(index):
                return cast(Interval, operands[0][index])
            case Measure() | Check() as op:
                if self.bad_size is None and _may_fail(op, operands):
                    self.bad_size = node.origin
                return Interval.anything(node.type.dtype)
        result = self._bound(node, operands) if node.type.size else number(0)
        result = result.for_any_size(node.type.shape)
        if self.nan is None and result.nan and node.operands:
            self.nan = node.origin
        if self.overflow is None and self._may_overflow(node, operands, result):
            self.overflow = node.origin
        if self.bad_index is None and movement.may_miss(node, operands):
            self.bad_index = node.origin
        return replace(result, overflows=False)

    def _may_overflow(self, node: Node, operands: list[Interval], result: Interval) -> bool:
        if isinstance(node.op, Constant) or (result.is_bounded and not result.overflows):
            return False
        # An infinity that is only passed on, such as a mask's, is no overflow.
        pairs = zip(operands, node.operands, strict=True)
        finite = {x: x.clipped(*limits(source.type.dtype)) for x, source in pairs}
        result = self._bound(node, [finite[x] for x in operands])
        return result.overflows or not result.is_bounded

    def _is_detailed(self, *shapes: Shape) -> bool:
        size = max(math.prod(detail(shape)) for shape in shapes)
        return size <= (_DETAILED_WITH_WEIGHTS if self.reads_weights else _DETAILED)

    def _bound(self, node: Node, operands: list[Interval]) -> Interval:
        types = [operand.type for operand in node.operands]
        is_detailed = self._is_detailed(node.type.shape, *(type.shape for type in types))
        if not is_detailed:
            # A value that is used twice stays one interval, so that x × x is seen to be a square.
            uniform = {x: x.uniform() for x in operands}
            operands = [uniform[x] for x in operands]

        match node.op:
            case Constant(name):
                tensor = self.payload[name]
                is_table = not tensor.learned and node.type.size <= _LARGEST_TABLE
                is_read = self.reads_weights or is_table
                return Interval.at(tensor.read()) if is_read else Interval.anything(node.type.dtype)
            case ops.Extents(sizes, type):
                ends = (np.reshape([*map(end, sizes)], type.fixed_shape) for end in (least, most))
                return Interval.between(*ends).rounded(type.dtype)
            case ops.Apply(function) if function in elementwise.FUNCTIONS:
                return elementwise.FUNCTIONS[function](types[0].dtype, *operands)
            case ops.Rescale() as op:
                return elementwise.rescale(op, *operands)
            case ops.Select():
                return elementwise.select(*operands)
            case ops.Cast(dtype):
                return elementwise.cast(operands[0], types[0].dtype, dtype)
            case ops.Shorten():
                return elementwise.cast(operands[0], F32, node.type.dtype).widened(_LEAST_NORMAL)
            case ops.Decode() if self.reads_weights:
                return Interval.at(constant_value(node, self.payload))
            case ops.Decode():
                return Interval.anything(F32)
            case ops.RoundBlocks():
                return products.rounded_blocks(*operands)
            case ops.Reshape() | ops.Transpose() | ops.Broadcast() | ops.Slice():
                return movement.moved(node, *operands)
            case ops.Pad() | ops.Concat():
                return movement.moved(node, *operands) if is_detailed else hull(*operands)
            case ops.Gather() as op:
                return movement.gather(op, node, *operands)
            case ops.Scatter() as op:
                return movement.scatter(op, node, operands[0], operands[2])
            case ops.Sort(axis):
                return Interval.between(0, most(node.type.shape[axis]) - 1)
            case ops.Reduce() | ops.Scan() | ops.Pool() as op:
                return reductions.combine(op, types[0], *operands)
            case ops.Softmax() as op:
                return reductions.softmax(op, types[0], *operands)
            case ops.Normalise() as op:
                return reductions.normalise(op, types[0], *operands)
            case ops.MatMul() | ops.Conv():
                return products.product(node, *operands, strict_math=self.strict_math)
        return replace(Interval.anything(node.type.dtype), overflows=True)

    # Loops

    def _loop(self, loop: ops.Loop, flag: Interval, *values: Interval) -> list[Interval]:
        carried, captured = list(values[: loop.carried]), values[loop.carried :]
        patience = _PATIENCE_WITH_WEIGHTS if self.reads_weights else _PATIENCE
        rows: list[list[Interval]] = []
        # What is carried after each turn that may be the last, if their number varies.
        ends: list[list[Interval]] = []
        while len(rows) < most(loop.trips) and flag.low == 1 and self._visited < patience:
            ends += [carried] if len(rows) >= least(loop.trips) else []
            flag, *results = self.outputs(loop.body, [number(len(rows)), *carried, *captured])
            carried = results[: loop.carried]
            rows.append(results[loop.carried :])
        is_complete = len(rows) == most(loop.trips)
        if not is_complete:
            results = self._any_turn(loop, carried, captured)
            carried = list(map(hull, carried, results))
            rows.append([hull(row, number(0)) for row in results[loop.carried :]])
        carried = list(map(hull, carried, *ends)) if ends else carried
        for at, stack in enumerate(loop.results[loop.carried :]):
            is_detailed = is_complete and len(rows) == loop.trips and self._is_detailed(stack.shape)
            carried.append(_stacked([row[at] for row in rows], stack.shape, is_detailed))
        return carried

    def _any_turn(
        self, loop: ops.Loop, carried: Sequence[Interval], captured: Sequence[Interval]
    ) -> list[Interval]:
        """The body's results, once the carried values have widened until no turn leaves them."""
        counter, states = Interval.between(0, most(loop.trips) - 1), [x.uniform() for x in carried]
        while True:
            _, *results = self.outputs(loop.body, [counter, *states, *captured])
            if all(map(Interval.covers, states, results)):
                return results
            widest = (Interval.anything(type.dtype) for type in loop.results)
            states = list(map(opened, states, results, widest))


def _may_fail(op: Measure | Check, operands: Sequence[Interval]) -> bool:
    """A condition on the inputs' sizes alone is for the caller to meet."""
    if isinstance(op, Check):
        symbols = op.condition.symbols
        return not symbols or any(symbol.is_found for symbol in symbols)
    return not Interval.between(op.symbol.least, op.symbol.most).covers(*operands)


def opened(state: Interval, result: Interval, widest: Interval) -> Interval:
    """With no bound on each side where the result has passed it."""
    low = widest.low if np.any(result.low < state.low) else state.low
    high = widest.high if np.any(result.high > state.high) else state.high
    return Interval.between(low, high, state.nan or result.nan)


def _stacked(rows: Sequence[Interval], shape: Shape, is_detailed: bool) -> Interval:
    if not rows or not math.prod(shape):
        return number(0)
    joined = hull(*(row.uniform() for row in rows))
    if not is_detailed:
        return joined
    rows = [row.spread(shape[1:]) for row in rows]
    return joined.with_bounds([row.low for row in rows], [row.high for row in rows])
