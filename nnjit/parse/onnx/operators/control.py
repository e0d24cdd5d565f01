"""Branches and loops."""

from __future__ import annotations

from nnjit import limits
from nnjit.errors import Code, NnjitError
from nnjit.ir.graph.builder import Value, Values
from nnjit.ir.graph.control_flow import branch, loop
from nnjit.ir.graph.functions import concat, take
from nnjit.ir.graph.types import I64, require
from nnjit.parse.onnx.registry import Body, Ints, Site, Unsupported, operator
from nnjit.parse.onnx.static import known

ENDLESS = 2**63 - 1

# The faults of a body that may go away once it is known which way the control goes.
_SHAPE_FAULTS = (Code.SHAPE, Code.DATA_DEPENDENT_SHAPE)


class _Unsettled(Exception):
    """The shapes of a loop's or a branch's results depend on the way that the control goes."""


@operator("If", widens=False)
def choose_branch(condition: Value, *, then_branch: Body, else_branch: Body) -> Values:
    flag = condition.reshape(())
    if not flag.is_constant:
        types = []

        def arm(body: Body) -> Values:
            results = body()
            types.append([value.type for value in results])
            if types[0] != types[-1]:
                raise _Unsettled
            return results

        try:
            return branch(flag, lambda: arm(then_branch), lambda: arm(else_branch))
        except _Unsettled:
            pass
    holds = known(flag, "the condition of branches of two shapes")
    return then_branch() if holds else else_branch()


@operator("Loop", widens=False)
def repeat_body(
    count: Value | None = None,
    condition: Value | None = None,
    *carried: Value,
    body: Body,
    site: Site,
) -> Values:
    count = site.builder.literal(ENDLESS, I64) if count is None else count.reshape(())
    true = site.builder.literal(True).broadcast(() if condition is None else condition.shape)
    flag = (true if condition is None else condition).reshape(())
    stacks = site.outputs > len(carried)
    is_counted = stacks or count.is_constant
    trips = max(int(known(count, "the number of iterations")), 0) if is_counted else ENDLESS
    if stacks and not known(flag, "the condition"):
        trips = 0

    def step(iteration: Value, *values: Value) -> Values:
        # The body runs only while the condition holds.
        again, *results = body(iteration, true, *values)
        require(len(results) >= len(values), "its body gives too few outputs")
        again = again.reshape(())
        changes = any(old.type != new.type for old, new in zip(values, results, strict=False))
        if trips and (changes or (stacks and again.scalar != 1)):
            raise _Unsettled
        if stacks:
            limits.LOOP_TRIPS.check(trips, "a loop with stacked outputs", site.builder.origin.place)
        again = again if is_counted else again & (iteration + 1 < count)
        kept, rows = results[: len(values)], results[len(values) : site.outputs]
        return [again, *(kept if trips else values), *rows]

    try:
        return loop(flag if is_counted else flag & (count > 0), trips, carried, step)
    except _Unsettled:
        pass
    except NnjitError as failure:
        if not trips or any(fault.code not in _SHAPE_FAULTS for fault in failure.diagnostics):
            raise
    return _unrolled(count, flag, true, carried, body)


def _unrolled(count: Value, flag: Value, true: Value, carried: Values, body: Body) -> Values:
    """For shapes that change from one iteration to the next, or that the condition decides."""
    rows: list[Values] = []
    place = count.builder.origin.place
    for iteration in range(int(known(count, "the number of iterations"))):
        if not known(flag.reshape(()), "the condition of a loop whose shapes change"):
            break
        limits.UNROLLED_TRIPS.check(iteration + 1, "a loop whose shapes change", place)
        flag, *results = body(count.like(iteration), true, *carried)
        carried = results[: len(carried)]
        rows.append([row.reshape((1, *row.shape)) for row in results[len(carried) :]])
    return [*carried, *(concat(stack, 0) for stack in zip(*rows, strict=True))]


def _backwards(x: Value, reverse: int) -> Value:
    return x.slice(0, None, None, -1 if reverse else 1)


def scanned(states: Values, sequences: Values, body: Body) -> list[Value]:
    """`body(*states, *rows)` gives `(*states, *rows)`, for each row of the sequences in turn."""
    lengths = {x.shape[0] for x in sequences}
    require(len(lengths) == 1, "its sequences differ in length")
    (length,), true = lengths, sequences[0].builder.literal(True)
    limits.LOOP_TRIPS.check(length, "a scan", true.builder.origin.place)

    def row(x: Value, iteration: Value) -> Value:
        return take(x, iteration, 0) if length else x.like(0).broadcast(x.shape[1:])

    def step(iteration: Value, *values: Value) -> Values:
        results = body(*values, *(row(x, iteration) for x in sequences))
        require(len(results) >= len(values), "its body gives too few outputs")
        return [true, *results]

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
