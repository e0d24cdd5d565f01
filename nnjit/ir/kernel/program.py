"""A scheduled model: kernel calls over buffers, and where those buffers are."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from enum import IntEnum
from functools import cached_property
from typing import TypeAlias

import numpy as np

from nnjit.ir.graph.nodes import Origin
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.kernel.expression import Buffer, Expression, Lookup, Space
from nnjit.ir.kernel.index import Axis, Index
from nnjit.ir.kernel.layouts import StateBlock
from nnjit.ir.kernel.steps import Step, expressions, leaves, reads, writes
from nnjit.ir.sizes import Condition, Size, Symbol
from nnjit.targets import Target


class Status(IntEnum):
    """What the generated functions return."""

    OK = 0
    NULL_POINTER = 1
    MISALIGNED = 2
    INDEX_OUT_OF_RANGE = 3
    UNSUPPORTED_CPU = 4
    WEIGHTS_NOT_BOUND = 5
    OVERLAP = 6
    SIZE = 7
    ARCHIVE_MISSING = 10
    ARCHIVE_MALFORMED = 11
    ARCHIVE_VERSION = 12
    ARCHIVE_CHECKSUM = 13
    TENSOR_MISSING = 14
    TENSOR_TYPE = 15
    TENSOR_CHECKSUM = 16


@dataclass(frozen=True, eq=False)
class Call:
    """One kernel. `operations` counts the source's multiplications and additions.

    Its steps are independent. Those of a `shared` call are `Repeat`s, whose points are tasks.
    The caller does them all itself if the sizes make `worth` 0.
    After them the sizes must meet the `conditions`, or the run ends with `Status.SIZE`.
    """

    kind: str
    origins: tuple[Origin, ...]
    steps: tuple[Step, ...]
    operations: Size = 0
    shared: bool = False
    conditions: tuple[Condition, ...] = ()
    worth: Size = 1

    @cached_property
    def read(self) -> tuple[Buffer, ...]:
        return _distinct(x.buffer for step, _ in leaves(self.steps) for x in reads(step))

    @cached_property
    def written(self) -> tuple[Buffer, ...]:
        return _distinct(x.buffer for step, _ in leaves(self.steps) for x in writes(step))

    @cached_property
    def may_fail(self) -> bool:
        parts = (part for step, _ in leaves(self.steps) for part in expressions(step))
        return bool(self.conditions) or any(isinstance(x, Lookup) and x.may_fail for x in parts)

    @property
    def buffers(self) -> tuple[Buffer, ...]:
        return _distinct((*self.read, *self.written))

    @cached_property
    def signature(self) -> Hashable:
        """Equal for calls that do the same to their buffers, and so can share a kernel."""
        numbers: dict[int, int] = {}

        def describe(part: object) -> Hashable:
            if isinstance(part, tuple):
                return tuple(map(describe, part))
            if isinstance(part, Index):
                return part.constant, *((describe(atom), stride) for atom, stride in part.terms)
            if isinstance(part, Axis):
                own = (describe(getattr(part, x.name)) for x in fields(part))
                return numbers.setdefault(id(part), len(numbers)), *own
            if not is_dataclass(part):
                # By their bits, since 0 equals -0 and a NaN equals nothing.
                return np.array(part).tobytes() if isinstance(part, float | np.generic) else part
            if isinstance(part, Buffer | Expression):
                if id(part) in numbers:
                    return numbers[id(part)]
                numbers[id(part)] = len(numbers)
            if isinstance(part, Buffer):
                return part.space is Space.CONSTANT, part.type, part.align
            return type(part).__name__, *(describe(getattr(part, x.name)) for x in fields(part))

        return self.shared, describe(self.buffers), describe(self.steps)


def _distinct(buffers: Iterable[Buffer]) -> tuple[Buffer, ...]:
    return tuple(dict.fromkeys(buffers))


@dataclass(frozen=True, eq=False)
class While:
    """Runs the body for as long as the flag, one bool, is set."""

    flag: Buffer
    body: tuple[Statement, ...]


Statement: TypeAlias = Call | While


def calls_in(statements: Iterable[Statement]) -> Iterator[Call]:
    for statement in statements:
        yield from calls_in(statement.body) if isinstance(statement, While) else [statement]


@dataclass(frozen=True)
class Slot:
    """A buffer's bytes in the workspace, and the first and last call that need them."""

    offset: int
    bytes: int
    first: int
    last: int


@dataclass(frozen=True)
class Plan:
    slots: Mapping[Buffer, Slot]
    bytes: int
    peak_bytes: int
    """The most that is live at once, which no plan can beat."""
    peak_call: int


@dataclass(frozen=True, eq=False)
class Program:
    name: str
    target: Target
    inputs: tuple[Buffer, ...]
    outputs: tuple[Buffer, ...]
    constants: Mapping[Buffer, Lazy]
    statements: tuple[Statement, ...]
    plan: Plan
    align: int
    """Of the workspace and of the weights."""
    threads: int = 1
    optimize_size: bool = False
    parts: int = 1
    """The statements run once for each of these equal parts of the inputs and outputs."""
    fingerprint: str = ""
    """Of the model apart from its weights, where those are in an archive."""
    symbols: tuple[Symbol, ...] = ()
    """The sizes that vary, as the caller lists them: given, held by the state, and found."""
    checks: tuple[Call, ...] = ()
    """Conditions on the given sizes alone, which are tested before anything is touched."""
    state: StateBlock = field(default_factory=StateBlock)

    @property
    def is_plain(self) -> bool:
        """Whether a call needs neither a list of sizes nor a state."""
        return not self.symbols and not self.state

    @property
    def calls(self) -> list[Call]:
        return list(calls_in(self.statements))

    @property
    def tensor_align(self) -> int:
        """Of each weight within the blob. Flash is too scarce for padding."""
        return self.target.natural_align if self.target.is_microcontroller else self.align

    @property
    def state_align(self) -> int:
        return self.target.natural_align

    @property
    def ram_bytes(self) -> int:
        """All that one inference needs, with its inputs and outputs."""
        tensors = sum(buffer.type.bytes for buffer in (*self.inputs, *self.outputs))
        return self.plan.bytes + self.state.bytes + tensors

    @property
    def weight_bytes(self) -> int:
        return sum(buffer.type.bytes for buffer in self.constants)


@dataclass(frozen=True)
class Placement:
    """Where the constants are: in the module itself, or at offsets in one blob of bytes."""

    inline: Mapping[Buffer, bytes] = field(default_factory=dict)
    offsets: Mapping[Buffer, int] = field(default_factory=dict)
    blob_bytes: int = 0
    kept: tuple[object, ...] = ()
    """In this process, the memory that is shared with other programs."""

    @property
    def bytes(self) -> int:
        return self.blob_bytes + sum(map(len, set(self.inline.values())))
