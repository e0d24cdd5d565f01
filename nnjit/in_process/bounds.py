"""Turns the shapes that a model has met into the options of a build that takes them all."""

from __future__ import annotations

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from nnjit.ir.graph.model import ANY_SHAPE, Tensor, is_symbolic
from nnjit.options import MOST_SIZE, Bounds, Options

Shapes: TypeAlias = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Dimensions:
    """Those of the inputs. One is open if the user's options neither fix nor bound it."""

    inputs: Sequence[Tensor]
    options: Options

    def is_open(self, size: object) -> bool:
        return isinstance(size, str) and size not in self.options.bounds

    @property
    def has_open(self) -> bool:
        return any(self.is_open(size) for tensor in self.inputs for size in tensor.shape)

    def _declared(self, at: int, rank: int) -> Sequence[object]:
        name, shape = self.inputs[at].name, self.inputs[at].shape
        return [f"{name}_{axis}" for axis in range(rank)] if shape == ANY_SHAPE else shape

    def spanning(self, seen: Sequence[Shapes], headroom: int = 1) -> Options:
        """Each open dimension is fixed, or if it has varied, bounded at so many times its most."""
        # Exporters reuse a name for sizes that differ, so axes share one only if they have agreed.
        names: dict[tuple[object, tuple[int, ...]], str] = {}
        bounds: dict[str, Bounds] = {}

        def shape(at: int) -> Iterator[int | str]:
            histories = list(zip(*(shapes[at] for shapes in seen), strict=True))
            for axis, declared in enumerate(self._declared(at, len(histories))):
                sizes = histories[axis]
                if declared in self.options.bounds:
                    yield str(declared)
                elif min(sizes) == max(sizes):
                    yield sizes[0]
                else:
                    name = names.setdefault((declared, sizes), f"{self.inputs[at].name}[{axis}]")
                    bounds[name] = min(1, *sizes), min(headroom * max(sizes), MOST_SIZE)
                    yield name

        met = {x.name: tuple(shape(at)) for at, x in enumerate(self.inputs) if is_symbolic(x)}
        dims, shapes = {**self.options.dims, **bounds}, {**self.options.shapes, **met}
        return replace(self.options, dims=dims, shapes=shapes)

    def covers(self, seen: Sequence[Shapes], headroom: int, shapes: Shapes) -> bool:
        """Whether the options that span those seen take these shapes too."""
        made, needed = self.spanning(seen, headroom), self.spanning([*seen, shapes])
        return made.shapes == needed.shapes and all(
            made.bounds[name][0] <= low and high <= made.bounds[name][1]
            for name, (low, high) in needed.bounds.items()
        )

    def stretched(self, shapes: Shapes, length: int, but: Container[object]) -> Shapes:
        """Other shapes, in which open dimensions are longer, and at least of this length."""
        return tuple(
            tuple(
                max(size + 1, length) if self.is_open(declared) and declared not in but else size
                for declared, size in zip(self._declared(at, len(shape)), shape, strict=True)
            )
            for at, shape in enumerate(shapes)
        )


def options_for(options: Options, inputs: Sequence[Tensor], shapes: Shapes) -> Options:
    """With every dimension fixed that has no bounds."""
    return Dimensions(inputs, options).spanning([shapes])
