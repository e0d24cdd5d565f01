"""What must hold of sizes. Where their bounds do not settle it, the code checks as it runs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace

from nnjit.ir.sizes.formulas import Size, Symbol, Undecided, least, most, substitute, symbols_of


@dataclass(frozen=True)
class Condition:
    """left ≤ right, or left = right. `reason` says what goes wrong otherwise."""

    left: Size
    right: Size
    is_equality: bool = False
    reason: str = field(default="", compare=False, repr=False)

    @property
    def symbols(self) -> frozenset[Symbol]:
        return symbols_of(self.left) | symbols_of(self.right)

    def given(self, values: Mapping[str, Size]) -> Condition | bool:
        relation = equal if self.is_equality else at_most
        return relation(substitute(self.left, values), substitute(self.right, values))

    def __str__(self) -> str:
        return f"{self.left} {'==' if self.is_equality else '<='} {self.right}"

    def __bool__(self) -> bool:
        raise Undecided(self.right - self.left)


def at_most(left: Size, right: Size) -> Condition | bool:
    slack = right - left
    return least(slack) >= 0 or (most(slack) >= 0 and Condition(left, right))


def equal(left: Size, right: Size) -> Condition | bool:
    low, high = least(right - left), most(right - left)
    return low == high == 0 or (low <= 0 <= high and Condition(left, right, is_equality=True))


# Type rules and operators state conditions at any depth, and only the builder can act on them.
_collector: ContextVar[Callable[[Condition], object] | None] = ContextVar("collector", default=None)


@contextmanager
def collecting(collector: Callable[[Condition], object]) -> Iterator[None]:
    """Passes it each condition that is noted inside."""
    token = _collector.set(collector)
    try:
        yield
    finally:
        _collector.reset(token)


def note(condition: Condition, reason: str) -> None:
    if collector := _collector.get():
        collector(replace(condition, reason=reason))
