"""Importing these modules fills the table of operators."""

from nnjit.parse.tflite.operators import (  # noqa: F401
    activations,
    arithmetic,
    conversions,
    images,
    pooling,
    products,
    shapes,
    softmax,
)
