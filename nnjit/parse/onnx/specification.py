"""Holds a node against its operator's schema, from the `onnx` package or from `schemas.py`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

from onnx import (
    AttributeProto,
    FunctionProto,
    NodeProto,
    TensorProto,
    checker,
    defs,
    helper,
    shape_inference,
)

from nnjit.ir.graph.types import F32, F64, DType, IllTyped, TensorType
from nnjit.parse.onnx.registry import Unsupported, find
from nnjit.parse.onnx.schemas import schema_of

OLDEST_OPSET, NEWEST_OPSET = 7, 29

# What the `onnx` package raises for a node that its function cannot be built for.
_REJECTIONS = (
    IndexError,
    RuntimeError,
    ValueError,
    checker.ValidationError,
    defs.SchemaError,
    shape_inference.InferenceError,
)


class Malformed(Exception):
    """A node breaks the specification. The translator adds the place and the code."""


@dataclass(frozen=True)
class _Formal:
    """An input or an output of a schema."""

    name: str
    is_optional: bool
    types: set[str]
    variable: str
    """Those with the same one have the same element type, if they are homogeneous."""
    is_homogeneous: bool


def _formal(x: Any) -> _Formal:
    return _Formal(x.name, x.option == x.option.Optional, x.types, x.type_str, x.is_homogeneous)


@dataclass(frozen=True, eq=False)
class Specification:
    schema: Any
    opset: int

    @property
    def name(self) -> str:
        return str(self.schema.name)

    # The schema makes a new copy of each of these whenever it is asked.
    @cached_property
    def _inputs(self) -> list[_Formal]:
        return list(map(_formal, self.schema.inputs))

    @cached_property
    def _outputs(self) -> list[_Formal]:
        return list(map(_formal, self.schema.outputs))

    @cached_property
    def _attributes(self) -> dict[str, Any]:
        return dict(self.schema.attributes)

    def check_form(self, node: NodeProto) -> None:
        """What can be checked before the inputs are known."""
        schema = self.schema
        for kind, found, least, most in (
            ("inputs", len(node.input), schema.min_input, schema.max_input),
            ("outputs", len(node.output), schema.min_output, schema.max_output),
        ):
            if not least <= found <= most:
                bound = f"at least {least}" if found < least else f"at most {most}"
                raise Malformed(f"has {found} {kind}, expected {bound}")
        for formal, name in zip(_spread(self._inputs, len(node.input)), node.input, strict=True):
            if not name and not formal.is_optional:
                raise Malformed(f"its input `{formal.name}` is missing")

        given = {attribute.name: attribute.type for attribute in node.attribute}
        attributes = self._attributes
        for name, found in given.items():
            if name not in attributes:
                if not defs.has(schema.name, schema.domain):
                    raise Unsupported(f"the attribute `{name}` is not supported")
                raise Unsupported(f"opset {self.opset} does not define the attribute `{name}`")
            if found != (expected := int(attributes[name].type)):
                kinds = [AttributeProto.AttributeType.Name(x).lower() for x in (found, expected)]
                raise Malformed(f"the attribute `{name}` is {kinds[0]}, expected {kinds[1]}")
        for name, attribute in attributes.items():
            if attribute.required and name not in given:
                raise Malformed(f"the attribute `{name}` is missing")

    def input_names(self, count: int) -> list[str]:
        return [formal.name for formal in _spread(self._inputs, count)]

    def output_types(self, inputs: Sequence[TensorType | None], count: int) -> list[DType | None]:
        """Checks the inputs' element types, and gives those of the outputs that share one."""
        bound: dict[str, DType] = {}
        for formal, type in zip(_spread(self._inputs, len(inputs)), inputs, strict=True):
            if type is None:
                continue
            # A model may be compiled at a higher precision than its opset knows.
            dtypes = (F32, F64) if type.dtype == F64 else (type.dtype,)
            if formal.types.isdisjoint(map(_type_string, dtypes)):
                raise IllTyped(f"`{formal.name}` cannot be {type.dtype} in opset {self.opset}")
            if formal.is_homogeneous:
                expected = bound.setdefault(formal.variable, type.dtype)
                if type.dtype != expected:
                    raise IllTyped(f"`{formal.name}` is {type.dtype}, expected {expected}")
        return [bound.get(formal.variable) for formal in _spread(self._outputs, count)]

    @property
    def is_function(self) -> bool:
        return bool(self.schema.has_function or self.schema.has_context_dependent_function)

    def function(self, node: NodeProto, inputs: Sequence[TensorType | None]) -> FunctionProto:
        """The body that defines a function operator, with its attributes' defaults."""
        schema = self.schema
        if schema.has_context_dependent_function:
            version = self._nearest(schema.context_dependent_function_opset_versions)
            types = [b"" if type is None else _type_proto(type) for type in inputs]
            try:
                data = schema.get_context_dependent_function_with_opset_version(
                    version, node.SerializeToString(), types
                )
            except _REJECTIONS as failure:
                raise Malformed(str(failure)) from None
        else:
            version = self._nearest(schema.function_opset_versions)
            data = schema.get_function_with_opset_version(version)
        function: FunctionProto = FunctionProto.FromString(data)
        if not function.node:
            raise Unsupported("the specification has no definition for these inputs and attributes")
        defaults = (attribute.default_value for attribute in schema.attributes.values())
        function.attribute_proto.extend(default for default in defaults if default.name)
        return function

    def _nearest(self, versions: list[int]) -> int:
        return max((each for each in versions if each <= self.opset), default=min(versions))


def _spread(formals: list[_Formal], count: int) -> list[_Formal]:
    """The last formal parameter may stand for many."""
    return formals[:count] + formals[-1:] * (count - len(formals))


@cache
def _type_string(dtype: DType) -> str:
    return f"tensor({TensorProto.DataType.Name(helper.np_dtype_to_tensor_dtype(dtype)).lower()})"


def _type_proto(type: TensorType) -> bytes:
    element = helper.np_dtype_to_tensor_dtype(type.dtype)
    shape = [size if isinstance(size, int) else str(size) for size in type.shape]
    return bytes(helper.make_tensor_type_proto(element, shape).SerializeToString())


@cache
def specification(domain: str, name: str, opset: int) -> Specification:
    if not domain and opset > NEWEST_OPSET:
        raise Unsupported(f"opset {opset} is newer than {NEWEST_OPSET}, the newest that is known")
    if not 0 < opset < 2**31 or not defs.has(name, domain):
        if operator := find(f"{domain}.{name}" if domain else name, opset):
            return Specification(schema_of(operator, domain, name), opset)
        where = f"the domain `{domain}`" if domain else "ONNX"
        raise Unsupported(f"no such operator is known in {where}")
    # ONNX Runtime's tools write LayerNormalization and others into opsets from before their time.
    while not defs.has(name, opset, domain):
        opset += 1
    if not domain and defs.get_schema(name, max(opset, OLDEST_OPSET)).since_version > opset:
        raise Unsupported(f"its form in opset {opset} is too old; convert the model to opset 7 on")
    return Specification(defs.get_schema(name, opset, domain), opset)
