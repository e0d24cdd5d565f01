"""The graph: immutable typed nodes in topological order."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields, is_dataclass
from functools import cached_property
from typing import Protocol

from nnjit.errors import Place
from nnjit.ir.graph.types import BOOL, I64, Array, TensorType, require
from nnjit.ir.sizes import Condition, Dim, Symbol, symbols_of


class Op(Protocol):
    """A primitive with its attributes: a frozen dataclass, equal to another that does the same."""

    @property
    def infer(self) -> Callable[..., TensorType]:
        """The type rule, from operand types to the result's. Raises `IllTyped`."""


class Computed(Op, Protocol):
    """Any primitive but the leaves and control flow, whose meaning needs the evaluator."""

    @property
    def evaluate(self) -> Callable[..., Array]:
        """The NumPy meaning, from operand arrays to the result."""


@dataclass(frozen=True)
class Origin:
    """The layer or operator of the source model that a node came from."""

    name: str
    kind: str
    place: Place | None = None


@dataclass(frozen=True)
class Input:
    name: str
    type: TensorType

    def infer(self) -> TensorType:
        return self.type


@dataclass(frozen=True)
class Constant:
    """A tensor known at compile time. The payload has its value under `name`."""

    name: str
    type: TensorType

    def infer(self) -> TensorType:
        return self.type


@dataclass(frozen=True)
class Measure:
    """Gives a name the value of its operand. The call fails if that is out of bounds."""

    symbol: Symbol

    def infer(self, x: TensorType) -> TensorType:
        require(x == TensorType(I64, ()), f"expected one int64 for a size, found {x}")
        return x


@dataclass(frozen=True)
class Check:
    """Fails the call unless its sizes meet the condition."""

    condition: Condition

    def infer(self) -> TensorType:
        return TensorType(BOOL, ())


@dataclass(frozen=True, eq=False, slots=True)
class Node:
    op: Op
    operands: tuple[Node, ...] = field(repr=False)
    type: TensorType
    origin: Origin
    is_constant: bool = field(init=False)
    """Whether the value depends on no input, nor on the size of one."""

    def __post_init__(self) -> None:
        constant = not isinstance(self.op, Input | Check) and all(
            x.is_constant for x in self.operands
        )
        object.__setattr__(self, "is_constant", constant and not symbols_in(self.op))


@dataclass(frozen=True, eq=False)
class Graph:
    inputs: tuple[Node, ...]
    outputs: tuple[Node, ...]
    effects: tuple[Node, ...] = ()
    """The nodes that find or check sizes. Each comes before all that relies on it, unlinked."""

    @cached_property
    def nodes(self) -> tuple[Node, ...]:
        """The inputs and all that the outputs need, operands first. Dead code is not here."""
        return ancestry((*self.inputs, *self.effects, *self.outputs))

    @cached_property
    def uses(self) -> Counter[Node]:
        """How often each node is an operand or an output."""
        return Counter([*(x for node in self.nodes for x in node.operands), *self.outputs])

    @cached_property
    def symbols(self) -> tuple[Symbol, ...]:
        """Those of the inputs, and then those that the graph finds, in order."""
        given = (symbols_in(size) for node in self.inputs for size in node.type.shape)
        found = (node.op.symbol for node in self._all_effects() if isinstance(node.op, Measure))
        return tuple(dict.fromkeys((*(x for each in given for x in each), *found)))

    @property
    def finds_sizes(self) -> bool:
        return not all(isinstance(node.op, Check) for node in self.effects)

    @property
    def entry_checks(self) -> tuple[Node, ...]:
        """Those on the inputs' sizes alone, which can come before all else."""
        checks = (node for node in self.effects if isinstance(node.op, Check))
        return tuple(x for x in checks if not any(y.is_found for y in symbols_in(x.op)))

    def finder(self, symbol: Symbol) -> Origin:
        return next(node.origin for node in self._all_effects() if node.op == Measure(symbol))

    def _all_effects(self) -> Iterator[Node]:
        for node in self.effects:
            yield node
            for body in _parts(node.op):
                yield from body._all_effects() if isinstance(body, Graph) else ()


def _parts(thing: object) -> Iterable[object]:
    if isinstance(thing, Graph):
        return (node.op for node in thing.nodes)
    if is_dataclass(thing):
        return (getattr(thing, each.name) for each in fields(thing))
    return thing if isinstance(thing, tuple) else ()


def symbols_in(thing: object) -> frozenset[Symbol]:
    """The names in a size, a type, a primitive or a tuple of those."""
    if isinstance(thing, Dim | Symbol):
        return symbols_of(thing) if isinstance(thing, Dim) else frozenset({thing})
    inner = (symbols_in(part) for part in _parts(thing) if not isinstance(part, int | str))
    return frozenset[Symbol]().union(*inner)


def ancestry(
    roots: Iterable[Node], stop: Callable[[Node], bool] = lambda node: False
) -> tuple[Node, ...]:
    """The roots and what they need, depth first, leaving out the nodes where `stop` holds."""
    order: dict[Node, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            order[node] = None
        elif node not in order and not stop(node):
            stack.append((node, True))
            stack += [(operand, False) for operand in reversed(node.operands)]
    return tuple(order)
