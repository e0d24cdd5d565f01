"""Builds graphs: `Value` wraps a node with Python's operators, and types are checked at once."""

from __future__ import annotations

import functools
import hashlib
import itertools
import re
import shlex
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from nnjit import limits
from nnjit.errors import Code, NnjitError, error
from nnjit.ir.graph.evaluate import Evaluator, constant_value
from nnjit.ir.graph.nodes import Check, Constant, Graph, Input, Measure, Node, Op, Origin
from nnjit.ir.graph.payload import Lazy, Payload
from nnjit.ir.graph.primitives import (
    Apply,
    Bitcast,
    Branch,
    Broadcast,
    Cast,
    Extents,
    Loop,
    MatMul,
    Reshape,
    Result,
    Slice,
    Transpose,
)
from nnjit.ir.graph.primitives.control import bodies
from nnjit.ir.graph.primitives.index_maps import sliced, span
from nnjit.ir.graph.shape_arithmetic import formulas
from nnjit.ir.graph.types import (
    BOOL,
    I8,
    I32,
    I64,
    INTEGERS,
    Array,
    DType,
    IllTyped,
    Shape,
    TensorType,
    as_size,
    require,
)
from nnjit.ir.sizes import (
    UNBOUNDED,
    Condition,
    Dim,
    Size,
    Symbol,
    Undecided,
    at_most,
    collecting,
    equal,
    least,
    most,
    product,
)

# Arithmetic on literals up to this many elements is done as the graph is built, so that shapes
# computed by the source model are known to the operators that follow.
LITERAL_ELEMENTS = 64
# An entry of a table is worked out, converted and hashed: as much as this many steps of arithmetic.
_ENTRY_STEPS = 32


