"""Sizes as data, for the models that compute with their tensors' shapes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nnjit.ir.graph.types import Array, TensorType
from nnjit.ir.sizes import Size


@dataclass(frozen=True)
class Extents:
    """A small tensor of integers or bools, with a formula for each element."""

    sizes: tuple[Size, ...]
    type: TensorType

    def infer(self) -> TensorType:
        return self.type

    def evaluate(self) -> Array:
        return np.array(self.sizes, np.int64).astype(self.type.dtype).reshape(self.type.shape)
