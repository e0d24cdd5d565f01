"""An ONNX model that has been read, ready to be built for any shapes."""

from __future__ import annotations

from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from google.protobuf.message import DecodeError
from onnx import ModelProto, TensorProto, ValueInfoProto

from nnjit import limits
from nnjit.errors import Code, Diagnostic, Errors, NnjitError, Place, error
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.model import ANY_SHAPE, Layer, Model, Settings, Tensor
from nnjit.ir.graph.nodes import Constant, Graph, Node, Origin, ancestry
from nnjit.ir.graph.primitives.control import bodies
from nnjit.ir.graph.types import F32, F64, Array
from nnjit.parse import dimensions
from nnjit.parse.dimensions import Lessons
from nnjit.parse.onnx import labels
from nnjit.parse.onnx.compounds import Data, named
from nnjit.parse.onnx.static import NotStatic, Specialiser
from nnjit.parse.onnx.structure import expanded_size, initializers, repair_text
from nnjit.parse.onnx.tensors import Tensors, element_type
from nnjit.parse.onnx.translate import Translated, Translator
from nnjit.parse.options import ParseOptions
from nnjit.parse.source import check_names
from nnjit.weights.formats.onnx_file import read_model
from nnjit.weights.sources import open_weights

# The weights of a larger file stay in it, so it must last as long as the model does.
_HELD_BYTES = 2**28

_PRECISIONS = {None: None, "float32": F32, "float64": F64, "bfloat16": F32, "int8": F32}


