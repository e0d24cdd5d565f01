"""The graph: immutable typed nodes in topological order."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

from nnjit.errors import Place
from nnjit.ir.graph.types import Array, TensorType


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


@dataclass(frozen=True, eq=False, slots=True)
class Node:
    op: Op
    operands: tuple[Node, ...] = field(repr=False)
    type: TensorType
    origin: Origin
    is_constant: bool = field(init=False)
    """Whether the value depends on no input."""

    def __post_init__(self) -> None:
        constant = not isinstance(self.op, Input) and all(x.is_constant for x in self.operands)
        object.__setattr__(self, "is_constant", constant)


@dataclass(frozen=True, eq=False)
class Graph:
    inputs: tuple[Node, ...]
    outputs: tuple[Node, ...]

    @cached_property
    def nodes(self) -> tuple[Node, ...]:
        """The inputs and all that the outputs need, operands first. Dead code is not here."""
        return ancestry((*self.inputs, *self.outputs))

    @cached_property
    def uses(self) -> Counter[Node]:
        """How often each node is an operand or an output."""
        return Counter([*(x for node in self.nodes for x in node.operands), *self.outputs])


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
