"""A TFLite model that has been read, and its translation into a graph."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nnjit import files, limits
from nnjit.errors import Code, Diagnostic, Errors, Place, did_you_mean, error
from nnjit.ir.graph.builder import Builder, Value, Values
from nnjit.ir.graph.model import Layer, Model, Quantisation, Settings, Tensor
from nnjit.ir.graph.nodes import Origin
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import BOOL, I32, I64, U8, Shape, TensorType
from nnjit.parse.options import ParseOptions
from nnjit.parse.tflite.file import Call, File, decode
from nnjit.parse.tflite.operators import OPERATORS
from nnjit.parse.tflite.registry import Declared, Operand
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
        weights = None if options.weights is None else open_weights(options.weights)
        translation = _Translation(self.file, self._origin, weights)
        translation.check_operators()
        inputs = self._tensors(self.file.inputs, self._input_shapes(options))
        parameters = list(map(translation.add_input, self.file.inputs, inputs))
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
            inputs,
            self._tensors(self.file.outputs, [result.shape for result in results]),
            tuple(layers),
            Settings(precision=options.precision),
            warnings,
        )

    def _input_shapes(self, options: ParseOptions) -> list[Shape]:
        entries = {
            x.name: self.file.tensors[index]
            for x, index in zip(self.inputs, self.file.inputs, strict=True)
        }
        errors, place = Errors(), self._origin.place
        for symbol in options.dims:
            hint = "a TFLite model's dimensions have no names; use --shape INPUT=N,N,..."
            errors.add(Code.OPTION, f"no input has a dimension named `{symbol}`", place, hint)
        for name, shape in options.shapes.items():
            if name not in entries:
                hint = did_you_mean(name, entries)
                errors.add(Code.OPTION, f"no input is named `{name}`", place, hint)
            elif not _fits(shape, signature := entries[name].signature):
                message = f"input `{name}` is {list(signature)}, which {list(shape)} does not fit"
                errors.add(Code.OPTION, message, place)
        errors.raise_any()
        return [options.shapes.get(name, entry.shape) for name, entry in entries.items()]


def _fits(shape: Shape, signature: Shape) -> bool:
    pairs = zip(shape, signature, strict=False)
    return len(shape) == len(signature) and all(new > 0 and old in (new, -1) for new, old in pairs)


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

    def add_input(self, index: int, tensor: Tensor) -> Value:
        return self._define(index, self.builder.input(tensor.name, tensor.type))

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
        parameters = sum(tensor.type.size for tensor in constants if tensor.learned)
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
