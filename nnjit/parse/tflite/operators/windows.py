"""Sliding windows from TFLite's two kinds of padding."""

from __future__ import annotations

from collections.abc import Sequence

from nnjit import limits
from nnjit.errors import Code
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.primitives import Window
from nnjit.ir.sizes import Size

SAME, VALID = 0, 1


def slid(
    x: Value,
    padding: int,
    kernel: Sequence[Size],
    strides: Sequence[int],
    dilations: Sequence[int] = (1, 1),
) -> tuple[Window, ...]:
    sizes = list(map(int, kernel))
    if padding not in (SAME, VALID):
        raise x.builder.error(Code.MALFORMED_MODEL, f"there is no padding of kind {padding}")
    if min(*sizes, *strides, *dilations) < 1:
        message = "a window's size, stride and dilation must be positive"
        raise x.builder.error(Code.MALFORMED_MODEL, message)
    limits.WINDOW.check(max(*sizes, *dilations), "the operator", x.builder.origin.place)
    windows = map(Window, sizes, strides, dilations)
    return tuple(map(Window.same, windows, x.shape[1:-1]) if padding == SAME else windows)
