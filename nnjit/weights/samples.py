"""The file of `--calibration`: many values for each of a model's inputs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from nnjit.errors import Code, NnjitError, Place, error
from nnjit.ir.graph.model import Model, Tensor, admits
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.sizing import sizes_of_inputs
from nnjit.ir.graph.types import F32, INTEGERS, Array
from nnjit.ir.quantise import calibrate
from nnjit.ir.sizes import ceil_divide, least, most
from nnjit.options import PathLike
from nnjit.weights import tensor_files, tensor_formats


def calibrated(model: Model, path: PathLike | None, *, for_sizes: bool) -> Model:
    """The model in int8, if that is its precision. Its sizes alone need no samples."""
    if path is not None and model.settings.precision != "int8":
        message = "calibration samples serve only to quantise a model"
        raise error(Code.OPTION, message, hint="add `--precision int8`")
    if not calibrate.is_needed(model):
        return model
    if path is not None:
        return calibrate.quantise(model, read_samples(Path(path), model.inputs))
    if not for_sizes:
        message = "int8 needs sample inputs, to find the range of each tensor"
        hint = "add `--calibration samples.npy`, with some typical inputs along its first axis"
        raise error(Code.PRECISION, message, model.settings.place, hint)
    return calibrate.quantise(model, None)


def read_samples(path: Path, inputs: Sequence[Tensor]) -> list[list[Array]]:
    """Each item holds a value for every input. The first samples fill up the last batch."""
    found, place = tensor_formats.load(path), Place(str(path))
    return [x for group in _groups(found, inputs) for x in _samples(group, inputs, place)]


def _groups(found: Mapping[str, Lazy], inputs: Sequence[Tensor]) -> list[Mapping[str, Lazy]]:
    """Samples of different shapes lie in different arrays, named `INPUT/LABEL`."""
    groups: dict[str, dict[str, Lazy]] = {}
    names = [tensor.name for tensor in inputs]
    for key, stored in found.items():
        name, _, label = (key, "", "") if key in names else key.rpartition("/")
        if name in names:
            groups.setdefault(label, {})[name] = stored
    are_unnamed = len(found) == 1 or all(key.startswith("arr_") for key in found)
    if not groups and len(inputs) == 1 and are_unnamed:
        return [{names[0]: stored} for stored in found.values()] or [{}]
    return [*groups.values()] or [{}]


def _samples(
    found: Mapping[str, Lazy], inputs: Sequence[Tensor], place: Place
) -> Iterator[list[Array]]:
    if missing := [tensor.name for tensor in inputs if tensor.name not in found]:
        hint = "give a `.npz` file with an array of samples under the name of each input"
        raise error(Code.INPUT, f"there are no samples of input `{missing[0]}`", place, hint)
    stacks = [_stack(found[tensor.name], tensor, place) for tensor in inputs]
    if len(counts := sorted({len(stack) for stack in stacks})) > 1:
        message = f"one input has {counts[0]} batches of samples, and another {counts[-1]}"
        raise error(Code.INPUT, message, place)
    try:
        sizes_of_inputs([(x.name, x.type) for x in inputs], [x.shape[1:] for x in stacks])
    except NnjitError as failure:
        raise error(Code.INPUT, f"a sample of {failure.diagnostics[0].message}", place) from None
    return map(list, zip(*stacks, strict=True))


def _stack(stored: Lazy, tensor: Tensor, place: Place) -> Array:
    shape, stored = tensor.type.shape, tensor_files.typed(stored, tensor, place)
    if stored.type.dtype in INTEGERS and tensor.dtype == F32:
        stored = Lazy.of(stored.read().astype(F32))
    is_whole = admits(shape, stored.type.shape[1:])
    if not stored.type.size or not tensor.type.size:
        raise error(Code.INPUT, f"there are no samples of input `{tensor.name}`", place)
    declared = "samples", *(shape if is_whole else shape[1:])
    items = tensor_files.fit(stored, replace(tensor, shape=declared), "input", place)
    if tensor.dtype.kind == "f" and not np.isfinite(items).all():
        raise error(Code.INPUT, f"a sample of input `{tensor.name}` is not finite", place)
    if is_whole or not shape:
        return items
    count = ceil_divide(len(items), most(shape[0]))
    batch = max(ceil_divide(len(items), count), least(shape[0]))
    return np.resize(items, (count, batch, *items.shape[1:]))
