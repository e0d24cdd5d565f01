"""Which layers feed which, and an order in which to build them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from heapq import heappop, heappush
from itertools import pairwise

from nnjit.errors import Code, Diagnostic, Errors, did_you_mean, error
from nnjit.parse.nnl.syntax import Declaration, Program

# Looking for a near name is slow, and stops being of use after this many errors.
_HINTED = 20


@dataclass(frozen=True)
class Flow:
    order: tuple[Declaration, ...]
    """Operands first, and otherwise as declared."""
    operands: dict[str, list[str]]
    outputs: tuple[str, ...]
    warnings: tuple[Diagnostic, ...]

    def ending_at(self, outputs: Sequence[str]) -> Flow:
        """With the inputs, and the layers that these need."""
        needed = {*outputs, *(name for name, sources in self.operands.items() if not sources)}
        for layer in reversed(self.order):
            if layer.name.text in needed:
                needed.update(self.operands[layer.name.text])
        order = tuple(layer for layer in self.order if layer.name.text in needed)
        return replace(self, order=order, outputs=tuple(outputs))


def trace(program: Program) -> Flow:
    errors = Errors()
    layers = _declared(program, errors)
    operands = _operands(program, layers, errors)
    errors.raise_any()

    consumed = {source for sources in operands.values() for source in sources}
    warnings = []
    for name, layer in layers.items():
        place, is_input = layer.name.place, layer.kind.text == "Input"
        is_loose = not operands[name] and name not in consumed
        if is_loose and is_input and len(layers) > 1:
            message = f"no layer uses the input `{name}`"
            warnings.append(Diagnostic(Code.UNREACHABLE, message, place))
        elif is_loose and not is_input and consumed:
            message = f"layer `{name}` is unreachable, and is left out"
            warnings.append(Diagnostic(Code.UNREACHABLE, message, place, "no connection names it"))
            del operands[name]
        elif not is_input and not operands[name]:
            first = program.connections is None
            hint = "start with an `Input` layer" if first else f"connect one: `... -> {name};`"
            errors.add(Code.CONNECTION, f"layer `{name}` has no input", place, hint)
    if not layers:
        errors.add(Code.CONNECTION, "the model has no layers", program.name.place)
    with errors.gather():
        order = _ordered(layers, operands)
    errors.raise_any()
    outputs = tuple(name for name in operands if name not in consumed)
    return Flow(order, operands, outputs, tuple(warnings))


def _declared(program: Program, errors: Errors) -> dict[str, Declaration]:
    layers: dict[str, Declaration] = {}
    for layer in program.layers:
        first = layers.setdefault(layer.name.text, layer)
        if first is not layer:
            hint = f"the first is on line {first.name.place.line}"
            message = f"layer `{layer.name.text}` is declared twice"
            errors.add(Code.CONNECTION, message, layer.name.place, hint)
    return layers


def _operands(
    program: Program, layers: dict[str, Declaration], errors: Errors
) -> dict[str, list[str]]:
    connections = program.connections
    if connections is None:
        pairs = pairwise(layers.values())
        connections = tuple((a.name, b.name) for a, b in pairs if b.kind.text != "Input")
    operands: dict[str, list[str]] = {name: [] for name in layers}
    for name in dict.fromkeys(name for pair in connections for name in pair):
        if name.text not in layers:
            hint = did_you_mean(name.text, layers) if len(errors.found) < _HINTED else ""
            hint = "declare it, in place of its UNSUPPORTED comment" if program.has_gaps else hint
            errors.add(Code.CONNECTION, f"there is no layer `{name.text}`", name.place, hint)
    for source, destination in connections:
        if destination.text not in layers:
            continue
        operands[destination.text].append(source.text)
        if layers[destination.text].kind.text == "Input":
            message = f"`{destination.text}` is an Input, which nothing can feed"
            errors.add(Code.CONNECTION, message, destination.place)
    return operands


def _ordered(
    layers: dict[str, Declaration], operands: dict[str, list[str]]
) -> tuple[Declaration, ...]:
    sorter = TopologicalSorter(operands)
    try:
        sorter.prepare()
    except CycleError as failure:
        cycle = failure.args[1]
        message = "the connections form a cycle: " + " -> ".join(cycle)
        raise error(Code.CYCLE, message, layers[cycle[0]].name.place) from None
    position = {name: at for at, name in enumerate(layers)}
    ready: list[tuple[int, str]] = []
    order = []
    while sorter.is_active():
        for name in sorter.get_ready():
            heappush(ready, (position[name], name))
        _, name = heappop(ready)
        order.append(layers[name])
        sorter.done(name)
    return tuple(order)