class Builder:
    """Adds nodes, sharing equal ones. Nodes that no output needs never enter a graph.

    With no payload it starts a model: its nodes are limited, and whatever it must assume of sizes
    becomes a `Check`. A pass, which has a payload, keeps those checks and needs no others.
    """

    def __init__(self, payload: Payload | None = None) -> None:
        self.payload: Payload = {} if payload is None else payload
        self.origin = Origin("model", "Model")
        self.bounds: Mapping[str, tuple[int, int]] = {}
        """What the user allows of the sizes that the model finds."""
        self.renamed: Mapping[str, str] = {}
        self.taken: set[str] = set()
        self.corrects, self.is_corrected = True, False
        self._effects: ChainMap[Node, None] = ChainMap()
        self._nodes: dict[tuple[Op, tuple[Node, ...]], Node] = {}
        # Deep models repeat their layers, and a type rule is slower than a look-up.
        self._infer: Callable[..., tuple[TensorType, list[Condition]]] = functools.cache(_infer)
        self._is_first = payload is None
        self._added = self._steps = self._failures = 0

    def correction(self) -> bool:
        """Whether to build an operator's corrected form, and not the one that a release had.

        Archives bear the digest of the earlier graph, and their tensors suit both.
        """
        self.is_corrected = self.corrects
        return self.corrects

    def spend(self, steps: int) -> None:
        """Counts arithmetic that is about to be done at compile time."""
        self._steps += steps
        limits.STEPS.check(self._steps, "the model", self.origin.place)

    def spend_on_table(self, entries: Size, subject: str) -> None:
        """Raises `Undecided` if their number varies."""
        limits.TABLE.check(int(entries), subject, self.origin.place)
        self.spend(_ENTRY_STEPS * int(entries))

    @contextmanager
    def at(self, origin: Origin) -> Iterator[None]:
        """Nodes and errors made inside belong to `origin`."""
        outer, self.origin = self.origin, origin
        try:
            with collecting(self._check):
                yield
        except (IllTyped, Undecided) as failure:
            raise self._misfit(failure) from None
        finally:
            self.origin = outer

    def _misfit(self, failure: IllTyped | Undecided) -> NnjitError:
        if isinstance(failure, IllTyped):
            return self.error(Code.SHAPE, str(failure))
        names = " and ".join(f"`{name}`" for name in failure.names)
        hint = "add " + " ".join(f"--dim {shlex.quote(name)}=N" for name in failure.names)
        return self.error(Code.SYMBOLIC_DIMENSION, f"it needs one fixed value of {names}", hint)

    @contextmanager
    def scope(self, effects: dict[Node, None]) -> Iterator[None]:
        """The sizes found and checked inside are a body's, and go into `effects`."""
        outer, self._effects = self._effects, self._effects.new_child(effects)
        try:
            yield
        finally:
            self._effects = outer

    @contextmanager
    def recording(self, *, shares: bool) -> Iterator[list[Node]]:
        """On exit the list has the nodes made inside, in order. Later ones share them, or not."""
        made: list[Node] = []
        before = len(self._nodes)
        yield made
        entries = [self._nodes.popitem() for _ in range(len(self._nodes) - before)][::-1]
        made += [node for _, node in entries]
        if shares:
            self._nodes.update(entries)

    def error(self, code: Code, message: str, hint: str = "") -> NnjitError:
        origin = self.origin
        return error(code, f"{origin.kind} `{origin.name}`: {message}", origin.place, hint)

    def add(self, op: Op, *operands: Value) -> Value:
        if self._is_first:
            self._added += 1
            limits.NODES.check(self._added, "the model, once expanded,", self.origin.place)
        nodes = tuple([operand.node for operand in operands])
        try:
            type, conditions = self._infer(op, *[x.type for x in nodes])
        except (IllTyped, Undecided) as failure:
            raise self._misfit(failure) from None
        for condition in conditions:
            self._check(condition)
        if (node := self._nodes.get((op, nodes))) is None:
            node = self._nodes[op, nodes] = self._folded(Node(op, nodes, type, self.origin))
        if _is_effect(op) and node not in self._effects:
            self._effects[node] = None
        return Value(self, node)

    def _check(self, condition: Condition) -> None:
        if self._is_first:
            self.add(Check(condition))

    def fail(self, reason: str) -> None:
        """A check that no call passes. Each has its own, since equal checks become one."""
        self._failures += 1
        self.add(Check(Condition(self._failures, 0, reason=reason)))

    def _folded(self, node: Node) -> Node:
        if not node.operands or not _is_small(node.type) or isinstance(node.op, Loop | Branch):
            return node
        operands = [Value(self, operand) for operand in node.operands]
        if node.is_constant:
            arrays = [operand.literal for operand in operands]
            if all(array is not None for array in arrays):
                return self.literal(Evaluator(self.payload).compute(node, arrays)).node
        elif any(isinstance(operand.op, Extents) for operand in operands):
            known = [array for operand in operands if (array := operand.formulas) is not None]
            if len(known) == len(operands) and (result := formulas(node, known)) is not None:
                return self.extents(result.flat, node.type.dtype, result.shape).node
        return node

    def extents(self, sizes: Iterable[Size], dtype: DType = I64, shape: Shape = (-1,)) -> Value:
        """Sizes as a tensor: a list, unless there is a shape."""
        array = np.array(list(map(as_size, sizes)), object).reshape(shape)
        if Dim not in map(type, array.flat):
            return self.literal(array, dtype)
        return self.add(Extents(tuple(array.flat), TensorType(dtype, array.shape)))

    def symbol(self, low: int, high: int, role: str = "") -> Symbol:
        """A new name for a size that the current layer finds, within bounds that are certain."""
        stem = (
            re.sub(r"\W+", "_", f"{self.origin.name} {role}", flags=re.ASCII).strip("_") or "size"
        )
        names = itertools.chain([stem], (f"{stem}_{count}" for count in itertools.count(2)))
        self.taken.add(name := next(name for name in names if name not in self.taken))
        name = self.renamed.get(name, name)
        allowed = self.bounds.get(name, (0, UNBOUNDED))
        low = max(low, allowed[0])
        return Symbol(name, low, max(low, min(high, allowed[1])), is_found=True)

    def measure(self, value: Value, high: int = UNBOUNDED, low: int = 0, role: str = "") -> Size:
        """One integer of the model's as a size. The call fails if it is out of the bounds."""
        value = value.reshape(()).cast(I64)
        for effect in self._effects:
            if isinstance(effect.op, Measure) and effect.operands == (value.node,):
                size = effect.op.symbol.size
                for condition in (at_most(low, size), at_most(size, high)):
                    require(condition, f"expected a size in {low}..{high}")
                break
        else:
            self.add(Measure(symbol := self.symbol(low, high, role)), value)
            size = symbol.size
        return least(size) if least(size) == most(size) else size

    def input(self, name: str, type: TensorType) -> Value:
        return Value(self, Node(Input(name, type), (), type, self.origin))

    def constant(self, name: str, tensor: Lazy) -> Value:
        """Adds a tensor to the payload, under another name if this one is taken."""
        while self.payload.setdefault(name, tensor) is not tensor:
            name += "'"
        return self.add(Constant(name, tensor.type))

    def literal(self, value: Any, dtype: DType | None = None) -> Value:
        """A constant that is part of the model's structure, unlike a weight."""
        with np.errstate(over="ignore"):
            array = np.array(value, dtype)
        digest = hashlib.sha256(str(TensorType.of(array)).encode())
        digest.update(array.tobytes())
        name = "literal." + digest.hexdigest()[:24]
        return self.constant(name, self.payload.get(name) or Lazy.of(array, learned=False))

    def graph(self, inputs: Iterable[Value], outputs: Iterable[Value]) -> Graph:
        """With the effects of the innermost scope."""
        sides = (tuple(x.node for x in side) for side in (inputs, outputs))
        return Graph(next(sides), next(sides), tuple(self._effects.maps[0]))


