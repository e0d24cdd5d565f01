"""The wiring of ONNX graphs: what each node needs, and an order in which to translate them."""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Sequence
from typing import Any

from google.protobuf.message import Message
from onnx import GraphProto, ModelProto, NodeProto, TensorProto

from nnjit import limits


def repair_text(message: Any) -> None:
    """Protobuf gives bytes for a name that is not UTF-8. Escapes keep such names distinct."""
    # Listing the fields that are set is quicker, but would copy a tensor's data.
    is_tensor = isinstance(message, TensorProto)
    for field in message.DESCRIPTOR.fields if is_tensor else dict(message.ListFields()):
        if field.type not in (field.TYPE_STRING, field.TYPE_MESSAGE):
            continue
        value = getattr(message, field.name)
        if isinstance(value, bytes):
            setattr(message, field.name, value.decode(errors="backslashreplace"))
        elif isinstance(value, Message):
            if message.HasField(field.name):
                repair_text(value)
        elif not isinstance(value, str):
            for index, item in enumerate(value):
                if isinstance(item, bytes):
                    value[index] = item.decode(errors="backslashreplace")
                elif not isinstance(item, str):
                    repair_text(item)


def initializers(graph: GraphProto) -> dict[str, Any]:
    dense = {tensor.name: tensor for tensor in graph.initializer}
    return dense | {sparse.values.name: sparse for sparse in graph.sparse_initializer}


def bodies(node: NodeProto) -> Iterator[GraphProto]:
    return (attribute.g for attribute in node.attribute if attribute.HasField("g"))


def has_operator(nodes: Sequence[NodeProto], name: str) -> bool:
    """Here or in a body."""
    return any(
        node.op_type == name or any(has_operator(body.node, name) for body in bodies(node))
        for node in nodes
    )


def needs(node: NodeProto) -> set[str]:
    """The node's inputs, and the names that its bodies take from outside."""
    names = set(node.input)
    for body in bodies(node):
        used = {output.name for output in body.output}.union(*map(needs, body.node))
        own = {each.name for each in body.input} | initializers(body).keys()
        names |= used - own.union(*(inner.output for inner in body.node))
    return names - {""}


def ordered(nodes: Sequence[NodeProto]) -> tuple[list[NodeProto], list[NodeProto]]:
    """The nodes with producers first, else in the file's order; and those that a cycle holds up.

    The specification asks for sorted nodes, but tools that edit graphs often leave them unsorted.
    """
    producers = {name: index for index, node in enumerate(nodes) for name in node.output}
    consumers: list[list[int]] = [[] for _ in nodes]
    waiting = [0] * len(nodes)
    for index, node in enumerate(nodes):
        for name in needs(node) & producers.keys():
            consumers[producers[name]].append(index)
            waiting[index] += 1
    ready = [index for index, count in enumerate(waiting) if not count]
    order = []
    while ready:
        index = heapq.heappop(ready)
        order.append(nodes[index])
        for consumer in consumers[index]:
            waiting[consumer] -= 1
            if not waiting[consumer]:
                heapq.heappush(ready, consumer)
    return order, [node for node, count in zip(nodes, waiting, strict=True) if count]


def live(nodes: Sequence[NodeProto], outputs: Sequence[str]) -> list[NodeProto]:
    """Of nodes in order, those that the outputs depend on."""
    wanted, kept = set(outputs) - {""}, []
    for node in reversed(nodes):
        if not wanted.isdisjoint(node.output):
            wanted |= needs(node)
            kept.append(node)
    return kept[::-1]


def expanded_size(model: ModelProto) -> int:
    """The count of nodes with every call of a local function replaced by its body."""
    functions = {(each.domain, each.name, each.overload): each for each in model.functions}
    sizes: dict[tuple[str, str, str], int] = {}

    def size(nodes: Sequence[NodeProto], depth: int) -> int:
        total = len(nodes)
        # What nests deeper is refused when it is reached.
        for node in nodes if depth <= limits.NESTING.most else ():
            key = node.domain, node.op_type, node.overload
            if key in functions and key not in sizes:
                sizes[key] = 0
                sizes[key] = size(functions[key].node, depth + 1)
            total += sizes.get(key, 0) + sum(size(body.node, depth + 1) for body in bodies(node))
        return total

    return size(model.graph.node, 0)
