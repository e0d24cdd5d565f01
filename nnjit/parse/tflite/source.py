"""A TFLite model that has been read, and its translation into a graph."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

from nnjit import files, limits
from nnjit.errors import Code, Diagnostic, Place, error
from nnjit.ir.graph.builder import Builder
from nnjit.ir.graph.model import Model, Quantisation, Settings, Tensor
from nnjit.ir.graph.nodes import Origin
from nnjit.ir.graph.types import Array, Shape
from nnjit.parse import dimensions
from nnjit.parse.dimensions import Lessons
from nnjit.parse.options import ParseOptions
from nnjit.parse.source import check_names
from nnjit.parse.tflite.file import File, Subgraph, decode
from nnjit.parse.tflite.registry import COMPLEX, Declared
from nnjit.parse.tflite.translation import Scope, Translation
from nnjit.weights.sources import open_weights

# The name and the index of each tensor.
Named: TypeAlias = Sequence[tuple[str, int]]


@dataclass(frozen=True, eq=False)
class TfliteSource:
    name: str
    place: Place
    file: File
    taken: Named
    given: Named
    constants: Mapping[int, Array] = field(default_factory=dict)
    """Inputs of the file's that are inputs no longer."""
    is_edited: bool = False

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        return self._tensors(self.taken)

    @property
    def outputs(self) -> tuple[Tensor, ...]:
        return self._tensors(self.given)

    def edited(self, constants: Mapping[str, Array], outputs: Sequence[str]) -> TfliteSource:
        names = [(x.name, at) for at, x in enumerate(self.file[0].tensors) if not x.is_handle]
        # Reports shorten a fused operator's name, which lists all that went into it.
        short = [(name.split(";")[0], at) for name, at in names]
        indices = dict([*reversed(short), *reversed(names), *self.taken, *self.given])
        check_names(outputs, indices, self.place)
        fixed = {at: constants[name] for name, at in self.taken if name in constants}
        return replace(
            self,
            taken=[(name, at) for name, at in self.taken if name not in constants],
            given=[(name, indices[name]) for name in outputs],
            constants={**self.constants, **fixed},
            is_edited=True,
        )

    @cached_property
    def _free(self) -> dict[str, tuple[str, int, int]]:
        """The input, the axis and the stored size of each dimension that may be changed."""
        entries = (self.file[0].tensors[index] for _, index in self.taken)
        return {
            f"{x.name}_{axis}": (x.name, axis, size)
            for x, entry in zip(self.inputs, entries, strict=True)
            for axis, (size, mark) in enumerate(zip(entry.shape, entry.signature, strict=False))
            if mark == -1
        }

    def inputs_with(self, names: Container[str]) -> tuple[Tensor, ...]:
        named = {(x, axis): name for name, (x, axis, _) in self._free.items() if name in names}
        return tuple(
            replace(x, shape=tuple(named.get((x.name, at), n) for at, n in enumerate(x.shape)))
            for x in self.inputs
        )

    @property
    def _origin(self) -> Origin:
        return Origin(self.name, "Model", self.place)

    def _tensors(self, named: Named, shapes: Sequence[Shape] = ()) -> tuple[Tensor, ...]:
        builder = Builder()
        builder.origin = self._origin
        tensors = []
        for at, (name, index) in enumerate(named):
            x = Declared(builder, entry := self.file[0].tensors[index])
            if entry.is_handle:
                raise x.unsupported("is a handle and also an input or an output")
            if x.dtype == COMPLEX:
                raise x.unsupported("is complex and also an input or an output")
            has_one_scale = x.has_scales and entry.scales.size == 1
            coding = Quantisation(float(x.scale), x.zero_point) if has_one_scale else None
            tensors.append(Tensor(name, x.dtype, shapes[at] if shapes else entry.shape, coding))
        return tuple(tensors)

    def build(self, options: ParseOptions) -> Model:
        if options.precision == "float64":
            hint = "a TFLite model is computed in the types that it declares"
            raise error(Code.PRECISION, "float64 is not available", self._origin.place, hint)
        model = self._build(options, Lessons())
        if lessons := Lessons.of(model, self.outputs, options):
            model = self._build(options, lessons)
        dimensions.check_bounded_names(model.graph, options, self.place, self._free)
        return model

    def _build(self, options: ParseOptions, lessons: Lessons) -> Model:
        weights = None if options.weights is None else open_weights(options.weights)
        translation = Translation(self.file, self._origin, weights)
        builder, scope = translation.builder, Scope(translation, 0)
        builder.bounds, builder.renamed = options.bounds, lessons.renamed
        builder.corrects = options.corrects
        builder.taken = set(self._free)
        wanted = [index for _, index in self.given]
        calls = scope.needed(wanted) if self.is_edited else range(len(scope.graph.calls))
        translation.check_operators(calls)
        lessons.check(builder)
        parameters = []
        for (_, index), tensor in zip(self.taken, self._settled(options), strict=True):
            given, seen = lessons.input(builder, tensor)
            parameters.append(given)
            scope.define(index, seen)
        for index, array in self.constants.items():
            scope.define(index, builder.literal(array))
        results = scope.run(calls, wanted)
        states, befores, afters = translation.variables.kept(results)
        warnings: tuple[Diagnostic, ...] = ()
        if weights is not None:
            weights.settle(builder.payload, needs_weights=options.needs_weights)
        if weights is not None and options.needs_weights:
            warnings = weights.warnings(
                entry.name for x in self.file.values() for entry in x.tensors
            )
        return Model(
            self.name,
            builder.graph([*parameters, *befores], [*results, *afters]),
            builder.payload,
            self._tensors(self.taken, [x.shape for x in parameters]),
            self._tensors(self.given, [result.shape for result in results]),
            tuple(translation.layers.values()),
            Settings(precision=options.precision),
            warnings,
            states,
            builder.is_corrected,
        )

    def _settled(self, options: ParseOptions) -> tuple[Tensor, ...]:
        """A dimension that the options leave alone has its stored size."""
        stored = {
            name: size
            for name, (tensor, _, size) in self._free.items()
            if name not in options.bounds and tensor not in options.shapes
        }
        options = replace(options, dims={**stored, **options.dims})
        return dimensions.settled(self.inputs_with(self._free), options, self.place)[0]


def _named(graph: Subgraph, indices: Iterable[int]) -> Named:
    named: dict[str, int] = {}
    for at, index in enumerate(indices):
        name = graph.tensors[index].name
        while name in named:
            name += f"_{at}"
        named[name] = index
    return list(named.items())


def read(model: Path | bytes) -> TfliteSource:
    if isinstance(model, Path):
        name, place = model.stem, Place(str(model))
        model = files.read_bytes(model, limits.MODEL_BYTES)
    else:
        name, place = "model", Place("<tflite model>")
    main = (file := decode(model, place))[0]
    return TfliteSource(name, place, file, _named(main, main.inputs), _named(main, main.outputs))
