"""Recurrent layers. The inputs of all steps go through one product, outside the loop."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeAlias

from nnjit.ir.graph.builder import Value, Values
from nnjit.ir.graph.functions import clip, concat, fitted, iota, relu, sigmoid, where
from nnjit.ir.graph.types import I64, require
from nnjit.ir.sizes import Size
from nnjit.parse.onnx.operators import activations
from nnjit.parse.onnx.operators.control import scanned
from nnjit.parse.onnx.registry import Floats, Unsupported, operator

Activation: TypeAlias = Callable[[Value], Value]
Multiply: TypeAlias = Callable[[Value, Value], Value]


def _affine(x: Value, *, alpha: float = 1.0, beta: float = 0.0) -> Value:
    return alpha * x + beta


def _scaled_tanh(x: Value, *, alpha: float = 1.0, beta: float = 1.0) -> Value:
    return alpha * (beta * x).apply("tanh")


ACTIVATIONS: dict[str, Callable[..., Value]] = {
    "relu": relu,
    "tanh": lambda x: x.apply("tanh"),
    "sigmoid": sigmoid,
    "affine": _affine,
    "leakyrelu": activations.leaky_relu,
    "thresholdedrelu": activations.thresholded_relu,
    "scaledtanh": _scaled_tanh,
    "hardsigmoid": activations.hard_sigmoid,
    "elu": activations.elu,
    "softsign": activations.softsign,
    "softplus": activations.softplus,
}


@dataclass(frozen=True)
class _Cell:
    """The parameters of one direction, with the gates side by side along the last axis."""

    recurrence: Value
    inner_bias: Value | None
    peepholes: Value | None
    activations: Sequence[Activation]
    bound: float | None
    variant: bool
    """GRU's `linear_before_reset`, or LSTM's `input_forget`."""
    multiply: Multiply

    def activated(self, which: int, x: Value) -> Value:
        bounded = x if self.bound is None else clip(x, -self.bound, self.bound)
        return self.activations[which](bounded)

    def gates(self, x: Value) -> list[Value]:
        width = self.recurrence.shape[0]
        return [x.slice(-1, start, start + width) for start in range(0, x.shape[-1], width)]


def _plain_step(cell: _Cell, x: Value, hidden: Value) -> Values:
    return [cell.activated(0, x + cell.multiply(hidden, cell.recurrence))]


def _gru_step(cell: _Cell, x: Value, hidden: Value) -> Values:
    inputs, width = cell.gates(x), hidden.shape[-1]
    weights = cell.recurrence if cell.variant else cell.recurrence.slice(1, 0, 2 * width)
    product = cell.multiply(hidden, weights)
    inner = cell.gates(product if cell.inner_bias is None else product + cell.inner_bias)
    update, reset = (cell.activated(0, inputs[gate] + inner[gate]) for gate in (0, 1))
    past = reset * inner[2] if cell.variant else (reset * hidden) @ cell.gates(cell.recurrence)[2]
    return [(1 - update) * cell.activated(1, inputs[2] + past) + update * hidden]


def _lstm_step(cell: _Cell, x: Value, hidden: Value, memory: Value) -> Values:
    sums = cell.gates(x + cell.multiply(hidden, cell.recurrence))

    def gate(index: int, seen: Value) -> Value:
        if cell.peepholes is None:
            return cell.activated(0, sums[index])
        return cell.activated(0, sums[index] + cell.gates(cell.peepholes)[index] * seen)

    admitted = gate(0, memory)
    kept = 1 - admitted if cell.variant else gate(2, memory)
    memory = kept * memory + admitted * cell.activated(1, sums[3])
    return [gate(1, memory) * cell.activations[2](memory), memory]


def _activations(names: Sequence[str], alphas: Floats, betas: Floats) -> Iterator[Activation]:
    """Each function takes the next number from the lists that it has a use for."""
    remaining = {"alpha": list(alphas), "beta": list(betas)}
    for name in names:
        if (function := ACTIVATIONS.get(name.lower())) is None:
            raise Unsupported(f"the activation `{name}` is not known")
        used = inspect.signature(function).parameters.keys() & remaining.keys()
        yield partial(function, **{key: remaining[key].pop(0) for key in used if remaining[key]})


def _run(
    step: Callable[..., Values], inputs: Value, states: Values, lengths: Value | None, way: int
) -> Values:
    """The final states, and then the hidden state of every step."""
    sequences = [inputs]
    if lengths is not None:
        sequences.append(iota(inputs, 0) < lengths.cast(I64).reshape((1, inputs.shape[1], 1)))

    def body(*values: Value) -> list[Value]:
        old, (x, *masks) = values[: len(states)], values[len(states) :]
        new = step(x, *old)
        if not masks:
            return [*new, new[0]]
        return [*map(partial(where, masks[0]), new, old), where(masks[0], new[0], 0)]

    *final, rows = scanned(states, [x.slice(0, None, None, way) for x in sequences], body)
    return [*final, rows.slice(0, None, None, way)]


def _shaped(value: Value, ways: Sequence[int], *shape: Size) -> Value:
    expected = (len(ways), *shape)
    return fitted(value, expected, f"expected the shape {list(expected)}, found {value.type}")


def _register(
    name: str, step: Callable[..., Values], gates: int, defaults: list[str]
) -> Callable[..., list[Value]]:
    @operator(name)
    def recurrent(
        x: Value,
        weights: Value,
        recurrence: Value,
        bias: Value | None = None,
        lengths: Value | None = None,
        hidden: Value | None = None,
        memory: Value | None = None,
        peepholes: Value | None = None,
        *,
        activation_alpha: Floats = (),
        activation_beta: Floats = (),
        activations: Sequence[str] = (),
        clip: float | None = None,
        direction: Literal["forward", "reverse", "bidirectional"] = "forward",
        hidden_size: int = 0,
        input_forget: bool = False,
        layout: Literal[0, 1] = 0,
        linear_before_reset: bool = False,
        products: Sequence[Sequence[Multiply]] = ((Value.__matmul__,) * 2,) * 2,
    ) -> list[Value]:
        """`products` is no attribute: for each direction, how its two matrices multiply."""
        ways = {"forward": [1], "reverse": [-1], "bidirectional": [1, -1]}[direction]
        require(x.rank == 3, f"expected a sequence of batches, found {x.type}")
        x, width = x.move_axis(layout, 0), hidden_size or int(recurrence.shape[-1])
        zeros = x.like(0).broadcast((len(ways), x.shape[1], width))
        weights, recurrence = (
            _shaped(weights, ways, gates * width, x.shape[2]),
            _shaped(recurrence, ways, gates * width, width),
        )
        bias = None if bias is None else _shaped(bias, ways, 2 * gates * width)
        peepholes = None if peepholes is None else _shaped(peepholes, ways, 3 * width)
        states = [
            zeros if state is None else _shaped(state.move_axis(layout, 0), ways, *zeros.shape[1:])
            for state in ([hidden, memory] if name == "LSTM" else [hidden])
        ]
        names = activations or defaults * len(ways)
        functions = list(_activations(names, activation_alpha, activation_beta))
        require(len(functions) >= len(defaults) * len(ways), "has too few activations")

        def run(index: int) -> Values:
            def own(value: Value) -> Value:
                return value.slice(0, index, index + 1).reshape(value.shape[1:])

            by_weights, by_recurrence = products[index]
            inputs, inner_bias = by_weights(x, own(weights).transpose((1, 0))), None
            if bias is not None:
                outer, inner = (
                    own(bias).slice(0, at, at + gates * width) for at in (0, gates * width)
                )
                inputs += outer if linear_before_reset else outer + inner
                inner_bias = inner if linear_before_reset else None
            cell = _Cell(
                own(recurrence).transpose((1, 0)),
                inner_bias,
                None if peepholes is None else own(peepholes),
                functions[index * len(defaults) :],
                clip,
                input_forget or linear_before_reset,
                by_recurrence,
            )
            return _run(partial(step, cell), inputs, list(map(own, states)), lengths, ways[index])

        *finals, rows = (
            concat([part.reshape((1, *part.shape)) for part in parts], 0)
            for parts in zip(*map(run, range(len(ways))), strict=True)
        )
        order = (2, 1, 0, 3) if layout else (1, 0, 2, 3)
        return [rows.transpose(order), *(final.move_axis(0, layout) for final in finals)]

    return recurrent


_register("RNN", _plain_step, 1, ["Tanh"])
_register("GRU", _gru_step, 3, ["Sigmoid", "Tanh"])
lstm = _register("LSTM", _lstm_step, 4, ["Sigmoid", "Tanh", "Tanh"])
