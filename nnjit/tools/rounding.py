"""How far a model's own rounding moves its results, found by rounding it in several ways."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from nnjit.errors import NnjitError
from nnjit.ir.graph.coded import through_index_maps
from nnjit.ir.graph.evaluate import EvaluatedStream, Evaluator
from nnjit.ir.graph.model import Model
from nnjit.ir.graph.nodes import Node
from nnjit.ir.graph.primitives import Elementwise, Result, RoundBlocks, Shorten, Softmax
from nnjit.ir.graph.types import F32, F64, I8, U8, Array

Frames: TypeAlias = Sequence[Sequence[Array]]
"""The inputs of successive calls. Results are the outputs of them all, in one list."""

_TRIALS = 8
_SUM_ERROR = 2.0**-18
"""Of the largest result in a row. Winograd's convolution comes near it."""


@dataclass(frozen=True, kw_only=True)
class _Jostled(Evaluator):
    """Moves each float32 result that had to be rounded to one of its two neighbours.

    What is exact stays exact and equal values move alike, so that a model which compares or
    truncates its floats takes the branches that it would on any machine.
    """

    key: np.uint64
    only_sums: bool

    def compute(self, node: Node, operands: Sequence[Any]) -> Array:
        if isinstance(node.op, Shorten) and isinstance(node.operands[0].op, Softmax):
            # Attention may round the powers, and divide afterwards.
            operands = [operands[0] * np.where(self._goes_up(operands[0]), 1 + 2**-8, 1 - 2**-8)]
        elif isinstance(node.op, Shorten | RoundBlocks) and not _is_given(node.operands[0]):
            operands = [self._blurred(operands[0])]
        value = super().compute(node, operands)
        is_spared = isinstance(node.op, Elementwise) and self.only_sums
        if value.dtype != F32 or not operands or isinstance(node.op, Result) or is_spared:
            return value
        widened = [x.astype(F64) if x.dtype == F32 else x for x in operands]
        exact = Evaluator(self.payload, wide=True).compute(node, widened).astype(F64)
        with np.errstate(all="ignore"):
            moved = np.nextafter(value, np.where(self._goes_up(exact), np.inf, -np.inf).astype(F32))
        return np.where((value == exact) | (value == 0) | np.isinf(value), value, moved)

    def _goes_up(self, x: Array) -> Array:
        """A hash of each value, so that equal ones move alike."""
        return x.astype(F64).view(np.uint64) * self.key >= 2**63

    def _blurred(self, x: Array) -> Array:
        """A sum is off by more than its last bit, and near a tie that decides a far larger step."""
        sizes = np.abs(x)
        error = _SUM_ERROR * sizes.max(-1, keepdims=True, initial=0, where=np.isfinite(x))
        return np.where(sizes > error, x + np.where(self._goes_up(x), error, -error), x)


def _is_given(node: Node) -> bool:
    return not through_index_maps(node)[-1].operands


def _is_quantised(model: Model) -> bool:
    return any(node.type.dtype in (I8, U8) for node in model.graph.nodes)


def _results(model: Model, evaluator: Evaluator, frames: Frames) -> list[Array]:
    return [x for outputs in map(EvaluatedStream(model, evaluator), frames) for x in outputs]


def reference(model: Model, frames: Frames) -> list[Array]:
    """In float64, unless the model quantises: its steps fall where float32 puts them."""
    return _results(model, Evaluator(model.payload, wide=not _is_quantised(model)), frames)


def reference_for(model: Model, frames: Frames, like: Sequence[Array]) -> list[Array]:
    """Rounding may change how many elements a model finds. Then a variant may have these shapes."""
    results = reference(model, frames)
    return results if _are_alike(results, like) else next(variants(model, frames, like), results)


def _are_alike(results: Sequence[Array], others: Sequence[Array]) -> bool:
    return [x.shape for x in results] == [x.shape for x in others]


def variants(model: Model, frames: Frames, like: Sequence[Array]) -> Iterator[list[Array]]:
    """Results in the model's own types, each as right as any other, and none from compiled code.

    Only those with the shapes of `like` are given.
    """
    # Quantising is defined to the bit, and one step moved there would move every result.
    only_sums = _is_quantised(model)
    keys = np.random.default_rng(0).integers(2**64, size=_TRIALS, dtype=np.uint64) | np.uint64(1)
    jostled = (_Jostled(model.payload, key=key, only_sums=only_sums) for key in keys)
    for evaluator in (Evaluator(model.payload), *jostled):
        # An index worked out in floats may be moved out of its range.
        with suppress(NnjitError):
            if _are_alike(results := _results(model, evaluator, frames), like):
                yield results
