"""The table of operators, and what an operator's function may ask for.

An operator is one function. Its parameters are the node's inputs, in order, and its attributes,
by name. Their annotations say how each is passed: a `Value` as it is; `int`, `float`, `Ints` or
`Floats` as a number or a list that must be known at compile time, whether this version of the
operator holds it in an input or in an attribute; a `Literal` as one of its choices. `Entry`,
`Entries` and `Reals` are as `int`, `Ints` and `Floats`, but each number may be a formula or a
scalar `Value`. `Sizes` are entries that cannot be negative, each made a `Size`. A `TensorList`
is a sequence, and a `Datum` is a tensor, a sequence or an optional. A parameter
`site: Site` describes the node itself, and `**rest: Unpack[...]` takes a set of attributes that
several operators share. An operator outside the default domain is named `domain.Name`. For one
that the `onnx` package does not know, the signature is the schema too: see `schemas.py`.
"""

from __future__ import annotations

import inspect
import typing
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeAlias, TypeVar

from nnjit.ir.graph.builder import Builder, Value
from nnjit.ir.graph.types import DType
from nnjit.ir.sizes import Size
from nnjit.parse.onnx.compounds import Datum
from nnjit.parse.onnx.entries import Entry
from nnjit.parse.onnx.generator import Dice

Ints: TypeAlias = Sequence[int]
Sizes: TypeAlias = Sequence[Size]
Entries: TypeAlias = Sequence[Entry]
Reals: TypeAlias = Sequence[float | Value]
Floats: TypeAlias = Sequence[float]
Function = TypeVar("Function", bound=Callable[..., Any])


class Body(Protocol):
    """A graph that is an attribute of a node. Each call adds its nodes anew."""

    def __call__(self, *inputs: Value) -> list[Value]: ...


class CompoundBody(Protocol):
    """As `Body`, with sequences and optionals too."""

    def __call__(self, *inputs: Datum) -> list[Datum]: ...


@dataclass(frozen=True)
class Site:
    builder: Builder
    opset: int
    outputs: int
    """Up to the last one that has a name."""
    element_type: Callable[[int], DType]
    """The type for one of ONNX's type numbers, at the precision that the user asked for."""
    dice: Dice
    takes_angles: bool
    """Whether the model has an Atan anywhere, so that it may take the phases of a spectrum."""


class Unsupported(Exception):
    """A valid node that cannot be compiled. The translator adds the place and the code."""


@dataclass(frozen=True)
class Operator:
    function: Callable[..., Any]
    since: int
    widens: bool
    corrects: bool

    @cached_property
    def hints(self) -> dict[str, Any]:
        """Each parameter's annotation, less any `| None`."""
        hints = typing.get_type_hints(self.function)
        for name, hint in list(hints.items()):
            if hint == Entry | None:
                hints[name] = Entry
            elif hint == Datum | None:
                hints[name] = Datum
            elif type(None) in (choices := typing.get_args(hint)):
                hints[name] = choices[0]
            elif typing.get_origin(hint) is typing.Unpack:
                hints |= typing.get_type_hints(choices[0])
        return hints

    @cached_property
    def input_hints(self) -> list[Any]:
        parameters = inspect.signature(self.function).parameters.values()
        return [self.hints[each.name] for each in parameters if each.kind < each.KEYWORD_ONLY]


OPERATORS: dict[str, list[Operator]] = {}
REFUSALS: dict[str, str] = {}


def operator(
    *names: str, since: int = 1, widens: bool = True, corrects: bool = False
) -> Callable[[Function], Function]:
    """Registers a function for the opsets from `since` until a later function takes over.

    With `widens`, it never meets a storage type: such inputs come as float32 or int8, and the
    outputs that the specification gives the same type are narrowed again.
    With `corrects`, it is a `Builder.correction` of ONNX's own body, which a release expanded.
    """

    def register(function: Function) -> Function:
        for name in names:
            OPERATORS.setdefault(name, []).append(Operator(function, since, widens, corrects))
        return function

    return register


def refuse(reason: str, *names: str) -> None:
    """`domain.*` names all of a domain."""
    REFUSALS.update(dict.fromkeys(names, reason))


def refuse_inputs(**inputs: Value | None) -> None:
    """Optional ones, which a node must leave out."""
    if given := [name for name, value in inputs.items() if value is not None]:
        raise Unsupported(f"the input `{given[0]}` is not supported")


def find(name: str, opset: int) -> Operator | None:
    versions = (each for each in OPERATORS.get(name, ()) if each.since <= opset)
    return max(versions, key=lambda each: each.since, default=None)