@dataclass(frozen=True, eq=False)
class OnnxSource:
    proto: ModelProto
    path: Path | None
    folder: Path | None
    """Absolute, since the model may be built after a change of working folder."""
    inputs: tuple[Tensor, ...]
    outputs: tuple[Tensor, ...]
    assumed: Mapping[str, Array] = field(default_factory=dict)
    """Values of inputs that shapes and axes may rely on."""
    assumable_elements: int = 0
    """Where an input of up to this many decides a size, `NotStatic` asks for its value."""
    constants: Mapping[str, Array] = field(default_factory=dict)
    """Inputs of the file's that are inputs no longer."""
    meanings: Mapping[str, str] = field(default_factory=dict)
    """How to read each tensor that stands for names or maps."""

    @property
    def place(self) -> Place:
        return _place(self.path)

    @property
    def name(self) -> str:
        return self.path.stem if self.path else self.proto.graph.name or "model"

    def inputs_with(self, names: Container[str]) -> tuple[Tensor, ...]:
        return self.inputs

    def edited(self, constants: Mapping[str, Array], outputs: Sequence[str]) -> OnnxSource:
        graph = self.proto.graph
        made = (name for node in graph.node for name in node.output if name)
        check_names(
            outputs, [*made, *(x.name for x in graph.input), *initializers(graph)], self.place
        )
        declared = {tensor.name: tensor for tensor in self.outputs}
        return replace(
            self,
            inputs=tuple(tensor for tensor in self.inputs if tensor.name not in constants),
            outputs=tuple(declared.get(name, Tensor(name, F32, ANY_SHAPE)) for name in outputs),
            constants={**self.constants, **constants},
        )

    def translator(self, options: ParseOptions) -> Translator:
        builder = Specialiser()
        builder.origin = Origin(self.name, "Model", self.place)
        replacements = None if options.weights is None else open_weights(options.weights)
        tensors = Tensors(builder, self.folder, _PRECISIONS.get(options.precision), replacements)
        return Translator(self.place.file, tensors, self.proto.functions, options.seed)

    def build(self, options: ParseOptions) -> Model:
        model = self._build(options, Lessons())
        declared = {tensor.name: tensor for tensor in self.outputs}
        if lessons := Lessons.of(model, [declared.get(x.name, x) for x in model.outputs], options):
            model = self._build(options, lessons)
        dimensions.check_bounded_names(model.graph, options, self.place)
        return model

    def _build(self, options: ParseOptions, lessons: Lessons) -> Model:
        translator = self.translator(options)
        builder, tensors = translator.builder, translator.tensors
        declared, notes = dimensions.settled(self.inputs, options, self.place)
        builder.bounds, builder.renamed = options.bounds, lessons.renamed
        builder.corrects = options.corrects
        builder.taken = {size for x in self.inputs for size in x.shape if isinstance(size, str)}
        lessons.check(builder)
        parameters, seen = {}, {}
        for tensor in (replace(x, dtype=tensors.at_precision(x.dtype)) for x in declared):
            parameters[tensor.name], seen[tensor.name] = lessons.input(builder, tensor)
        inputs = tuple(Tensor(name, x.dtype, x.shape) for name, x in parameters.items())
        builder.assumed = {parameters[name].node: x for name, x in self.assumed.items()}
        small = range(1, self.assumable_elements + 1)
        builder.assumable = {x.node for x in parameters.values() if x.size in small}
        for name, array in self.constants.items():
            seen[name] = builder.literal(array, tensors.at_precision(array.dtype))
        try:
            results = translator.model(self.proto, seen, [x.name for x in self.outputs])
        except NnjitError as failure:
            if not translator.shaping_inputs:
                raise
            raise NotStatic.of(failure, translator.shaping_inputs) from None

        with builder.at(builder.origin):
            flat = self._checked_outputs(results, tensors)
        outputs = tuple(Tensor(name, x.dtype, x.shape) for name, x in flat)
        graph = builder.graph(parameters.values(), [x for _, x in flat])
        if options.needs_weights:
            self._check_weights(graph, tensors)
        if tensors.replacements is not None:
            tensors.replacements.settle(builder.payload, needs_weights=options.needs_weights)
            if options.needs_weights:
                notes += tensors.replacements.warnings(initializers(self.proto.graph))
        notes += tuple(
            Diagnostic(Code.CLASS_NUMBERS, f"output `{x.name}` {self.meanings[x.name]}", self.place)
            for x in self.outputs
            if x.name in self.meanings
        )
        layers = tuple(_layers(translator.listed))
        settings = Settings(precision=options.precision)
        model = Model(self.name, graph, builder.payload, inputs, outputs, layers, settings, notes)
        return translator.generator.with_state(replace(model, is_corrected=builder.is_corrected))

    def _check_weights(self, graph: Graph, tensors: Tensors) -> None:
        """That every weight can be had, so that nothing fails once files are being written."""
        payload, source = tensors.builder.payload, tensors.replacements
        used, errors = set(_constants(graph)), Errors()
        for proto in self.proto.graph.initializer:
            if proto.name not in used or not payload[proto.name].learned:
                continue
            if source is not None and proto.name not in source.index:
                source.tensor(proto.name, payload[proto.name].type, self.place)
            elif source is None and proto.data_location == TensorProto.EXTERNAL:
                with errors.gather():
                    payload[proto.name].read()
        errors.raise_any()

    def _checked_outputs(self, results: Data, tensors: Tensors) -> list[tuple[str, Value]]:
        """Declared shapes are often stale or needlessly symbolic, so the computed ones stand."""
        errors = Errors()
        types = {info.name: info.type.tensor_type.elem_type for info in self.proto.graph.output}
        pairs = zip(self.outputs, results, strict=True)
        flat = [pair for info, datum in pairs for pair in named(info.name, datum)]
        if not flat:
            message = "the model's outputs hold no tensors, so there is nothing to compile"
            errors.add(Code.UNSUPPORTED, message, self.place)
        for name, value in flat:
            if declared := types.get(name):
                expected = tensors.element_type(declared)
                if value.dtype != expected:
                    message = f"output `{name}` is {value.dtype}, but is declared {expected}"
                    errors.add(Code.MALFORMED_MODEL, message, self.place)
        errors.raise_any()
        return flat


def _constants(graph: Graph) -> Iterator[str]:
    for node in graph.nodes:
        if isinstance(node.op, Constant):
            yield node.op.name
        for body in bodies(node.op):
            yield from _constants(body)


