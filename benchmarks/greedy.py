"""Greedy decoding of a seeded prompt. As a command, decodes with one model: `NAME`."""

import itertools
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol, TypeAlias

import numpy as np

import nnjit
from benchmarks import models

PROMPT, STEPS = 128, 200
Tokens: TypeAlias = Iterator[int]


class Model(Protocol):
    def reset(self) -> None: ...

    def __call__(self, tokens: np.ndarray) -> np.ndarray: ...


def compiled(file: Path, threads: int = 1) -> Model:
    return nnjit.jit(file, state={"present.*": "past.*"}, threads=threads)


def prompt(length: int) -> np.ndarray:
    return np.random.default_rng(0).integers(1000, 30000, (1, length))


def tokens(model: Model, length: int) -> Tokens:
    model.reset()
    # A long prompt goes in pieces, or its logits would be most of the memory.
    for piece in np.array_split(prompt(length), -(-length // PROMPT), axis=1):
        best = model(piece)[:, -1:].argmax(-1)
    while True:
        yield best.item()
        best = model(best).argmax(-1)


def take(model: Model, length: int, count: int) -> list[int]:
    return list(itertools.islice(tokens(model, length), count))


if __name__ == "__main__":
    take(compiled(models.path(sys.argv[1])), PROMPT, STEPS)
