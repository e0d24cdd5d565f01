"""The set of inputs that a proof covers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from nnjit.errors import Code, error
from nnjit.ir.graph.model import Tensor
from nnjit.ir.graph.types import FLOATS, Array
from nnjit.tools.ranges.interval import Interval, is_whole, limits


@dataclass(frozen=True)
class Region:
    """The finite inputs with each element from `low` to `high`, and within `radius` of `centre`."""

    low: float = -math.inf
    high: float = math.inf
    centre: Mapping[str, Array] = field(default_factory=dict)
    radius: float = 0

    def interval(self, tensor: Tensor) -> Interval:
        least, most = limits(tensor.dtype)
        low: Array = np.asarray(max(self.low, least))
        high: Array = np.asarray(min(self.high, most))
        if tensor.name in self.centre:
            centre = Interval.at(self.centre[tensor.name])
            if not centre.is_bounded:
                raise error(Code.INPUT, f"input `{tensor.name}` has values that are not finite")
            near = centre.widened(self.radius)
            low, high = np.maximum(low, near.low), np.minimum(high, near.high)
        if is_whole(tensor.dtype):
            low, high = np.ceil(low), np.floor(high)
        if np.any(low > high):
            message = f"no {tensor.dtype} value of input `{tensor.name}` lies in the region"
            raise error(Code.OPTION, message, hint="widen --input-range")
        bounds = Interval.between(low, high).for_any_size(tensor.type.shape)
        return bounds.rounded_outwards(tensor.dtype) if tensor.dtype in FLOATS else bounds
