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
from nnjit.ir.graph.types import (
    F32,
    I8,
    I16,
    I32,
    I64,
    INTEGERS,
    U8,
    U64,
    Array,
    DType,
    Shape,
    require,
    with_size,
)
from nnjit.ir.sizes import Size, at_most, maximum, most
from nnjit.parse.tflite.file import Entry, Subgraph
from nnjit.parse.tflite.variables import Variables

Function = TypeVar("Function", bound=Callable[..., Value | Sequence[Value]])
BYTES = I8, U8
STORED = (*BYTES, I16)
NUMERIC = (F32, *STORED, I32, I64)
COMPLEX = U64


def type_name(dtype: DType) -> str:
    return "complex64" if dtype == COMPLEX else dtype.name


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

    def unsupported(self, trait: str) -> NnjitError:
        """For what may well be right."""
        message = f"tensor `{self.entry.name}` {trait}, which nnjit does not support"
        return self.builder.error(Code.UNSUPPORTED, message)

    def expect(self, *dtypes: DType) -> None:
        if self.dtype not in dtypes:
            known = " or ".join(map(type_name, dict.fromkeys(dtypes)))
            message = (
                f"nnjit lacks this operator where `{self.entry.name}` is {type_name(self.dtype)}"
            )
            raise self.builder.error(Code.UNSUPPORTED, message, f"it takes {known} there")

    @property
    def scales(self) -> Array:
        """A filter that is all zeros may have the scale 0."""
        scales = self.entry.scales
        if not self.has_scales:
            raise self.malformed("has no quantisation")
        if not (np.isfinite(scales) & (scales >= 0)).all():
            raise self.malformed("has a scale that is not a positive number")
        return scales

    @property
    def scale(self) -> np.float32:
        if self.scales.size > 1:
            raise self.unsupported(f"has {self.scales.size} scales at an operator that takes one")
        if not self.scales[0] and self.entry.data is None:
            raise self.malformed("has a scale that is not a positive number")
        return np.float32(self.scales[0])

    @property
    def factor(self) -> np.floating:
        """The scale, in the type in which the reference's multiplier is worked out.

        LiteRT went from float32 to float64 in 2.4. In int8, where that very seldom moves a result,
        the older rule stays: the multiplier is part of the digest that ties an archive to its code.
        """
        return self.scale if self.dtype == I8 else np.float64(self.scale)

    @property
    def zero_points(self) -> Array:
        """One for each scale, or just one if they are all alike."""
        count, points = self.scales.size, self.entry.zero_points
        if len(set(points.tolist())) < 2:
            points = np.append(points, 0)[:1]
        elif points.size != count:
            raise self.malformed(f"has {points.size} zero points for {count} scales")
        for point in (points.min(), points.max()):
            if not np.iinfo(self.dtype).min <= point <= np.iinfo(self.dtype).max:
                raise self.malformed(
                    f"has the zero point {point}, which is no value of {self.dtype}"
                )
        return points

    @property
    def zero_point(self) -> int:
        if self.zero_points.size > 1:
            raise self.unsupported("has several zero points at an operator that takes one")
        return int(self.zero_points[0])

    @property
    def zero(self) -> Value:
        """What stands for 0."""
        return self.builder.literal(self.zero_point if self.is_quantised else 0, self.dtype)

    def is_alike(self, other: Declared) -> bool:
        """Whether a stored value means the same in both."""
        if not (self.is_quantised and other.is_quantised):
            return True
        return bool(abs(self.scale - other.scale) <= 1e-6) and self.zero_point == other.zero_point

    def expect_alike(self, other: Declared) -> None:
        self.expect(other.dtype)
        if not self.is_alike(other):
            raise self.unsupported(f"is not quantised as `{other.entry.name}` is")

    def scales_along(self, axis: int, shape: Shape) -> Array:
        """One for each position along the axis, or one for all."""
        count = self.scales.size
        if count > 1 and (
            self.entry.axis != axis or axis < 0 or shape[axis : axis + 1] != (count,)
        ):
            raise self.malformed(
                f"has {count} scales along axis {self.entry.axis} of {list(shape)}"
            )
        return self.scales

    def coding(self, shape: Shape) -> tuple[Array, Array]:
        """The scales and the zero points, shaped to broadcast against the tensor."""
        scales, axis = self.scales_along(self.entry.axis, shape), self.entry.axis

        def spread(x: Array) -> Array:
            return x.reshape(with_size((1,) * len(shape), axis, x.size) if x.size > 1 else ())

        return spread(scales), spread(self.zero_points)


@dataclass(frozen=True, eq=False)
class Operand(Declared):
    value: Value

    @property
    def centred(self) -> Value:
        """The stored values less the zero point, as int32."""
        return self.value.cast(I32) - self.zero_point

    def with_rank(self, rank: int) -> Value:
        if self.value.rank != rank:
            raise self.malformed(f"has the shape {list(self.value.shape)}; expected {rank} axes")
        return self.value

    @property
    def real(self) -> Value:
        """What the stored values stand for, as float32."""
        if not self.has_scales:
            return self.value.cast(F32)
        scales, zeros = self.coding(self.value.shape)
        centred = self.value.cast(I32) - self.builder.literal(zeros, I32)
        return centred.cast(F32) * self.builder.literal(scales, F32)

    def formulas(self, count: int | None = None) -> list[Size]:
        """The elements of a tensor that gives sizes or axes."""
        self.expect(I16, I32, I64)
        if count not in (None, self.value.size):
            raise self.malformed(f"has {self.value.size} elements; expected {count}")
        if isinstance(self.value.op, Extents):
            return list(self.value.op.sizes)
        return list(self.constant().ravel().tolist())

    def constant(self) -> Array:
        if not self.value.is_constant:
            message = f"`{self.entry.name}` decides a shape, so it must be a constant or a size"
            raise self.builder.error(Code.DATA_DEPENDENT_SHAPE, message)
        return constant_elements(self.value, f"`{self.entry.name}`")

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

    def result(self, at: int) -> Declared:
        if at >= len(self.results):
            raise self.builder.error(Code.MALFORMED_MODEL, f"output {at} is missing")
        return self.results[at]


@dataclass(frozen=True)
class Operator:
    function: Callable[..., Any]
    dtypes: Collection[DType]
    """Those of the first operand; any, if there are none."""
    keeps_type: bool
    """Whether the results have the first operand's element type."""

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
    *kinds: str, dtypes: Collection[DType] = (F32, *STORED), keeps_type: bool = False
) -> Callable[[Function], Function]:
    def register(function: Function) -> Function:
        OPERATORS.update(dict.fromkeys(kinds, Operator(function, dtypes, keeps_type)))
        return function

    return register


def movement(*kinds: str) -> Callable[[Function], Function]:
    """Registers an operator that takes any type, and whose results hold its operand's elements.

    As in the reference, they are the stored values, whatever scale the results declare.
    """
    return operator(*kinds, dtypes=(), keeps_type=True)
