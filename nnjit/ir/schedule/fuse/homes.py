"""Chooses where each stored node goes: straight to where it is wanted, if that saves a copy."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

from nnjit.ir.graph.nodes import Graph, Node, symbols_in
from nnjit.ir.graph.primitives import Concat, Reshape, Scatter
from nnjit.ir.kernel.index import Index, flatten, unflatten
from nnjit.ir.schedule.views import View, temporary
from nnjit.ir.sizes import Size

# Bounds the recursion through a chain of concatenations.
_MOST_NESTED = 64
# What a reshape between them counts for, since it can multiply an index's size by the rank.
_TANGLE = 20


@dataclass(frozen=True)
class _Offer:
    """A place that a scatter will overwrite suits only a node that nothing else uses."""

    view: View
    is_overwritten: bool = False
    nesting: int = 0


def choose_homes(
    graph: Graph, stored: Collection[Node], outputs: Sequence[View]
) -> tuple[dict[Node, View], dict[Node, list[View]]]:
    """The home of each stored node, and the place of each part of a concatenation."""
    taken: dict[Node, _Offer] = {}
    parts: dict[Node, list[View]] = {}

    def offer(node: Node, place: _Offer) -> None:
        while place.nesting < _MOST_NESTED and not (place.is_overwritten and graph.uses[node] > 1):
            if node in stored:
                taken.setdefault(node, place)
            if node in stored or not isinstance(node.op, Reshape) or _is_found_late(node):
                break
            node, place = node.operands[0], replace(place, nesting=place.nesting + _TANGLE)

    for node, view in zip(graph.outputs, outputs, strict=True):
        offer(node, _Offer(view))
    for node in reversed(list(stored)):
        home = taken.setdefault(node, _Offer(temporary(node.origin.name, node.type)))
        if isinstance(node.op, Scatter):
            offer(node.operands[0], _Offer(home.view, True, home.nesting))
        elif isinstance(node.op, Concat):
            parts[node] = []
            start: Size = 0
            for operand in node.operands:
                part = home.view.through(partial(_in_whole, node, operand, start))
                parts[node].append(part if parts[node] else home.view.prefix or part)
                if not _is_found_late(node):
                    offer(operand, _Offer(parts[node][-1], home.is_overwritten, home.nesting + 1))
                start += operand.type.shape[node.op.axis]
    return {node: home.view for node, home in taken.items()}, parts


def _is_found_late(node: Node) -> bool:
    """Whether an operand may be computed before its place in the node is known, or checked."""
    types = tuple(x.type for x in (node, *node.operands))
    if isinstance(node.op, Reshape) and types[0].size == types[1].size:
        return False
    return any(symbol.is_found for symbol in symbols_in(types))


def _in_whole(whole: Node, part: Node, start: Size, position: Index) -> Index:
    assert isinstance(whole.op, Concat)
    coordinates = unflatten(position, part.type.shape)
    coordinates[whole.op.axis] += start
    return flatten(coordinates, whole.type.shape)
