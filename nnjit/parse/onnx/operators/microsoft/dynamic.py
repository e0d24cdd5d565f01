"""Products of bytes that give floats, as `quantize_dynamic` writes them or a session fuses them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Literal

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.types import require, require_equal
from nnjit.parse.onnx.operators.microsoft.activations import biased
from nnjit.parse.onnx.operators.products import as_matrices
from nnjit.parse.onnx.operators.quantised import dynamic_quantize_linear, integer_matmul
from nnjit.parse.onnx.operators.recurrent import Multiply, lstm
from nnjit.parse.onnx.registry import Floats, operator
from nnjit.parse.onnx.schemas import Byte, Index, OtherByte, Real


@operator("com.microsoft.MatMulIntegerToFloat")
def matmul_integer_to_float(
    left: Byte,
    right: OtherByte,
    left_scale: Real,
    right_scale: Real,
    left_zero: Byte | None = None,
    right_zero: OtherByte | None = None,
    bias: Real | None = None,
) -> Real:
    def product(a: Value, b: Value) -> Value:
        total = integer_matmul(a, b, left_zero, right_zero)
        y = total.cast(left_scale.dtype) * (left_scale * right_scale)
        require_equal(y.shape, total.shape, f"the scales do not fit the product, {total.type}")
        return biased(y, bias)

    return as_matrices(product, left, right)


@operator("com.microsoft.DynamicQuantizeMatMul")
def dynamic_quantize_matmul(
    x: Real, weights: Byte, scale: Real, zero: Byte | None = None, bias: Real | None = None
) -> Real:
    stored, x_scale, x_zero = dynamic_quantize_linear(x)
    return matmul_integer_to_float(stored, weights, x_scale, scale, x_zero, zero, bias)


def _products(scales: Value, zeros: Value, ways: int) -> list[Multiply]:
    """Each direction has a scale and a zero point, or one for each column."""
    for x in (scales, zeros):
        require(x.rank in (1, 2) and x.shape[0] == ways, f"{x.type} does not fit {ways} directions")
    return [
        partial(
            dynamic_quantize_matmul,
            scale=scales.slice(0, way, way + 1).reshape(scales.shape[1:]),
            zero=zeros.slice(0, way, way + 1).reshape(zeros.shape[1:]),
        )
        for way in range(ways)
    ]


@operator("com.microsoft.DynamicQuantizeLSTM")
def dynamic_quantize_lstm(
    x: Real,
    weights: Byte,
    recurrence: Byte,
    bias: Real | None,
    lengths: Index | None,
    hidden: Real | None,
    memory: Real | None,
    peepholes: Real | None,
    weights_scale: Real,
    weights_zero: Byte,
    recurrence_scale: Real,
    recurrence_zero: Byte,
    *,
    activation_alpha: Floats = (),
    activation_beta: Floats = (),
    activations: Sequence[str] = (),
    clip: float | None = None,
    direction: Literal["forward", "reverse", "bidirectional"] = "forward",
    hidden_size: int = 0,
    input_forget: bool = False,
    layout: Literal[0] = 0,
) -> tuple[Real, Real, Real]:
    """The whole input is quantised at once, and the hidden state anew at each step."""
    ways = 2 if direction == "bidirectional" else 1
    outer = _products(weights_scale, weights_zero, ways)
    inner = _products(recurrence_scale, recurrence_zero, ways)
    matrices = (each.move_axis(-1, -2) for each in (weights, recurrence))
    rows, hidden, memory = lstm(
        *(x, *matrices, bias, lengths, hidden, memory, peepholes),
        activation_alpha=activation_alpha,
        activation_beta=activation_beta,
        activations=activations,
        clip=clip,
        direction=direction,
        hidden_size=hidden_size,
        input_forget=input_forget,
        products=list(zip(outer, inner, strict=True)),
    )
    return rows, hidden, memory
