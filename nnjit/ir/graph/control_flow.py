"""Builds loops and branches from Python functions, which may use any value from outside."""

from __future__ import annotations

from collections.abc import Callable

from nnjit.ir.graph.builder import Builder, Value, Values
from nnjit.ir.graph.nodes import Graph, Input, Node, ancestry
from nnjit.ir.graph.primitives import Branch, Loop
from nnjit.ir.graph.primitives.control import COUNTER, SEVERAL


def loop(flag: Value, trips: int, carried: Values, body: Callable[..., Values]) -> list[Value]:
    """`body(iteration, *carried)` gives `(flag, *carried, *stacked)`, as `Loop` describes."""
    builder = flag.builder
    types = (COUNTER, *(value.type for value in carried))
    parameters = [builder.input("carried", type) for type in types]
    with builder.recording(shares=True) as made:
        outputs = [value.node for value in body(*parameters)]

    # What does not change from one iteration to the next is computed once, outside.
    varying = {parameter.node for parameter in parameters}
    for node in made:
        if not varying.isdisjoint(node.operands):
            varying.add(node)
    captured, (graph,) = _close(builder, parameters, [outputs], varying.__contains__)
    return builder.add(Loop(graph, trips, len(carried)), flag, *carried, *captured).results()


def branch(flag: Value, then: Callable[[], Values], otherwise: Callable[[], Values]) -> list[Value]:
    builder = flag.builder
    with builder.recording(shares=False) as made:
        arms = [[value.node for value in arm()] for arm in (then, otherwise)]
    captured, graphs = _close(builder, [], arms, set(made).__contains__)
    return builder.add(Branch(*graphs), flag, *captured).results()


def _close(
    builder: Builder, parameters: Values, bodies: list[list[Node]], is_own: Callable[[Node], bool]
) -> tuple[list[Value], list[Graph]]:
    """Cuts bodies loose: the values that they use from outside become further inputs.

    Constants are copied in instead, so that a body's weights can still be packed.
    """

    def is_outside(node: Node) -> bool:
        return not (is_own(node) or node.is_constant or node.type == SEVERAL)

    outputs = [node for body in bodies for node in body]
    inside = ancestry(outputs, is_outside)
    used = [*(operand for node in inside for operand in node.operands), *outputs]
    captured = list(dict.fromkeys(filter(is_outside, used)))

    copies = {node: builder.input("captured", node.type) for node in captured}
    inputs = [*parameters, *copies.values()]
    for node in inside:
        if isinstance(node.op, Input):
            copies[node] = Value(builder, node)
        else:
            with builder.at(node.origin):
                copies[node] = builder.add(node.op, *(copies[x] for x in node.operands))
    graphs = [builder.graph(inputs, (copies[node] for node in body)) for body in bodies]
    return [Value(builder, node) for node in captured], graphs
