"""What the user may say about how a model is read."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from nnjit.ir.graph.types import Shape
from nnjit.options import Options


@dataclass(frozen=True)
class ParseOptions:
    dims: Mapping[str, int] = field(default_factory=dict)
    shapes: Mapping[str, Shape] = field(default_factory=dict)
    weights: Path | None = None
    """Where weight values come from, in place of the model's own."""
    precision: str | None = None
    needs_weights: bool = True
    """If not, missing weights are an error only when something reads them."""


def parse_options(options: Options, needs_weights: bool) -> ParseOptions:
    shapes = {name: tuple(shape) for name, shape in options.shapes.items()}
    weights = None if options.weights is None else Path(options.weights)
    return ParseOptions(options.dims, shapes, weights, options.precision, needs_weights)
