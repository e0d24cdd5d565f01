"""The operators that ONNX Runtime adds to ONNX's, nearly all in the domain `com.microsoft`."""

from nnjit.parse.onnx.operators.microsoft import activations, normalisation

__all__ = ["activations", "normalisation"]
