"""Schemas for the operators that the `onnx` package lacks, such as ONNX Runtime's own.

Each is read from the signature of the operator's function, which `registry.py` describes:

    @operator("com.microsoft.FastGelu")
    def fast_gelu(x: Real, bias: Real | None = None) -> Real: ...

An input that may be None is optional, and so is an attribute with a default or in a `**rest`. An
attribute is spelled as in the file, capitals and all. A `*rest` of inputs may be of mixed types.

Inputs and outputs are annotated with a `Typed` value, and those with the same one have the same
element type; a plain `Value` may have any. Several outputs are a tuple, and all but the first
are optional.
"""

from __future__ import annotations

import inspect
import typing
from collections.abc import Sequence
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
Byte: TypeAlias = Annotated[Value, Typed("Q", "int8 uint8")]
OtherByte: TypeAlias = Annotated[Value, Typed("R", "int8 uint8")]
Index: TypeAlias = Annotated[Value, Typed("I", "int32 int64")]

_Option = OpSchema.FormalParameterOption
_ANY_TYPE = " ".join(name.lower() for name, number in TensorProto.DataType.items() if number)
_ATTRIBUTES = {
    bool: OpSchema.AttrType.INT,
    int: OpSchema.AttrType.INT,
    float: OpSchema.AttrType.FLOAT,
    str: OpSchema.AttrType.STRING,
    Ints: OpSchema.AttrType.INTS,
    Floats: OpSchema.AttrType.FLOATS,
    Sequence[str]: OpSchema.AttrType.STRINGS,
}


def schema_of(operator: Operator, domain: str, name: str) -> OpSchema:
    hints = typing.get_type_hints(operator.function, include_extras=True)
    parameters = inspect.signature(operator.function).parameters.values()
    variables: dict[str, str] = {}

    def formal(name: str, hint: object, option: Any) -> OpSchema.FormalParameter:
        typed = _typed(hint) or Typed(name, _ANY_TYPE)
        variables[typed.variable] = typed.choices
        is_alike = option != _Option.Variadic
        return OpSchema.FormalParameter(
            name, typed.variable, param_option=option, is_homogeneous=is_alike
        )

    inputs = [
        formal(x.name, hints[x.name], _option(x, hints[x.name]))
        for x in parameters
        if x.kind < x.KEYWORD_ONLY
    ]
    result = hints["return"]
    results = typing.get_args(result) if typing.get_origin(result) is tuple else [result]
    outputs = [
        formal(f"output {at}", x, _Option.Optional if at else _Option.Single)
        for at, x in enumerate(results)
    ]
    attributes = [
        OpSchema.Attribute(x.name, _kind(operator.hints[x.name]), required=x.default is x.empty)
        for x in parameters
        if x.kind == x.KEYWORD_ONLY and x.name != "site"
    ]
    attributes += [
        OpSchema.Attribute(shared, _kind(hint), required=False)
        for x in parameters
        if x.kind == x.VAR_KEYWORD
        for shared, hint in typing.get_type_hints(typing.get_args(hints[x.name])[0]).items()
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


def _option(parameter: inspect.Parameter, hint: object) -> Any:
    if parameter.kind == parameter.VAR_POSITIONAL:
        return _Option.Variadic
    return _Option.Optional if type(None) in typing.get_args(hint) else _Option.Single


def _typed(hint: object) -> Typed | None:
    if isinstance(hint, Typed):
        return hint
    return next(filter(None, map(_typed, typing.get_args(hint))), None)


def _kind(hint: Any) -> OpSchema.AttrType:
    is_choice = typing.get_origin(hint) is Literal
    return _ATTRIBUTES[type(typing.get_args(hint)[0]) if is_choice else hint]
