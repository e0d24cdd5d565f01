"""The values that a model's named sizes have in one call, and the errors of those that misfit."""

from __future__ import annotations

import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeAlias

from nnjit.errors import Code, Errors, NnjitError, error
from nnjit.ir.graph.nodes import Graph, Input, Measure, Origin, ancestry
from nnjit.ir.graph.primitives.control import bodies
from nnjit.ir.graph.types import TensorType
from nnjit.ir.sizes import UNBOUNDED, Condition, Dim, Symbol, most, value_of

Sizes: TypeAlias = dict[str, int]


class OutOfBounds(NnjitError):
    """`found` has the size, if it is too large."""

    found: Mapping[str, int] = {}

    @staticmethod
    def of(cause: NnjitError, found: Mapping[str, int]) -> OutOfBounds:
        failure = OutOfBounds(*cause.diagnostics)
        failure.found = found
        return failure


def unbounded(graph: Graph) -> list[Symbol]:
    """The sizes to bound next.

    One that is computed from sizes alone waits for the others. Once they have bounds it may have
    one too, or be a formula with no name.
    """
    lacking = [x for x in graph.symbols if x.most == UNBOUNDED]
    derived = {
        node.op.symbol
        for node in graph.effects
        if isinstance(node.op, Measure)
        and node.op.symbol in lacking
        and not any(isinstance(x.op, Input) for x in ancestry([node]))
    }
    return [x for x in lacking if x not in derived] or lacking


def check_bounds(graph: Graph) -> None:
    """That memory can be planned: every size has a bound, and every tensor fits at those."""
    errors = Errors()
    for symbol in unbounded(graph):
        hint = (
            f"add --dim {shlex.quote(symbol.name)}={symbol.least}..N, with the most that it can be"
        )
        if symbol.is_found:
            origin = graph.finder(symbol)
            cause = f"the size `{symbol}` depends on the data, and has no bound"
            message = f"{origin.kind} `{origin.name}`: {cause}"
            errors.add(Code.DATA_DEPENDENT_SHAPE, message, origin.place, hint)
        else:
            errors.add(Code.SYMBOLIC_DIMENSION, f"dimension `{symbol}` has no bound", hint=hint)
    errors.raise_any()
    for node in (node for node in graph.nodes if not node.type.is_fixed):
        subject = f"at the bounds of its sizes, the {node.type} of `{node.origin.name}`"
        node.type.check_limits(subject, node.origin.place, most)
    for body in (body for node in graph.nodes for body in bodies(node.op)):
        check_bounds(body)


def with_bounds(symbol: Symbol) -> str:
    """As `--dim` takes it."""
    end = "" if symbol.most == UNBOUNDED else symbol.most
    return f"{symbol}={symbol.least}..{end}{' (found)' * symbol.is_found}"


def sizes_of_inputs(
    inputs: Iterable[tuple[str, TensorType]], shapes: Iterable[Sequence[int]]
) -> Sizes:
    sizes: Sizes = {}
    for (name, type), shape in zip(inputs, shapes, strict=True):
        for size, found in zip(type.shape, shape, strict=False):
            if not isinstance(size, Dim) or not (symbol := size.symbol):
                continue
            subject = f"input `{name}` has `{symbol}` = {found}"
            if not symbol.least <= found <= symbol.most:
                raise error(Code.SIZE, f"{subject}, expected {symbol.least}..{symbol.most}")
            if sizes.setdefault(symbol.name, found) != found:
                raise error(Code.SIZE, f"{subject}, but an earlier axis has {sizes[symbol.name]}")
    return sizes


def within_bounds(symbol: Symbol, found: int, origin: Origin) -> int:
    if not symbol.least <= found <= symbol.most:
        message = f"finds `{symbol}` = {found}, expected {symbol.least}..{symbol.most}"
        over = {symbol.name: found} if found > symbol.most else {}
        raise OutOfBounds.of(_failure(origin, message), over)
    return found


def check_condition(condition: Condition, sizes: Mapping[str, int], origin: Origin) -> None:
    if not condition.given(sizes):
        names = sorted(symbol.name for symbol in condition.symbols)
        values = ", ".join(f"`{name}` = {sizes[name]}" for name in names)
        raise _failure(origin, f"{condition.reason}, with {values}" if names else condition.reason)


def _failure(origin: Origin, message: str) -> NnjitError:
    return error(Code.SIZE, f"{origin.kind} `{origin.name}`: {message}", origin.place)


def with_sizes(thing: Any, sizes: Mapping[str, int]) -> Any:
    """A size, a type, a primitive or a tuple of those, with numbers for its formulas."""
    if isinstance(thing, tuple):
        return tuple([with_sizes(part, sizes) for part in thing])
    if is_dataclass(thing) and not isinstance(thing, type):
        parts = {x.name: with_sizes(getattr(thing, x.name), sizes) for x in fields(thing)}
        return replace(thing, **parts)
    return value_of(thing, sizes) if isinstance(thing, Dim) else thing
