"""A caller's side of the list of sizes: what it passes, and what it makes of those that it gets."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from nnjit.errors import Code, Errors, NnjitError, error
from nnjit.ir.graph.nodes import Origin
from nnjit.ir.graph.sizing import (
    OutOfBounds,
    Sizes,
    check_condition,
    sizes_of_inputs,
    with_sizes,
    within_bounds,
)
from nnjit.ir.graph.types import I32, Array, DType
from nnjit.ir.kernel.expression import Space
from nnjit.ir.kernel.linkage import FAILURES
from nnjit.ir.kernel.program import Call, Program, Status
from nnjit.ir.sizes import Condition, most, substitute, value_of


@dataclass(frozen=True)
class CallSizes:
    """For inputs of certain shapes. If the model `finds` sizes, each output's room is flat."""

    entries: Array
    room: list[tuple[tuple[int, ...], DType]]
    finds: bool

    @staticmethod
    def of(
        program: Program, shapes: Sequence[Sequence[int]] = (), lengths: Sequence[int] = ()
    ) -> CallSizes:
        """Raises an error if the shapes, with the state's lengths, do not suit the program."""
        inputs = [(x.name, x.type) for x in program.inputs] if shapes else []
        sizes = sizes_of_inputs(inputs, shapes)
        sizes |= {symbol.name: n for symbol, n in zip(program.state.lengths, lengths, strict=True)}
        for call in _states_first(program.checks):
            for condition in call.conditions:
                _check(program, condition, sizes, call.origins[0])
        finds = any(symbol.is_found for symbol in program.symbols)
        room = [
            (
                (most(substitute(x.type.size, sizes)),)
                if finds
                else with_sizes(x.type.shape, sizes),
                x.type.dtype,
            )
            for x in program.outputs
        ]
        return CallSizes(
            np.array([sizes.get(x.name, 0) for x in program.symbols], I32), room, finds
        )


def _states_first(calls: Iterable[Call]) -> list[Call]:
    """A full state is the likeliest cause of any other misfit."""
    return sorted(calls, key=lambda call: call.origins[0].kind != "State")


def _check(program: Program, condition: Condition, sizes: Sizes, origin: Origin) -> None:
    """A full state says how long it must be, and so do its like, which fill up as it does."""
    try:
        check_condition(condition, sizes, origin)
    except NnjitError as failure:
        if origin.kind != "State":
            raise
        alike = (x.name for x in program.state.lengths if x.most == condition.right)
        needed = value_of(condition.left, sizes)
        raise OutOfBounds.of(failure, dict.fromkeys(alike, needed)) from None


def _named(program: Program, entries: Array) -> Sizes:
    return dict(zip((symbol.name for symbol in program.symbols), entries.tolist(), strict=True))


def true_parts(program: Program, outputs: Sequence[Array], entries: Array) -> list[Array]:
    """Copies, so that a few results do not hold on to the room for the most."""
    shapes = with_sizes(tuple(x.type.shape for x in program.outputs), _named(program, entries))
    pairs = zip(outputs, shapes, strict=True)
    return [room[: math.prod(shape)].reshape(shape).copy() for room, shape in pairs]


def size_failure(program: Program, entries: Array) -> NnjitError:
    """Why a call has ended with `Status.SIZE`."""
    sizes, symbols = _named(program, entries), {x.name: x for x in program.symbols}
    try:
        for call in program.calls:
            for name in (x.name for x in call.written if x.space is Space.SIZE):
                within_bounds(symbols[name], sizes[name], call.origins[0])
        for call in _states_first(program.calls):
            for condition in (x for x in call.conditions if x.symbols):
                _check(program, condition, sizes, call.origins[0])
        # What is left are the arms that no call gets through. The status does not say which.
        errors = Errors()
        for call in program.calls:
            for condition in call.conditions:
                with errors.gather():
                    check_condition(condition, sizes, call.origins[0])
        errors.raise_any()
    except NnjitError as failure:
        return failure
    return error(Code.SIZE, f"`{program.name}`: {FAILURES[Status.SIZE].meaning}")
