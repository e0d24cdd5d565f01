"""What `run`, `test` and `bench` share: a model, built for the inputs that it is to be given."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nnjit import compiler, parse
from nnjit.cli.arguments import options_of
from nnjit.cli.output import warn
from nnjit.emit.checks import target_warnings
from nnjit.errors import Diagnostic
from nnjit.in_process import declared_inputs
from nnjit.ir.graph.model import Model, Tensor, is_symbolic
from nnjit.ir.graph.types import BOOL, I8, INTEGERS, U8, Array, TensorType
from nnjit.options import Options
from nnjit.weights.tensor_files import read_tensors


@dataclass(frozen=True)
class Job:
    model: Model
    options: Options
    inputs: list[Array]

    def outputs(self) -> dict[str, Array]:
        if compiler.needs_emulator(self.model, self.options):
            with compiler.emulate(self.model, self.options) as emulated:
                results = emulated(self.inputs)
        else:
            results = compiler.load(self.model, self.options)(self.inputs)
        return dict(zip((tensor.name for tensor in self.model.outputs), results, strict=True))


def prepare(arguments: Namespace, *, invents_inputs: bool) -> Job:
    """With `invents_inputs`, a command line that names no inputs gets seeded random ones."""
    source, options = parse.read(arguments.model), options_of(arguments)
    if arguments.input:
        options = with_shapes_of(arguments.input, declared_inputs(source, options), options)
    model = compiler.build_model(source, options, needs_weights=options.archive is None)
    warn(model.warnings + target_warnings(compiler.target_for(model, options)))
    if arguments.input or not invents_inputs:
        return Job(model, options, list(read_files(arguments.input, model.inputs).values()))
    random = np.random.default_rng(0)
    return Job(model, options, [_sample(tensor.type, random) for tensor in model.inputs])


def read_files(
    paths: Sequence[str], tensors: Sequence[Tensor], side: str = "input"
) -> dict[str, Array]:
    notes: list[Diagnostic] = []
    arrays = read_tensors(paths, tensors, side, notes)
    warn(notes)
    return arrays


def with_shapes_of(paths: Sequence[str], tensors: Sequence[Tensor], options: Options) -> Options:
    """The files settle the dimensions that the options leave symbolic."""
    symbolic = [x.name for x in tensors if is_symbolic(x)]
    if not symbolic:
        return options
    arrays = read_tensors(paths, tensors, notes=[])
    return replace(options, shapes={**options.shapes, **{x: arrays[x].shape for x in symbolic}})


def _sample(type: TensorType, random: np.random.Generator) -> Array:
    if type.dtype != BOOL and type.dtype not in INTEGERS:
        return np.asarray(random.standard_normal(type.shape)).astype(type.dtype)
    # A wide integer is most often a mask or an index, for which only 0 and 1 are sure to be valid.
    choices = 256 if type.dtype in (I8, U8) else 2
    return np.asarray(random.integers(choices, size=type.shape)).astype(type.dtype)
