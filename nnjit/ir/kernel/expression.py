"""What a kernel computes for one element: expressions over buffers at symbolic positions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import TypeAlias

import numpy as np

from nnjit.ir.graph.primitives import Apply, Cast, Elementwise
from nnjit.ir.graph.types import U8, DType, TensorType
from nnjit.ir.kernel.index import ZERO, Axis, Binding, Index
from nnjit.ir.sizes import Dim, Size, least, most
from nnjit.targets import LEAST_ALIGN


class Space(Enum):
    INPUT = auto()
    OUTPUT = auto()
    CONSTANT = auto()
    WORKSPACE = auto()
    SCRATCH = auto()
    """In the workspace for the length of one call, with a copy for each thread."""
    STATE = auto()
    """In the block that the caller keeps from one call to the next."""
    SIZE = auto()
    """The entry of this name in the caller's list of sizes."""


@dataclass(frozen=True, eq=False)
class Buffer:
    name: str
    space: Space
    type: TensorType

    @property
    def align(self) -> int:
        """Callers owe only the alignment of an element."""
        is_callers = self.space in (Space.INPUT, Space.OUTPUT, Space.SIZE)
        return self.type.dtype.itemsize if is_callers else LEAST_ALIGN


@dataclass(frozen=True)
class Guard:
    """Holds where 0 <= index < limit."""

    index: Index
    limit: Size

    @property
    def always_holds(self) -> bool:
        return self.index.is_within(self.limit)

    @property
    def never_holds(self) -> bool:
        return most(self.index.highest) < 0 or least(self.index.lowest - self.limit) >= 0


@dataclass(frozen=True)
class Access:
    """buffer[index], where every guard holds. Elsewhere the element does not exist.

    Guards are how padding is never stored: a convolution reads image[y + tap − 1] under the guard
    0 ≤ y + tap − 1 < height. A guarded load takes its address as

        (buffer + index − unguarded  if the guards hold, else  a page of the fill value) + unguarded

    `unguarded` is a part of the index that no guard depends on, such as the channel. One test then
    serves all of a pixel's channels, and their loop has no branch.

    Where an element is a word of several codes, `code` says which of them is meant.
    """

    buffer: Buffer
    index: Index
    guards: tuple[Guard, ...] = ()
    unguarded: Index = ZERO
    code: Index = ZERO

    @property
    def indices(self) -> tuple[Index, ...]:
        return (self.index, self.unguarded, self.code, *(guard.index for guard in self.guards))

    def is_dense_along(self, axis: Axis) -> bool:
        """Whether the elements along the axis are one, or one vector that exists as a whole."""
        is_guarded = any(guard.index.depends_on(axis) for guard in self.guards)
        return (
            self.index.stride(axis) in (0, 1) and not is_guarded and not self.code.depends_on(axis)
        )

    def substitute(self, binding: Binding) -> Access:
        guards = (Guard(guard.index.substitute(binding), guard.limit) for guard in self.guards)
        needed = tuple(guard for guard in guards if not guard.always_holds)
        unguarded = self.unguarded.substitute(binding) if needed else ZERO
        index, code = self.index.substitute(binding), self.code.substitute(binding)
        return Access(self.buffer, index, needed, unguarded, code)


@dataclass(frozen=True, eq=False)
class Load:
    """Gives `fill` where a guard fails. With `bits`, gives one code of a word, as an int32.

    A word has four signed bytes, or eight unsigned nibbles: codes 0 to 3 in the low halves of its
    bytes, and 4 to 7 in the high ones. So one mask leaves four neighbours for a dot product.
    """

    access: Access
    fill: float = 0
    bits: int = 0

    @property
    def dtype(self) -> DType:
        return self.access.buffer.type.dtype


@dataclass(frozen=True, eq=False)
class Number:
    value: float | np.generic | Dim
    dtype: DType


@dataclass(frozen=True, eq=False)
class Compute:
    op: Elementwise
    operands: tuple[Expression, ...]
    dtype: DType


@dataclass(frozen=True, eq=False)
class Total:
    """What a reduction of the enclosing step has combined."""

    combiner: str
    dtype: DType


@dataclass(frozen=True, eq=False)
class Lookup:
    """The body, with the axis at a position that is data. One out of range fails the call."""

    position: Expression
    axis: Axis
    body: Expression

    @property
    def dtype(self) -> DType:
        return self.body.dtype

    @property
    def may_fail(self) -> bool:
        """A byte is always within a table of 256, and within a shorter one if it is capped."""
        is_cast = isinstance(self.position, Compute) and isinstance(self.position.op, Cast)
        if not is_cast or (byte := _operands(self.position)[0]).dtype != U8:
            return True
        match byte:
            case Compute(Apply("minimum"), (_, Number(np.generic() as cap))):
                return bool(cap.item() >= least(self.axis.size))
        return least(self.axis.size) < 256


Expression: TypeAlias = Load | Number | Compute | Total | Lookup


@dataclass(frozen=True)
class Store:
    """If the value is a lookup, the access may use its axis."""

    access: Access
    value: Expression


def cast(x: Expression, dtype: DType) -> Expression:
    return x if x.dtype == dtype else Compute(Cast(dtype), (x,), dtype)


def compute(function: str, first: Expression, *others: Expression | float) -> Expression:
    """A function whose operands and result have one type."""
    rest = (Number(x, first.dtype) if isinstance(x, int | float) else x for x in others)
    return Compute(Apply(function), (first, *rest), first.dtype)


def _operands(expression: Expression) -> tuple[Expression, ...]:
    match expression:
        case Compute(_, operands):
            return operands
        case Lookup(position, _, body):
            return position, body
    return ()


def walk(roots: Iterable[Expression]) -> Iterator[Expression]:
    """Every part of the expressions, once."""
    seen: set[Expression] = set()
    stack = list(roots)[::-1]
    while stack:
        if (expression := stack.pop()) not in seen:
            seen.add(expression)
            yield expression
            stack += _operands(expression)[::-1]


class Rebuilder:
    """Copies expressions with their accesses changed, keeping shared parts shared."""

    def __init__(self, change: Callable[[Access], Access]) -> None:
        self.change = change
        self.copies: dict[Expression, Expression] = {}

    def load(self, load: Load) -> Load:
        return replace(load, access=self.change(load.access))

    def optional(self, expression: Expression | None) -> Expression | None:
        return expression and self.expression(expression)

    def store(self, store: Store) -> Store:
        return Store(self.change(store.access), self.expression(store.value))

    def expression(self, expression: Expression) -> Expression:
        if expression not in self.copies:
            self.copies[expression] = self._copy(expression)
        return self.copies[expression]

    def _copy(self, expression: Expression) -> Expression:
        match expression:
            case Load():
                return self.load(expression)
            case Compute(op, operands, dtype):
                return Compute(op, tuple(map(self.expression, operands)), dtype)
            case Lookup(position, axis, body):
                return Lookup(self.expression(position), axis, self.expression(body))
        return expression
