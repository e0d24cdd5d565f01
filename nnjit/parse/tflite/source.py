"""A TFLite model that has been read, and its translation into a graph."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from nnjit import files, limits
from nnjit.errors import Code, Diagnostic, Errors, Place, error
from nnjit.ir.graph.builder import Builder, Value, Values
from nnjit.ir.graph.model import Layer, Model, Quantisation, Settings, Tensor
from nnjit.ir.graph.nodes import Origin
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import BOOL, I32, I64, U8, Shape, TensorType
from nnjit.parse import dimensions
from nnjit.parse.dimensions import Lessons
from nnjit.parse.options import ParseOptions
from nnjit.parse.tflite import operators  # noqa: F401
from nnjit.parse.tflite.file import Call, File, decode
from nnjit.parse.tflite.registry import OPERATORS, Declared, Operand
from nnjit.weights.formats.stored import as_array
from nnjit.weights.sources import Weights, open_weights


@dataclass(frozen=True, eq=False)
class TfliteSource:
    name: str
    place: Place
    file: File

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        return self._tensors(self.file.inputs)

    @property
    def outputs(self) -> tuple[Tensor, ...]:
        return self._tensors(self.file.outputs)

    @cached_property
    def _free(self) -> dict[str, tuple[str, int, int]]:
        """The input, the axis and the stored size of each dimension that may be changed."""
        entries = (self.file.tensors[index] for index in self.file.inputs)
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

    def _tensors(self, indices: Sequence[int], shapes: Sequence[Shape] = ()) -> tuple[Tensor, ...]:
        builder = Builder()
        builder.origin = self._origin
        tensors: dict[str, Tensor] = {}
        for at, index in enumerate(indices):
            x = Declared(builder, entry := self.file.tensors[index])
            has_one_scale = x.has_scales and entry.scales.size == 1
            coding = Quantisation(float(x.scale), x.zero_point) if has_one_scale else None
            name = entry.name
            while name in tensors:
                name += f"_{at}"
            tensors[name] = Tensor(name, x.dtype, shapes[at] if shapes else entry.shape, coding)
        return tuple(tensors.values())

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
        translation = _Translation(self.file, self._origin, weights)
        translation.check_operators()
        lessons.check(translation.builder)
        pairs = zip(self.file.inputs, self._settled(options), strict=True)
        parameters = [translation.add_input(index, tensor, lessons) for index, tensor in pairs]
        layers = [translation.add_call(at, call) for at, call in enumerate(self.file.calls)]
        results = [translation.operand(index).value for index in self.file.outputs]
        warnings: tuple[Diagnostic, ...] = ()
        if weights is not None and options.needs_weights:
            weights.check()
            warnings = weights.warnings(entry.name for entry in self.file.tensors)
        return Model(
            self.name,
            translation.builder.graph(parameters, results),
            translation.builder.payload,
            self._tensors(self.file.inputs, [x.shape for x in parameters]),
            self._tensors(self.file.outputs, [result.shape for result in results]),
            tuple(layers),
            Settings(precision=options.precision),
            warnings,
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


class _Translation:
    def __init__(self, file: File, origin: Origin, weights: Weights | None) -> None:
        self.file, self.weights, self.builder = file, weights, Builder()
        self.builder.origin = self._model = origin
        self._values: dict[int, Value] = {}

    def _origin(self, at: int, call: Call) -> Origin:
        name = self.file.tensors[call.outputs[0]].name if call.outputs else str(at)
        assert self._model.place
        place = replace(self._model.place, node=f"operator {at}")
        # A fused operator's tensor is named by a list of all that went into it.
        return Origin(name.split(";")[0], call.kind, place)

    def check_operators(self) -> None:
        firsts = {call.kind: at for at, call in reversed(list(enumerate(self.file.calls)))}
        errors = Errors()
        for at in sorted(at for kind, at in firsts.items() if kind not in OPERATORS):
            with errors.gather(), self.builder.at(self._origin(at, self.file.calls[at])):
                raise self.builder.error(Code.UNSUPPORTED, "this operator is not supported")
        errors.raise_any()

    def _declared(self, index: int) -> Declared:
        tensor = Declared(self.builder, self.file.tensors[index])
        if tensor.entry.refusal:
            raise tensor.unsupported(f"{tensor.entry.refusal}, which is not supported")
        return tensor

    def _define(self, index: int, value: Value) -> Value:
        tensor, place = self._declared(index), self.builder.origin.place
        if index in self._values:
            raise tensor.malformed("is given a value twice")
        if value.dtype != tensor.dtype:
            raise tensor.unsupported(f"is declared {tensor.dtype}, but its value is {value.dtype}")
        value.type.check_limits(f"`{tensor.entry.name}`", place)
        self._values[index] = value
        return value

    def add_input(self, index: int, tensor: Tensor, lessons: Lessons) -> Value:
        given, seen = lessons.input(self.builder, tensor)
        self._define(index, seen)
        return given

    def operand(self, index: int) -> Operand:
        tensor = self._declared(index)
        if index not in self._values:
            self._values[index] = self.builder.constant(tensor.entry.name, self._constant(tensor))
        return Operand(self.builder, tensor.entry, self._values[index])

    def _constant(self, tensor: Declared) -> Lazy:
        entry = tensor.entry
        type = TensorType(entry.dtype, entry.shape)
        if entry.data is None and type.size:
            raise tensor.malformed("is used before it has a value")
        data = np.zeros(0, U8) if entry.data is None else entry.data
        if data.size != type.bytes:
            raise tensor.malformed(f"has {data.size} bytes; expected {type.bytes} for {type}")
        is_learned = tensor.has_scales or (entry.dtype not in (I32, I64, BOOL) and type.rank > 0)
        if is_learned and self.weights is not None:
            return self.weights.tensor(entry.name, type, self.builder.origin.place)
        return Lazy(type, lambda: as_array(data, type), is_learned)

    def add_call(self, at: int, call: Call) -> Layer:
        with self.builder.at(origin := self._origin(at, call)), np.errstate(all="ignore"):
            fresh = set(call.inputs).difference(self._values, [-1])
            values = self._results(call)
            for index, value in zip(call.outputs, values, strict=True):
                self._define(index, value)
        constants = (self._constant(self._declared(index)) for index in fresh)
        parameters = sum(int(tensor.type.size) for tensor in constants if tensor.learned)
        return Layer(origin, tuple(value.type for value in values), parameters)

    def _results(self, call: Call) -> Values:
        operator, inputs = OPERATORS[call.kind], list(call.inputs)
        while inputs and inputs[-1] < 0:
            inputs.pop()
        if not inputs or min(inputs) < 0 or not call.outputs:
            raise self.builder.error(Code.MALFORMED_MODEL, "an input or the output is missing")
        operands, results = [*map(self.operand, inputs)], [*map(self._declared, call.outputs)]
        signature = operator.signature
        keywords = [x.name for x in signature.parameters.values() if x.kind is x.KEYWORD_ONLY]
        options = {name: value for name, value in call.options.items() if name in keywords}
        try:
            signature.bind(results[0], *operands, **options)
        except TypeError as failure:
            message = f"its inputs and options do not fit it: {failure}"
            raise self.builder.error(Code.MALFORMED_MODEL, message) from None
        if operator.dtypes:
            operands[0].expect(*operator.dtypes)
        for result in results if operator.keeps_coding else ():
            result.expect_alike(operands[0])
        made = operator.function(results[0], *operands, **options)
        if len(values := [made] if isinstance(made, Value) else made) != len(results):
            message = f"expected {len(values)} outputs, found {len(results)}"
            raise self.builder.error(Code.MALFORMED_MODEL, message)
        return values


def read(model: Path | bytes) -> TfliteSource:
    if isinstance(model, Path):
        name, place = model.stem, Place(str(model))
        model = files.read_bytes(model, limits.MODEL_BYTES)
    else:
        name, place = "model", Place("<tflite model>")
    return TfliteSource(name, place, decode(model, place))
