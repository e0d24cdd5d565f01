"""Sizes to try a model with: within their bounds, and allowed by its checks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice

from nnjit.errors import Code, error
from nnjit.ir.graph.nodes import Check, Graph
from nnjit.ir.graph.sizing import Sizes
from nnjit.ir.sizes import Condition, Symbol

_MOST_TRIES = 20_000


def greatest(graph: Graph) -> Sizes:
    return _near(graph, [symbol.most for symbol in _given(graph)])


def trials(graph: Graph) -> list[Sizes]:
    """The least, some that fill no tile and differ from one another, and the greatest."""
    given = _given(graph)
    aims = [
        [x.least for x in given],
        [(x.least + (x.most - x.least) // (7 + 4 * at)) | 1 for at, x in enumerate(given)],
        [x.least + 1 if at % 2 else x.most - 1 for at, x in enumerate(given, 1)],
        [(x.least + (x.most - x.least) * 5 // (8 + 3 * at)) | 1 for at, x in enumerate(given)],
        [x.most for x in given],
    ]
    found = (_near(graph, aim) for aim in aims)
    return list({tuple(sizes.values()): sizes for sizes in found}.values())


def _given(graph: Graph) -> list[Symbol]:
    return [symbol for symbol in graph.symbols if not symbol.is_found]


def _near(graph: Graph, aims: Sequence[int]) -> Sizes:
    conditions = [node.op.condition for node in graph.entry_checks if isinstance(node.op, Check)]
    attempts = _search(list(zip(_given(graph), aims, strict=True)), conditions, {})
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