def _infer(op: Op, *types: TensorType) -> tuple[TensorType, list[Condition]]:
    conditions: list[Condition] = []
    with collecting(conditions.append):
        return op.infer(*types), conditions


def _is_effect(op: Op) -> bool:
    return isinstance(op, Measure | Check) or any(body.finds_sizes for body in bodies(op))


def _is_small(type: TensorType) -> bool:
    return type.is_fixed and type.size <= LITERAL_ELEMENTS


@dataclass(frozen=True, eq=False, slots=True)
class Value:
    builder: Builder
    node: Node

    # NumPy scalars on the left of an operator defer to this class.
    __array_ufunc__ = None

    @property
    def type(self) -> TensorType:
        return self.node.type

    @property
    def dtype(self) -> DType:
        return self.node.type.dtype

    @property
    def shape(self) -> Shape:
        return self.node.type.shape

    @property
    def rank(self) -> int:
        return self.node.type.rank

    @property
    def size(self) -> Size:
        return self.node.type.size

    @property
    def op(self) -> Op:
        return self.node.op

    @property
    def operands(self) -> tuple[Value, ...]:
        return tuple([Value(self.builder, operand) for operand in self.node.operands])

    @property
    def is_constant(self) -> bool:
        return self.node.is_constant

    @property
    def literal(self) -> Array | None:
        """The value of a small constant that is not learned. Passes may decide by it."""
        if isinstance(self.op, Constant) and self.size <= LITERAL_ELEMENTS:
            tensor = self.builder.payload[self.op.name]
            return None if tensor.learned else tensor.read()
        return None

    @property
    def formulas(self) -> Array | None:
        """The elements as sizes, if they are whole numbers that depend on sizes at most."""
        if isinstance(self.op, Extents):
            return np.array(self.op.sizes, object).reshape(self.shape)
        array = self.literal if self.dtype in INTEGERS or self.dtype == BOOL else None
        return (
            None
            if array is None
            else array.astype(I8 if self.dtype == BOOL else self.dtype).astype(object)
        )

    @property
    def scalar(self) -> float | None:
        """The number in a literal of one element."""
        array = self.literal if self.size == 1 else None
        return None if array is None else array.item()

    def known(self) -> Array | None:
        """The value, if it depends on no input. This reads whatever weights it needs."""
        return constant_value(self.node, self.builder.payload) if self.is_constant else None

    def axis(self, axis: int) -> int:
        """An axis counted from either end, as counted from the front."""
        if not -self.rank <= axis < self.rank:
            raise self.builder.error(Code.SHAPE, f"{list(self.shape)} has no axis {axis}")
        return int(axis) % self.rank

    def like(self, other: Operand) -> Value:
        """A number or a size in this value's element type; a value as it is."""
        if isinstance(other, Value):
            return other
        if isinstance(other, Dim):
            return self.builder.extents([other], shape=()).cast(self.dtype)
        if self.dtype in INTEGERS:
            facts = np.iinfo(self.dtype)
            if not facts.min <= other <= facts.max or other != int(other):
                raise self.builder.error(Code.SHAPE, f"{other} is not a value of {self.dtype}")
        return self.builder.literal(other, self.dtype)

    def apply(self, function: str, *others: Operand) -> Value:
        return self.builder.add(Apply(function), self, *map(self.like, others))

    def cast(self, dtype: DType) -> Value:
        if isinstance(self.op, Extents) and self.dtype == I64 and dtype.kind == "f":
            # A 32-bit core has no instruction that converts 64 bits.
            narrow = self.cast(I32)
            if isinstance(narrow.op, Extents):
                return narrow.cast(dtype)
        return self if dtype == self.dtype else self.builder.add(Cast(dtype), self)

    def bitcast(self, dtype: DType) -> Value:
        return self if dtype == self.dtype else self.builder.add(Bitcast(dtype), self)

    def reshape(self, shape: Iterable[Size]) -> Value:
        """One size may be -1."""
        sizes = tuple(map(as_size, shape))
        if sizes.count(-1) == 1 and most(rest := -product(sizes)) > 0:
            fits = equal(self.size % rest, 0) is not False
            sizes = tuple(self.size // rest if size == -1 and fits else size for size in sizes)
        return self if sizes == self.shape else self.builder.add(Reshape(sizes), self)

    def with_rank(self, rank: int) -> Value:
        """With leading axes of size 1, as broadcasting would add."""
        return self.reshape((1,) * (rank - self.rank) + self.shape)

    def transpose(self, order: Iterable[int]) -> Value:
        axes = tuple(map(int, order))
        return self if axes == tuple(range(self.rank)) else self.builder.add(Transpose(axes), self)

    def move_axis(self, source: int, destination: int) -> Value:
        order = list(range(self.rank))
        order.insert(self.axis(destination), order.pop(self.axis(source)))
        return self.transpose(order)

    def broadcast(self, shape: Iterable[Size]) -> Value:
        sizes = tuple(map(as_size, shape))
        return self if sizes == self.shape else self.builder.add(Broadcast(sizes), self)

    def slice(self, axis: int, start: Size | None, stop: Size | None, step: int = 1) -> Value:
        """Python's `start:stop:step` along one axis."""
        ranges = [span(0, size) for size in self.shape]
        axis = self.axis(axis)
        kept = sliced(self.shape[axis], start, stop, step)
        if kept == ranges[axis]:
            return self
        ranges[axis] = kept
        return self.builder.add(Slice(tuple(ranges)), self)

    def results(self) -> list[Value]:
        """The values of a loop or a branch."""
        assert isinstance(self.op, Loop | Branch)
        return [self.builder.add(Result(*result), self) for result in enumerate(self.op.results)]

    def __add__(self, other: Operand) -> Value:
        return self.apply("add", other)

    def __radd__(self, other: float | Dim) -> Value:
        return self + other

    def __sub__(self, other: Operand) -> Value:
        return self.apply("subtract", other)

    def __rsub__(self, other: float | Dim) -> Value:
        return self.like(other) - self

    def __mul__(self, other: Operand) -> Value:
        return self.apply("multiply", other)

    def __rmul__(self, other: float | Dim) -> Value:
        return self * other

    def __truediv__(self, other: Operand) -> Value:
        return self.apply("divide", other)

    def __rtruediv__(self, other: float | Dim) -> Value:
        return self.like(other) / self

    def __matmul__(self, other: Value) -> Value:
        return self.builder.add(MatMul(), self, other)

    def __neg__(self) -> Value:
        return self.apply("negate")

    def __abs__(self) -> Value:
        return self.apply("absolute")

    def __lt__(self, other: Operand) -> Value:
        return self.apply("less", other)

    def __le__(self, other: Operand) -> Value:
        return self.apply("less_equal", other)

    def __gt__(self, other: Operand) -> Value:
        return self.like(other) < self

    def __ge__(self, other: Operand) -> Value:
        return self.like(other) <= self

    def equals(self, other: Operand) -> Value:
        return self.apply("equal", other)

    def __and__(self, other: Operand) -> Value:
        return self.apply("and", other)

    def __or__(self, other: Operand) -> Value:
        return self.apply("or", other)

    def __xor__(self, other: Operand) -> Value:
        return self.apply("xor", other)

    def __invert__(self) -> Value:
        ones = True if self.dtype == BOOL else ~np.zeros((), self.dtype)
        return self ^ self.builder.literal(ones, self.dtype)

    def __lshift__(self, other: Operand) -> Value:
        return self.apply("shift_left", other)

    def __rshift__(self, other: Operand) -> Value:
        return self.apply("shift_right", other)

    def __bool__(self) -> bool:
        raise TypeError("a graph value has no truth value; compare it with None, or use `where`")


Operand: TypeAlias = Value | float | Dim
Values: TypeAlias = Sequence[Value]
