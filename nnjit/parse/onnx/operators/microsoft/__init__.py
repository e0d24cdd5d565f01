"""The operators that ONNX Runtime adds to ONNX's, nearly all in the domain `com.microsoft`."""

from nnjit.parse.onnx.operators.microsoft import (
    activations,
    attention,
    blocks,
    dynamic,
    embedding,
    fused,
    group_query,
    normalisation,
    qlinear,
    refused,
    rotary,
)

__all__ = [
    "activations",
    "attention",
    "blocks",
    "dynamic",
    "embedding",
    "fused",
    "group_query",
    "normalisation",
    "qlinear",
    "refused",
    "rotary",
]
