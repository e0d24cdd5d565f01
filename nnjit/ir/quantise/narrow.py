"""Applies the options that make a float model narrower, and so change its values."""

from __future__ import annotations

from dataclasses import replace

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.model import Model
from nnjit.ir.graph.nodes import Graph
from nnjit.ir.graph.primitives import Gather, RoundBlocks
from nnjit.ir.graph.primitives.control import bodies
from nnjit.ir.graph.rewrite import rewrite
from nnjit.ir.graph.types import F32, is_half
from nnjit.ir.passes import simplify
from nnjit.ir.passes.tied import tie_embeddings
from nnjit.ir.quantise.bfloat16 import shorten_operands
from nnjit.ir.quantise.encode import LARGEST
from nnjit.ir.quantise.stored import Wishes, keep_narrow
from nnjit.ir.quantise.weights import Narrowing
from nnjit.options import Options


def narrowed(model: Model, options: Options, *, has_values: bool) -> Model:
    graph, payload, kind = model.graph, model.payload, options.weights_type
    narrows, is_short = kind not in (None, "float32"), model.settings.precision == "bfloat16"
    warnings = model.warnings
    if options.strict_math and _rounds(graph):
        graph = rewrite(graph, payload, _unrounded)
    if narrows or is_short:
        rounds = kind in LARGEST and not options.strict_math
        # Codes are never rounded again. Floats of 16 bits may be, so they are not kept here.
        graph = keep_narrow(graph, payload, Wishes(rounds, halves=()))
        graph = rewrite(graph, payload, _wide_table) if narrows else graph
        by_value = has_values and options.weights_mode != "archive"
        graph = simplify(tie_embeddings(graph, payload, by_value=by_value), payload)
    if narrows:
        assert kind
        graph = (narrowing := Narrowing(kind, rounds)).apply(graph, payload)
        warnings += (narrowing.report(),) if has_values else ()
    if is_short:
        graph = rewrite(graph, payload, shorten_operands)
    return replace(model, graph=graph, warnings=warnings)


def _rounds(graph: Graph) -> bool:
    """A rewrite could change the digest of any other graph."""
    ops = [node.op for node in graph.nodes]
    return any(isinstance(op, RoundBlocks) or any(map(_rounds, bodies(op))) for op in ops)


def _wide_table(value: Value) -> Value | None:
    if isinstance(value.op, Gather) and is_half(value.dtype) and value.operands[0].is_constant:
        table, indices = value.operands
        return value.builder.add(value.op, table.cast(F32), indices).cast(value.dtype)
    return None


def _unrounded(value: Value) -> Value | None:
    return value.operands[0] if isinstance(value.op, RoundBlocks) else None
