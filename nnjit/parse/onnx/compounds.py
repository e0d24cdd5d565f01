"""Sequences and optionals. They exist only at compile time, and the graph sees their tensors."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from nnjit import limits
from nnjit.ir.graph.builder import Value, Values
from nnjit.ir.graph.types import IllTyped
from nnjit.ir.sizes import Size


@dataclass(frozen=True, eq=False)
class TensorList:
    """ONNX's sequence. Its length may be a formula for as long as nothing needs every item."""

    length: Size
    item: Callable[[Size], Value]
    stack: Value | None = None
    """The items along a new first axis, where that is only a view of one tensor."""

    @staticmethod
    def of(items: Iterable[Value]) -> TensorList:
        held = tuple(items)
        return TensorList(len(held), lambda at: held[int(at)])

    @cached_property
    def items(self) -> Values:
        """Raises `Undecided` if their number varies."""
        limits.ITEMS.check(int(self.length), "a sequence")
        return tuple(map(self.item, range(int(self.length))))


@dataclass(frozen=True)
class Nothing:
    """An optional that is empty. One that is not is just what it holds."""


Datum: TypeAlias = Value | TensorList | Nothing
Data: TypeAlias = Sequence[Datum]
Form: TypeAlias = int | type[Value] | Nothing
"""A datum less its tensors. That of a sequence is its length."""


def kind_of(datum: Datum) -> str:
    if isinstance(datum, Value):
        return "a tensor"
    return "a sequence" if isinstance(datum, TensorList) else "an empty optional"


def tensor(datum: Datum, role: str) -> Value:
    if not isinstance(datum, Value):
        raise IllTyped(f"{role} is {kind_of(datum)}, expected a tensor")
    return datum


def flattened(data: Data) -> list[Value]:
    lists = (
        [x] if isinstance(x, Value) else () if isinstance(x, Nothing) else x.items for x in data
    )
    return [value for values in lists for value in values]


def forms_of(data: Data) -> list[Form]:
    return [
        Value if isinstance(x, Value) else x if isinstance(x, Nothing) else len(x.items)
        for x in data
    ]


def regrouped(forms: Sequence[Form], values: Values) -> list[Datum]:
    """The inverse of `flattened`. Values that the forms do not cover follow as they are."""
    rest, data = iter(values), list[Datum]()
    for form in forms:
        if isinstance(form, int):
            data.append(TensorList.of(itertools.islice(rest, form)))
        else:
            data.append(form if isinstance(form, Nothing) else next(rest))
    return [*data, *rest]


def named(name: str, datum: Datum) -> list[tuple[str, Value]]:
    """As outputs of a model. A sequence's are `name.0`, `name.1` and so on."""
    if isinstance(datum, Value):
        return [(name, datum)]
    return [(f"{name}.{at}", value) for at, value in enumerate(flattened([datum]))]
