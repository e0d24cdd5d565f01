"""Importing these modules fills the table of operators."""

from nnjit.parse.tflite.operators import (  # noqa: F401
    activations,
    arithmetic,
    control,
    conversions,
    detection,
    images,
    indexing,
    lstm,
    norms,
    pooling,
    products,
    recurrent,
    shapes,
    softmax,
    spectra,
)
