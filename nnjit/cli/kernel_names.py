"""Names each kernel after the layers of the source that it computes, the same in every report."""

from __future__ import annotations

from collections.abc import Sequence

from nnjit.ir.graph.model import Model
from nnjit.ir.kernel.program import Program


def layers_of_calls(model: Model, program: Program) -> list[list[str]]:
    """For each call, its layers in the source's order."""
    order = {layer.origin: position for position, layer in enumerate(model.layers)}
    return [
        [origin.name for origin in sorted(call.origins, key=lambda x: order.get(x, len(order)))]
        for call in program.calls
    ]


def briefly(layers: Sequence[str]) -> str:
    """Such as `conv1 +2`."""
    first, *others = layers or [""]
    return f"{first} +{len(others)}" if others else first


def peak_kernel(model: Model, program: Program) -> str:
    """The one during which the most of the workspace is live."""
    return briefly(layers_of_calls(model, program)[program.plan.peak_call])
