"""Evaluates expressions at one point of a kernel's loops, for a vector of elements or for one."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from nnjit.ir.graph.types import I32, I64, U64
from nnjit.ir.kernel.expression import (
    Access,
    Compute,
    Expression,
    Load,
    Lookup,
    Number,
    Space,
    Store,
    Total,
    walk,
)
from nnjit.ir.kernel.index import ZERO, Axis, Binding, Index
from nnjit.ir.kernel.program import Status
from nnjit.ir.sizes import Dim, least
from nnjit.llvm.builder import Pointer, Register, join
from nnjit.llvm.isa import words
from nnjit.llvm.kernels import outline
from nnjit.llvm.kernels.kernel import Kernel
from nnjit.llvm.maths import arithmetic


class Point:
    """`binding` puts a step's axes in terms of open loops and `lane`, the place in a vector.

    A value that is the same in all lanes stays a scalar.
    """

    def __init__(
        self,
        kernel: Kernel,
        binding: Binding,
        lane: Axis | None = None,
        known: Mapping[Total, Register] | None = None,
    ) -> None:
        self.kernel, self.binding, self.lane = kernel, binding, lane or Axis(1)
        self.lanes = int(self.lane.size)
        self.totals = dict(known or {})
        self.known: dict[Expression, Register] = dict(self.totals.items())

    def moved(self, binding: Binding, known: Mapping[Total, Register] | None = None) -> Point:
        return Point(self.kernel, {**self.binding, **binding}, self.lane, known)

    def value(self, expression: Expression) -> Register:
        if expression not in self.known:
            self.known[expression] = self._evaluate(expression)
        return self.known[expression]

    def _evaluate(self, expression: Expression) -> Register:
        match expression:
            case Number(Dim() as size, dtype):
                return self.kernel.sizes.exact(size).cast(dtype)
            case Number(number, dtype):
                assert not isinstance(number, Dim)
                return self.kernel.code.constant(number, dtype)
            case Compute(op, operands):
                apply = outline.apply if op in self.kernel.outlined else arithmetic.apply
                return apply(op, *map(self.value, operands))
            case Load():
                return self.load(expression)
            case Lookup(position, axis, body):
                if self.value(position).lanes > 1:
                    return join([point.value(expression) for point in self._single_lanes()])
                with self._looking_up(position, axis):
                    return self.value(body)
        raise AssertionError("a total is used before its sweep")

    def _single_lanes(self) -> Iterator[Point]:
        for lane in range(self.lanes):
            at = {self.lane: Index((), lane)}
            point = Point(
                self.kernel, {x: index.substitute(at) for x, index in self.binding.items()}
            )
            point.known = {x: value.lane(lane) for x, value in self.known.items()}
            yield point

    @contextmanager
    def _looking_up(self, position: Expression, axis: Axis) -> Iterator[None]:
        code, index = self.kernel.code, self.value(position).cast(I64)
        size = (
            self.kernel.sizes.exact(axis.size).cast(I64)
            if isinstance(axis.size, Dim)
            else index.like(axis.size)
        )
        index = (index < 0).select(index + size, index).bitcast(U64)
        code.return_when(index >= size.bitcast(U64), Status.INDEX_OUT_OF_RANGE)
        with self.kernel.bind(axis, index.cast(code.size_type)):
            yield

    def load(self, load: Load, lanes: int = 0, *, in_order: bool = False) -> Register:
        """With `lanes`, a dense load reads that many."""
        access = load.access.substitute(self.binding)
        if any(guard.never_holds for guard in access.guards):
            return self.kernel.code.constant(load.fill, load.dtype)
        unguarded = load.access.unguarded.highest + self.lanes
        if load.bits:
            return self._code(load, access)
        if not access.is_dense_along(self.lane):
            places = (self._in_lane(access, lane) for lane in range(self.lanes))
            return join(
                [self.kernel.source(x, load.fill, unguarded).load(load.dtype) for x in places]
            )
        lanes = (lanes or self.lanes) if access.index.depends_on(self.lane) else 1
        first = self._in_lane(access)
        source = self.kernel.source(first, load.fill, unguarded)
        return source.load(load.dtype, _readable(first, lanes), in_order=in_order).resized(lanes)

    def word(self, load: Load) -> Register:
        """The whole word that a code is in."""
        return self.load(Load(replace(load.access, code=ZERO)))

    def _code(self, load: Load, access: Access) -> Register:
        if access.code.depends_on(self.lane):
            return join([point.load(load) for point in self._single_lanes()])
        return words.code(self.word(load), self.kernel.number(access.code).cast(I32), load.bits)

    def source(self, load: Load) -> Pointer:
        """Where the first lane's element is."""
        access = self._in_lane(load.access.substitute(self.binding))
        return self.kernel.source(access, load.fill, load.access.unguarded.highest + self.lanes)

    def _in_lane(self, access: Access, lane: int = 0) -> Access:
        return access.substitute({self.lane: ZERO + lane}) if self.lanes > 1 else access

    def put(self, access: Access, value: Register) -> None:
        access, value = access.substitute(self.binding), value.splat(self.lanes)
        is_whole = access.index.stride(self.lane) == 1 and access.is_dense_along(self.lane)
        for lane in range(1 if is_whole else self.lanes):
            place = self._in_lane(access, lane)
            with self.kernel.guarded(place.guards):
                address = self.kernel.address(place.buffer, place.index)
                address.store(value if is_whole else value.lane(lane))

    def store(self, store: Store) -> None:
        if isinstance(lookup := store.value, Lookup) and store.access.index.depends_on(lookup.axis):
            with self._looking_up(lookup.position, lookup.axis):
                self.put(store.access, self.value(lookup.body))
        else:
            self.put(store.access, self.value(store.value))


def _readable(first: Access, lanes: int) -> int:
    """A vector of three would be loaded in pieces, so one within a constant reads on to four."""
    whole, buffer = 1 << (lanes - 1).bit_length(), first.buffer
    is_inside = not first.guards and least(buffer.type.size - first.index.highest) >= whole
    return whole if is_inside and buffer.space is Space.CONSTANT else lanes


def side_by_side(points: Sequence[Point], expression: Expression) -> None:
    """Works out the long functions in the expression for all the points at once.

    Each is one chain of dependent instructions, and a core looks only two or three chains ahead.
    """
    kernel = points[0].kernel
    alike = [x for x in points if x.lanes == points[0].lanes and expression not in x.known]
    if (
        len(alike) < 2
        or not isinstance(expression, Compute)
        or kernel.code.target.is_microcontroller
    ):
        return
    if any(isinstance(x, Compute) and arithmetic.is_elementary(x.op) for x in walk([expression])):
        for operand in expression.operands:
            side_by_side(alike, operand)
    if arithmetic.is_elementary(expression.op):
        widths = {tuple(x.value(operand).lanes for operand in expression.operands) for x in alike}
        if len(widths) == 1:
            kernel.code.interleave(partial(point.value, expression) for point in alike)


def store_all(points: Sequence[Point], store: Store) -> None:
    """Computes before it writes, so that LLVM may interleave the points' instructions."""
    if not isinstance(store.value, Lookup):
        side_by_side(points, store.value)
        for point in points:
            point.value(store.value)
    for point in points:
        point.store(store)
