"""The operators that ONNX Runtime adds to ONNX's, nearly all in the domain `com.microsoft`."""

from nnjit.parse.onnx.operators.microsoft import (
    activations,
    attention,
    blocks,
    group_query,
    normalisation,
    rotary,
)

__all__ = ["activations", "attention", "blocks", "group_query", "normalisation", "rotary"]