def _layers(listed: list[Translated]) -> Iterator[Layer]:
    """Nodes that compute constants are no layers: their weights count where they are used."""
    seen: set[Node] = set()
    for each in listed:
        if all(value.is_constant for value in each.outputs):
            continue
        builder = each.outputs[0].builder
        reached = ancestry((x.node for x in each.inputs if x.is_constant), seen.__contains__)
        seen.update(reached)
        constants = (builder.payload[x.op.name] for x in reached if isinstance(x.op, Constant))
        parameters = sum(int(tensor.type.size) for tensor in constants if tensor.learned)
        yield Layer(each.origin, tuple(value.type for value in each.outputs), parameters)


def _place(path: Path | None) -> Place:
    return Place(str(path or "<onnx model>"))


def read(model: object) -> OnnxSource:
    path = model if isinstance(model, Path) else None
    place = _place(path)
    proto = ModelProto()
    try:
        if isinstance(model, Path):
            proto = read_model(model, above=_HELD_BYTES)
        elif isinstance(model, bytes):
            proto.ParseFromString(model)
        elif isinstance(model, ModelProto):
            # It may be built again for other shapes, after its owner has changed it.
            proto.CopyFrom(model)
        else:
            message = f"expected a path, an onnx.ModelProto or bytes, found {type(model).__name__}"
            raise error(Code.UNREADABLE, message)
    except DecodeError:
        hint = "was it cut short, or is it another kind of file?"
        raise error(Code.MALFORMED_MODEL, "this is not an ONNX model", place, hint) from None
    if not proto.graph.output:
        raise error(Code.MALFORMED_MODEL, "the model has no graph with outputs", place)

    limits.NODES.check(expanded_size(proto), "the model, with its functions expanded,", place)
    repair_text(proto)
    meanings = labels.make_numeric(proto)
    errors = Errors()
    constants = initializers(proto.graph)
    sides: dict[str, list[Tensor]] = {"input": [], "output": []}
    free = [info for info in proto.graph.input if info.name not in constants]
    for side, infos in (("input", free), ("output", proto.graph.output)):
        for info in infos:
            with errors.gather():
                sides[side].append(_declared(info, side, place))
    names = [tensor.name for tensor in sides["input"]]
    if len(set(names)) < len(names):
        errors.add(Code.MALFORMED_MODEL, "two inputs have the same name", place)
    errors.raise_any()
    folder = path and path.absolute().parent
    inputs, outputs = map(tuple, sides.values())
    return OnnxSource(proto, path, folder, inputs, outputs, meanings=meanings)


def _declared(info: ValueInfoProto, side: str, place: Place) -> Tensor:
    subject = f"{side} `{info.name}`"
    # An optional input is always given.
    held = info.type.optional_type.elem_type if info.type.HasField("optional_type") else info.type
    kind = held.WhichOneof("value")
    if kind == "sequence_type" and side == "output":
        return Tensor(info.name, F32, ANY_SHAPE)
    if kind not in ("tensor_type", None):
        message = f"{subject} is of {kind.replace('_', ' ')}; only tensors can be compiled"
        raise error(Code.UNSUPPORTED, message, place)
    type = held.tensor_type
    # An output need not declare its type. The true one is known once the model is built.
    number = type.elem_type or (TensorProto.FLOAT if side == "output" else 0)
    dtype = element_type(number, subject, place)
    if not type.HasField("shape"):
        return Tensor(info.name, dtype, ANY_SHAPE)
    shape: list[int | str] = []
    for axis, size in enumerate(type.shape.dim):
        if size.HasField("dim_value") and size.dim_value >= 0:
            shape.append(size.dim_value)
        else:
            is_named = size.dim_param not in ("", "?", "None", "-1", "...")
            shape.append(size.dim_param if is_named else f"{info.name}_{axis}")
    return Tensor(info.name, dtype, tuple(shape))
