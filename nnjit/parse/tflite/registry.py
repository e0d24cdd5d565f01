"""The table of operators, and the tensors as an operator's function sees them.

An operator is one function. It takes the declaration of its result and then its operands, and
those of the file's options that it names as keywords. One that keeps state or runs subgraphs takes
a `Site` in place of that declaration.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from nnjit.errors import Code, NnjitError
from nnjit.ir.graph.builder import Builder, Value, Values
from nnjit.ir.graph.evaluate import constant_value
from nnjit.ir.graph.nodes import ancestry
from nnjit.ir.graph.primitives import Extents
from nnjit.ir.graph.types import F32, I8, I32, I64, INTEGERS, Array, DType, require
from nnjit.ir.sizes import Size, at_most, maximum, most
from nnjit.parse.tflite.file import Entry, Subgraph
from nnjit.parse.tflite.variables import Variables

Function = TypeVar("Function", bound=Callable[..., Value | Sequence[Value]])


@dataclass(frozen=True, eq=False)
class Declared:
    """A tensor's type and quantisation, each part checked when an operator asks for it."""

    builder: Builder
    entry: Entry

    @property
    def dtype(self) -> DType:
        return self.entry.dtype

    @property
    def has_scales(self) -> bool:
        return self.dtype in INTEGERS and self.entry.scales.size > 0

    @property
    def is_quantised(self) -> bool:
        """The kernels take int32 and int64 for plain numbers, whatever scales they carry."""
        return self.has_scales and self.dtype not in (I32, I64)

    def malformed(self, complaint: str) -> NnjitError:
        return self.builder.error(Code.MALFORMED_MODEL, f"tensor `{self.entry.name}` {complaint}")

    def unsupported(self, complaint: str) -> NnjitError:
        return self.builder.error(Code.UNSUPPORTED, f"tensor `{self.entry.name}` {complaint}")

    def expect(self, *dtypes: DType) -> None:
        if self.dtype not in dtypes:
            raise self.unsupported(f"is {self.dtype}; expected {' or '.join(map(str, dtypes))}")

    def _check_scales(self) -> None:
        scales = self.entry.scales
        if not self.has_scales:
            raise self.malformed("has no quantisation")
        if not (np.isfinite(scales) & (scales > 0)).all():
            raise self.malformed("has a scale that is not a positive number")

    @property
    def scales(self) -> Array:
        self._check_scales()
        return self.entry.scales

    @property
    def scale(self) -> np.float32:
        """Products of scales are float32 too, as they are in the reference kernels."""
        if self.scales.size > 1:
            raise self.unsupported(f"has {self.scales.size} scales; expected one")
        return np.float32(self.scales[0])

    @property
    def zero_point(self) -> int:
        first, *others = set(self.entry.zero_points.tolist()) or {0}
        if others:
            raise self.unsupported("has zero points that differ")
        self._check_scales()
        if not np.iinfo(self.dtype).min <= first <= np.iinfo(self.dtype).max:
            raise self.malformed(f"has the zero point {first}, which is no value of {self.dtype}")
        return int(first)

    def expect_alike(self, other: Declared) -> None:
        """For operators that move stored values without looking at them."""
        self.expect(other.dtype)
        if self.is_quantised and other.is_quantised:
            is_close = abs(self.scale - other.scale) <= 1e-6
            if not is_close or self.zero_point != other.zero_point:
                raise self.unsupported(f"is not quantised as `{other.entry.name}` is")


