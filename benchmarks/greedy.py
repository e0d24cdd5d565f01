"""Greedy decoding of a seeded prompt. As a command, decodes with one model: `NAME`."""

import itertools
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol, TypeAlias

import numpy as np

import nnjit
from benchmarks import models, runtimes

PROMPT, STEPS = 128, 200
STATE = {"present.*": "past.*"}
Tokens: TypeAlias = Iterator[int]


class Model(Protocol):
    def reset(self) -> None: ...

    def __call__(self, tokens: np.ndarray) -> np.ndarray: ...


class OnnxRuntime:
    """ONNX Runtime, with its cache fed back."""

    def __init__(self, file: Path, threads: int) -> None:
        self._session = runtimes.onnx_runtime(file, threads)
        self.reset()

    def reset(self) -> None:
        shapes = {x.name: x.shape for x in self._session.get_inputs()[1:]}
        sizes = {name: [0 if isinstance(n, str) else n for n in x] for name, x in shapes.items()}
        self.past = {name: np.zeros(shape, np.float32) for name, shape in sizes.items()}

    def __call__(self, tokens: np.ndarray) -> np.ndarray:
        logits, *present = self._session.run(None, {"tokens": tokens, **self.past})
        self.past = dict(zip(self.past, present, strict=True))
        return logits


def compiled(file: Path, threads: int = 1, **options: str) -> Model:
    return nnjit.jit(file, state=STATE, threads=threads, **options)


def prompt(length: int) -> np.ndarray:
    return np.random.default_rng(0).integers(1000, 30000, (1, length))


def following(model: Model, start: np.ndarray) -> Tokens:
    model.reset()
    # A long prompt goes in pieces, or its logits would be most of the memory.
    for piece in np.array_split(start, -(-start.size // PROMPT), axis=1):
        best = model(piece)[:, -1:].argmax(-1)
    while True:
        yield best.item()
        best = model(best).argmax(-1)


def tokens(model: Model, length: int) -> Tokens:
    return following(model, prompt(length))


def take(model: Model, length: int, count: int) -> list[int]:
    return list(itertools.islice(tokens(model, length), count))


if __name__ == "__main__":
    take(compiled(models.path(sys.argv[1])), PROMPT, STEPS)
