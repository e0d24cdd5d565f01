"""Turns a classifier's class names into numbers, and its maps of probabilities into tensors.

Names reach an output only by being picked and moved, so their numbers can go the same way. A model
that does more with strings, or takes them as an input, keeps them and is refused.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from onnx import AttributeProto, ModelProto, NodeProto, TensorProto, helper, numpy_helper

from nnjit.parse.onnx import structure
from nnjit.parse.onnx.scope import domain_of
from nnjit.parse.onnx.specification import OLDEST_OPSET

_ML = "ai.onnx.ml"
_SHOWN = 20
# The attribute that has an operator's names, and the one that has its numbers instead.
_SOURCES = {
    "LinearClassifier": ("classlabels_strings", "classlabels_ints"),
    "SVMClassifier": ("classlabels_strings", "classlabels_ints"),
    "TreeEnsembleClassifier": ("classlabels_strings", "classlabels_int64s"),
    "LabelEncoder": ("values_strings", "values_int64s"),
}
_MOVERS = frozenset(
    {"ArrayFeatureExtractor", "Concat", "Expand", "Flatten", "Gather", "GatherElements", "Identity"}
    | {"Reshape", "SequenceAt", "SequenceConstruct", "Slice", "Split", "Squeeze", "Transpose"}
    | {"Unsqueeze", "Where"}
)


def make_numeric(model: ModelProto) -> dict[str, str]:
    """Changes the model. Gives what the user must be told of each tensor that now means less."""
    nodes, _ = structure.ordered(model.graph.node)
    return _unzip(model, nodes) | _number_names(model, nodes)


def _attribute(node: NodeProto, name: str) -> AttributeProto:
    return next((x for x in node.attribute if x.name == name), AttributeProto())


def _is_standard(node: NodeProto) -> bool:
    return domain_of(node.domain) in ("", _ML) and any(node.output[:1])


def _listing(labels: Sequence[bytes | int]) -> str:
    texts = (x.decode(errors="replace") if isinstance(x, bytes) else x for x in labels[:_SHOWN])
    rest = f", and {len(labels) - _SHOWN:,} more" if len(labels) > _SHOWN else ""
    return ", ".join(f"{at} is `{text}`" for at, text in enumerate(texts)) + rest


def _unzip(model: ModelProto, nodes: Sequence[NodeProto]) -> dict[str, str]:
    keys: dict[str, list[bytes | int]] = {}
    for node in filter(_is_standard, nodes):
        if (node.domain, node.op_type) == (_ML, "ZipMap"):
            names, numbers = (_attribute(node, f"classlabels_{x}") for x in ("strings", "int64s"))
            keys[node.output[0]] = [*names.strings, *numbers.ints]
        elif node.op_type == "Identity" and any(name in keys for name in node.input[:1]):
            keys[node.output[0]] = keys[node.input[0]]
    for output in model.graph.output:
        if output.name in keys:
            output.type.CopyFrom(helper.make_tensor_type_proto(TensorProto.UNDEFINED, None))
    return {
        name: f"is a tensor in place of a list of maps; of its columns, {_listing(labels)}"
        for name, labels in keys.items()
        if labels != list(range(len(labels)))
    }


def _names_of(node: NodeProto) -> Sequence[bytes]:
    """Those that it can give. An encoder's default comes last."""
    is_source = node.domain == _ML and node.op_type in _SOURCES and _is_standard(node)
    names = [*_attribute(node, _SOURCES[node.op_type][0]).strings] if is_source else []
    if names and node.op_type == "LabelEncoder":
        names.append(_attribute(node, "default_string").s or b"_Unused")
    return names


def _carriers(constants: Sequence[TensorProto], nodes: Sequence[NodeProto]) -> set[str]:
    """The tensors that hold names; none if some node does more than move them."""
    found = {tensor.name for tensor in constants}
    for node in nodes:
        if found and not found.isdisjoint(structure.needs(node)):
            stays = node.op_type == "Cast" and _attribute(node, "to").i == TensorProto.STRING
            if not _is_standard(node) or not (stays or node.op_type in _MOVERS):
                return set()
            found.update(node.output)
        elif _names_of(node):
            found.add(node.output[0])
    return found


def _number_names(model: ModelProto, nodes: Sequence[NodeProto]) -> dict[str, str]:
    graph = model.graph
    constants = [x for x in graph.initializer if x.data_type == TensorProto.STRING]
    if not (carriers := _carriers(constants, nodes)):
        return {}
    # The classifiers come first, so that a name's number is its class's index.
    sources = sorted(nodes, key=lambda node: node.op_type == "LabelEncoder")
    lists = [*map(_names_of, sources), *(tensor.string_data for tensor in constants)]
    numbers = {
        name: at for at, name in enumerate(dict.fromkeys(x for names in lists for x in names))
    }

    for tensor in constants:
        codes = [numbers[name] for name in tensor.string_data]
        tensor.ClearField("string_data")
        tensor.data_type, tensor.int64_data[:] = TensorProto.INT64, codes
    added: list[NodeProto] = []
    for node in nodes:
        if names := _names_of(node):
            added += _renumber(node, [numbers[name] for name in names])
        elif node.op_type == "Cast" and not carriers.isdisjoint(node.output):
            _attribute(node, "to").i = TensorProto.INT64
    graph.node.extend(added)
    if added and all(domain_of(x.domain) for x in model.opset_import):
        model.opset_import.append(helper.make_opsetid("", OLDEST_OPSET))
    for output in graph.output:
        if output.name in carriers:
            is_list = output.type.HasField("sequence_type")
            held = output.type.sequence_type.elem_type if is_list else output.type
            held.tensor_type.elem_type = TensorProto.INT64
    return dict.fromkeys(carriers, f"has numbers in place of names: {_listing(list(numbers))}")


def _renumber(node: NodeProto, codes: list[int]) -> Iterator[NodeProto]:
    """Gives the node numbers for its names, and yields any node that must follow it."""
    names, numbers = _SOURCES[node.op_type]
    indices = list(range(len(codes)))
    # Some classifiers of two classes give 0 or 1 whatever numbers they have, but do look up a name.
    is_direct = node.op_type == "LabelEncoder" or codes == indices
    for at in reversed(range(len(node.attribute))):
        if node.attribute[at].name in (names, numbers, "default_int64"):
            del node.attribute[at]
    if node.op_type == "LabelEncoder":
        node.attribute.append(helper.make_attribute("default_int64", codes.pop()))
    node.attribute.append(helper.make_attribute(numbers, codes if is_direct else indices))
    if not is_direct:
        label, node.output[0] = node.output[0], f"{node.output[0]}.index"
        yield helper.make_node(
            "Constant",
            [],
            [f"{label}.numbers"],
            value=numpy_helper.from_array(np.array(codes, np.int64)),
        )
        yield helper.make_node("Gather", [f"{label}.numbers", node.output[0]], [label])
