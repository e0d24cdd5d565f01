"""Schemas for the operators that the `onnx` package lacks, such as ONNX Runtime's own.

Each is read from the signature of the operator's function, which `registry.py` describes:

    @operator("com.microsoft.FastGelu")
    def fast_gelu(x: Real, bias: Real | None = None) -> Real: ...

An input that may be None is optional, and so is an attribute with a default. An attribute is
spelled as in the file, capitals and all.

Inputs and outputs are annotated with a `Typed` value, and those with the same one have the same
element type; a plain `Value` may have any. Several outputs are a tuple, and all but the first
are optional.
"""

from __future__ import annotations

import inspect
import typing
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeAlias

from onnx import TensorProto
from onnx.defs import OpSchema

from nnjit.ir.graph.builder import Value
from nnjit.parse.onnx.registry import Floats, Ints, Operator


@dataclass(frozen=True)
class Typed:
    """A type variable, with ONNX's names of the element types that it may stand for."""

    variable: str
    choices: str


FLOAT_TYPES = "float16 bfloat16 float double"
Real: TypeAlias = Annotated[Value, Typed("T", FLOAT_TYPES)]
OtherReal: TypeAlias = Annotated[Value, Typed("U", FLOAT_TYPES)]
Index: TypeAlias = Annotated[Value, Typed("I", "int32 int64")]

_ANY_TYPE = " ".join(name.lower() for name, number in TensorProto.DataType.items() if number)
_ATTRIBUTES = {
    bool: OpSchema.AttrType.INT,
    int: OpSchema.AttrType.INT,
    float: OpSchema.AttrType.FLOAT,
    str: OpSchema.AttrType.STRING,
    Ints: OpSchema.AttrType.INTS,
    Floats: OpSchema.AttrType.FLOATS,
}


def schema_of(operator: Operator, domain: str, name: str) -> OpSchema:
    hints = typing.get_type_hints(operator.function, include_extras=True)
    parameters = inspect.signature(operator.function).parameters.values()
    variables: dict[str, str] = {}

    def formal(name: str, hint: object, *, is_optional: bool) -> OpSchema.FormalParameter:
        typed = _typed(hint) or Typed(name, _ANY_TYPE)
        variables[typed.variable] = typed.choices
        options = OpSchema.FormalParameterOption
        option = options.Optional if is_optional else options.Single
        return OpSchema.FormalParameter(name, typed.variable, param_option=option)

    inputs = [
        formal(x.name, hints[x.name], is_optional=type(None) in typing.get_args(hints[x.name]))
        for x in parameters
        if x.kind < x.KEYWORD_ONLY
    ]
    result = hints["return"]
    results = typing.get_args(result) if typing.get_origin(result) is tuple else [result]
    outputs = [formal(f"output {at}", x, is_optional=at > 0) for at, x in enumerate(results)]
    attributes = [
        OpSchema.Attribute(x.name, _kind(operator.hints[x.name]), required=x.default is x.empty)
        for x in parameters
        if x.kind == x.KEYWORD_ONLY and x.name != "site"
    ]
    constraints = [
        (variable, [f"tensor({choice})" for choice in choices.split()], "")
        for variable, choices in variables.items()
    ]
    return OpSchema(
        name,
        domain,
        operator.since,
        inputs=inputs,
        outputs=outputs,
        type_constraints=constraints,
        attributes=attributes,
    )


def _typed(hint: object) -> Typed | None:
    if isinstance(hint, Typed):
        return hint
    return next(filter(None, map(_typed, typing.get_args(hint))), None)


def _kind(hint: Any) -> OpSchema.AttrType:
    is_choice = typing.get_origin(hint) is Literal
    return _ATTRIBUTES[type(typing.get_args(hint)[0]) if is_choice else hint]
