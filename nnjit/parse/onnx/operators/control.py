"""Branches and loops."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from nnjit import limits
from nnjit.errors import Code, NnjitError
from nnjit.ir.graph.builder import Value, Values
from nnjit.ir.graph.control_flow import DeadEnd, branch, loop
from nnjit.ir.graph.functions import concat, fitted, maximum, part, take
from nnjit.ir.graph.nodes import ancestry, symbols_in
from nnjit.ir.graph.primitives.control import ENDLESS
from nnjit.ir.graph.types import I64, IllTyped, Shape, TensorType, require, simplest
from nnjit.ir.sizes import Size, Undecided, equal, least, most, symbols_of
from nnjit.parse.onnx.compounds import Data, Datum, Form, flattened, forms_of, regrouped, tensor
from nnjit.parse.onnx.entries import size_of
from nnjit.parse.onnx.registry import Body, CompoundBody, Ints, Site, Unsupported, operator
from nnjit.parse.onnx.static import TooLong, assuming, foreseen, if_known, iterating, known

# The faults of a body that may go away once it is known which way the control goes.
_SHAPE_FAULTS = (Code.SHAPE, Code.DATA_DEPENDENT_SHAPE)


class _Unsettled(Exception):
    """The shapes of a loop's or a branch's results depend on the way that the control goes."""


class _Stops(Exception):
    """A loop's condition is known to end it after so many iterations."""


@operator("If", widens=False)
def choose_branch(
    condition: Value, *, then_branch: CompoundBody, else_branch: CompoundBody
) -> Data:
    """An arm that does not fit its inputs fails only the calls that take it."""
    flag, role = condition.reshape(()), "the condition of branches of two ranks"
    types: list[list[TensorType]] = []
    forms: list[list[Form]] = []
    has_dead_end = False

    def arm(body: CompoundBody) -> Values:
        nonlocal has_dead_end, role
        try:
            data = body()
        except NnjitError as failure:
            if has_dead_end or any(fault.code != Code.SHAPE for fault in failure.diagnostics):
                raise
            if if_known(flag, role) is not None:
                raise _Unsettled from None
            has_dead_end, cause = True, failure.diagnostics[0].message
            raise DeadEnd(f"it takes an arm that does not fit: {cause}") from None
        results = flattened(data)
        forms.append(forms_of(data))
        if forms[0] != forms[-1]:
            role = "the condition of branches whose sequences or optionals differ"
            raise _Unsettled
        types.append([value.type for value in results])
        ranks = [[type.rank for type in each] for each in types]
        if types[0] != types[-1] and (ranks[0] != ranks[-1] or if_known(flag, role) is not None):
            raise _Unsettled
        return results

    if not flag.is_constant:
        with suppress(_Unsettled):
            values = branch(flag, lambda: arm(then_branch), lambda: arm(else_branch))
            return regrouped(forms[0], values)
    try:
        is_true = known(flag, role)
    except Undecided:
        # `--dim` only bounds a found size, so E015's advice to fix it would lead nowhere.
        if all(x.is_found for x in symbols_in(tuple(node.op for node in ancestry([flag.node])))):
            raise Unsupported(f"{role} cannot depend on a size that the model finds") from None
        raise
    return then_branch() if is_true else else_branch()


@dataclass(frozen=True)
class _Loop:
    count: Value
    flag: Value
    true: Value
    """In the shape that the body expects of its condition."""
    data: Data
    """What is carried into the first iteration."""
    body: CompoundBody
    stacks: int
    """How many outputs gain a row from each iteration."""

    @property
    def carried(self) -> Values:
        return flattened(self.data)

    def turn(self, iteration: Value, data: Data) -> tuple[Value, Data, Values]:
        """Whether to go on, what is carried and the rows. It runs only if the condition held."""
        with iterating(iteration):
            again, *results = self.body(iteration, self.true, *data)
        require(len(results) >= len(data), "its body gives too few outputs")
        rows = [tensor(x, "a row to stack") for x in results[len(data) :][: self.stacks]]
        return tensor(again, "its condition").reshape(()), results[: len(data)], rows

    def step(self, iteration: Value, values: Values) -> tuple[Value, Values, Values]:
        """A turn on plain tensors, which leaves each sequence as long as it was."""
        forms = forms_of(self.data)
        again, kept, rows = self.turn(iteration, regrouped(forms, values))
        if forms_of(kept) != forms:
            raise _Unsettled
        return again, flattened(kept), rows


