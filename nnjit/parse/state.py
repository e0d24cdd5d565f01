"""A source with some of its outputs fed back to its inputs, as state."""

from __future__ import annotations

import shlex
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nnjit.errors import Code, Errors, NnjitError, Place
from nnjit.ir.graph.model import Model, State, Tensor, shown
from nnjit.ir.graph.nodes import Check, Graph, Input, Node, Origin, symbols_in
from nnjit.ir.graph.primitives import Reshape
from nnjit.ir.graph.types import Array, TensorType
from nnjit.ir.sizes import UNBOUNDED, Condition, Dim, Size, at_most, least
from nnjit.parse.options import ParseOptions
from nnjit.parse.source import Source


@dataclass(frozen=True)
class Stateful:
    """The last outputs of `whole` go to the inputs with these names."""

    whole: Source
    names: tuple[str, ...]
    place: Place

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        return self.inputs_with(())

    @property
    def outputs(self) -> tuple[Tensor, ...]:
        return self.whole.outputs[: -len(self.names)]

    @property
    def dimensions(self) -> set[object]:
        """Those of the states, as declared."""
        return {size for x in self.whole.inputs if x.name in self.names for size in x.shape}

    def inputs_with(self, names: Container[str]) -> tuple[Tensor, ...]:
        return tuple(x for x in self.whole.inputs_with(names) if x.name not in self.names)

    def edited(self, constants: Mapping[str, Array], outputs: Sequence[str]) -> Stateful:
        fed_back = (tensor.name for tensor in self.whole.outputs[-len(self.names) :])
        return replace(self, whole=self.whole.edited(constants, [*outputs, *fed_back]))

    def build(self, options: ParseOptions) -> Model:
        """A dimension that only states have needs no option: it grows, or the model settles it."""
        public = {size for tensor in self.inputs for size in tensor.shape}
        unshaped = (
            x for x in self.whole.inputs if x.name in self.names and x.name not in options.shapes
        )
        own = {n: None for x in unshaped for n in x.shape if isinstance(n, str) and n not in public}
        options = replace(options, capacities=frozenset(own.keys() & options.bounds.keys()))
        open_ = {
            x: (0, UNBOUNDED) for x in own if x not in options.dims and x not in options.bounds
        }
        try:
            model = self.whole.build(replace(options, bounds={**options.bounds, **open_}))
        except NnjitError as failure:
            if not open_:
                raise
            model, open_ = self._of_single_samples(options, open_, failure), {}
        if steady := {name: size for name, size in self._steady(model) if name in open_}:
            growing = {name: ends for name, ends in open_.items() if name not in steady}
            dims, bounds = {**options.dims, **steady}, {**options.bounds, **growing}
            model = self.whole.build(replace(options, dims=dims, bounds=bounds))
        return self._with_states(model)

    def _of_single_samples(
        self, options: ParseOptions, names: Mapping[str, object], failure: NnjitError
    ) -> Model:
        """A model that needs its state's sizes fixed has most likely left only its batch open."""
        try:
            model = self.whole.build(
                replace(options, dims={**options.dims, **dict.fromkeys(names, 1)})
            )
            self._with_states(model)
        except NnjitError:
            raise failure from None
        return model

    def _pairs(self, model: Model) -> Iterator[tuple[Tensor, Tensor]]:
        by_name = {tensor.name: tensor for tensor in model.inputs}
        befores = (by_name[name] for name in self.names)
        return zip(befores, model.outputs[-len(self.names) :], strict=True)

    def _steady(self, model: Model) -> Iterator[tuple[str, int]]:
        """The names that do not grow, with their sizes. One that is free is a batch of 1."""
        for before, after in self._pairs(model):
            for old, new in zip(before.type.shape, after.type.shape, strict=False):
                is_given = isinstance(new, int) or (new.symbol and not new.symbol.is_found)
                if isinstance(old, Dim) and is_given:
                    yield str(old), new if isinstance(new, int) else max(least(new), 1)

    def _unchanged(self, model: Model) -> Iterator[str]:
        nexts = model.graph.outputs[len(model.outputs) - len(self.names) :]
        for name, node in zip(self.names, nexts, strict=False):
            while isinstance(node.op, Reshape):
                node = node.operands[0]
            if isinstance(node.op, Input) and node.op.name == name:
                yield name

    def _with_states(self, model: Model) -> Model:
        errors, states, checks = Errors(), [], dict[Check, Origin]()
        inputs = tuple(tensor for tensor in model.inputs if tensor.name not in self.names)
        lengths: dict[Size, Size] = {size: size for x in inputs for size in x.type.shape}
        for name in self._unchanged(model):
            message = f"state `{name}` never changes, so it would always be zeros"
            errors.add(Code.OPTION, message, self.place, "leave it out of `--state`, as an input")
        for before, after in self._pairs(model):
            states.append(state := State(before.name, before.type, _zeros(before)))
            if hint := _misfit(state, after.type, lengths) or _recoded(before, after):
                new, old = (f"`{x.name}`, {x.dtype.name}{shown(x.shape)}" for x in (after, before))
                errors.add(Code.SHAPE, f"{new}, cannot be fed back to {old}", self.place, hint)
            elif (axis := state.growing_axis) is not None and state.length:
                fits = at_most(after.type.shape[axis], state.length.most)
                if isinstance(fits, Condition):
                    reason = f"it is full: it holds {state.length.most} along `{state.length}`"
                    origin = Origin(state.name, "State", self.place)
                    checks.setdefault(Check(replace(fits, reason=reason)), origin)
                elif not fits:
                    message = f"`{state.length}` leaves `{state.name}` no room for one call"
                    errors.add(Code.OPTION, message, self.place)
        errors.raise_any()

        # The file's own states stay last.
        count = len(model.inputs)
        nodes = dict(zip((x.name for x in model.inputs), model.graph.inputs[:count], strict=True))
        order = (
            *(nodes[x] for x in (*(x.name for x in inputs), *self.names)),
            *model.graph.inputs[count:],
        )
        added = [Node(check, (), check.infer(), origin) for check, origin in checks.items()]
        graph = Graph(order, model.graph.outputs, _with_checks(model.graph.effects, added))
        outputs = model.outputs[: -len(self.names)]
        return replace(
            model, graph=graph, inputs=inputs, outputs=outputs, states=(*states, *model.states)
        )


