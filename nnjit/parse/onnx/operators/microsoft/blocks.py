"""Weights of a few bits each, with a scale for each block of them. They stay narrow."""

from __future__ import annotations

from typing import Annotated, Literal, TypeAlias

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.coded import Coded
from nnjit.ir.graph.functions import fitted, repeat, take
from nnjit.ir.graph.types import I32, U8, Shape, dtype_named, require, require_equal, with_size
from nnjit.ir.sizes import ceil_divide, equal, product
from nnjit.parse.onnx.calls import widened
from nnjit.parse.onnx.operators.microsoft.activations import biased
from nnjit.parse.onnx.operators.products import matmul
from nnjit.parse.onnx.registry import operator
from nnjit.parse.onnx.schemas import FLOAT_TYPES, Index, Real, Typed

Bytes: TypeAlias = Annotated[Value, Typed("B", "uint8")]
Codes: TypeAlias = Annotated[Value, Typed("C", "int4 uint4 uint8")]
Zeros: TypeAlias = Annotated[Value, Typed("Z", f"uint8 {FLOAT_TYPES}")]
Bits: TypeAlias = Literal[2, 4, 8]

_ROUNDS_TO_INT8 = 4
_FP4 = [sign * level / 12 for sign in (1, -1) for level in (0, 1 / 16, 8, 12, 4, 6, 2, 3)]
# Quantiles of the normal distribution, as the format fixes them.
_NF4 = [
    *(-1.0, -0.6961928, -0.52507305, -0.3949175, -0.28444138, -0.18477343, -0.091050036, 0.0),
    *(0.0795803, 0.1609302, 0.2461123, 0.33791524, 0.44070983, 0.562617, 0.72295684, 1.0),
]
_LEVELS = _FP4, _NF4


def _unpacked(data: Value, bits: int, count: int) -> Value:
    """The first `count` codes of each row of bytes. A byte has its first code lowest."""
    if bits < 8:
        shifts = data.builder.literal(range(0, 8, bits), U8)
        codes = (data.reshape((*data.shape, 1)) >> shifts) & (2**bits - 1)
        data = codes.reshape((*data.shape[:-1], data.shape[-1] * 8 // bits))
        data = data.bitcast(dtype_named("uint4"))
    return data.slice(-1, 0, count)


def _packed_shape(shape: Shape, bits: int) -> Shape:
    return with_size(shape, len(shape) - 1, ceil_divide(shape[-1] * bits, 8))


def _middle(data: Value, bits: int) -> Value:
    """The zero point of packed codes that are given none."""
    return data.builder.literal(2 ** (bits - 1), U8)


def _as(x: Value, shape: Shape, role: str) -> Value:
    """Older files have their rows run together."""
    fits = x.size == product(shape) and (x.rank == 1 or x.shape[:1] == shape[:1])
    require(fits, f"`{role}` is {x.type}, expected {list(shape)}")
    return x.reshape(shape)


def _require_block(size: int) -> None:
    fits = size >= 16 and size.bit_count() == 1
    require(fits, f"`block_size` is {size}, expected a power of two from 16 on")


@operator("com.microsoft.MatMulNBits", widens=False)
def matmul_n_bits(
    x: Real,
    weights: Bytes,
    scales: Real,
    zero_points: Zeros | None = None,
    g_idx: Index | None = None,
    bias: Real | None = None,
    *,
    K: int,
    N: int,
    block_size: int,
    accuracy_level: Literal[0, 1, 2, 3, 4] = 0,
    bits: Bits = 4,
    weight_prepacked: Literal[0] = 0,
) -> Real:
    """Each of the N columns of the weights is stored as a row of whole blocks."""
    _require_block(block_size)
    require(K > 0 and N > 0, f"the weights are {K} by {N}, expected positive sizes")
    require(x.rank and equal(x.shape[-1], K), f"the input is {x.type}, but `K` is {K}")
    each = N, (blocks := int(ceil_divide(K, block_size)))
    codes = _unpacked(_as(weights, (N, blocks * block_size * bits // 8), "weights"), bits, K)
    if zero_points is None:
        zeros = _middle(x, bits)
    elif zero_points.dtype == U8:
        zeros = _unpacked(_as(zero_points, _packed_shape(each, bits), "zero_points"), bits, blocks)
    else:
        zeros = _as(zero_points, each, "zero_points")
    scales = _as(scales, each, "scales")
    if g_idx is not None:
        # GPTQ may give each depth any block's scale.
        groups = fitted(g_idx.slice(0, 0, K), (K,), f"`g_idx` is {g_idx.type}, expected {K} blocks")
        scales, zeros = (take(part, groups, 1) if part.rank else part for part in (scales, zeros))
    coded = Coded(codes, scales, zeros, 1, block_size if g_idx is None else 1).transposed()
    rows = widened(x).reshape((*(x.shape[:-1] or (1,)), K))
    rounds = accuracy_level == _ROUNDS_TO_INT8
    y = coded.product(rows, rounds=rounds) if g_idx is None else rows @ coded.real()
    return biased(y.reshape((*x.shape[:-1], N)), None if bias is None else widened(bias))


@operator("com.microsoft.MatMulBnb4")
def matmul_bits_and_bytes(
    x: Real,
    weights: Bytes,
    absmax: Real,
    *,
    K: int,
    N: int,
    block_size: int,
    quant_type: Literal[0, 1],
    training_mode: bool = False,
    transB: Literal[1] = 1,
) -> Real:
    """A code picks one of 16 levels. Blocks run on from one column to the next."""
    _require_block(block_size)
    require(K > 0 and N > 0, f"the weights are {K} by {N}, expected positive sizes")
    pairs = _as(weights, (ceil_divide(N * K, 2),), "weights").reshape((-1, 1))
    codes = ((pairs >> x.builder.literal([4, 0], U8)) & 15).reshape((-1,)).slice(0, 0, N * K)
    levels = take(x.builder.literal(_LEVELS[quant_type], x.dtype), codes.cast(I32), 0)
    scales = repeat(_as(absmax, (ceil_divide(N * K, block_size),), "absmax"), 0, block_size)
    return matmul(x, (levels * scales.slice(0, 0, N * K)).reshape((N, K)).transpose((1, 0)))


@operator("com.microsoft.GatherBlockQuantized", widens=False)
def gather_block_quantized(
    data: Codes,
    indices: Index,
    scales: Real,
    zero_points: Codes | None = None,
    *,
    bits: Bits = 4,
    block_size: int = 128,
    gather_axis: int = 0,
    quantize_axis: int = 1,
) -> Real:
    _require_block(block_size)
    along, axis, is_packed = data.axis(gather_axis), data.axis(quantize_axis), data.dtype == U8
    require(is_packed or bits == 4, f"`bits` is {bits}, but the data is {data.dtype}")
    codes = _unpacked(data, bits, int(data.shape[-1]) * 8 // bits) if is_packed else data
    each = with_size(codes.shape, axis, ceil_divide(codes.shape[axis], block_size))
    require_equal(scales.shape, each, f"`scales` is {scales.type}, expected {list(each)}")
    if zero_points is None:
        zeros = _middle(data, bits) if is_packed else None
    else:
        shape = _packed_shape(each, bits) if is_packed else each
        message = f"`zero_points` is {zero_points.type}, expected {list(shape)}"
        require_equal(zero_points.shape, shape, message)
        zeros = _unpacked(zero_points, bits, int(each[-1])) if is_packed else zero_points
    coded = Coded(codes, scales, zeros, axis, block_size)
    return coded.rows(indices) if along == 0 else take(coded.real(), indices, along)
