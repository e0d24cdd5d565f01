"""What `run`, `test` and `bench` share: a model, built for the inputs that it is to be given."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nnjit import compiler, parse
from nnjit.cli.arguments import options_of
from nnjit.cli.output import warn
from nnjit.emit.checks import target_warnings
from nnjit.errors import Diagnostic
from nnjit.in_process import declared_inputs
from nnjit.in_process.bounds import options_for
from nnjit.ir.graph.model import Model, Tensor, is_symbolic
from nnjit.ir.graph.sizing import Sizes, check_bounds, sizes_of_inputs, with_sizes
from nnjit.ir.graph.types import BOOL, I8, INTEGERS, U8, Array, TensorType
from nnjit.ir.kernel.program import Call
from nnjit.ir.sizes import substitute
from nnjit.options import Options
from nnjit.tools import trial_sizes
from nnjit.weights.tensor_files import read_tensors


@dataclass(frozen=True)
class Job:
    model: Model
    options: Options
    inputs: list[Array]

    @cached_property
    def sizes(self) -> Sizes:
        """Those that the inputs give."""
        types = [(tensor.name, tensor.type) for tensor in self.model.inputs]
        return sizes_of_inputs(types, [array.shape for array in self.inputs])

    def operations(self, call: Call) -> int:
        """For these inputs; 0 if they depend on a size that the model finds."""
        count = substitute(call.operations, self.sizes)
        return count if isinstance(count, int) else 0

    def at_sizes(self, sizes: Sizes) -> Job:
        """With seeded random inputs."""
        random, types = np.random.default_rng(0), (tensor.type for tensor in self.model.inputs)
        return replace(self, inputs=[_sample(with_sizes(x, sizes), random) for x in types])

    @contextmanager
    def compiled(self) -> Iterator[Callable[[Sequence[Array]], list[Array]]]:
        if compiler.needs_emulator(self.model, self.options):
            with compiler.emulate(self.model, self.options) as emulated:
                yield emulated
        else:
            yield compiler.load(self.model, self.options)


def prepare(arguments: Namespace, *, invents_inputs: bool) -> Job:
    """With `invents_inputs`, a command line that names none gets the largest, at random."""
    source = parse.read(arguments.model, options := options_of(arguments))
    options = with_shapes_of(arguments.input, source, options)
    model = compiler.build_model(source, options, needs_weights=options.archive is None)
    warn(model.warnings + target_warnings(compiler.target_for(model, options)))
    check_bounds(model.graph)
    if arguments.input or not invents_inputs:
        return Job(model, options, list(read_files(arguments.input, model.inputs).values()))
    return Job(model, options, []).at_sizes(trial_sizes.greatest(model.graph))


def read_files(
    paths: Sequence[str], tensors: Sequence[Tensor], side: str = "input"
) -> dict[str, Array]:
    notes: list[Diagnostic] = []
    arrays = read_tensors(paths, tensors, side, notes)
    warn(notes)
    return arrays


def with_shapes_of(paths: Sequence[str], source: parse.Source, options: Options) -> Options:
    """The files settle the dimensions that the options neither fix nor bound."""
    if not paths or not any(map(is_symbolic, tensors := declared_inputs(source, options))):
        return options
    arrays = read_tensors(paths, tensors, notes=[])
    return options_for(options, tensors, tuple(array.shape for array in arrays.values()))


def _sample(type: TensorType, random: np.random.Generator) -> Array:
    if type.dtype != BOOL and type.dtype not in INTEGERS:
        return np.asarray(random.standard_normal(type.fixed_shape)).astype(type.dtype)
    # A wide integer is most often a mask or an index, for which only 0 and 1 are sure to be valid.
    choices = 256 if type.dtype in (I8, U8) else 2
    return np.asarray(random.integers(choices, size=type.fixed_shape)).astype(type.dtype)
