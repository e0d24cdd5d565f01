"""Translates subgraphs, an operator at a time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nnjit import limits
from nnjit.errors import Code, Errors
from nnjit.ir.graph.builder import Builder, Value, Values
from nnjit.ir.graph.model import Layer
from nnjit.ir.graph.nodes import Origin
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import BOOL, I8, I32, I64, U8, Array, TensorType
from nnjit.ir.sizes import ceil_divide
from nnjit.parse.tflite import operators, storage  # noqa: F401
from nnjit.parse.tflite.file import Call, Entry, File, Subgraph
from nnjit.parse.tflite.refused import refusal
from nnjit.parse.tflite.registry import (
    OPERATORS,
    Declared,
    Operand,
    Site,
    constant_elements,
    type_name,
)
from nnjit.parse.tflite.variables import Variables
from nnjit.weights.formats.stored import as_array
from nnjit.weights.sources import Weights


class Translation:
    """What all the subgraphs of one build share."""

    def __init__(self, file: File, origin: Origin, weights: Weights | None) -> None:
        self.file, self.weights, self.builder = file, weights, Builder()
        self.builder.origin = self.model = origin
        self.variables = Variables(self.builder)
        self.layers: dict[Call, Layer] = {}
        self.constants: dict[Entry, Lazy] = {}
        self.calls = 0
        for entry in (x for graph in file.values() for x in graph.tensors if x.is_variable):
            if entry.data is not None:
                raise self.declared(entry).unsupported("is both a variable and a constant")
            # The reference starts int8 at its zero point, and every other type at 0.
            is_offset = (tensor := self.declared(entry)).has_scales and entry.dtype == I8
            self.builder.spend_on_table(int(np.prod(entry.shape)), f"variable `{entry.name}`")
            initial = np.full(entry.shape, tensor.zero_point if is_offset else 0, entry.dtype)
            self.variables.add_state(entry, initial)

    def origin(self, number: int, at: int) -> Origin:
        graph = self.file[number]
        call = graph.calls[at]
        name = graph.tensors[call.outputs[0]].name if call.outputs else str(at)
        assert self.model.place
        node = f"operator {at}" + (f" of subgraph {number}" if number else "")
        # A fused operator's tensor is named by a list of all that went into it.
        return Origin(name.split(";")[0], call.kind, replace(self.model.place, node=node))

    def reached(self, numbers: Iterable[int]) -> list[int]:
        """These subgraphs, and those that they run."""
        found, waiting = set[int](), list(numbers)
        while waiting:
            if (number := waiting.pop()) not in found:
                found.add(number)
                waiting += [at for call in self.file[number].calls for at in call.subgraphs]
        return sorted(found)

    def writes(self, numbers: Iterable[int]) -> bool:
        return any(
            any(x.is_variable for x in graph.tensors)
            or any(call.kind == "ASSIGN_VARIABLE" for call in graph.calls)
            for graph in (self.file[number] for number in self.reached(numbers))
        )

    def check_operators(self, calls: Sequence[int]) -> None:
        inner = self.reached(number for at in calls for number in self.file[0].calls[at].subgraphs)
        places = [(0, at) for at in calls]
        places += [(number, at) for number in inner for at in range(len(self.file[number].calls))]
        firsts = {self.file[number].calls[at].kind: (number, at) for number, at in places[::-1]}
        errors = Errors()
        for place in sorted(place for kind, place in firsts.items() if kind not in OPERATORS):
            with errors.gather(), self.builder.at(origin := self.origin(*place)):
                raise self.builder.error(Code.UNSUPPORTED, refusal(origin.kind))
        errors.raise_any()

    def declared(self, entry: Entry) -> Declared:
        tensor = Declared(self.builder, entry)
        if entry.refusal:
            raise tensor.unsupported(entry.refusal)
        return tensor

    def constant(self, tensor: Declared) -> Value:
        if tensor.entry not in self.constants:
            self.constants[tensor.entry] = self._stored(tensor)
        return self.builder.constant(tensor.entry.name, self.constants[tensor.entry])

    def _stored(self, tensor: Declared) -> Lazy:
        entry = tensor.entry
        type = TensorType(entry.dtype, entry.shape)
        if entry.is_handle or (entry.data is None and type.size and not entry.sparsity):
            raise tensor.malformed("is used before it has a value")
        try:
            read = self._reader(entry, type)
        except storage.Misfit as misfit:
            raise tensor.malformed(str(misfit)) from None
        is_learned = tensor.has_scales or (entry.dtype not in (I32, I64, BOOL) and type.rank > 0)
        if is_learned and self.weights is not None:
            return self.weights.tensor(entry.name, type, self.builder.origin.place)
        return Lazy(type, read, is_learned)

    def _reader(self, entry: Entry, type: TensorType) -> Callable[[], Array]:
        data, count = np.zeros(0, U8) if entry.data is None else entry.data, int(type.size)
        places = None
        if entry.sparsity:
            self.builder.spend_on_table(count, f"sparse tensor `{entry.name}`")
            count = len(places := entry.sparsity.positions(entry.shape))
        if data.size != (size := ceil_divide(count * entry.bits, 8)):
            raise storage.Misfit(f"has {data.size} bytes; expected {size} for {type}")

        def read() -> Array:
            if entry.bits < 8:
                elements = storage.unpacked(data, entry.bits, count)
            else:
                elements = as_array(data, type.with_shape((count,)))
            if places is None:
                return elements.reshape(entry.shape)
            dense = np.zeros(entry.shape, entry.dtype)
            dense.ravel()[places] = elements
            return dense

        return read


class Scope:
    """One run of a subgraph."""

    def __init__(self, whole: Translation, number: int, depth: int = 0) -> None:
        self.whole, self.number, self.depth = whole, number, depth
        self.builder, self.graph = whole.builder, whole.file[number]
        self._values: dict[int, Value] = {}

    def needed(self, outputs: Iterable[int]) -> list[int]:
        """The operators that these tensors depend on, in this call or through a variable."""
        makers, waiting, found = defaultdict[int, list[int]](list), [], set[int]()
        for at, call in enumerate(self.graph.calls):
            variables = (x for x in call.inputs if x >= 0 and self.graph.tensors[x].is_variable)
            for index in (*call.outputs, *variables):
                makers[index].append(at)
            if call.kind == "ASSIGN_VARIABLE" or self.whole.writes(call.subgraphs):
                waiting.append(at)
        waiting += [at for index in outputs for at in makers.pop(index, ())]
        while waiting:
            found.add(last := waiting.pop())
            waiting += [at for x in self.graph.calls[last].inputs for at in makers.pop(x, ())]
        return sorted(found)

    def run(self, calls: Iterable[int], outputs: Iterable[int]) -> list[Value]:
        for at in calls:
            self._add_call(at)
        return [self._operand(index).value for index in outputs]

    def _declared(self, index: int) -> Declared:
        return self.whole.declared(self.graph.tensors[index])

    def define(self, index: int, value: Value) -> None:
        tensor, place = self._declared(index), self.builder.origin.place
        if tensor.entry.is_variable:
            raise tensor.unsupported("is a variable and also an input or a result")
        if tensor.entry.bits < 8:
            raise tensor.unsupported(f"has {tensor.entry.bits} bits and is no constant")
        if index in self._values:
            raise tensor.malformed("is given a value twice")
        if value.dtype != tensor.dtype:
            raise tensor.unsupported(
                f"is {type_name(tensor.dtype)} where its operator gives {type_name(value.dtype)}"
            )
        value.type.check_limits(f"`{tensor.entry.name}`", place)
        self._values[index] = value

    def _operand(self, index: int) -> Operand:
        tensor = self._declared(index)
        if tensor.entry.is_variable:
            return Operand(self.builder, tensor.entry, self.whole.variables.values[tensor.entry])
        if index not in self._values:
            self._values[index] = self.whole.constant(tensor)
        return Operand(self.builder, tensor.entry, self._values[index])

    def _add_call(self, at: int) -> None:
        whole, call = self.whole, self.graph.calls[at]
        with self.builder.at(origin := whole.origin(self.number, at)), np.errstate(all="ignore"):
            whole.calls += 1
            limits.NODES.check(whole.calls, "the model, once expanded,", origin.place)
            entries = {self.graph.tensors[index] for index in call.inputs if index >= 0}
            fresh = [entry for entry in entries if entry not in whole.constants]
            values = self._results(call)
            for index, value in zip(call.outputs, values, strict=True):
                self.define(index, value)
        constants = (whole.constants[entry] for entry in fresh if entry in whole.constants)
        parameters = sum(int(tensor.type.size) for tensor in constants if tensor.learned)
        if values and call.kind != "VAR_HANDLE":
            whole.layers.setdefault(call, Layer(origin, tuple(x.type for x in values), parameters))

    def _results(self, call: Call) -> Values:
        operator, inputs = OPERATORS[call.kind], list(call.inputs)
        while inputs and inputs[-1] < 0:
            inputs.pop()
        has_gap = any(index < 0 and not operator.allows_gap(at) for at, index in enumerate(inputs))
        if has_gap or not (operator.takes_site or (inputs and call.outputs)):
            raise self.builder.error(Code.MALFORMED_MODEL, "an input or the output is missing")
        operands = [None if index < 0 else self._operand(index) for index in inputs]
        results, signature = [*map(self._declared, call.outputs)], operator.signature
        keywords = [x.name for x in signature.parameters.values() if x.kind is x.KEYWORD_ONLY]
        options = {name: value for name, value in call.options.items() if name in keywords}
        first = self._site(call, results) if operator.takes_site else results[0]
        try:
            signature.bind(first, *operands, **options)
        except TypeError as failure:
            message = f"its inputs and options do not fit it: {failure}"
            raise self.builder.error(Code.MALFORMED_MODEL, message) from None
        given = [x for x in operands if x]
        for tensor in () if operator.takes_site else (*given, *results):
            if tensor.entry.is_handle:
                raise tensor.malformed("is a handle, which holds no numbers")
        if operator.dtypes:
            given[0].expect(*operator.dtypes)
        for result in results if operator.keeps_type else ():
            result.expect(given[0].dtype)
        made = operator.function(first, *operands, **options)
        if len(values := [made] if isinstance(made, Value) else made) != len(results):
            message = f"expected {len(values)} outputs, found {len(results)}"
            raise self.builder.error(Code.MALFORMED_MODEL, message)
        return values

    def _site(self, call: Call, results: Sequence[Declared]) -> Site:
        inner, variables = [*map(self._declared, call.intermediates)], self.whole.variables
        return Site(self.builder, results, inner, variables, lambda number: _Body(self, number))


@dataclass(frozen=True)
class _Body:
    caller: Scope
    number: int

    @property
    def graph(self) -> Subgraph:
        return self.caller.whole.file[self.number]

    @property
    def writes(self) -> bool:
        return self.caller.whole.writes([self.number])

    def __call__(self, values: Values, whole: Translation | None = None) -> list[Value]:
        builder, graph, depth = self.caller.builder, self.graph, self.caller.depth + 1
        limits.NESTING.check(depth, "the model", builder.origin.place)
        if len(values) != len(graph.inputs):
            message = f"subgraph {self.number} takes {len(graph.inputs)} inputs, not {len(values)}"
            raise builder.error(Code.MALFORMED_MODEL, message)
        scope = Scope(whole or self.caller.whole, self.number, depth)
        for index, value in zip(graph.inputs, values, strict=True):
            scope.define(index, value)
        return scope.run(range(len(graph.calls)), graph.outputs)

    def initialise(self) -> None:
        whole = self.caller.whole
        if self.caller.depth or any(call.subgraphs for call in self.graph.calls):
            message = "initial values cannot be set inside control flow, or by it"
            raise whole.builder.error(Code.UNSUPPORTED, message)
        # Apart from the model, whose weights these constants are not.
        apart = Translation({self.number: self.graph}, whole.builder.origin, None)
        self((), apart)
        for key, value in apart.variables.values.items():
            if not isinstance(key, str) or not value.is_constant:
                raise whole.builder.error(Code.UNSUPPORTED, "an initial value is no constant")
            whole.variables.add_state(key, constant_elements(value, f"variable `{key}`"))
