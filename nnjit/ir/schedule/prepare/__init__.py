"""Rewrites a graph into the primitives that have kernels."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from nnjit.ir import tuning
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import concat, pad
from nnjit.ir.graph.nodes import Graph
from nnjit.ir.graph.payload import Payload
from nnjit.ir.graph.primitives import Conv, Pad
from nnjit.ir.graph.rewrite import rewrite
from nnjit.ir.graph.types import with_size
from nnjit.ir.passes import cancel_transposes
from nnjit.ir.passes.algebra import fold_shift
from nnjit.ir.passes.constants import fold_constants
from nnjit.ir.passes.narrow import expand_narrow_casts
from nnjit.ir.schedule.prepare.operands import suit_operands, widen_left
from nnjit.ir.sizes import most
from nnjit.targets import Target


def prepare(graph: Graph, payload: Payload, target: Target, *, pads_images: bool) -> Graph:
    if pads_images:
        graph = cancel_transposes(rewrite(graph, payload, _pad_thin_image), payload)
    rules = partial(suit_operands, target), partial(widen_left, target)
    graph = rewrite(graph, payload, *rules, fold_shift)
    return fold_constants(rewrite(graph, payload, _pad_by_joining, expand_narrow_casts), payload)


def _pad_thin_image(value: Value) -> Value | None:
    """With few channels, a padded copy costs less than testing each tap for the border."""
    if (
        not isinstance(conv := value.op, Conv)
        or most(value.operands[0].shape[-1]) >= tuning.THIN_CHANNELS
    ):
        return None
    widths = [(window.before, window.after) for window in conv.windows]
    if not any(map(any, widths)):
        return None
    x, weights = value.operands
    windows = tuple(replace(window, before=0, after=0) for window in conv.windows)
    padded = pad(x, [(0, 0), *widths, (0, 0)], conv.fill)
    return value.builder.add(replace(conv, windows=windows), padded, weights)


def _pad_by_joining(value: Value) -> Value | None:
    """The parts of a concatenation are written in place, so the inside needs no copy."""
    if not isinstance(value.op, Pad):
        return None
    x, fill = value.operands
    for axis, widths in reversed(list(enumerate(value.op.widths))):
        before, after = (fill.broadcast(with_size(x.shape, axis, width)) for width in widths)
        x = concat([part for part in (before, x, after) if part.size], axis)
    return x
