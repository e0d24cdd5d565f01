"""A checked `.nnl` file, and how it becomes a model."""

from __future__ import annotations

from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from nnjit import limits
from nnjit.errors import Code, Diagnostic, Errors, Place, did_you_mean, error
from nnjit.ir.graph.builder import Builder, Value
from nnjit.ir.graph.model import Layer, Model, Settings, Tensor, shown
from nnjit.ir.graph.nodes import Origin
from nnjit.ir.graph.types import F32, F64, Array
from nnjit.ir.sizes import Size, Symbol
from nnjit.parse.nnl.config import Config, place_of, read_config
from nnjit.parse.nnl.flow import Flow, trace
from nnjit.parse.nnl.layers import JOINS, LAYERS
from nnjit.parse.nnl.parameters import bind
from nnjit.parse.nnl.site import Site, shape_of
from nnjit.parse.nnl.syntax import Declaration, Program
from nnjit.parse.options import ParseOptions
from nnjit.parse.source import check_names
from nnjit.weights.sources import Weights, open_weights

_BATCH = "batch"


@dataclass(frozen=True)
class NnlSource:
    folder: Path
    program: Program
    config: Config
    flow: Flow
    arguments: dict[str, dict[str, Any]]
    """The converted parameters of each layer."""
    constants: Mapping[str, Array] = field(default_factory=dict)
    """Inputs of the file's that are inputs no longer."""

    @property
    def place(self) -> Place:
        return self.program.name.place

    @cached_property
    def _tensors(self) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
        model = self.build(ParseOptions(weights=self.folder, needs_weights=False))
        return model.inputs, model.outputs

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        return self._tensors[0]

    @property
    def outputs(self) -> tuple[Tensor, ...]:
        return self._tensors[1]

    def inputs_with(self, names: Container[str]) -> tuple[Tensor, ...]:
        if _BATCH not in names:
            return self.inputs
        return tuple(replace(x, shape=(_BATCH, *x.shape[1:])) for x in self.inputs)

    def edited(self, constants: Mapping[str, Array], outputs: Sequence[str]) -> NnlSource:
        check_names(outputs, [layer.name.text for layer in self.flow.order], self.place)
        flow = self.flow.ending_at(outputs)
        return replace(self, flow=flow, constants={**self.constants, **constants})

    def build(self, options: ParseOptions) -> Model:
        program, config = self.program, self.config
        batch, precision = _batch(config, options), options.precision or config.precision
        builder, weights, errors = Builder(), self._weights(options), Errors()
        dtype = F64 if precision == "float64" else F32
        inputs: dict[str, Value] = {}
        values: dict[str, Value] = {}
        layers, warnings = [], list(self._warnings())
        for layer in self.flow.order:
            name, sources = layer.name.text, self.flow.operands[layer.name.text]
            # What follows a faulty layer has no shapes, and so no errors of its own.
            if not all(source in values for source in sources):
                continue
            origin = Origin(name, layer.kind.text, layer.name.place)
            site = Site(builder, origin, weights, dtype, batch, warnings=warnings)
            with errors.gather(), builder.at(origin):
                operands = (values[source] for source in sources)
                value = LAYERS[origin.kind](site, *operands, **self.arguments[name])
                site.type(value.shape, f"the output of `{name}`")
                if name in self.constants:
                    value = builder.literal(self.constants[name], dtype).broadcast(value.shape)
                elif not sources:
                    inputs[name] = value
                values[name] = value if sources else self._preprocessed(value, name)
                layers.append(Layer(origin, (value.type,), site.parameters))
            limits.stop_if_over(errors)
        errors.raise_any()
        _check_shapes(inputs, options)
        weights.settle(builder.payload, needs_weights=options.needs_weights)
        if options.needs_weights:
            warnings += weights.warnings(_stored(weights, self.flow.operands.keys() - values))

        outputs = [(name, values[name]) for name in self.flow.outputs]
        return Model(
            program.name.text,
            builder.graph(inputs.values(), (x for _, x in outputs)),
            builder.payload,
            tuple(Tensor(name, x.dtype, x.shape) for name, x in inputs.items()),
            tuple(Tensor(name, x.dtype, x.shape) for name, x in outputs),
            tuple(layers),
            Settings(
                target=config.target,
                align=config.align,
                has_stdio=config.io == "stdio",
                memory_limit=config.memory_limit,
                precision=precision,
                place=place_of(program, "memory_limit", "io"),
            ),
            tuple(warnings),
        )

    def _warnings(self) -> tuple[Diagnostic, ...]:
        if self.program.has_version:
            return self.flow.warnings
        place, hint = self.program.name.place, "start the file with `version 0.2;`"
        return Diagnostic(Code.NO_VERSION, "no version is given", place, hint), *self.flow.warnings

    def _weights(self, options: ParseOptions) -> Weights:
        place = place_of(self.program, "weights")
        if options.weights is not None:
            return open_weights(options.weights)
        if self.config.weights is None:
            hint = 'add `config { weights: "./weights"; }`'
            raise error(Code.CONFIG, "the config does not say where the `weights` are", place, hint)
        return open_weights(self.folder / self.config.weights, place)

    def _preprocessed(self, x: Value, name: str) -> Value:
        if self.config.preprocess != "standardize":
            return x / 255 if self.config.preprocess == "normalize_0_1" else x
        errors = Errors()
        for key, numbers in self.config.statistics.items():
            if len(numbers) not in (1, x.shape[-1]):
                expected = f"expected 1, or {x.shape[-1]} for input `{name}` of shape {shape_of(x)}"
                message = f"`{key}` has {len(numbers)} numbers, {expected}"
                errors.add(Code.CONFIG, message, place_of(self.program, key))
        errors.raise_any()
        mean, std = (x.builder.literal(row, x.dtype) for row in self.config.statistics.values())
        return (x - mean) / std


