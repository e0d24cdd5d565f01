"""Decides which nodes are stored. Every other one is computed inside the kernel that uses it."""

from __future__ import annotations

import heapq
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

from nnjit.ir.graph.nodes import Constant, Graph, Input, Node
from nnjit.ir.graph.primitives import (
    Broadcast,
    Concat,
    Conv,
    Decode,
    Elementwise,
    Gather,
    IndexMap,
    MatMul,
    Normalise,
    Pool,
    Reduce,
    Reshape,
    Scan,
    Scatter,
    Slice,
    Softmax,
    Transpose,
)

Anchor = MatMul | Conv | Pool | Reduce | Scan | Softmax | Normalise

# Bounds a kernel's size, and the depth of recursion over its expressions.
_MOST_FUSED = 64
# What a rearrangement counts for: after a reshape, it can multiply an index's size by the rank.
_TANGLE = 15


@dataclass(frozen=True)
class _Use:
    """By which kernel a node is used. With none, the user wants it in memory."""

    kernel: Hashable = None
    depth: int = 0


def fuse(graph: Graph) -> dict[Node, Node]:
    """Each node that is stored, in order, with the node whose kernel stores it."""
    epilogues = _epilogues(graph)
    anchors = {nodes[-1]: nodes[0] for nodes in epilogues}
    claimed = {node: nodes[-1] for nodes in epilogues for node in nodes[:-1]}
    uses: defaultdict[Node, list[_Use]] = defaultdict(list)
    for position, output in enumerate(graph.outputs):
        uses[output].append(_Use(position))
    sizes: Counter[Hashable] = Counter()
    stored: dict[Node, Node] = {}
    for node in reversed(graph.nodes):
        if isinstance(node.op, Input | Constant):
            continue
        kernels = {use.kernel for use in uses[node]}
        kernel = next(iter(kernels)) if len(kernels) == 1 else None
        depth = max((use.depth for use in uses[node]), default=0)
        depth += _TANGLE if isinstance(node.op, Transpose | Slice | Broadcast | Gather) else 1
        if isinstance(node.op, IndexMap | Decode):
            is_inlined = True
        else:
            is_light = isinstance(node.op, Elementwise | Gather)
            is_inlined = is_light and kernel is not None and sizes[kernel] < _MOST_FUSED
        if node in claimed:
            kernel = claimed[node]
        elif node in anchors or not is_inlined or depth > _MOST_FUSED:
            stored[node] = anchors.get(node, node)
            kernel, depth = node, 0
        sizes[kernel] += 1
        for operand, user in zip(node.operands, _users(node, kernel), strict=True):
            uses[operand].append(_Use(user, depth))
    return dict(reversed(stored.items()))


def _users(node: Node, kernel: Hashable) -> Iterator[Hashable]:
    """For each operand, the kernel that may compute it: one that needs each element once."""
    for position, operand in enumerate(node.operands):
        match node.op:
            case Concat() | Scatter():
                yield node, position
            case Reduce() | Scan():
                yield kernel
            case Gather() if position == 0:
                yield None
            case op if isinstance(op, Elementwise | IndexMap | Gather):
                yield kernel if operand.type.size == node.type.size else None
            case _:
                yield None


def _epilogues(graph: Graph) -> list[list[Node]]:
    """Each anchor, followed by its epilogue. A later anchor has first choice."""
    order = {node: position for position, node in enumerate(graph.nodes)}
    users: dict[Node, set[int]] = {node: set() for node in graph.nodes}
    for node in graph.nodes:
        for operand in node.operands:
            users[operand].add(order[node])
    for output in graph.outputs:
        users[output].add(len(order))
    epilogues: list[list[Node]] = []
    taken: set[Node] = set()
    for anchor in reversed(graph.nodes):
        if isinstance(anchor.op, Anchor):
            epilogues.append(_epilogue(anchor, graph, users, taken))
            taken.update(epilogues[-1])
    return epilogues


def _epilogue(
    anchor: Node, graph: Graph, users: Mapping[Node, set[int]], taken: set[Node]
) -> list[Node]:
    """Up to the last node that all paths from the anchor reach with each element in its place."""
    nodes, length, waiting = [anchor], 1, sorted(users[anchor])
    for _ in range(_MOST_FUSED):
        if not waiting or waiting[0] == len(graph.nodes):
            break
        node = graph.nodes[heapq.heappop(waiting)]
        in_place = isinstance(node.op, Elementwise | Reshape) and node.type.size == anchor.type.size
        if node in taken or not in_place:
            break
        nodes.append(node)
        # A wider result is better made where it is used, unless a product wants it in memory.
        followers = (graph.nodes[user].op for user in users[node] if user < len(graph.nodes))
        is_operand = any(isinstance(op, MatMul | Conv) for op in followers)
        is_wider = node.type.bytes > nodes[length - 1].type.bytes and not is_operand
        if not waiting and not isinstance(node.op, Reshape) and not is_wider:
            length = len(nodes)
        for user in users[node].difference(waiting):
            heapq.heappush(waiting, user)
    return nodes[:length]