def _zeros(tensor: Tensor) -> Array | None:
    """What stands for 0, if that is not 0."""
    if tensor.quantisation and tensor.quantisation.zero_point and tensor.type.is_fixed:
        return np.full(tensor.type.fixed_shape, tensor.quantisation.zero_point, tensor.dtype)
    return None


def _recoded(before: Tensor, after: Tensor) -> str:
    is_alike = before.quantisation == after.quantisation
    return "" if is_alike else "a state keeps its scale and its zero point"


def _with_checks(effects: Sequence[Node], checks: Sequence[Node]) -> tuple[Node, ...]:
    """Each as soon as its sizes are found, since a later effect may need the new rows written."""
    finders = {x: at for at, node in [*enumerate(effects)][::-1] for x in symbols_in(node.op)}
    places: dict[Node, int] = {node: at for at, node in enumerate(effects)}
    for check in checks:
        found = (finders[x] for x in symbols_in(check.op) if x.is_found)
        places[check] = max(found, default=len(effects))
    return tuple(sorted(places, key=places.__getitem__))


def _misfit(state: State, new: TensorType, lengths: dict[Size, Size]) -> str:
    """How to mend it, if the state cannot take the new value. Notes what each length becomes."""
    old = state.type
    if (old.dtype, old.rank) != (new.dtype, new.rank):
        return "a state keeps its element type and its number of axes"
    for axis, (before, after) in enumerate(zip(old.shape, new.shape, strict=True)):
        if not isinstance(before, Dim):
            if before != after:
                return "a state that grows needs a capacity: `--dim NAME=0..N`"
            continue
        grows = before != after and least(before) == 0 and axis == state.growing_axis
        if not grows or lengths.setdefault(before, after) != after:
            name = shlex.quote(str(before))
            return f"add --dim {name}=N; only one axis may vary, growing from `--dim {name}=0..N`"
    return ""