@operator("Loop", widens=False)
def repeat_body(
    count: Value | None = None,
    condition: Value | None = None,
    *carried: Datum,
    body: CompoundBody,
    site: Site,
) -> Data:
    """With fixed shapes if it can be, unrolled if need be, and else with sizes that it finds."""
    count = site.builder.literal(ENDLESS, I64) if count is None else count.reshape(())
    true = site.builder.literal(True).broadcast(() if condition is None else condition.shape)
    flag = (true if condition is None else condition).reshape(())
    whole = _Loop(count, flag, true, carried, body, max(site.outputs - len(carried), 0))
    with suppress(TooLong):
        with suppress(_Unsettled):
            return regrouped(forms_of(carried), _steady(whole))
        with suppress(_Unsettled):
            return _unrolled(whole)
    with suppress(_Unsettled):
        return regrouped(forms_of(carried), _counted(whole))
    known(count, "the count of a loop whose sequences change in length")
    raise Unsupported("a sequence whose length depends on data is not supported")


def _settled(value: Value, role: str) -> int:
    if (array := if_known(value, role)) is None:
        raise _Unsettled
    return int(array)


def _steady(whole: _Loop, stop: int | None = None) -> Values:
    """For shapes that no iteration changes, and a number of rows that is known.

    That is the count, or the `stop` that the condition has been found to come to.
    """
    count, flag, stacks = whole.count, whole.flag, whole.stacks
    is_counted = stacks or count.is_constant
    trips = max(_settled(count, "the number of iterations"), 0) if is_counted else ENDLESS
    if stacks and not _settled(flag, "the condition"):
        trips = 0
    trips = stop or trips

    def step(iteration: Value, *values: Value) -> Values:
        with assuming(iteration, *values):
            again, kept, rows = whole.step(iteration, values)
        changes = any(old.type != new.type for old, new in zip(values, kept, strict=True))
        if trips and changes:
            raise _Unsettled
        if trips and stacks and again.scalar != 1 and not stop:
            firsts, nexts = (iteration.like(0), *whole.carried), (iteration + 1, *kept)
            found = foreseen(again, (iteration, *values), firsts, nexts, trips)
            raise _Unsettled if found is None else _Stops(found)
        if stacks:
            limits.LOOP_TRIPS.check(trips, "a loop with stacked outputs", flag.builder.origin.place)
        again = again if is_counted else again & (iteration + 1 < count)
        return [again, *(kept if trips else values), *rows]

    try:
        return loop(flag if is_counted else flag & (count > 0), trips, whole.carried, step)
    except _Stops as stops:
        return _steady(whole, *stops.args)
    except NnjitError as failure:
        if any(fault.code not in _SHAPE_FAULTS for fault in failure.diagnostics):
            raise
    except IllTyped:
        pass
    raise _Unsettled


def _unrolled(whole: _Loop) -> Data:
    """For shapes that change from one iteration to the next, or that the condition decides."""
    count, flag, carried = whole.count, whole.flag, whole.data
    stacked: list[Values] = []
    for iteration in range(_settled(count, "the number of iterations")):
        if not _settled(flag, "the condition of a loop whose shapes change"):
            break
        place = count.builder.origin.place
        limits.UNROLLED_TRIPS.check(iteration + 1, "a loop whose shapes change", place)
        flag, carried, rows = whole.turn(count.like(iteration), carried)
        stacked.append([row.reshape((1, *row.shape)) for row in rows])
    if whole.stacks and not stacked:
        raise _Unsettled
    return [*carried, *(concat(stack, 0) for stack in zip(*stacked, strict=True))]


def _counted(whole: _Loop) -> Values:
    """The rows are as many as the iterations that ran."""
    if not whole.stacks:
        return _run(whole, ENDLESS, list)[1]
    if (whole.count.scalar or 0) > limits.LOOP_TRIPS.most:
        return _rehearsed(whole)
    trips, carried = size_of(maximum(whole.count, 0)), len(whole.carried)
    try:
        done, results = _run(whole, trips, list)
    except IllTyped:
        return _rehearsed(whole)
    length = trips if done is None else size_of(done, most(trips), "rows")
    return [*results[:carried], *(part(x, 0, 0, length) for x in results[carried:])]


