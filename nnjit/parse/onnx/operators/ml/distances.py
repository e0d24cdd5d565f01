"""Distances between rows, for kernels and for nearest neighbours."""

from __future__ import annotations

from typing import Literal

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.functions import reduce
from nnjit.ir.graph.types import require
from nnjit.ir.sizes import equal
from nnjit.parse.onnx.registry import operator
from nnjit.parse.onnx.schemas import Real


def squared_distances(rows: Value, columns: Value) -> Value:
    """out[m, n] = Σₖ (rows[m, k] − columns[k, n])².

    Not |x|² − 2x·v + |v|², which cancels just where two points are close.
    """
    gaps = rows.reshape((*rows.shape, 1)) - columns
    return reduce(gaps * gaps, "add", [1], keep=False)


@operator("com.microsoft.CDist")
def pairwise_distances(
    left: Real, right: Real, *, metric: Literal["sqeuclidean", "euclidean"] = "sqeuclidean"
) -> Real:
    """skl2onnx writes it for the option `optim="cdist"`."""
    fits = left.rank == right.rank == 2 and equal(left.shape[1], right.shape[1])
    require(fits, f"expected matrices with rows of one length, found {left.type} and {right.type}")
    squares = squared_distances(left, right.transpose([1, 0]))
    return squares.apply("sqrt") if metric == "euclidean" else squares
