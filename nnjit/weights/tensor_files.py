"""Files of inputs and expected results, fitted to a model's own tensors."""

from __future__ import annotations

import math
import operator
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import accumulate
from pathlib import Path

import numpy as np

from nnjit.errors import Code, Diagnostic, Errors, Place, did_you_mean, error
from nnjit.ir.graph.model import ANY_SHAPE, Quantisation, Tensor, admits, conversion_hint, shown
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import BOOL, INTEGERS, Array, TensorType
from nnjit.ir.sizes import Size
from nnjit.weights.formats.stored import Untyped, is_float, rounded
from nnjit.weights.formats.text_files import Numerals
from nnjit.weights.tensor_formats import load


def read_tensors(
    arguments: Sequence[str],
    tensors: Sequence[Tensor],
    side: str = "input",
    notes: list[Diagnostic] | None = None,
    fitter: Callable[[Lazy, Tensor, str, Place], Array] | None = None,
) -> dict[str, Array]:
    """A value for each of `tensors`, which are the model's inputs or its outputs, as `side` says.

    An argument is `NAME=FILE` or `FILE`. Tensors that nothing names take those that are left, in
    order. Every input needs a value, but any outputs may be left out. A caller that
    shows `notes` gets floats quantised for the tensors that have a scale.
    """
    by_name, errors = {tensor.name: tensor for tensor in tensors}, Errors()
    named: dict[str, tuple[Path, Lazy]] = {}
    unnamed: list[tuple[Path, Lazy]] = []
    for argument in arguments:
        with errors.gather():
            for name, path, stored in _offered(argument, by_name, side):
                if name is None:
                    unnamed.append((path, stored))
                elif named.setdefault(name, (path, stored))[1] is not stored:
                    errors.add(Code.INPUT, f"{side} `{name}` is given twice", Place(str(path)))
    errors.raise_any()

    left = [name for name in by_name if name not in named]
    if unnamed and len(unnamed) != len(left):
        names = _listed(left) or "none"
        message = f"the unnamed tensors, {len(unnamed)}, do not match the {side}s left: {names}"
        raise error(Code.INPUT, message, hint="give each as NAME=FILE")
    named |= zip(left, unnamed, strict=False)
    arrays = {}
    for name, tensor in by_name.items():
        with errors.gather():
            if name in named:
                path, stored = named[name]
                place, coding = Place(str(path)), tensor.quantisation
                if coding and notes is not None and is_float(stored.type.dtype):
                    stored = _quantised(stored, tensor, coding, place, notes)
                arrays[name] = (fitter or fit)(stored, tensor, side, place)
            elif side == "input":
                message = f"input `{name}`, {tensor.dtype}{shown(tensor.shape)}, has no value"
                errors.add(Code.INPUT, message, hint=f"add --input {name}=FILE")
    errors.raise_any()
    return arrays


def _offered(
    argument: str, tensors: Mapping[str, Tensor], side: str
) -> Iterator[tuple[str | None, Path, Lazy]]:
    # Both a name and a path may hold "=", so the model's names decide where the first ends.
    target = max((x for x in tensors if argument.startswith(f"{x}=")), key=len, default=None)
    if target is None and "=" in argument and not os.path.exists(argument):
        name = argument.partition("=")[0]
        raise error(Code.INPUT, f"there is no {side} `{name}`", hint=did_you_mean(name, tensors))
    path = Path(argument if target is None else argument[len(target) + 1 :])
    found = load(path)
    if len(found) == 1:
        ((name, stored),) = found.items()
        yield target or (name if name in tensors else None), path, stored
        return
    if target is None and list(found) == [f"arr_{at}" for at in range(len(found) or 1)]:
        yield from ((None, path, stored) for stored in found.values())
        return
    wanted = [name for name in tensors if name in found and target in (None, name)]
    if not wanted:
        sought = _listed([target] if target else tensors)
        message = f"the file holds {_listed(found) or 'nothing'}, expected {sought}"
        raise error(Code.INPUT, message, Place(str(path)))
    yield from ((name, path, found[name]) for name in wanted)


