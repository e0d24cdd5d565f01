"""Calls an operator's function with a node's inputs and attributes, as its annotations ask."""

from __future__ import annotations

import re
import typing
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, Literal

import numpy as np

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.primitives import Cast
from nnjit.ir.graph.types import ARITHMETIC, F32, I8, DType, IllTyped, is_half, is_integral, require
from nnjit.ir.sizes import equal
from nnjit.parse.onnx.compounds import Datum, TensorList, kind_of, tensor
from nnjit.parse.onnx.entries import Entry, entries, size_of
from nnjit.parse.onnx.registry import (
    Body,
    Entries,
    Floats,
    Ints,
    Operator,
    Reals,
    Site,
    Sizes,
    Unsupported,
)
from nnjit.parse.onnx.specification import Specification
from nnjit.parse.onnx.static import known

_STEPWISE = frozenset({"CastLike", "Ceil", "Floor", "Hardmax", "Mod", "Round", "Sign", "TopK"})


@cache
def parameter_name(operator: Operator, attribute: str) -> str:
    if attribute in operator.hints:
        return attribute
    return re.sub("[A-Z]", lambda capital: "_" + capital[0].lower(), attribute)


def check_attribute(operator: Operator, name: str, value: object) -> None:
    hint = operator.hints.get(parameter_name(operator, name))
    if hint is None:
        raise Unsupported(f"the attribute `{name}` is not supported")
    if typing.get_origin(hint) is Literal and value not in typing.get_args(hint):
        choices = ", ".join(f"`{choice}`" for choice in typing.get_args(hint) if choice != "")
        raise Unsupported(f"`{name}` is `{value}`, expected one of {choices}")


def widened(value: Value) -> Value:
    if value.dtype in ARITHMETIC:
        return value
    return value.cast(I8 if is_integral(value.dtype) else F32)


def _unrounded(
    inputs: Sequence[Value | None], results: Sequence[DType | None], *, partly: bool
) -> Sequence[Value | None]:
    """With the float32 values that half-precision ones were rounded from: all, unless `partly`.

    So, as in ONNX Runtime, a chain of arithmetic is rounded only at its end. What compares or
    rounds still sees the stored value, since there the last bit decides.
    """
    kept = {dtype for dtype in results if dtype is not None and is_half(dtype)}
    halves = [x for x in inputs if x is not None and x.dtype in kept]
    rounded = [x for x in halves if isinstance(x.op, Cast) and x.operands[0].dtype == F32]
    if not partly and len(rounded) < len(halves):
        return inputs
    return [x.operands[0] if x is not None and x in rounded else x for x in inputs]


def call(
    operator: Operator,
    specification: Specification,
    site: Site,
    data: Sequence[Datum | None],
    attributes: Mapping[str, object],
) -> list[Datum]:
    inputs: Sequence[Value | None] = [x if isinstance(x, Value) else None for x in data]
    types = [None if value is None else value.type for value in inputs]
    output_types = specification.output_types(types, site.outputs)

    if specification.name not in _STEPWISE:
        inputs = _unrounded(inputs, output_types, partly=operator.widens)

    arguments: list[Any] = []
    for index, name in enumerate(specification.input_names(len(inputs))):
        value, hint = inputs[index], operator.input_hints[min(index, len(operator.input_hints) - 1)]
        datum, role = data[index] if value is None else value, f"its input `{name}`"
        if datum is None or hint == Datum:
            arguments.append(datum)
        elif hint is TensorList:
            fits = isinstance(datum, TensorList)
            require(fits, f"{role} is {kind_of(datum)}, expected a sequence")
            arguments.append(datum)
        elif hint is Value:
            arguments.append(
                widened(tensor(datum, role)) if operator.widens else tensor(datum, role)
            )
        else:
            arguments.append(_static(tensor(datum, role), hint, role))
    keywords = {parameter_name(operator, name): value for name, value in attributes.items()}
    keywords |= {
        name: _on_tensors(x) for name, x in keywords.items() if operator.hints[name] is Body
    }
    if "site" in operator.hints:
        keywords["site"] = site

    try:
        with np.errstate(all="ignore"):
            result = operator.function(*arguments, **keywords)
    except (ArithmeticError, LookupError, ValueError) as failure:
        # Operators name the mistakes that people make. Any other misfit of ranks, lengths and
        # sizes ends here, in their arithmetic on shapes.
        found = ", ".join(str(type) for type in types if type is not None)
        raise IllTyped(f"its attributes and inputs ({found}) do not fit: {failure}") from None

    results = [result] if isinstance(result, Datum) else list(result)
    require(len(results) >= site.outputs, f"has {site.outputs} outputs, expected {len(results)}")
    return [
        value.cast(dtype) if dtype is not None and isinstance(value, Value) else value
        for value, dtype in zip(results, output_types, strict=False)
    ]


def _on_tensors(body: Any) -> Body:
    return lambda *inputs: [tensor(x, "an output of its body") for x in body(*inputs)]


def _static(value: Value, hint: object, role: str) -> object:
    is_list = hint in (Ints, Floats, Entries, Reals, Sizes)
    fits = value.rank <= 1 if is_list else equal(value.size, 1)
    require(fits, f"{role} is {value.type}, expected {'a list' if is_list else 'one number'}")
    value = widened(value if is_list or value.size == 1 else value.reshape(()))
    if hint in (Entry, Entries, Reals, Sizes):
        numbers = entries(value, role)
    else:
        numbers = known(value, role).reshape(-1).tolist()
    if hint == Sizes:
        return [size_of(x, role=str(at)) for at, x in enumerate(numbers)]
    return numbers if is_list else numbers[0]
