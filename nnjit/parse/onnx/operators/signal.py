"""Fourier transforms as matrix products, and the mel filter bank."""

from __future__ import annotations

import numpy as np
from onnx import TensorProto

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.fourier import transformed
from nnjit.ir.graph.functions import arange, concat, take, where
from nnjit.ir.graph.types import F64, I32, require
from nnjit.ir.sizes import at_most, maximum
from nnjit.parse.onnx.operators.slices import pad
from nnjit.parse.onnx.registry import Site, operator


def _conjugate(x: Value) -> Value:
    return x * x.builder.literal([1, -1][: x.shape[-1]], x.dtype)


def _fitted(x: Value, length: int) -> Value:
    return pad(x, [0, length - x.shape[-2]], None, [-2])


def _spectrum(x: Value, onesided: bool, site: Site) -> Value:
    """The forward transform, with the phases that ONNX Runtime gives a real signal's first bin.

    That bin is real, so where it is negative its phase is π or −π. Exporters spell atan2 with
    `imaginary > 0`, which picks −π, though the model was trained on π. ONNX Runtime gives π all
    the same: unless the length is a power of two, it rounds the imaginary part to a few times
    −ε × real. A vocoder that was only ever heard there is distorted by an exact 0.
    """
    length = int(x.shape[-2])
    y = transformed(x, bins := length // 2 + 1 if onesided else length)
    if not site.takes_angles or x.shape[-1] != 1 or length.bit_count() == 1:
        return y
    is_first_imaginary = arange(x.builder, 2 * bins).reshape((bins, 2)).equals(1)
    return where(is_first_imaginary, y.slice(-1, 0, 1) * -float(np.finfo(y.dtype).eps), y)


@operator("DFT", since=20)
def fourier_transform(
    x: Value,
    dft_length: int | None = None,
    axis: int | None = None,
    *,
    inverse: bool = False,
    onesided: bool = False,
    site: Site,
) -> Value:
    axis = x.axis(-2 if axis is None else axis)
    require(axis < x.rank - 1, "the last axis holds the real and imaginary parts")
    x = x.move_axis(axis, -2)
    to_real = inverse and onesided
    natural = 2 * (x.shape[-2] - 1) if to_real else x.shape[-2]
    length = int(natural) if dft_length is None else dft_length
    if to_real:
        half = _fitted(x, length // 2 + 1)
        x = concat([half, _conjugate(half.slice(-2, (length - 1) // 2, 0, -1))], -2)
    x = _fitted(x, length)
    if inverse:
        y = _conjugate(transformed(_conjugate(x), length)) / length
    else:
        y = _spectrum(x, onesided, site)
    return (y.slice(-1, 0, 1) if to_real else y).move_axis(-2, axis)


@operator("DFT")
def fourier_transform_of_batch(
    x: Value,
    dft_length: int | None = None,
    *,
    axis: int = 1,
    inverse: bool = False,
    onesided: bool = False,
    site: Site,
) -> Value:
    return fourier_transform(x, dft_length, axis, inverse=inverse, onesided=onesided, site=site)


@operator("STFT")
def short_time_fourier_transform(
    x: Value,
    frame_step: int,
    window: Value | None = None,
    frame_length: int | None = None,
    *,
    onesided: bool = True,
    site: Site,
) -> Value:
    # PyTorch leaves out the last axis of a real signal.
    x = x.reshape((*x.shape, 1)) if x.rank == 2 else x
    require(x.rank == 3 and frame_step > 0, f"cannot step by {frame_step} through {x.type}")
    length = frame_length or int(x.shape[1] if window is None else window.size)
    require(
        length > 0 and at_most(length, x.shape[1]), f"a frame of {length} does not fit {x.type}"
    )
    count = maximum((x.shape[1] - length) // frame_step + 1, 0)
    starts = arange(x.builder, count).reshape((count, 1)) * frame_step
    frames = take(x, (starts + arange(x.builder, length)).cast(I32), 1)
    frames = frames if window is None else frames * window.reshape((length, 1))
    return _spectrum(frames, onesided, site)


@operator("MelWeightMatrix")
def mel_weight_matrix(
    bands: int,
    dft_length: int,
    sample_rate: Value,
    lowest: Value,
    highest: Value,
    *,
    output_datatype: int = TensorProto.FLOAT,
    site: Site,
) -> Value:
    require(bands >= 0 and dft_length >= 0, "expected sizes that are not negative")
    low, high = ((edge.reshape(()).cast(F64) / 700).apply("log1p") for edge in (lowest, highest))
    mels = low + arange(site.builder, bands + 2).cast(F64) * ((high - low) / (bands + 2))
    hertz = 700 * mels.apply("expm1")
    edges = (hertz * (dft_length + 1) / sample_rate.reshape(()).cast(F64)).apply("floor")
    left, centre, right = (edges.slice(0, at, at + bands) for at in range(3))
    bins = arange(site.builder, dft_length // 2 + 1).cast(F64).reshape((-1, 1))
    slope = where(bins < centre, (bins - left) / (centre - left), (right - bins) / (right - centre))
    weights = where(bins.equals(centre), 1, where((bins > left) & (bins < right), slope, 0))
    return weights.cast(site.element_type(output_datatype))
