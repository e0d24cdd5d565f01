"""Changes what a model takes and gives: `--const`, `--outputs` and `--state`."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nnjit.errors import Code, Errors, Place, did_you_mean, error
from nnjit.ir.graph.model import Tensor, is_symbolic, shown
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import Array, is_integral
from nnjit.options import Options
from nnjit.parse.source import Source
from nnjit.parse.state import Stateful
from nnjit.weights import tensor_files


def with_signature(source: Source, options: Options) -> Source:
    if not (options.constants or options.outputs or options.state):
        return source
    constants = _constants(source, options.constants)
    declared = [tensor.name for tensor in source.outputs]
    free = [tensor.name for tensor in source.inputs if tensor.name not in constants]
    pairs = _pairs(options.state, declared, free, source.place)
    fed_back = [output for output, _ in pairs]
    public = options.outputs or [name for name in declared if name not in fed_back]
    if not public:
        hint = "name one with `--outputs`; it may be a state too"
        raise error(Code.OPTION, "every output is state, so none is left", source.place, hint)
    if len(set(public)) < len(public):
        raise error(Code.OPTION, "an output is named twice", source.place)
    edited = source.edited(constants, [*public, *fed_back])
    return Stateful(edited, tuple(name for _, name in pairs), source.place) if pairs else edited


def _constants(source: Source, given: Mapping[str, Any]) -> dict[str, Array]:
    tensors, errors, arrays = {tensor.name: tensor for tensor in source.inputs}, Errors(), {}
    for name, value in given.items():
        if name not in tensors:
            hint = did_you_mean(name, tensors)
            errors.add(Code.OPTION, f"no input is named `{name}`", source.place, hint)
            continue
        with errors.gather():
            arrays[name] = np.array(_value(tensors[name], value, source.place))
    errors.raise_any()
    return arrays


def _value(tensor: Tensor, value: Any, place: Place) -> Array:
    """One number stands for a whole tensor of a fixed shape."""
    if isinstance(value, str | os.PathLike):
        return tensor_files.read_tensors([os.fspath(value)], [tensor], notes=[])[tensor.name]
    try:
        with np.errstate(over="raise", invalid="raise"):
            given = np.asarray(value)
            array = given.astype(tensor.dtype, casting="unsafe")
        is_kept = given.dtype.kind not in "OSUc" and (
            not (is_integral(tensor.dtype) or tensor.dtype == bool) or (array == given).all()
        )
    except (TypeError, ValueError, ArithmeticError):
        is_kept = False
    if not is_kept:
        expected = tensor.dtype.name + shown(tensor.shape)
        raise error(Code.OPTION, f"the constant for `{tensor.name}` is not {expected}", place)
    if array.ndim == 0 and not is_symbolic(tensor):
        return np.broadcast_to(array, tensor.type.fixed_shape)
    return tensor_files.fit(Lazy.of(array), tensor, place=place)


def _pairs(
    patterns: Mapping[str, str], outputs: Sequence[str], inputs: Sequence[str], place: Place
) -> list[tuple[str, str]]:
    """(output, input) for each state. An output that has no `*` may be an inner tensor."""
    errors, pairs = Errors(), dict[str, str]()
    for output, input in patterns.items():
        if not output.count("*") == input.count("*") <= 1:
            message = f"`{output}={input}` must have one `*` on each side, or none"
            raise error(Code.OPTION, message, place)
        pattern = re.escape(output).replace(r"\*", "(.*)")
        matches = (re.fullmatch(pattern, name) for name in outputs if "*" in output)
        found = [(x[0], input.replace("*", x[1])) for x in matches if x]
        if "*" in output and not found:
            hint = did_you_mean(output, outputs)
            errors.add(Code.OPTION, f"no output matches `{output}`", place, hint)
        for source, name in found if "*" in output else [(output, input)]:
            if name not in inputs:
                errors.add(
                    Code.OPTION, f"no input is named `{name}`", place, did_you_mean(name, inputs)
                )
            elif pairs.setdefault(name, source) != source:
                errors.add(Code.OPTION, f"two outputs are fed back to `{name}`", place)
    errors.raise_any()
    return [(source, name) for name, source in pairs.items()]
