"""Checks the arrays that a caller gives a model, so that nothing wrong reaches native code."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from nnjit.errors import Code, Errors, did_you_mean, error
from nnjit.ir.graph.model import ANY_SHAPE, Tensor, admits, conversion_hint, shown
from nnjit.ir.graph.types import INTEGERS, Array


def checked_inputs(
    inputs: Mapping[str, Any] | Sequence[Any], tensors: Sequence[Tensor]
) -> list[Array]:
    return checked(in_order(inputs, tensors) if isinstance(inputs, Mapping) else inputs, tensors)


def in_order(inputs: Mapping[str, npt.ArrayLike], tensors: Sequence[Tensor]) -> list[Any]:
    names = [tensor.name for tensor in tensors]
    if not isinstance(inputs, Mapping):
        message = f"expected the inputs by name, found {type(inputs).__name__}"
        raise error(Code.INPUT, message, hint=did_you_mean("", names))
    if inputs.keys() != set(names):
        errors = Errors()
        for name in (x for x in inputs if x not in names):
            errors.add(
                Code.INPUT, f"no input is named `{name}`", hint=did_you_mean(str(name), names)
            )
        for name in (x for x in names if x not in inputs):
            errors.add(Code.INPUT, f"input `{name}` is missing")
        errors.raise_any()
    return [inputs[name] for name in names]


def checked(inputs: Sequence[Any], tensors: Sequence[Tensor]) -> list[Array]:
    if any(isinstance(x, Mapping) for x in inputs):
        hint = "`model.run({name: array})` takes the inputs by name"
        raise error(Code.INPUT, "expected an array for each input, found a mapping", hint=hint)
    if len(inputs) != len(tensors):
        names = ", ".join(f"`{tensor.name}`" for tensor in tensors)
        expected = f"{len(tensors)} input{'s' * (len(tensors) != 1)} ({names})"
        raise error(Code.INPUT, f"expected {expected}, found {len(inputs)}")
    return [_as_array(x, tensor) for x, tensor in zip(inputs, tensors, strict=True)]


def _as_array(value: Any, tensor: Tensor) -> Array:
    """An array must have the tensor's element type. Python's numbers take it, if they fit."""
    expected = tensor.dtype.name + shown(tensor.shape)
    try:
        array = np.asarray(value)
        are_whole = {array.dtype, tensor.dtype} <= INTEGERS
        if not hasattr(value, "dtype") and (
            are_whole or np.can_cast(array.dtype, tensor.dtype, "same_kind")
        ):
            with np.errstate(over="raise"):
                array = np.asarray(array.tolist(), tensor.dtype).reshape(array.shape)
    except (TypeError, ValueError, ArithmeticError) as failure:
        raise error(Code.INPUT, f"input `{tensor.name}` is not {expected}: {failure}") from None
    is_typed = array.dtype.name == tensor.dtype.name
    if not is_typed or not (admits(tensor.shape, array.shape) or tensor.shape == ANY_SHAPE):
        found = f"{array.dtype.name}{list(array.shape)}"
        hint = "" if is_typed else conversion_hint(tensor)
        if not hasattr(value, "astype") and array.dtype.kind in "OSU":
            found, hint = f"of type {type(value).__name__}", ""
        raise error(Code.INPUT, f"input `{tensor.name}` is {found}, expected {expected}", hint=hint)
    return np.require(array, tensor.dtype, ["C", "A"])
