"""What a model remembers, and the value that each variable has at this point of its translation."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from nnjit.errors import Code
from nnjit.ir.graph.builder import Builder, Value, Values
from nnjit.ir.graph.model import State
from nnjit.ir.graph.nodes import Node, ancestry
from nnjit.ir.graph.types import I32, Array, TensorType
from nnjit.parse.tflite.file import Entry

# A variable tensor, or the name of a resource variable.
Key: TypeAlias = Entry | str


class Variables:
    def __init__(self, builder: Builder) -> None:
        self.builder = builder
        self.values: dict[Key, Value] = {}
        self._states: dict[Key, tuple[State, Value]] = {}
        self._names: list[str] = []

    def handle(self, name: str) -> Value:
        if name not in self._names:
            self._names.append(name)
        return self.builder.literal(self._names.index(name), I32)

    def name(self, handle: Value) -> str:
        if (number := handle.scalar) is None:
            raise self.builder.error(Code.UNSUPPORTED, "its variable is chosen as the model runs")
        if number not in range(len(self._names)):
            raise self.builder.error(Code.MALFORMED_MODEL, "its handle names no variable")
        return self._names[int(number)]

    def add_state(self, key: Key, initial: Array) -> None:
        name = key if isinstance(key, str) else key.name
        if key in self.values:
            raise self.builder.error(Code.UNSUPPORTED, f"variable `{name}` has a value already")
        while any(name == state.name for state, _ in self._states.values()):
            name += f"_{len(self._states)}"
        type = TensorType.of(initial)
        state = State(name, type, np.array(initial) if any(initial.tobytes()) else None)
        self.values[key] = self.builder.input(name, type)
        self._states[key] = state, self.values[key]

    def write(self, key: Key, value: Value) -> None:
        if key in self._states and (state := self._states[key][0]).type != value.type:
            message = f"variable `{state.name}` changes from {state.type} to {value.type}"
            raise self.builder.error(Code.SHAPE, message)
        self.values[key] = value

    def kept(self, results: Values) -> tuple[tuple[State, ...], Values, Values]:
        """The states that the results of some call depend on, their values, and their next ones."""
        afters = {old.node: self.values[key].node for key, (_, old) in self._states.items()}
        graph = self.builder.graph((), results)
        seen, roots = set[Node](), [*graph.outputs, *graph.effects]
        while roots:
            seen.update(found := [*ancestry(roots, seen.__contains__)])
            roots = [afters[node] for node in found if node in afters]
        live = {key: pair for key, pair in self._states.items() if pair[1].node in seen}
        states, befores = zip(*live.values(), strict=True) if live else ((), ())
        return states, befores, [self.values[key] for key in live]
