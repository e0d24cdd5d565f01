"""Where GroupQueryAttention keeps its keys and values: [batch, heads, rows, width].

Samples differ in length. Each has its tokens from row 0, and its new ones go right after them, over
whatever padding was there.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import arange, concat, fitted, maximum, minimum, where
from nnjit.ir.graph.primitives import Gather, Scatter
from nnjit.ir.graph.types import I64, require, with_size
from nnjit.ir.sizes import Size, at_most, equal
from nnjit.parse.onnx.operators.microsoft.rotary import counting_from


@dataclass(frozen=True)
class Step:
    """A call's `count` new tokens. The layers of a model share all that is computed from these."""

    count: Size
    total: Size
    """The longest sample's length with them, or more."""
    lengths: Value
    """Each sample's, as [batch, 1]."""

    @property
    def is_first(self) -> Value:
        return self.lengths.like(self.total).equals(self.count)

    @property
    def starts(self) -> Value:
        """How many tokens came before. Only a first prompt is padded, and there it is none."""
        return maximum(self.lengths - self.count, 0)

    @property
    def positions(self) -> Value:
        return counting_from(self.starts, self.count)

    def checked(self) -> Step:
        """A length that does not fit fails the call, as an index out of range."""
        shortest = where(self.is_first, 1, self.lengths.like(self.count))
        misfits = (self.lengths < shortest) | (self.lengths > self.total)
        lengths = self.lengths.builder.add(Gather(1), self.lengths, misfits.cast(I64))
        return Step(self.count, self.total, lengths)


@dataclass(frozen=True)
class Cache:
    """What is alike for the keys and the values."""

    step: Step
    rows: Size
    """Before the step."""
    policy: Literal["grows", "has room", "slides"]
    window: int

    @staticmethod
    def of(step: Step, rows: Size, window: int, *, slides: bool) -> Cache:
        # One whose length varies is a cache that grows, and so has no need to drop any token.
        if slides and isinstance(rows, int):
            require(window > 0, "`sliding_window_cache` needs a `local_window_size`")
            require(window <= rows, f"a cache of {rows} rows cannot hold a window of {window}")
            return Cache(step, rows, "slides", window)
        if at_most(step.total, rows) is True:
            return Cache(step, rows, "has room", window)
        message = "`total_sequence_length` is not that of the cache plus the new tokens"
        require(equal(step.total, rows + step.count), message)
        return Cache(step, rows, "grows", window)

    @property
    def positions(self) -> Value:
        """Of each row that attention reads, in its sample, as [batch or 1, rows]."""
        step = self.step
        if self.policy != "slides":
            rows = self.rows if self.policy == "has room" else self.rows + step.count
            return arange(step.lengths.builder, rows).with_rank(2)
        old = counting_from(self._dropped(step.starts), self.rows)
        # A spare row is given a position that no token has reached.
        return concat([where(old < step.starts, old, step.total), step.positions], 1)

    def _dropped(self, lengths: Value) -> Value:
        """A full cache drops all the tokens that the window has left, at once."""
        at_once = self.rows - self.window + 1
        return (maximum(lengths - self.rows, 0) + (at_once - 1)) / at_once * at_once

    def updated(self, past: Value | None, new: Value) -> tuple[Value, Value]:
        """The rows that attention reads, and those that the next step is given."""
        if past is None:
            return new, new
        message = f"the cache is {past.type}, which does not fit new rows of {new.type}"
        past = fitted(past, with_size(new.shape, 2, self.rows), message)
        add, step = new.builder.add, self.step
        rows = past if self.policy == "has room" else concat([past, new], 2)
        if self.policy != "slides":
            rows = add(Scatter(2), rows, _along_rows(step.positions), new)
            return rows, rows
        kept = minimum(counting_from(self._dropped(step.lengths), self.rows), step.lengths - 1)
        firsts = where(kept < step.starts, self._dropped(step.starts), step.starts - self.rows)
        return rows, add(Gather(2), rows, _along_rows(kept - firsts))


def _along_rows(indices: Value) -> Value:
    return indices.reshape((indices.shape[0], 1, indices.shape[1], 1))
