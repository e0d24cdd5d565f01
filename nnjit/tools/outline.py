"""A model built for its sizes alone, with as much as the options leave open kept symbolic."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

from nnjit import compiler
from nnjit.errors import NnjitError
from nnjit.ir.graph.model import ANY_SHAPE, Model
from nnjit.ir.graph.sizing import Sizes
from nnjit.ir.kernel.program import Program
from nnjit.ir.sizes import UNBOUNDED
from nnjit.options import Options
from nnjit.parse import Source
from nnjit.targets import Target


@dataclass(frozen=True)
class Outline:
    model: Model
    counted: Model
    """As `compile` would build it, if it would; that takes an open batch to be 1."""
    assumed: Sizes
    """The names that are symbolic in the first, with their sizes in the second."""
    target: Target
    program: Program | NnjitError
    """Of `counted`, or why its memory cannot be planned without bounds."""


def outline(source: Source, options: Options) -> Outline:
    names = _open_names(source, options)
    try:
        counted = _built(source, options)
    except NnjitError:
        if not (symbolic := _symbolic(source, options, names)):
            raise
        model, counted, assumed = symbolic, symbolic, {}
    else:
        model = _symbolic(source, options, names) or counted
        assumed = {} if model is counted else dict.fromkeys(names, 1)
    target = compiler.target_for(counted, options)
    try:
        program = compiler.lower(counted, target, options)
    except NnjitError as failure:
        # A size that the model itself narrows a little is no more bounded than before.
        is_open = any(x.most == UNBOUNDED or x.name in names for x in counted.graph.symbols)
        if not is_open:
            raise
        return Outline(model, counted, assumed, target, failure)
    return Outline(model, counted, assumed, target, program)


def _built(source: Source, options: Options) -> Model:
    return compiler.build_model(source, options, needs_weights=False, for_sizes=True)


def _open_names(source: Source, options: Options) -> list[str]:
    """One input's `--shape` settles its names in the others too."""
    inputs = source.inputs_with(options.dims)
    shaped = (size for x in inputs if x.name in options.shapes for size in x.shape)
    settled = {*ANY_SHAPE, *options.dims, *shaped}
    sizes = dict.fromkeys(size for x in inputs for size in x.shape)
    return [size for size in sizes if isinstance(size, str) and size not in settled]


def _symbolic(source: Source, options: Options, names: list[str]) -> Model | None:
    if names:
        dims = {**options.dims, **dict.fromkeys(names, (1, UNBOUNDED))}
        with suppress(NnjitError):
            return _built(source, replace(options, dims=dims, calibration=None))
    return None
