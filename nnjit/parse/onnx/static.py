"""Values that must be known at compile time, because they decide a shape or an axis."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from nnjit import limits
from nnjit.errors import Code, NnjitError
from nnjit.ir.graph.builder import Builder, Value, Values
from nnjit.ir.graph.evaluate import Evaluator
from nnjit.ir.graph.nodes import Constant, Graph, Input, Node, ancestry, symbols_in
from nnjit.ir.graph.primitives import Branch, Cast, Conv, Loop, MatMul, Pool
from nnjit.ir.graph.types import Array, is_half
from nnjit.ir.sizes import Undecided

# Evaluating a node costs about as much as this many elements, however small it is.
_NODE_COST = 2**14
# The most that is spent on finding when one loop ends.
_FORESIGHT = limits.STEPS.most // 2


class NotStatic(NnjitError):
    """The model might compile if the values of these of its inputs were known."""

    inputs: frozenset[str] = frozenset()

    @staticmethod
    def of(cause: NnjitError, inputs: Iterable[str]) -> NotStatic:
        failure = NotStatic(*cause.diagnostics)
        failure.inputs = frozenset(inputs)
        return failure


class TooLong(Exception):
    """What a loop does could be known, but is too much to work out."""


class Specialiser(Builder):
    """Builds a graph that is right only while some inputs have the values assumed for them.

    The assumptions decide shapes and axes alone: all arithmetic still reads the inputs.
    """

    def __init__(self) -> None:
        super().__init__()
        self.assumed: dict[Node, Array] = {}
        self.assumable: set[Node] = set()
        """Inputs whose values can be had by building again, which beats sizes found at run time."""
        self.iterations: tuple[Value, ...] = ()
        """The counter of each loop around the node that is being translated."""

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


@contextmanager
def iterating(iteration: Value) -> Iterator[None]:
    """Around a body that runs many times, so that each run draws other random numbers."""
    builder = iteration.builder
    assert isinstance(builder, Specialiser)
    outer, builder.iterations = builder.iterations, (*builder.iterations, iteration)
    try:
        yield
    finally:
        builder.iterations = outer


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


def foreseen(again: Value, values: Values, firsts: Values, nexts: Values, most: int) -> int | None:
    """How often a loop's body runs, unless that is left until the model runs.

    Its `values` start as `firsts` and become `nexts`. Only those that `again` needs are followed.
    """
    builder, role = again.builder, "the condition of a loop with stacked outputs"
    assert isinstance(builder, Specialiser)
    places, followed = {x.node: at for at, x in enumerate(values)}, list[int]()
    roots = [again]
    for root in roots:
        for at in (places.pop(x) for x in ancestry([root.node]) if x in places):
            followed.append(at)
            roots.append(nexts[at])
    outer, arrays = builder.assumed, []
    for at in followed:
        if (array := if_known(firsts[at], role)) is None:
            return None
        arrays.append(array)
    builder.assumed = outer | {values[at].node: x for at, x in zip(followed, arrays, strict=True)}
    try:
        if any(if_known(root, role) is None for root in roots):
            return None
        graph = Graph(tuple(builder.assumed), tuple(root.node for root in roots))
    finally:
        builder.assumed = outer
    evaluator, cost = Evaluator(builder.payload), _cost(graph.nodes)
    for done in range(1, most):
        if done * cost > _FORESIGHT:
            # Unrolling folds small constants for nothing, and may still get to the end.
            if done <= limits.UNROLLED_TRIPS.most:
                return None
            raise TooLong
        builder.spend(cost)
        goes_on, *arrays = evaluator.outputs(graph, [*outer.values(), *arrays], {})
        if not goes_on:
            return done
    return most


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
