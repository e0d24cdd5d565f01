"""What every front end gives."""

from __future__ import annotations

from collections.abc import Collection, Container, Mapping, Sequence
from typing import Protocol

from nnjit.errors import Code, Errors, Place, did_you_mean
from nnjit.ir.graph.model import Model, Tensor
from nnjit.ir.graph.types import Array
from nnjit.parse.options import ParseOptions


class Source(Protocol):
    """A model file that has been read. It pickles, and can be built for many shapes."""

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        """As declared, with any symbolic dimensions."""

    @property
    def outputs(self) -> tuple[Tensor, ...]: ...

    def inputs_with(self, names: Container[str]) -> tuple[Tensor, ...]:
        """With these dimensions symbolic too, where the file has a default size for them."""

    def build(self, options: ParseOptions) -> Model: ...

    @property
    def place(self) -> Place: ...

    def edited(self, constants: Mapping[str, Array], outputs: Sequence[str]) -> Source:
        """With these of its inputs constant, and with these tensors as its outputs."""


def check_names(outputs: Sequence[str], tensors: Collection[str], place: Place) -> None:
    errors = Errors()
    for name in sorted(set(outputs).difference(tensors)):
        errors.add(Code.OPTION, f"no tensor is named `{name}`", place, did_you_mean(name, tensors))
    errors.raise_any()
