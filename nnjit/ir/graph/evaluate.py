"""The NumPy evaluator: the definition of what a graph computes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from nnjit.errors import Code, error
from nnjit.ir.graph.model import Model
from nnjit.ir.graph.nodes import Check, Computed, Constant, Graph, Input, Measure, Node
from nnjit.ir.graph.payload import Payload
from nnjit.ir.graph.primitives import Bitcast, Branch, Cast, IndexOutOfRange, Loop, Result
from nnjit.ir.graph.sizing import Sizes, check_condition, sizes_of_inputs, with_sizes, within_bounds
from nnjit.ir.graph.types import F32, F64, Array, TensorType
from nnjit.ir.sizes import value_of


@dataclass(frozen=True)
class Evaluator:
    """With `wide`, every float32 tensor is held and computed in float64."""

    payload: Payload
    wide: bool = False

    def outputs(
        self, graph: Graph, inputs: Sequence[Array] = (), sizes: Sizes | None = None
    ) -> list[Array]:
        wanted = set(graph.outputs)
        found = {node: value for node, value in self.values(graph, inputs, sizes) if node in wanted}
        return [found[node] for node in graph.outputs]

    def values(
        self, graph: Graph, inputs: Sequence[Array], sizes: Sizes | None = None
    ) -> Iterator[tuple[Node, Array]]:
        """Every tensor of the graph in turn. Each is let go after its last use.

        A node means what it would with the values of its sizes written in. A body shares `sizes`
        with the graph around it.
        """
        given = dict(zip(graph.inputs, inputs, strict=True))
        if sizes is None:
            tensors = [(node.op, node.type) for node in graph.inputs]
            named = [(op.name, type) for op, type in tensors if isinstance(op, Input)]
            sizes = sizes_of_inputs(named, [np.shape(array) for array in inputs])
        remaining = graph.uses.copy()
        live: dict[Node, Any] = {}
        for node in graph.nodes:
            operands = [live[operand] for operand in node.operands]
            match node.op:
                case Loop() as loop:
                    live[node] = self._loop(loop, sizes, *operands)
                case Branch(then, otherwise):
                    live[node] = self.outputs(
                        then if operands[0] else otherwise, operands[1:], sizes
                    )
                case Measure(symbol):
                    sizes[symbol.name] = within_bounds(symbol, int(operands[0]), node.origin)
                case Check(condition):
                    check_condition(condition, sizes, node.origin)
                case op:
                    fixed = node
                    if sizes:
                        op, type = with_sizes((op, node.type), sizes)
                        fixed = replace(node, op=op, type=type)
                    value = given[node] if isinstance(op, Input) else self.compute(fixed, operands)
                    live[node] = self._checked(fixed, np.asarray(value))
                    yield node, live[node]
            for operand in node.operands:
                remaining[operand] -= 1
                if not remaining[operand]:
                    del live[operand]

    def compute(self, node: Node, operands: Sequence[Any]) -> Array:
        try:
            with np.errstate(all="ignore"):
                match node.op:
                    case Constant(name):
                        return self.payload[name].read()
                    case Result(index):
                        return np.asarray(operands[0][index])
                    case Cast(dtype) if self.wide and dtype == F32:
                        return Cast(F64).evaluate(*operands)
                    case Bitcast() as op:
                        return op.evaluate(operands[0].astype(node.operands[0].type.dtype))
                    case op:
                        return np.asarray(cast(Computed, op).evaluate(*operands))
        except IndexOutOfRange as failure:
            message = f"`{node.origin.name}`: {failure}"
            raise error(Code.INDEX_RANGE, message, node.origin.place) from None
        except MemoryError:
            message = f"`{node.origin.name}`: no memory to evaluate a tensor of {node.type}"
            raise error(Code.LIMIT, message, node.origin.place) from None

    def _held_as(self, declared: TensorType) -> TensorType:
        return TensorType(F64, declared.shape) if self.wide and declared.dtype == F32 else declared

    def _checked(self, node: Node, value: Array) -> Array:
        if self.wide and value.dtype == F32:
            value = value.astype(F64)
        if TensorType.of(value) != self._held_as(node.type):
            message = f"`{node.origin.name}` gave {TensorType.of(value)}, expected {node.type}"
            raise error(Code.INTERNAL, message, node.origin.place)
        return value

    def _loop(self, loop: Loop, sizes: Sizes, flag: Array, *values: Array) -> list[Array]:
        carried, captured = list(values[: loop.carried]), values[loop.carried :]
        types = map(self._held_as, with_sizes(loop.results[loop.carried :], sizes))
        stacks = [np.zeros(stack.shape, stack.dtype) for stack in types]
        for iteration in range(value_of(loop.trips, sizes)):
            if not flag:
                break
            counter = np.array(iteration, np.int64)
            flag, *results = self.outputs(loop.body, [counter, *carried, *captured], sizes)
            carried = results[: loop.carried]
            for stack, row in zip(stacks, results[loop.carried :], strict=True):
                stack[iteration] = row
        return carried + stacks


def constant_value(node: Node, payload: Payload) -> Array:
    """The value of a node that depends on no input."""
    return Evaluator(payload).outputs(Graph((), (node,)))[0]


class EvaluatedStream:
    """What a model's calls mean: the outputs that are its state come back as inputs."""

    def __init__(
        self, model: Model, evaluator: Evaluator | None = None, *, wide: bool = False
    ) -> None:
        self._model, self._evaluator = model, evaluator or Evaluator(model.payload, wide)
        self.state = [state.fresh() for state in model.states]

    def __call__(self, inputs: Sequence[Array]) -> list[Array]:
        results = self._evaluator.outputs(self._model.graph, [*inputs, *self.state])
        self.state = results[len(self._model.outputs) :]
        return results[: len(self._model.outputs)]
