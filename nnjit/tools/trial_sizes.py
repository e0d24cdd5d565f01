"""Sizes to try a model with: within their bounds, and allowed by its checks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import cycle, islice

from nnjit.errors import Code, NnjitError, error
from nnjit.ir.graph.model import Model
from nnjit.ir.graph.nodes import Check, Graph
from nnjit.ir.graph.sizing import Sizes
from nnjit.ir.sizes import Condition, Symbol, most, substitute

_MOST_TRIES = 20_000
_FEWEST_FRAMES, _MOST_FRAMES = 16, 256


def greatest(graph: Graph) -> Sizes:
    return _near(graph, [symbol.most for symbol in _given(graph, {})], {})


def trials(graph: Graph) -> list[Sizes]:
    found = (_near(graph, aim, {}) for aim in _aims(_given(graph, {})))
    return list({tuple(sizes.values()): sizes for sizes in found}.values())


def frames(model: Model, *, are_single_steps: bool = False) -> list[Sizes]:
    """For successive calls, until the state is full. Each has the lengths that the state holds."""
    held: Sizes = {symbol.name: 0 for symbol in model.lengths}
    graph, given = model.graph, _given(model.graph, held)
    aims = [[1] * len(given)] if are_single_steps else _aims(given)
    # A line of past frames is no longer than its longest axis, and one may feed the next.
    depth = sum(max(map(most, state.type.shape), default=1) for state in model.states)
    found: list[Sizes] = []
    for aim in islice(cycle(aims), min(max(depth + 1, _FEWEST_FRAMES), _MOST_FRAMES)):
        try:
            found.append(sizes := _near(graph, aim, held))
        except NnjitError:
            if not found:
                raise
            break
        held = dict(_lengths_after(model, sizes))
        if len(held) < len(model.lengths):
            break
    return found


def _lengths_after(model: Model, sizes: Sizes) -> Iterator[tuple[str, int]]:
    """Those that do not depend on the data."""
    for state, node in zip(model.states, model.graph.outputs[len(model.outputs) :], strict=True):
        if (axis := state.growing_axis) is not None and state.length:
            length = substitute(node.type.shape[axis], sizes)
            yield from [(state.length.name, length)] if isinstance(length, int) else []


def _aims(given: Sequence[Symbol]) -> list[list[int]]:
    """The least, some that fill no tile and differ from one another, and the greatest."""
    return [
        [x.least for x in given],
        [(x.least + (x.most - x.least) // (7 + 4 * at)) | 1 for at, x in enumerate(given)],
        [x.least + 1 if at % 2 else x.most - 1 for at, x in enumerate(given, 1)],
        [(x.least + (x.most - x.least) * 5 // (8 + 3 * at)) | 1 for at, x in enumerate(given)],
        [x.most for x in given],
    ]


def _given(graph: Graph, held: Sizes) -> list[Symbol]:
    return [x for x in graph.symbols if not x.is_found and x.name not in held]


def _near(graph: Graph, aims: Sequence[int], held: Sizes) -> Sizes:
    conditions = [node.op.condition for node in graph.entry_checks if isinstance(node.op, Check)]
    attempts = _search(list(zip(_given(graph, held), aims, strict=True)), conditions, held)
    for sizes in islice(attempts, _MOST_TRIES):
        if sizes is not None:
            return sizes
    message = f"found no sizes within the bounds for which {' and '.join(map(str, conditions))}"
    raise error(Code.SIZE, message, hint="give inputs with `--input`")


def _search(
    aims: Sequence[tuple[Symbol, int]], conditions: Sequence[Condition], chosen: Sizes
) -> Iterator[Sizes | None]:
    """Settles one name at a time, nearest to its aim first. None stands for each dead end."""
    left = [condition.given(chosen) for condition in conditions]
    if any(condition is False for condition in left):
        yield None
    elif not aims:
        yield chosen
    else:
        (symbol, aim), *rest = aims
        undecided = [condition for condition in left if isinstance(condition, Condition)]
        for value in _outwards(symbol, aim):
            yield from _search(rest, undecided, chosen | {symbol.name: value})


def _outwards(symbol: Symbol, aim: int) -> Iterator[int]:
    values, aim = range(symbol.least, symbol.most + 1), min(max(aim, symbol.least), symbol.most)
    for distance in range(len(values)):
        yield from (x for x in sorted({aim - distance, aim + distance}) if x in values)
