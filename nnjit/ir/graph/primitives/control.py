"""Control flow. Its nodes hold no elements: a `Result` node picks each of their values."""

from __future__ import annotations

from dataclasses import dataclass

from nnjit.ir.graph.nodes import Graph, Node, Op
from nnjit.ir.graph.types import BOOL, I64, TensorType, require
from nnjit.ir.sizes import Size, at_most

SEVERAL = TensorType(BOOL, (0,))
FLAG = TensorType(BOOL, ())
COUNTER = TensorType(I64, ())
# The trips of a loop that only its flag ends.
ENDLESS = 2**63 - 1


def _types(nodes: tuple[Node, ...]) -> tuple[TensorType, ...]:
    return tuple(node.type for node in nodes)


@dataclass(frozen=True)
class Loop:
    """Runs the body while a flag holds, and at most `trips` times.

    operands:  flag, *carried, *captured
    body:      (iteration, *carried, *captured) → (flag, *carried, *stacked)
    results:   *carried, *stacked along a new first axis of size `trips`, zero where not reached
    """

    body: Graph
    trips: Size
    carried: int

    @property
    def results(self) -> tuple[TensorType, ...]:
        types = _types(self.body.outputs[1:])
        stacked = (x.with_shape((self.trips, *x.shape)) for x in types[self.carried :])
        return (*types[: self.carried], *stacked)

    def infer(self, flag: TensorType, *values: TensorType) -> TensorType:
        require(flag == self.body.outputs[0].type == FLAG, "a loop's condition must be one bool")
        require(at_most(0, self.trips), "a loop cannot run a negative number of times")
        require(_types(self.body.inputs) == (COUNTER, *values), "operands do not fit the body")
        for before, after in zip(values, self.results[: self.carried], strict=False):
            require(before == after, f"a loop-carried value changes from {before} to {after}")
        return SEVERAL


@dataclass(frozen=True)
class Branch:
    """Runs one of two graphs on the operands that follow the flag."""

    then: Graph
    otherwise: Graph

    @property
    def results(self) -> tuple[TensorType, ...]:
        return _types(self.then.outputs)

    def infer(self, flag: TensorType, *values: TensorType) -> TensorType:
        require(flag == FLAG, f"a branch's condition must be one bool, found {flag}")
        fits = _types(self.then.inputs) == _types(self.otherwise.inputs) == values
        require(fits, "operands do not fit the branches")
        yes, no = (", ".join(map(str, _types(g.outputs))) for g in (self.then, self.otherwise))
        require(yes == no, f"one branch gives {yes} and the other {no}")
        return SEVERAL


def bodies(op: Op) -> tuple[Graph, ...]:
    if isinstance(op, Loop):
        return (op.body,)
    return (op.then, op.otherwise) if isinstance(op, Branch) else ()


@dataclass(frozen=True)
class Result:
    index: int
    type: TensorType

    def infer(self, several: TensorType) -> TensorType:
        require(several == SEVERAL, "only a loop or a branch has results")
        return self.type
