"""The values of a graph's constants, by name, read only when they are needed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from nnjit.ir.graph.types import Array, TensorType


@dataclass(frozen=True, eq=False)
class Lazy:
    """A tensor that is not in memory: a window on a file, a splat or a recipe over others.

    `read` keeps nothing, so a model's weights need never be resident together. It may return a
    read-only or strided array, and raises `NnjitError` when the bytes cannot be had.

    A `learned` tensor is a weight, or is made from one. Retraining changes it, so no decision of
    the compiler may rest on its value. The others (shapes, scalars, tables) are structure.

    `stored` is what its file holds, if that is narrower: one tensor of 16-bit floats, or codes and
    the scales of their blocks along the last axis.
    """

    type: TensorType
    read: Callable[[], Array]
    learned: bool = True
    stored: tuple[Lazy, ...] = ()

    @staticmethod
    def of(array: Array, *, learned: bool = True) -> Lazy:
        return Lazy(TensorType.of(array), lambda: array, learned)


Payload: TypeAlias = dict[str, Lazy]
