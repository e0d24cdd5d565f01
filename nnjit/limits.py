"""Bounds on what a file may ask for, far above any real model, so that a refusal comes quickly."""

from __future__ import annotations

from dataclasses import dataclass

from nnjit.errors import Code, Errors, Place, error

_MIB, _GIB = 2**20, 2**30


@dataclass(frozen=True)
class Limit:
    most: int
    unit: str

    def check(self, found: int, subject: str, place: Place | None = None) -> None:
        if found > self.most:
            amount = f"{found:,}" if found < 10**30 else "over 10^30"
            message = f"{subject} has {amount} {self.unit}; the limit is {self.most:,}"
            raise error(Code.LIMIT, message, place)


SOURCE_BYTES = Limit(2 * _MIB, "bytes of source text")
TOKENS = Limit(250_000, "words, numbers and signs")
MODEL_BYTES = Limit(2 * _GIB, "bytes in one file")
INDEX_BYTES = Limit(64 * _MIB, "bytes in its table of tensors")
TEXT_BYTES = Limit(64 * _MIB, "bytes of numbers as text")
TENSORS = Limit(200_000, "entries in its table")
METADATA_ITEMS = Limit(2**22, "items")
NESTING = Limit(32, "levels of nesting")
LAYERS = Limit(10_000, "layers")
NODES = Limit(60_000, "nodes")
RANK = Limit(16, "axes")
TENSOR_BYTES = Limit(16 * _GIB, "bytes")
TABLE = Limit(2**24, "entries to work out at compile time")
STEPS = Limit(2**31, "steps of arithmetic to do at compile time")
WINDOW = Limit(4096, "positions in its window")
UNROLLED_TRIPS = Limit(1024, "iterations")
ITEMS = Limit(4096, "items")
LOOP_TRIPS = Limit(1_000_000, "iterations")
DECOMPRESSED_BYTES = Limit(1 * _GIB, "bytes once decompressed")
STATIC = Limit(2 * _GIB - 32 * _MIB, "bytes of static memory")
INLINE_BYTES = Limit(64 * _MIB, "bytes of constants in its code")


def stop_if_over(errors: Errors) -> None:
    """A stage goes on to gather more errors, unless the last one was for asking too much work."""
    if errors.found and errors.found[-1].code == Code.LIMIT:
        errors.raise_any()
