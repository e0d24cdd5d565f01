"""What the user may say about how a model is read."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from nnjit.options import Bounds, Options


@dataclass(frozen=True)
class ParseOptions:
    dims: Mapping[str, int] = field(default_factory=dict)
    shapes: Mapping[str, tuple[int | str, ...]] = field(default_factory=dict)
    """A string is the name of a dimension."""
    weights: Path | None = None
    """Where weight values come from, in place of the model's own."""
    precision: str | None = None
    needs_weights: bool = True
    """If not, missing weights are an error only when something reads them."""
    bounds: Mapping[str, Bounds] = field(default_factory=dict)
    capacities: frozenset[str] = frozenset()
    """These keep their upper bounds: a state may reach a length from which no call can start."""
    seed: int = 0
    corrects: bool = True
    """If not, the graph is only for its digest: see `Builder.correction`."""


def parse_options(options: Options, needs_weights: bool) -> ParseOptions:
    shapes = {name: tuple(shape) for name, shape in options.shapes.items()}
    weights = None if options.weights is None else Path(options.weights)
    dims = {name: size for name, size in options.dims.items() if isinstance(size, int)}
    return ParseOptions(
        dims, shapes, weights, options.precision, needs_weights, options.bounds, seed=options.seed
    )
