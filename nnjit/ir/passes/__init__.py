"""Simplification: passes from graph to graph that are right for every target."""

from __future__ import annotations

from collections.abc import Sequence

from nnjit.ir.graph.model import State
from nnjit.ir.graph.nodes import Graph
from nnjit.ir.graph.payload import Payload
from nnjit.ir.graph.printer import graph_text
from nnjit.ir.graph.rewrite import Pass, rewrite
from nnjit.ir.passes import algebra, index_maps, recognise, transposes
from nnjit.ir.passes.constants import fold_constants
from nnjit.ir.passes.siblings import merge_siblings


def remove_trivial(graph: Graph, payload: Payload) -> Graph:
    return rewrite(graph, payload, *index_maps.RULES, algebra.drop_identity)


def recognise_patterns(graph: Graph, payload: Payload) -> Graph:
    return rewrite(graph, payload, *recognise.RULES)


def cancel_transposes(graph: Graph, payload: Payload) -> Graph:
    return rewrite(graph, payload, *index_maps.RULES, *transposes.RULES)


def fold_scales(graph: Graph, payload: Payload) -> Graph:
    return rewrite(graph, payload, *algebra.RULES)


# These leave every scale and weight as the source has it, so they can come before quantisation.
# A quantised model's archives are named after the result, so a new rule here refuses old ones.
STRUCTURAL: tuple[Pass, ...] = (remove_trivial, recognise_patterns, cancel_transposes)
# Dead code needs no pass: a graph holds only what its outputs need.
PASSES: tuple[Pass, ...] = (*STRUCTURAL, fold_scales, merge_siblings, fold_constants)


def simplify(graph: Graph, payload: Payload, passes: tuple[Pass, ...] = PASSES) -> Graph:
    for run in passes:
        graph = run(graph, payload)
    return graph


def passes_text(graph: Graph, payload: Payload, states: Sequence[State] = ()) -> str:
    """The graph as it is given, and after each pass."""
    sections = [f"# as read\n{(before := graph_text(graph, payload, states))}"]
    for run in PASSES:
        after = graph_text(graph := run(graph, payload), payload, states)
        sections.append(
            f"# after {run.__name__}" + (": no change\n" if after == before else f"\n{after}")
        )
        before = after
    return "\n".join(sections)
