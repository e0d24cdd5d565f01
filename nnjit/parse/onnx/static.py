"""Values that must be known at compile time, because they decide a shape or an axis."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from nnjit import limits
from nnjit.errors import Code, NnjitError
from nnjit.ir.graph.builder import Builder, Value
from nnjit.ir.graph.evaluate import Evaluator
from nnjit.ir.graph.nodes import Constant, Graph, Input, Node, ancestry, symbols_in
from nnjit.ir.graph.primitives import Branch, Cast, Conv, Loop, MatMul, Pool
from nnjit.ir.graph.types import Array, is_half
from nnjit.ir.sizes import Undecided

# Evaluating a node costs about as much as this many elements, however small it is.
_NODE_COST = 2**14


class NotStatic(NnjitError):
    """The model might compile if the values of these of its inputs were known."""

    inputs: frozenset[str] = frozenset()

    @staticmethod
    def of(cause: NnjitError, inputs: Iterable[str]) -> NotStatic:
        failure = NotStatic(*cause.diagnostics)
        failure.inputs = frozenset(inputs)
        return failure


class Specialiser(Builder):
    """Builds a graph that is right only while some inputs have the values assumed for them.

    The assumptions decide shapes and axes alone: all arithmetic still reads the inputs.
    """

    def __init__(self) -> None:
        super().__init__()
        self.assumed: dict[Node, Array] = {}
        self.assumable: set[Node] = set()
        """Inputs whose values can be had by building again, which beats sizes found at run time."""

    def _folded(self, node: Node) -> Node:
        """A rounding to half precision waits, since the next operator may go on without it."""
        is_rounding = isinstance(node.op, Cast) and is_half(node.type.dtype)
        return node if is_rounding else super()._folded(node)


@contextmanager
def assuming(*inputs: Value) -> Iterator[None]:
    """Inside, their values count as ones that can be had, as a loop's can by unrolling it."""
    builder = inputs[0].builder
    assert isinstance(builder, Specialiser)
    outer, builder.assumable = builder.assumable, builder.assumable | {x.node for x in inputs}
    try:
        yield
    finally:
        builder.assumable = outer


def known(value: Value, role: str) -> Array:
    """Whatever constants the value is made from are structure from now on, and not weights."""
    if (array := value.literal) is not None:
        return array
    builder = value.builder
    assert isinstance(builder, Specialiser)
    assumed, nodes = builder.assumed, ancestry([value.node])
    if names := {x.op.name for x in nodes if isinstance(x.op, Input) and x not in assumed}:
        raise _not_static(value, role, names)
    if symbols := symbols_in(tuple(node.op for node in nodes)):
        raise Undecided(sum(symbol.size for symbol in symbols))
    limits.TABLE.check(int(value.size), role, builder.origin.place)
    builder.spend(_cost(nodes))
    for name in (node.op.name for node in nodes if isinstance(node.op, Constant)):
        if builder.payload[name].learned:
            builder.payload[name] = replace(builder.payload[name], learned=False)
    graph = Graph(tuple(assumed), (value.node,))
    return Evaluator(builder.payload).outputs(graph, list(assumed.values()))[0]


def if_known(value: Value, role: str) -> Array | None:
    """As `known`, for what may also be left until the model runs."""
    builder, nodes = value.builder, ancestry([value.node])
    assert isinstance(builder, Specialiser)
    inputs = {x for x in nodes if isinstance(x.op, Input)} - builder.assumed.keys()
    is_late = inputs - builder.assumable or symbols_in(tuple(node.op for node in nodes))
    return None if is_late else known(value, role)


def _not_static(value: Value, role: str, inputs: Iterable[str]) -> NotStatic:
    names = sorted({x.op.name for x in ancestry([value.node]) if isinstance(x.op, Input)})
    message = f"{role} must be known at compile time, but depends on the values of "
    message += ", ".join(f"`{name}`" for name in names)
    hint = "export this value as a constant"
    return NotStatic.of(value.builder.error(Code.DATA_DEPENDENT_SHAPE, message, hint), inputs)


def _cost(nodes: Iterable[Node]) -> int:
    total = 0
    for node in nodes:
        total += _NODE_COST + 16 * int(node.type.size)
        match node.op:
            case Loop(body, trips):
                total += int(trips) * _cost(body.nodes)
            case Branch(then, otherwise):
                total += _cost(then.nodes + otherwise.nodes)
            case MatMul() | Conv() | Pool():
                total += int(node.type.size * node.operands[-1].type.size)
    return total
