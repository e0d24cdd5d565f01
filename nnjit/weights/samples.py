"""The file of `--calibration`: many values for each of a model's inputs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from nnjit.errors import Code, Place, error
from nnjit.ir.graph.model import Model, Tensor
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import F32, INTEGERS, Array
from nnjit.ir.quantise import calibrate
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
    if len(found) == len(inputs) == 1:
        found = {inputs[0].name: next(iter(found.values()))}
    if missing := [tensor.name for tensor in inputs if tensor.name not in found]:
        hint = "give a `.npz` file with an array of samples under the name of each input"
        raise error(Code.INPUT, f"there are no samples of input `{missing[0]}`", place, hint)
    stacks = [_stack(found[tensor.name], tensor, place) for tensor in inputs]
    if len(counts := sorted({len(stack) for stack in stacks})) > 1:
        message = f"one input has {counts[0]} batches of samples, and another {counts[-1]}"
        raise error(Code.INPUT, message, place)
    return [list(sample) for sample in zip(*stacks, strict=True)]


def _stack(stored: Lazy, tensor: Tensor, place: Place) -> Array:
    shape, stored = tensor.type.shape, tensor_files.typed(stored, tensor, place)
    if stored.type.dtype in INTEGERS and tensor.dtype == F32:
        stored = Lazy.of(stored.read().astype(F32))
    item = shape if stored.type.shape[1:] == shape else shape[1:]
    if not stored.type.size or not tensor.type.size:
        raise error(Code.INPUT, f"there are no samples of input `{tensor.name}`", place)
    items = tensor_files.fit(stored, replace(tensor, shape=("samples", *item)), "input", place)
    if tensor.dtype.kind == "f" and not np.isfinite(items).all():
        raise error(Code.INPUT, f"a sample of input `{tensor.name}` is not finite", place)
    return np.resize(items, (math.ceil(items.size / tensor.type.size), *shape))
