"""Turns a graph into statements: the calls of each stored node, in order."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from nnjit.ir.graph.nodes import Check, Graph, Measure, Node
from nnjit.ir.graph.primitives import (
    Branch,
    Concat,
    Conv,
    Extents,
    Loop,
    MatMul,
    Normalise,
    Pool,
    Reduce,
    Result,
    RoundBlocks,
    Scan,
    Scatter,
    Softmax,
    Sort,
)
from nnjit.ir.kernel.program import Statement, While, calls_in
from nnjit.ir.schedule.chain import join_chains
from nnjit.ir.schedule.fuse import fuse
from nnjit.ir.schedule.fuse.homes import choose_homes
from nnjit.ir.schedule.goals import Goals
from nnjit.ir.schedule.lower import codes, control, matmuls, nests, sizes, windows
from nnjit.ir.schedule.lower.lowering import Lowering
from nnjit.ir.schedule.lower.tensors import Constants, Tensors
from nnjit.ir.schedule.views import View

_KERNELS: dict[type, Callable[[Lowering, Any], None]] = {
    MatMul: matmuls.matmul,
    RoundBlocks: codes.round_blocks,
    Conv: windows.conv,
    Pool: windows.pool,
    Reduce: nests.reduce,
    Scan: nests.scan,
    Softmax: nests.softmax,
    Normalise: nests.normalise,
    Scatter: nests.scatter,
    Sort: nests.sort,
    Extents: sizes.extents,
    Measure: sizes.measure,
    Check: sizes.check,
}


def lower(
    graph: Graph,
    inputs: Sequence[View],
    outputs: Sequence[View],
    constants: Constants,
    goals: Goals,
) -> list[Statement]:
    stored = fuse(graph)
    pooled = _pooled_convolutions(graph, stored, goals)
    homes, parts = choose_homes(graph, stored, outputs)
    tensors = Tensors(constants, dict(zip(graph.inputs, inputs, strict=True)))
    tensors.lay_out_tied(graph, shares_weights=goals.shares_weights)
    results: dict[Node, list[View]] = {}
    statements: list[Statement] = []
    for node, anchor in stored.items():
        lowering = Lowering(anchor, node, homes[node], tensors, goals)
        match anchor.op:
            case Loop() | Branch():
                body = partial(lower, constants=constants, goals=goals)
                results[node] = control.lower(lowering, body, statements)
            case Result(index):
                lowering.home = results[node.operands[0]][index]
            case Concat():
                for operand, part in zip(node.operands, parts[node], strict=True):
                    lowering.copy(operand, part)
            case Pool() if anchor in pooled:
                windows.direct(lowering, pooled[anchor])
            case op if type(op) in _KERNELS:
                _KERNELS[type(op)](lowering, op)
            case _:
                lowering.copy(node, lowering.home)
        if node not in tensors.rounded:
            tensors.views[node] = lowering.home
        statements += lowering.calls
    for node, home in zip(graph.outputs, outputs, strict=True):
        lowering = Lowering(node, node, home, tensors, goals)
        lowering.copy(node, home)
        statements += lowering.calls
    nested = calls_in(x for x in statements if isinstance(x, While))
    public = {view.buffer for view in outputs}.union(*(call.buffers for call in nested))
    return join_chains(statements, {view.buffer for view in homes.values()} - public, goals)


def _pooled_convolutions(graph: Graph, stored: dict[Node, Node], goals: Goals) -> dict[Node, Node]:
    """Each pool that takes in the convolution before it, whose result is then no longer stored."""
    pooled = {}
    for pool in list(stored.values()):
        if isinstance(pool.op, Pool) and graph.uses[x := pool.operands[0]] == 1 and x in stored:
            is_image = stored[x].type.shape == x.type.shape
            if is_image and windows.can_pool_in_registers(stored[x], pool.op, goals):
                pooled[pool] = stored.pop(x)
    return pooled
