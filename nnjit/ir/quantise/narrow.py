"""Applies the options that choose how narrow a model's weights and products are."""

from __future__ import annotations

from dataclasses import replace

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.coded import Coded
from nnjit.ir.graph.model import Model
from nnjit.ir.graph.nodes import Graph
from nnjit.ir.graph.primitives import Conv, Decode, Gather, MatMul, RoundBlocks
from nnjit.ir.graph.primitives.control import bodies
from nnjit.ir.graph.rewrite import rewrite
from nnjit.ir.graph.types import F32, is_half
from nnjit.ir.passes import simplify
from nnjit.ir.passes.tied import has_half_table, tie_embeddings
from nnjit.ir.quantise.bfloat16 import shorten_operands
from nnjit.ir.quantise.encode import LARGEST
from nnjit.ir.quantise.stored import Wishes, keep_narrow
from nnjit.ir.quantise.weights import Narrowing
from nnjit.options import Options


def narrowed(model: Model, options: Options, *, reports: bool) -> Model:
    """With `reports`, the weights are read to measure their error."""
    graph, payload, kind = model.graph, model.payload, options.weights_type
    widens, is_short = kind == "float32", model.settings.precision == "bfloat16"
    narrows, warnings = kind is not None and not widens, model.warnings
    if (widens or options.strict_math) and _has_codes(graph):
        graph = rewrite(graph, payload, _unrounded, *([_widened] if widens else []))
    if narrows or is_short:
        # Before scales are folded into them. Floats of 16 bits may be rounded again, but not codes.
        graph = graph if widens else keep_narrow(graph, payload, Wishes(halves=()))
        if narrows and has_half_table(graph):
            # A product must read the same 16-bit tensor, for the two to be tied.
            graph = keep_narrow(graph, payload, Wishes(heeds_source=False))
        graph = tie_embeddings(graph, payload, by_value=options.holds_weights)
        graph = simplify(rewrite(graph, payload, _wide_halves) if narrows else graph, payload)
    if kind and narrows:
        graph = (narrowing := Narrowing(kind)).apply(graph, payload)
        warnings += (narrowing.report(),) if reports else ()
    if kind in LARGEST and not options.strict_math:
        graph = rewrite(graph, payload, _rounded)
    if is_short:
        graph = rewrite(graph, payload, shorten_operands)
    return replace(model, graph=graph, warnings=warnings)


def _has_codes(graph: Graph) -> bool:
    """Other graphs are left alone: a rewrite could change the digest that their archives bear."""
    ops = [node.op for node in graph.nodes]
    return any(isinstance(op, Decode) or any(map(_has_codes, bodies(op))) for op in ops)


def _wide_halves(value: Value) -> Value | None:
    """Widens 16-bit weights before their look-up or product, since `Narrowing` takes float32."""
    if isinstance(value.op, MatMul | Conv) and is_half(value.operands[1].dtype):
        return value.builder.add(value.op, value.operands[0], value.operands[1].cast(F32))
    if isinstance(value.op, Gather) and is_half(value.dtype) and value.operands[0].is_constant:
        table, indices = value.operands
        return value.builder.add(value.op, table.cast(F32), indices).cast(value.dtype)
    return None


def _widened(value: Value) -> Value | None:
    return Coded.of(value).real() if isinstance(value.op, Decode) else None


def _rounded(value: Value) -> Value | None:
    if not isinstance(value.op, MatMul) or not isinstance(value.operands[1].op, Decode):
        return None
    x, weights = value.operands[0], Coded.of(value.operands[1])
    if isinstance(x.op, RoundBlocks) or x.is_constant or not weights.can_round(x):
        return None
    return weights.product(x, rounds=True)


def _unrounded(value: Value) -> Value | None:
    return value.operands[0] if isinstance(value.op, RoundBlocks) else None
