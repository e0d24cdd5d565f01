"""The elementary functions as inline code on registers of any width, so that nothing needs libm.

float32 results are within 4 ulp and use no float64; float64 results are within 1e-14, relative.
The vector units of 32-bit ARM take subnormal operands and results for zero, here as everywhere.
"""

from __future__ import annotations

from collections.abc import Callable

from nnjit.llvm.builder import Register
from nnjit.llvm.maths.elementary import exact, exponential, logarithmic, trigonometric
from nnjit.llvm.maths.elementary.exact import remainder
from nnjit.llvm.maths.elementary.exponential import exp_nonpositive

__all__ = ["FUNCTIONS", "exp_nonpositive", "remainder"]

FUNCTIONS: dict[str, Callable[..., Register]] = {
    "floor": exact.floor,
    "ceil": exact.ceil,
    "round_even": exact.round_even,
    "sqrt": exact.sqrt,
    "exp": exponential.exp,
    "expm1": exponential.expm1,
    "sigmoid": exponential.sigmoid,
    "erf": exponential.erf,
    "sinh": exponential.sinh,
    "cosh": exponential.cosh,
    "tanh": exponential.tanh,
    "log": logarithmic.log,
    "log1p": logarithmic.log1p,
    "power": logarithmic.power,
    "asinh": logarithmic.asinh,
    "acosh": logarithmic.acosh,
    "atanh": logarithmic.atanh,
    "sin": trigonometric.sin,
    "cos": trigonometric.cos,
    "tan": trigonometric.tan,
    "asin": trigonometric.asin,
    "acos": trigonometric.acos,
    "atan": trigonometric.atan,
}
