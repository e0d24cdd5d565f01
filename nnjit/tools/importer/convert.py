"""Walks an ONNX graph and drafts its layers. The ONNX front end supplies shapes and constants."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

from onnx import NodeProto

from nnjit.errors import Code, Diagnostic, NnjitError
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.types import F32, F64
from nnjit.parse import dimensions
from nnjit.parse.onnx import structure
from nnjit.parse.onnx.source import OnnxSource
from nnjit.parse.options import ParseOptions
from nnjit.tools.importer.draft import Draft
from nnjit.tools.importer.operators import OPERATORS
from nnjit.tools.importer.step import Context, NoLayer, Step, Stream, require
from nnjit.weights.formats.stored import is_float

# The model is sound, and the nodes that do not depend on such a one can still be imported.
_BEYOND_NNJIT = (Code.UNSUPPORTED, Code.DATA_DEPENDENT_SHAPE)
_STANDARD = ("", "ai.onnx")


def convert(source: OnnxSource, options: ParseOptions) -> Draft:
    context, nodes, inputs = _context(source, options)
    for name, value in inputs.items():
        try:
            context.streams[name] = _input(context, name, value)
        except NoLayer:
            _gap(context, name, "Input", [], [name])
    local = {function.name for function in source.proto.functions}
    for node in nodes:
        step = Step(context, node)
        try:
            require(node.domain in _STANDARD and node.op_type not in local)
            context.streams[node.output[0]] = _layers(step)
        except NoLayer:
            _gap(context, step.name, node.op_type, _operands(context, node), node.output)
    for name in context.outputs:
        if name not in context.streams:
            _gap(context, name, "Constant", [], [name])
    _outputs(context)
    return context.draft


def _translated(source: OnnxSource, options: ParseOptions) -> dict[str, Value | None]:
    translator = source.translator(ParseOptions())
    builder = translator.builder
    inputs, _ = dimensions.settled(source.inputs, options, source.place)
    try:
        translator.model(source.proto, {x.name: builder.input(x.name, x.type) for x in inputs})
    except NnjitError as failure:
        is_whole = all(tensor.name in translator.values for tensor in source.outputs)
        if not is_whole or any(x.code not in _BEYOND_NNJIT for x in failure.diagnostics):
            raise
    # NNL has no size that a model finds.
    return {
        name: x if isinstance(x, Value) and x.type.is_fixed else None
        for name, x in translator.values.items()
    }


def _context(
    source: OnnxSource, options: ParseOptions
) -> tuple[Context, list[NodeProto], dict[str, Value]]:
    """With the nodes and the inputs that the outputs need. Constants fold, and need no layer."""
    values, outputs = _translated(source, options), tuple(x.name for x in source.outputs)
    ordered, _ = structure.ordered(source.proto.graph.node)
    varying = [x for x in ordered if not all(_is_constant(values, name) for name in x.output)]
    nodes = structure.live(varying, outputs)
    consumers = defaultdict(list)
    for node in nodes:
        for name in structure.needs(node):
            consumers[name].append(node)
    used = (x.name for x in source.inputs if x.name in consumers or x.name in outputs)
    inputs = {name: value for name in used if (value := values[name]) is not None}

    batch = next((x.type.fixed_shape[0] for x in inputs.values() if x.rank > 1), 1)
    dtype = F64 if any(x.dtype == F64 for x in inputs.values()) else F32
    opset = next((x.version for x in source.proto.opset_import if x.domain in _STANDARD), 0)
    draft = Draft(source.name, dtype, batch)
    return Context(draft, source.place, opset, values, consumers, outputs), nodes, inputs


def _gap(
    context: Context, name: str, kind: str, operands: list[Stream], results: Sequence[str]
) -> None:
    layer = context.draft.add_gap(name, kind, [x.layer for x in operands])
    hint = "`nnjit compile` takes the ONNX file directly"
    for result in filter(None, results):
        value = context.values.get(result)
        shape = () if value is None else value.type.fixed_shape
        is_moved = len(shape) > 2 and any(x.is_moved for x in operands)
        context.streams[result] = Stream(layer, shape, is_moved)
    if context.values.get(results[0]) is None:
        hint += ", and names the operator that it lacks, here or earlier"
    message = f"{kind} `{name}` has no layer; the .nnl file will not compile until it is mended"
    context.draft.warnings.append(Diagnostic(Code.NOT_IMPORTED, message, context.place, hint))


def _is_constant(values: Mapping[str, Value | None], name: str) -> bool:
    value = values.get(name)
    return not name or (value is not None and value.is_constant)


def _operands(context: Context, node: NodeProto) -> list[Stream]:
    names = (*node.input, *sorted(structure.needs(node) - set(node.input)))
    return [context.streams[name] for name in names if name in context.streams]


def _input(context: Context, name: str, value: Value) -> Stream:
    """Axis 1 holds the channels, unless the model itself treats the last axis so."""
    require(is_float(value.dtype) and value.rank > 1 and value.size)
    require(value.shape[0] == context.draft.batch)
    to_front = [0, value.rank - 1, *range(1, value.rank - 1)]
    is_last = any(
        node.op_type == "LayerNormalization"
        or (node.op_type == "Transpose" and Step(context, node).attribute("perm") == to_front)
        for _, node in context.uses(name)
        if node
    )
    x = Stream("", value.type.fixed_shape, is_moved=value.rank > 2 and not is_last)
    layer = context.draft.add(name, "Input", [], {"shape": x.layer_shape}, {})
    context.draft.layers[layer].comments += _layout("input", name, x)
    return Stream(layer, x.shape, x.is_moved)


def _layout(side: str, name: str, x: Stream) -> list[str]:
    if not x.is_moved:
        return []
    return [f"The {side} `{name}` is {list(x.shape)} in ONNX; here its channels come last."]


def _layers(step: Step) -> Stream:
    context, node, result = step.context, step.node, step.result
    operands, extras = _operands(context, node), node.output[1:]
    require(operands and result.size)
    if node.output[0] in context.absorbed:
        return operands[0]
    require(not any(name in context.consumers or name in context.outputs for name in extras))
    require(all(len(x.shape) > 1 for x in operands) and result.shape[:1] == (context.draft.batch,))
    require(result.rank > 1 and (is_float(result.dtype) or node.op_type == "QuantizeLinear"))
    # Identity, and any other node that turns out to do nothing.
    first = context.values.get(node.input[0])
    if first is not None and first.node is result.node and node.op_type != "Dropout":
        return step.stream()
    require(node.op_type in OPERATORS)
    return OPERATORS[node.op_type](step)


def _outputs(context: Context) -> None:
    """The outputs are the layers that nothing consumes, in order. Dropout can make any layer one.

    A gap must be named by some connection, or the file would compile without it.
    """
    draft, names = context.draft, context.outputs
    streams = [context.streams[name] for name in names]
    consumed = {name for layer in draft.layers.values() for name in layer.operands}
    layers = [x.layer for x in streams]
    ends = [name for name, x in draft.layers.items() if name not in consumed and x.operands]
    if layers != ends:
        pairs = zip(names, layers, strict=True)
        layers = [draft.add(name, "Dropout", [layer], {"rate": 0}, {}) for name, layer in pairs]
    for name, layer, x in zip(names, layers, streams, strict=True):
        draft.layers[layer].comments += _layout("output", name, x)