def _stored(weights: Weights, layers: Container[str]) -> Iterator[str]:
    """The names of these layers' weights. The file is opened only if they are asked for."""
    yield from (name for name in weights.index if name.rpartition(".")[0] in layers)


def checked(program: Program, folder: Path) -> NnlSource:
    """Finds every error that needs no shapes."""
    errors, arguments = Errors(), {}
    with errors.gather():
        config = read_config(program)
    for layer in program.layers:
        with errors.gather():
            arguments[layer.name.text] = _arguments(layer)
    # The flow depends on which layers are inputs, which a misspelt kind leaves in doubt.
    if all(layer.kind.text in LAYERS for layer in program.layers):
        with errors.gather():
            flow = trace(program)
            _check_operand_counts(flow, errors)
    errors.raise_any()
    return NnlSource(folder, program, config, flow, arguments)


def _arguments(layer: Declaration) -> dict[str, Any]:
    kind = layer.kind.text
    if kind not in LAYERS:
        hint = did_you_mean(kind, LAYERS) or "the layers are " + ", ".join(LAYERS)
        raise error(Code.PARAMETER, f"there is no layer type `{kind}`", layer.kind.place, hint)
    return bind(LAYERS[kind], layer.settings, f"{kind} `{layer.name.text}`", layer.kind.place)


def _check_operand_counts(flow: Flow, errors: Errors) -> None:
    for layer in flow.order:
        name, kind = layer.name.text, layer.kind.text
        if (count := len(flow.operands[name])) > 1 and kind not in JOINS:
            message = f"{kind} `{name}` has {count} operands, expected 1"
            hint = "join them first with `Add`, `Mul` or `Concat`"
            errors.add(Code.CONNECTION, message, layer.name.place, hint)


def _batch(config: Config, options: ParseOptions) -> Size:
    ends = {name: (size,) for name, size in options.dims.items()} | dict(options.bounds)
    for name, sizes in ends.items():
        if name != _BATCH or sizes[0] < 1:
            size = "..".join(map(str, sizes))
            hint = "a .nnl model has one dimension to set, `batch`, from 1"
            raise error(Code.OPTION, f"cannot set the dimension `{name}` to {size}", hint=hint)
    if _BATCH in options.bounds:
        return Symbol(_BATCH, *options.bounds[_BATCH]).size
    return options.dims.get(_BATCH, config.batch)


def _check_shapes(inputs: dict[str, Value], options: ParseOptions) -> None:
    for name, shape in options.shapes.items():
        if name not in inputs:
            hint = did_you_mean(name, inputs)
            raise error(Code.OPTION, f"the model has no input `{name}`", hint=hint)
        if shown(shape) != shown(inputs[name].shape):
            declared = f"its layer declares {list(inputs[name].shape)}, batch included"
            message = f"input `{name}` cannot have shape {list(shape)}: {declared}"
            raise error(Code.OPTION, message, inputs[name].node.origin.place)
