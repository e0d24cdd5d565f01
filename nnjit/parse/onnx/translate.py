"""Translates ONNX graphs and functions node by node, and gathers every node at fault."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from onnx import AttributeProto, FunctionProto, GraphProto, ModelProto, NodeProto, helper

from nnjit import limits
from nnjit.errors import Code, Errors, Place, did_you_mean, error
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.nodes import Origin
from nnjit.ir.graph.types import require
from nnjit.parse.onnx import calls, registry, structure
from nnjit.parse.onnx.compounds import Datum, tensor
from nnjit.parse.onnx.generator import Dice, Generator
from nnjit.parse.onnx.operators import REFUSALS, find
from nnjit.parse.onnx.registry import Site, Unsupported
from nnjit.parse.onnx.scope import Scope, bound_in, domain_of, opsets_of
from nnjit.parse.onnx.specification import Malformed, Specification, specification
from nnjit.parse.onnx.static import NotStatic
from nnjit.parse.onnx.tensors import Tensors

# The search for a near name is slow, and a large model can lack very many.
_HINTED = 1000


@dataclass(frozen=True)
class Translated:
    """A node of the model, translated."""

    origin: Origin
    inputs: list[Value]
    outputs: list[Value]


class Translator:
    def __init__(
        self, file: str, tensors: Tensors, functions: Iterable[FunctionProto], seed: int
    ) -> None:
        self.file = file
        self.tensors = tensors
        self.builder = tensors.builder
        self.generator = Generator(self.builder, seed)
        self.functions = {(each.domain, each.name, each.overload): each for each in functions}
        self.values: dict[str, Datum | None] = {}
        """The tensors of the model's own graph, by name."""
        self.listed: list[Translated] = []
        self.shaping_inputs: set[str] = set()
        """The inputs whose values some node needed at compile time."""
        self._translated = 0
        self._takes_angles = False

    def model(
        self, model: ModelProto, inputs: Mapping[str, Value], outputs: Sequence[str] = ()
    ) -> list[Datum]:
        """Gives the named tensors, or else the model's outputs."""
        self.values |= inputs
        graphs = model.graph, *model.functions
        self._takes_angles = any(structure.has_operator(each.node, "Atan") for each in graphs)
        scope = Scope(ChainMap(self.values), opsets_of(model.opset_import))
        return self._graph(model.graph, scope, outputs)

    def _graph(self, graph: GraphProto, scope: Scope, outputs: Sequence[str] = ()) -> list[Datum]:
        errors = Errors()
        for name, proto in structure.initializers(graph).items():
            with errors.gather():
                scope.values[name] = self.tensors.initializer(name, self.tensors.lazy(proto))
        errors.raise_any()
        return self._nodes(graph.node, outputs or [output.name for output in graph.output], scope)

    def _nodes(
        self, nodes: Sequence[NodeProto], outputs: Sequence[str], scope: Scope
    ) -> list[Datum]:
        """Adds the nodes that the named outputs need, and gives those outputs."""
        place = self.builder.origin.place or Place(self.file)
        limits.NESTING.check(scope.depth, "the model", place)
        self._translated += max(len(nodes), 1)
        limits.NODES.check(self._translated, "the model, with functions and loops expanded,", place)

        order, stuck = structure.ordered(nodes)
        if stuck:
            origin = self._origin(stuck[0], scope)
            raise error(Code.CYCLE, f"`{origin.name}` is in a cycle or follows one", origin.place)
        errors = Errors()
        for node in structure.live(order, outputs):
            results: list[Datum] = []
            with errors.gather(), self._blaming(self._origin(node, scope)):
                results = self._node(node, scope)
            limits.stop_if_over(errors)
            scope.values.update(dict.fromkeys(node.output))
            scope.values.update(zip(node.output, results, strict=False))
        for name in outputs:
            if name not in scope.values:
                errors.add(Code.CONNECTION, f"nothing gives the output `{name}`", place)
        errors.raise_any()
        return [value for name in outputs if (value := scope.values[name]) is not None]

    def _origin(self, node: NodeProto, scope: Scope) -> Origin:
        name = scope.prefix + (node.name or next(filter(None, node.output), node.op_type))
        return scope.origin or Origin(name, node.op_type, Place(self.file, node=name))

    @contextmanager
    def _blaming(self, origin: Origin) -> Iterator[None]:
        with self.builder.at(origin):
            try:
                yield
            except Unsupported as failure:
                raise self.builder.error(Code.UNSUPPORTED, str(failure)) from None
            except Malformed as failure:
                raise self.builder.error(Code.MALFORMED_MODEL, str(failure)) from None
            except NotStatic as failure:
                self.shaping_inputs |= failure.inputs
                raise

    def _node(self, node: NodeProto, scope: Scope) -> list[Datum]:
        """Gives nothing if an earlier error took an input away, but still checks what it can."""
        node = bound_in(node, scope)
        needed = sorted(structure.needs(node))
        for name in needed:
            if name not in scope.values:
                hint = did_you_mean(name, scope.values) if self._translated < _HINTED else ""
                raise self.builder.error(Code.CONNECTION, f"nothing gives `{name}`", hint)
        if twice := [name for name in node.output if name and name in scope.values.maps[0]]:
            raise Malformed(f"its output `{twice[0]}` is defined twice")
        available = [value for name in needed if (value := scope.values[name]) is not None]
        if len(available) < len(needed):
            self._check_alone(node, scope)
            return []

        inputs = [scope.values[name] if name else None for name in node.input]
        scope = replace(scope, path=(*scope.path, *node.output))
        if function := self.functions.get((node.domain, node.op_type, node.overload)):
            inner = replace(scope, prefix=self.builder.origin.name + "/")
            return self._expand(function, node, inputs, inner)
        results = self._operator(node, inputs, scope)
        origin = self.builder.origin
        tensors = [result for result in results if isinstance(result, Value)]
        for result in tensors:
            subject = f"the output of {origin.kind} `{origin.name}`"
            result.type.check_limits(subject, origin.place)
        if scope.is_listed:
            operands = [x for x in available if isinstance(x, Value)]
            self.listed.append(Translated(origin, operands, tensors))
        return results

    def _check_alone(self, node: NodeProto, scope: Scope) -> None:
        if (node.domain, node.op_type, node.overload) not in self.functions:
            self._look_up(node, scope)
        errors = Errors()
        for inner in (inner for body in structure.bodies(node) for inner in body.node):
            with errors.gather(), self._blaming(self._origin(inner, scope)):
                self._check_alone(bound_in(inner, scope), scope)
        errors.raise_any()

    def _look_up(
        self, node: NodeProto, scope: Scope
    ) -> tuple[Specification, registry.Operator | None]:
        domain = domain_of(node.domain)
        name = f"{domain}.{node.op_type}" if domain else node.op_type
        if reason := REFUSALS.get(name) or REFUSALS.get(f"{domain}.*"):
            raise Unsupported(reason)
        if domain not in scope.opsets:
            raise Malformed(f"the model imports no opset of the domain `{domain or 'ai.onnx'}`")
        found = specification(domain, node.op_type, scope.opsets[domain])
        operator = find(name, found.opset)
        if operator is None and not found.is_function:
            raise Unsupported("this operator is not supported")
        found.check_form(node)
        if operator:
            for attribute in node.attribute:
                calls.check_attribute(operator, attribute.name, _plain(attribute))
        return found, operator

    def _operator(self, node: NodeProto, inputs: list[Datum | None], scope: Scope) -> list[Datum]:
        found, operator = self._look_up(node, scope)
        if operator is None or (
            operator.corrects and found.is_function and not self.builder.correction()
        ):
            types = [None if x is None else tensor(x, "an input").type for x in inputs]
            found.output_types(types, 0)
            inner = replace(scope, origin=self.builder.origin, is_listed=False)
            return self._expand(found.function(node, types), node, inputs, inner)
        site = Site(
            self.builder,
            found.opset,
            len(node.output),
            self.tensors.element_type,
            Dice(self.generator, scope.path),
            self._takes_angles,
        )
        attributes = {each.name: self._attribute(each, node, scope) for each in node.attribute}
        return calls.call(operator, found, site, inputs, attributes)

    def _attribute(self, attribute: AttributeProto, node: NodeProto, scope: Scope) -> object:
        value = _plain(attribute)
        if attribute.type == AttributeProto.GRAPH:
            return lambda *inputs: self._body(value, inputs, scope)
        if attribute.type in (AttributeProto.TENSOR, AttributeProto.SPARSE_TENSOR):
            return self.tensors.attribute(scope.prefix + node.output[0], self.tensors.lazy(value))
        return value

    def _body(self, graph: GraphProto, inputs: Sequence[Datum], outer: Scope) -> list[Datum]:
        constants = structure.initializers(graph)
        names = [each.name for each in graph.input if each.name not in constants]
        fits = len(names) == len(inputs)
        require(fits, f"a body has {len(names)} inputs, expected {len(inputs)}")
        values = outer.values.new_child(dict(zip(names, inputs, strict=True)))
        inner = replace(outer, values=values, depth=outer.depth + 1, is_listed=False)
        return self._graph(graph, inner)

    def _expand(
        self, function: FunctionProto, node: NodeProto, inputs: list[Datum | None], caller: Scope
    ) -> list[Datum]:
        if len(inputs) > len(function.input) or len(node.output) > len(function.output):
            raise Malformed("it has more inputs or outputs than the function that it calls")
        attributes = {each.name: each for each in (*function.attribute_proto, *node.attribute)}
        given = {name: x for name, x in zip(function.input, inputs, strict=False) if x is not None}
        scope = replace(
            caller,
            values=ChainMap(dict(given)),
            opsets={**caller.opsets, **opsets_of(function.opset_import)},
            attributes=attributes,
            omitted=frozenset(function.input) - given.keys(),
            depth=caller.depth + 1,
        )
        # An output that the caller skips may have no definition, so another stands in for it.
        pairs = list(zip(function.output, node.output, strict=False))
        wanted = [inner if outer else pairs[-1][0] for inner, outer in pairs]
        return self._nodes(function.node, wanted, scope)


def _plain(attribute: AttributeProto) -> Any:
    value = helper.get_attribute_value(attribute)
    if attribute.type == AttributeProto.STRINGS:
        return [each.decode(errors="replace") for each in value]
    return value.decode(errors="replace") if isinstance(value, bytes) else value
