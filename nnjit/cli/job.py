"""What `run`, `test` and `bench` share: a model, built for the inputs that it is to be given."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, zip_longest
from typing import TypeAlias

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
from nnjit.tools.rounding import Frames
from nnjit.weights.frames import read_frames
from nnjit.weights.tensor_files import read_tensors

Runner: TypeAlias = Callable[[Frames], list[Array]]


@dataclass(frozen=True)
class Job:
    """`frames` are the inputs of successive calls. Only a model with state has several."""

    model: Model
    options: Options
    frames: list[list[Array]]
    is_sequence: bool = False
    lengths: tuple[int, ...] = ()
    """What the state holds before the first frame, if that is anything."""

    @property
    def inputs(self) -> list[Array]:
        return self.frames[0]

    @cached_property
    def sizes(self) -> Sizes:
        """Those that the first inputs give, and that the state holds."""
        types = [(tensor.name, tensor.type) for tensor in self.model.inputs]
        held = zip_longest((x.name for x in self.model.lengths), self.lengths, fillvalue=0)
        given = sizes_of_inputs(types, [array.shape for array in self.inputs])
        return given | {str(name): length for name, length in held}

    def operations(self, call: Call) -> int:
        """At those sizes; 0 if they depend on a size that the model finds."""
        count = substitute(call.operations, self.sizes)
        return count if isinstance(count, int) else 0

    def at_sizes(self, *frames: Sizes) -> Job:
        """With seeded random inputs."""
        random, types = np.random.default_rng(0), [tensor.type for tensor in self.model.inputs]
        drawn = [[_sample(with_sizes(x, sizes), random) for x in types] for sizes in frames]
        return replace(self, frames=drawn, is_sequence=len(drawn) > 1)

    def named(self, results: Sequence[Array]) -> dict[str, Array]:
        """A sequence's results are stacked, or if their shapes differ, named `OUTPUT/FRAME`."""
        outputs, found = self.model.outputs, dict[str, Array]()
        for at, tensor in enumerate(outputs):
            arrays = results[at :: len(outputs)]
            if len({array.shape for array in arrays}) > 1:
                found |= {f"{tensor.name}/{frame}": x for frame, x in enumerate(arrays)}
            else:
                found[tensor.name] = np.stack(arrays) if self.is_sequence else arrays[0]
        return found

    @contextmanager
    def compiled(self) -> Iterator[Runner]:
        if compiler.needs_emulator(self.model, self.options):
            with compiler.emulate(self.model, self.options) as emulated:
                yield lambda frames: list(chain(*emulated.stream(frames)))
        else:
            loaded = compiler.load(self.model, self.options)
            yield lambda frames: list(chain(*map(loaded, frames)))


def prepare(arguments: Namespace, *, invents_inputs: bool) -> Job:
    """With `invents_inputs`, a command line that names none gets them at random.

    They are the largest, or for a state that grows, single steps.
    """
    source = parse.read(arguments.model, options := options_of(arguments))
    options = with_shapes_of(arguments.input, source, options)
    model = compiler.build_model(source, options, needs_weights=options.archive is None)
    warn(model.warnings + target_warnings(compiler.target_for(model, options)))
    check_bounds(model.graph)
    if invents_inputs and not arguments.input:
        if model.lengths:
            sizes = trial_sizes.frames(model, are_single_steps=True)
        else:
            sizes = [trial_sizes.greatest(model.graph)]
        return Job(model, options, []).at_sizes(*sizes)
    if not model.states:
        return Job(model, options, [list(read_files(arguments.input, model.inputs).values())])
    notes: list[Diagnostic] = []
    work = Job(model, options, *read_frames(arguments.input, model.inputs, notes))
    warn(notes)
    return work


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
    if options.state:
        arrays = read_frames(paths, tensors, notes=[])[0][0]
    else:
        arrays = list(read_tensors(paths, tensors, notes=[]).values())
    return options_for(options, tensors, tuple(array.shape for array in arrays))


def _sample(type: TensorType, random: np.random.Generator) -> Array:
    if type.dtype != BOOL and type.dtype not in INTEGERS:
        return np.asarray(random.standard_normal(type.fixed_shape)).astype(type.dtype)
    # A wide integer is most often a mask or an index, for which only 0 and 1 are sure to be valid.
    choices = 256 if type.dtype in (I8, U8) else 2
    return np.asarray(random.integers(choices, size=type.fixed_shape)).astype(type.dtype)