def _rehearsed(whole: _Loop) -> Values:
    """A first run keeps no rows, and finds how many there are and the shapes of the last."""
    builder, room = whole.count.builder, limits.RANK.most
    shapes: list[Shape] = []

    def listed(shape: Shape) -> Value:
        return builder.extents([*shape, *[0] * (room - len(shape))])

    def noted(rows: Values) -> Values:
        shapes.extend(row.shape for row in rows)
        return list(map(listed, shapes))

    def outside(size: Size, found: Value) -> Size:
        is_found = any(symbol.is_found for symbol in symbols_of(size))
        return size_of(found, most(size), "row") if is_found else size

    def alike(rows: Values) -> Values:
        return [
            fitted(*pair, "its rows differ in shape") for pair in zip(rows, shapes, strict=True)
        ]

    done, results = _run(whole, ENDLESS, noted, [listed(())] * whole.stacks)
    trips = size_of(maximum(whole.count, 0) if done is None else done)
    shapes = [
        tuple(outside(size, part(last, 0, axis, 1)) for axis, size in enumerate(shape))
        for shape, last in zip(shapes, results[len(whole.carried) :], strict=True)
    ]
    return _run(whole, trips, alike)[1]


def _run(
    whole: _Loop, trips: Size, finish: Callable[[Values], Values], others: Values = ()
) -> tuple[Value | None, Values]:
    """How many iterations ran, or None if only the count stops it, and the results.

    `finish` makes an iteration's rows into the next values of the `others`, or into rows to stack.
    """
    count, may_stop = whole.count, [whole.flag.scalar != 1]

    def step(iteration: Value, _: Value, *values: Value) -> Values:
        again, kept, rows = whole.step(iteration, values[: len(whole.carried)])
        may_stop.append(again.scalar != 1)
        done = iteration + 1
        return [again & (done < count), done, *_as_before(kept, values), *finish(rows)]

    done, *results = loop(
        whole.flag & (count > 0), trips, [count.like(0), *whole.carried, *others], step
    )
    return done if any(may_stop) else None, results


def _as_before(results: Values, values: Values) -> Values:
    return [
        fitted(new, old.shape, f"a loop-carried value changes from {old.type} to {new.type}")
        for new, old in zip(results, values, strict=False)
    ]


def _backwards(x: Value, reverse: int) -> Value:
    return x.slice(0, None, None, -1 if reverse else 1)


def scanned(states: Values, sequences: Values, body: Body) -> list[Value]:
    """`body(*states, *rows)` gives `(*states, *rows)`, for each row of the sequences in turn."""
    length, true = simplest(x.shape[0] for x in sequences), sequences[0].builder.literal(True)
    for x in sequences:
        require(equal(x.shape[0], length), "its sequences differ in length")
    limits.LOOP_TRIPS.check(least(length), "a scan", true.builder.origin.place)

    def row(x: Value, iteration: Value) -> Value:
        return take(x, iteration, 0) if length else x.like(0).broadcast(x.shape[1:])

    def step(iteration: Value, *values: Value) -> Values:
        with iterating(iteration):
            results = body(*values, *(row(x, iteration) for x in sequences))
        require(len(results) >= len(values), "its body gives too few outputs")
        return [true, *_as_before(results, values), *results[len(values) :]]

    return loop(true, length, states, step)


def _split(values: Values, scans: int) -> tuple[Values, Values]:
    require(0 < scans <= len(values), f"cannot scan {scans} of {len(values)} inputs")
    return values[:-scans], values[-scans:]


def _each(values: Values, axes: Ints, directions: Ints) -> list[tuple[Value, int, int]]:
    zeros = [0] * len(values)
    return list(zip(values, axes or zeros, directions or zeros, strict=True))


@operator("Scan", since=9, widens=False)
def scan(
    *values: Value,
    body: Body,
    num_scan_inputs: int,
    scan_input_axes: Ints = (),
    scan_input_directions: Ints = (),
    scan_output_axes: Ints = (),
    scan_output_directions: Ints = (),
) -> list[Value]:
    states, sequences = _split(values, num_scan_inputs)
    inputs = _each(sequences, scan_input_axes, scan_input_directions)
    results = scanned(states, [_backwards(x.move_axis(at, 0), way) for x, at, way in inputs], body)
    outputs = _each(results[len(states) :], scan_output_axes, scan_output_directions)
    stacks = (_backwards(y, way).move_axis(0, at) for y, at, way in outputs)
    return [*results[: len(states)], *stacks]


@operator("Scan", widens=False)
def scan_batch(
    lengths: Value | None, *values: Value, body: Body, num_scan_inputs: int, directions: Ints = ()
) -> list[Value]:
    if lengths is not None:
        raise Unsupported("sequences of several lengths cannot be scanned")

    def one(*rows: Value) -> list[Value]:
        count = num_scan_inputs
        return scan(*rows, body=body, num_scan_inputs=count, scan_input_directions=directions)

    return scanned([], values, one)