def _quantised(
    real: Lazy, tensor: Tensor, coding: Quantisation, place: Place, notes: list[Diagnostic]
) -> Lazy:
    """By the formula of `conversion_hint`."""
    values, ends = real.read(), np.iinfo(tensor.dtype)
    values = values if values.dtype.itemsize > 2 else values.astype(np.float32)
    if np.isnan(values).any():
        raise error(Code.INPUT, f"`{tensor.name}` is {tensor.dtype}, which has no NaN", place)
    with np.errstate(over="ignore"):
        steps = np.round(values / coding.scale).astype(np.float64) + coding.zero_point
    kept = np.clip(steps, ends.min, ends.max)
    message = (
        f"the floats for `{tensor.name}` were quantised to {tensor.dtype},"
        f" with scale {coding.scale:.9g} and zero point {coding.zero_point}"
    )
    hint = ""
    if clipped := np.count_nonzero(kept != steps):
        low, high = (coding.scale * (end - coding.zero_point) for end in (ends.min, ends.max))
        hint = (
            f"{clipped:,} of {steps.size:,} lay outside {low:.6g} to {high:.6g}, and were clipped"
        )
    notes.append(Diagnostic(Code.TENSOR_FILE, message, place, hint))
    return Lazy.of(np.asarray(kept, tensor.dtype))


def fit(stored: Lazy, tensor: Tensor, side: str = "input", place: Place | None = None) -> Array:
    """The values in the tensor's type and shape. They settle any symbolic dimensions."""
    stored = typed(stored, tensor, place)
    subject, found = f"{side} `{tensor.name}`", stored.type
    shape = _fitting_shape(found.fixed_shape, tensor.shape)
    if shape is None:
        sizes = [size for size in tensor.shape if isinstance(size, int) and size != 1]
        is_permuted = sorted(sizes) == sorted(size for size in found.shape if size != 1)
        hint = "it looks transposed: are the channels on the right axis?" if is_permuted else ""
        message = f"{subject} has shape {list(found.shape)}, expected {shown(tensor.shape)}"
        raise error(Code.INPUT, message, place, hint)
    kinds = found.dtype, tensor.dtype
    if found.dtype != tensor.dtype and not (all(map(is_float, kinds)) or set(kinds) <= INTEGERS):
        message = f"{subject} has elements of {found.dtype}, expected {tensor.dtype}"
        raise error(Code.INPUT, message, place, conversion_hint(tensor))
    array = rounded(stored.read(), tensor.dtype)
    if array is None:
        hint = conversion_hint(tensor) if tensor.quantisation else ""
        raise error(Code.INPUT, f"{subject} has values too large for {tensor.dtype}", place, hint)
    # A copy, since compiled code needs it dense and aligned, as a window on a file may not be.
    return np.array(array.reshape(shape), order="C")


def typed(stored: Lazy, tensor: Tensor, place: Place | None) -> Lazy:
    """Raw bytes and text do not say what their elements are."""
    if isinstance(stored, Untyped):
        count, extra = divmod(stored.type.bytes, tensor.dtype.itemsize)
        if extra:
            message = f"{stored.type.bytes:,} bytes are no whole number of {tensor.dtype} values"
            raise error(Code.INPUT, message, place)
        return Lazy.of(stored.read_as(TensorType(tensor.dtype, (count,))))
    if isinstance(stored, Numerals) and stored.type.dtype in INTEGERS:
        if is_float(tensor.dtype):
            return Lazy.of(stored.read().astype(np.float64))
        if tensor.dtype == BOOL and np.isin(stored.read(), (0, 1)).all():
            return Lazy.of(stored.read().astype(BOOL))
    return stored


def _listed(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _fitting_shape(
    found: tuple[int, ...], declared: tuple[Size | str, ...]
) -> tuple[int, ...] | None:
    if declared == ANY_SHAPE:
        return found
    known = [size for size in declared if isinstance(size, int)]
    if len(known) < len(declared):
        for shape in (found, (1, *found)):
            if admits(declared, shape):
                return shape
        if len(known) + 1 < len(declared) or 0 in known:
            return None
    rest = math.prod(found) // max(math.prod(known), 1)
    shape = tuple(size if isinstance(size, int) else rest for size in declared)
    # One shape is a flattening of the other if its axes end only where the other's do.
    ours, theirs = ({1, *accumulate(sizes, operator.mul)} for sizes in (shape, found))
    is_flattening = math.prod(shape) == math.prod(found) and (ours <= theirs or theirs <= ours)
    return shape if is_flattening else None