@dataclass(frozen=True, eq=False)
class Operand(Declared):
    value: Value

    @property
    def centred(self) -> Value:
        """The stored values less the zero point, as int32."""
        return self.value.cast(I32) - self.zero_point

    @property
    def zero(self) -> Value:
        """What stands for 0."""
        return self.value.like(self.zero_point if self.is_quantised else 0)

    def with_rank(self, rank: int) -> Value:
        if self.value.rank != rank:
            raise self.malformed(f"has the shape {list(self.value.shape)}; expected {rank} axes")
        return self.value

    def channel_scales(self, axis: int) -> Array:
        """One for each position along the axis, or one for all."""
        count, shape = self.scales.size, self.value.shape
        if count > 1 and (self.entry.axis != axis or shape[axis : axis + 1] != (count,)):
            along = f"along axis {self.entry.axis} of {list(shape)}"
            raise self.malformed(f"has {count} scales {along}")
        return self.scales

    def formulas(self, count: int | None = None) -> list[Size]:
        """The elements of a tensor that gives sizes or axes."""
        self.expect(I32, I64)
        if count not in (None, self.value.size):
            raise self.malformed(f"has {self.value.size} elements; expected {count}")
        if isinstance(self.value.op, Extents):
            return list(self.value.op.sizes)
        if not self.value.is_constant:
            message = f"`{self.entry.name}` decides a shape, so it must be a constant or a size"
            raise self.builder.error(Code.DATA_DEPENDENT_SHAPE, message)
        return list(constant_elements(self.value, f"`{self.entry.name}`").ravel().tolist())

    def numbers(self, count: int | None = None) -> list[int]:
        """Those that cannot vary."""
        return list(map(int, self.formulas(count)))

    def number(self) -> int:
        return self.numbers(1)[0]

    def sizes(self, count: int | None = None) -> list[Size]:
        for size in (sizes := self.formulas(count)):
            if most(size) < 0:
                raise self.malformed(f"holds {size}, which cannot be a size")
            require(at_most(0, size), f"{size} is negative, so it cannot be a size")
        return [maximum(size, 0) for size in sizes]


def constant_elements(value: Value, subject: str) -> Array:
    value.builder.spend_on_table(sum(node.type.size for node in ancestry([value.node])), subject)
    return constant_value(value.node, value.builder.payload)


class Body(Protocol):
    """A subgraph that an operator names."""

    @property
    def graph(self) -> Subgraph: ...

    @property
    def writes(self) -> bool:
        """Whether it may change a variable."""

    def __call__(self, values: Values) -> list[Value]: ...

    def initialise(self) -> None:
        """Runs it now, and makes states of the variables that it sets."""


@dataclass(frozen=True)
class Site:
    builder: Builder
    results: Sequence[Declared]
    intermediates: Sequence[Declared]
    variables: Variables
    body: Callable[[int], Body]

    @property
    def out(self) -> Declared:
        if len(self.results) != 1:
            message = f"expected 1 output, found {len(self.results)}"
            raise self.builder.error(Code.MALFORMED_MODEL, message)
        return self.results[0]


@dataclass(frozen=True)
class Operator:
    function: Callable[..., Any]
    dtypes: Collection[DType]
    """Those of the first operand; any, if there are none."""
    keeps_coding: bool
    """Whether the results are quantised as the first operand is."""

    @cached_property
    def signature(self) -> inspect.Signature:
        return inspect.signature(self.function)

    @cached_property
    def takes_site(self) -> bool:
        return "site" in self.signature.parameters

    def allows_gap(self, at: int) -> bool:
        """Whether this operand may be left out, though later ones are given."""
        _, *operands = (x for x in self.signature.parameters.values() if x.kind != x.KEYWORD_ONLY)
        return any(x.annotation.endswith("None") for x in operands[: at + 1][-1:])


OPERATORS: dict[str, Operator] = {}


def operator(
    *kinds: str, dtypes: Collection[DType] = (F32, I8), keeps_coding: bool = False
) -> Callable[[Function], Function]:
    def register(function: Function) -> Function:
        OPERATORS.update(dict.fromkeys(kinds, Operator(function, dtypes, keeps_coding)))
        return function

    return register


def movement(*kinds: str) -> Callable[[Function], Function]:
    """Registers an operator that takes any type, and whose results hold its operand's elements."""
    return operator(*kinds, dtypes=(), keeps_coding=True)
