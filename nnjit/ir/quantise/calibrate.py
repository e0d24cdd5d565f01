"""Quantises a float model to int8 from sample inputs, and says how far that moves its results."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from nnjit.errors import Code, Diagnostic, NnjitError
from nnjit.ir.graph.evaluate import Evaluator
from nnjit.ir.graph.model import Model, Tensor
from nnjit.ir.graph.nodes import Graph, Node
from nnjit.ir.graph.payload import Payload
from nnjit.ir.graph.rewrite import rewrite
from nnjit.ir.graph.types import F32, F64, Array
from nnjit.ir.passes import STRUCTURAL, algebra, simplify
from nnjit.ir.passes.constants import fold_constants
from nnjit.ir.quantise.convert import Survey, convert, has_float_weights


def is_needed(model: Model) -> bool:
    return model.settings.precision == "int8" and any(map(has_float_weights, model.graph.nodes))


def quantise(model: Model, samples: Sequence[Sequence[Array]] | None) -> Model:
    """Each sample has a value for every input. With None the model has only the right sizes."""
    graph = _folded(model)
    if samples is None:
        return replace(model, graph=convert(graph, model.payload, None))
    survey: Survey = {}
    evaluator = _holding(model.payload)
    expected = list(_streamed(model, partial(_surveyed, evaluator, graph, survey), samples))
    graph = fold_constants(convert(graph, model.payload, survey), model.payload)
    evaluator = _holding(model.payload)
    found = list(_streamed(model, partial(evaluator.outputs, graph), samples))
    notes = (
        note
        for at, tensor in enumerate(model.outputs)
        for note in _report(tensor, [(x[at], y[at]) for x, y in zip(found, expected, strict=True)])
    )
    return replace(model, graph=graph, warnings=(*model.warnings, *notes))


def _streamed(
    model: Model, step: Callable[[list[Array]], list[Array]], samples: Sequence[Sequence[Array]]
) -> Iterator[list[Array]]:
    """The samples are successive frames. One that a growing state cannot take starts it afresh."""
    state = fresh = [x.fresh() for x in model.states]
    for sample in samples:
        try:
            results = step([*sample, *state])
        except NnjitError as failure:
            if failure.code != Code.SIZE or not model.lengths:
                raise
            results = step([*sample, *fresh])
        state = results[len(model.outputs) :]
        yield results[: len(model.outputs)]


def _folded(model: Model) -> Graph:
    """Batch norms go into the weights. A ReLU stays before its pool, where it narrows a range."""
    graph = simplify(model.graph, model.payload, STRUCTURAL)
    rules = (rule for rule in algebra.RULES if rule is not algebra.pool_first)
    return fold_constants(rewrite(graph, model.payload, *rules), model.payload)


def _holding(payload: Payload) -> Evaluator:
    """Reads each tensor once, however many samples there are."""
    return Evaluator({name: replace(x, read=cache(x.read)) for name, x in payload.items()})


def _surveyed(
    evaluator: Evaluator, graph: Graph, survey: Survey, sample: Sequence[Array]
) -> list[Array]:
    """Widens each tensor's range to hold this sample's values, and gives the outputs."""
    outputs: dict[Node, Array] = {}
    for node, value in evaluator.values(graph, sample):
        if node.type.dtype == F32 and not node.is_constant:
            low, high = survey.get(node, (0, 0))
            survey[node] = float(value.min(initial=low)), float(value.max(initial=high))
        if node in graph.outputs:
            outputs[node] = value
    return [outputs[node] for node in graph.outputs]


def _report(tensor: Tensor, pairs: Sequence[tuple[Array, Array]]) -> Iterator[Diagnostic]:
    """A pair has one sample's result in int8 and in float32."""
    alike = [(x.ravel(), y.ravel()) for x, y in pairs if x.shape == y.shape]
    if len(alike) < len(pairs):
        count = f"{len(pairs) - len(alike)} of {len(pairs)} calibration samples"
        message = f"in int8, `{tensor.name}` has another shape than in float32 for {count}"
        yield Diagnostic(Code.QUANTISED, message)
    if not any(x.size for x, _ in alike):
        return
    found, expected = (np.concatenate(side).astype(F64) for side in zip(*alike, strict=True))
    with np.errstate(all="ignore"):
        errors = np.where(found == expected, 0, abs(found - expected))
    message = (
        f"in int8, `{tensor.name}` differs from float32 by {errors.max():.2g} at most and"
        f" {errors.mean():.2g} on average over the calibration samples,"
        f" where its largest value is {abs(expected).max():.3g}"
    )
    yield Diagnostic(Code.QUANTISED, message)
