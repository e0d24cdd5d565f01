"""Builds loops and branches from Python functions, which may use any value from outside."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence, Set
from typing import TypeAlias

from nnjit.ir.graph.builder import Builder, Value, Values
from nnjit.ir.graph.nodes import Graph, Input, Measure, Node, ancestry, symbols_in
from nnjit.ir.graph.primitives import Branch, Extents, Loop
from nnjit.ir.graph.primitives.control import COUNTER, SEVERAL
from nnjit.ir.graph.types import require
from nnjit.ir.sizes import Size, least, most

Effects: TypeAlias = dict[Node, None]


class DeadEnd(Exception):
    """Raised by one arm of a branch: a call that takes it fails, for this reason."""


def loop(flag: Value, trips: Size, carried: Values, body: Callable[..., Values]) -> list[Value]:
    """`body(iteration, *carried)` gives `(flag, *carried, *stacked)`, as `Loop` describes."""
    builder = flag.builder
    types = (COUNTER, *(value.type for value in carried))
    parameters = [builder.input("carried", type) for type in types]
    effects: Effects = {}
    with builder.recording(shares=True) as made, builder.scope(effects):
        outputs = [value.node for value in body(*parameters)]
        own = {x for x in builder.graph((), ()).symbols if x.is_found}
    fits = own.isdisjoint(symbols_in(tuple(node.type for node in outputs)))
    require(fits, "the shape of a result changes from one iteration to the next")

    # What does not change from one iteration to the next is computed once, outside. That relies on
    # the body's checks, which can come first only if the body finds no sizes.
    varying = {parameter.node for parameter in parameters}
    for node in made:
        if own or not varying.isdisjoint(node.operands):
            varying.add(node)
    if not own:
        for check in effects:
            builder.add(check.op)
        effects = {}
    captured, (graph,) = _close(builder, parameters, [(effects, outputs)], varying | effects.keys())
    return builder.add(Loop(graph, trips, len(carried)), flag, *carried, *captured).results()


def branch(flag: Value, then: Callable[[], Values], otherwise: Callable[[], Values]) -> list[Value]:
    """Where the arms give different sizes, the result's is one that the model finds."""
    builder = flag.builder
    scopes: tuple[Effects, Effects] = {}, {}
    with builder.recording(shares=False) as made:
        yes, no = _arm(builder, scopes[0], then), _arm(builder, scopes[1], otherwise)
        arms = [_zeros(no) if yes is None else yes, _zeros(yes) if no is None else no]
        for at, pair in enumerate(zip(*arms, strict=False)):
            if pair[0].rank == pair[1].rank:
                arms[0][at], arms[1][at] = _in_one_shape(pair, scopes)
    bodies = [(effects, [x.node for x in arm]) for effects, arm in zip(scopes, arms, strict=True)]
    captured, graphs = _close(builder, [], bodies, {*made, *scopes[0], *scopes[1]})
    return builder.add(Branch(*graphs), flag, *captured).results()


def _arm(builder: Builder, effects: Effects, arm: Callable[[], Values]) -> list[Value] | None:
    with builder.scope(effects):
        try:
            return list(arm())
        except DeadEnd as end:
            effects.clear()
            builder.fail(str(end))
            return None


def _zeros(others: Values | None) -> list[Value]:
    assert others is not None, "both arms are dead ends"
    return [x.builder.literal(0, x.dtype).broadcast(x.shape) for x in others]


def _in_one_shape(pair: Values, scopes: Sequence[Effects]) -> Iterator[Value]:
    builder = pair[0].builder
    symbols = {
        axis: builder.symbol(min(map(least, sizes)), max(map(most, sizes)))
        for axis, sizes in enumerate(zip(*(x.shape for x in pair), strict=True))
        if sizes[0] != sizes[1]
    }
    for x, effects in zip(pair, scopes, strict=True):
        with builder.scope(effects):
            for axis, symbol in symbols.items():
                builder.add(Measure(symbol), builder.extents([x.shape[axis]], shape=()))
            shape = (symbols[at].size if at in symbols else n for at, n in enumerate(x.shape))
            result = x.reshape(shape)
        yield result


def _close(
    builder: Builder, parameters: Values, bodies: list[tuple[Effects, list[Node]]], own: Set[Node]
) -> tuple[list[Value], list[Graph]]:
    """Cuts bodies loose: the values that they use from outside become further inputs.

    Constants are copied in instead, so that a body's weights can still be packed.
    """

    def is_outside(node: Node) -> bool:
        is_copied = node.is_constant or node.type == SEVERAL or isinstance(node.op, Extents)
        return not (node in own or is_copied)

    roots = [node for effects, outputs in bodies for node in (*effects, *outputs)]
    used = [*(operand for node in ancestry(roots, is_outside) for operand in node.operands), *roots]
    captured = list(dict.fromkeys(filter(is_outside, used)))

    copies = {node: builder.input("captured", node.type) for node in captured}
    inputs, graphs = [*parameters, *copies.values()], []
    for effects, outputs in bodies:
        with builder.scope({}):
            for node in ancestry((*effects, *outputs), is_outside):
                if isinstance(node.op, Input):
                    copies[node] = Value(builder, node)
                else:
                    with builder.at(node.origin):
                        copies[node] = builder.add(node.op, *(copies[x] for x in node.operands))
            graphs.append(builder.graph(inputs, (copies[node] for node in outputs)))
    return [Value(builder, node) for node in captured], graphs
