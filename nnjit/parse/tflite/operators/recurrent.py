"""Layers that keep their state in variable tensors: SVDF, plain RNNs, and what the LSTM shares."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from nnjit import limits
from nnjit.errors import Code
from nnjit.ir.graph.builder import Value, Values
from nnjit.ir.graph.control_flow import loop
from nnjit.ir.graph.functions import concat, fitted, reduce, take
from nnjit.ir.graph.primitives import MatMul, Rounding
from nnjit.ir.graph.types import F32, I8, I16, I32, Array, DType, Shape, require
from nnjit.ir.quantise import integers
from nnjit.ir.sizes import least
from nnjit.parse.tflite import requantise
from nnjit.parse.tflite.layers import hybrid_product
from nnjit.parse.tflite.registry import BYTES, Declared, Operand, Site, operator

_RELU, _TANH = 1, 4


def shaped(x: Operand, dtype: DType, shape: Shape, *, is_weight: bool = False) -> Value:
    """A float32 model may have bytes for weights."""
    x.expect(dtype, *BYTES if is_weight and dtype == F32 else ())
    message = f"`{x.entry.name}` has the shape {list(x.value.shape)}; expected {list(shape)}"
    return fitted(x.value, shape, message)


def recalled(x: Operand, dtype: DType, shape: Shape) -> Value:
    if not x.entry.is_variable:
        raise x.malformed("holds state, so it must be a variable")
    x.expect(dtype)
    return x.value.reshape(shape)


def remember(site: Site, x: Operand, value: Value) -> None:
    site.variables.write(x.entry, value.reshape(x.value.shape))


def squashed(x: Value, out: Declared, activation: int) -> Value:
    return x.apply("tanh") if activation == _TANH else requantise.activated(x, out, activation)


def scaled(x: Value, scales: Array | np.float32, out: Declared, offset: int = 0) -> Value:
    multipliers, shifts = integers.fixed_point(requantise.checked(np.asarray(scales), out))
    return integers.rescale(x, multipliers, shifts, Rounding.TWICE, offset)


def by_rows(x: Value, zero: int, weights: Value, bias: Value | None = None) -> Value:
    """By the rows of the weights."""
    matrix = weights.transpose((1, 0))
    if x.dtype == I8:
        return integers.product(MatMul(), x, matrix, x.builder.literal(zero, I32), None, bias)
    return x @ matrix if bias is None else x @ matrix + bias


def zero_of(x: Declared) -> int:
    return x.zero_point if x.dtype == I8 else 0


def weighed(x: Value, parts: Sequence[Operand], bias: Value | None, is_asymmetric: bool) -> Value:
    """Floats by the rows of each part, side by side."""
    weights = concat([part.value for part in parts], 0)
    if weights.dtype == F32:
        return by_rows(x, 0, weights, bias)
    scales = np.concatenate([np.full(part.entry.shape[:1], part.scale) for part in parts])
    total = hybrid_product(MatMul(), x, weights.transpose((1, 0)), scales, [1], is_asymmetric)
    return total if bias is None else total + bias


def floats(weights: Operand) -> Value:
    """Those that multiply elementwise are not worth quantising the other side for."""
    return (
        weights.value
        if weights.dtype == F32
        else weights.value.bitcast(I8).cast(F32) * float(weights.scale)
    )


def time_first(x: Value, is_time_major: bool) -> Value:
    """Its own inverse."""
    require(x.rank == 3, f"expected a batch of sequences, found {x.type}")
    return x if is_time_major else x.transpose((1, 0, 2))


def scanned(step: Callable[..., Values], given: Value, states: Values) -> Values:
    """The last states, and the first of them after every step. `given` has a row for each."""
    steps, true = given.shape[0], given.builder.literal(True)
    if steps == 1:
        states = step(given.reshape(given.shape[1:]), *states)
        return *states, states[0].with_rank(3)

    def turn(iteration: Value, *states: Value) -> Values:
        after = step(take(given, iteration, 0), *states)
        return true, *after, after[0]

    limits.LOOP_TRIPS.check(least(steps), "the sequence", given.builder.origin.place)
    return loop(true, steps, states, turn)


def both_ways(
    x: Operand,
    extra: Sequence[Operand | None],
    layers: Sequence[Callable[[Value], Value]],
    is_time_major: bool,
    is_merged: bool,
) -> Values:
    """The second layer runs backwards: over an extra input, if there is one."""
    if any(extra[1:]):
        raise x.builder.error(Code.UNSUPPORTED, "nnjit lacks weights for a second input")
    second = extra[0] if extra and extra[0] else x
    second.expect(F32)
    forwards = layers[0](time_first(x.value, is_time_major))
    backwards = layers[1](time_first(second.value, is_time_major).slice(0, None, None, -1))
    results = [time_first(y, is_time_major) for y in (forwards, backwards.slice(0, None, None, -1))]
    return [concat(results, 2)] if is_merged else results


def _plain_rnn(
    site: Site,
    operands: Sequence[Operand | None],
    activation: int,
    is_asymmetric: bool,
    sequence: Value,
) -> Value:
    if len(given := [x for x in operands if x]) != 4:
        raise site.builder.error(Code.MALFORMED_MODEL, "its inputs do not fit it")
    (weights, recurrent, bias, state), (steps, batch, depth) = given, sequence.shape
    shaped(weights, F32, (units := bias.value.size, depth), is_weight=True)
    shaped(recurrent, F32, (units, units), is_weight=True)
    rows = sequence.reshape((steps * batch, depth))
    sums = weighed(rows, [weights], shaped(bias, F32, (units,)), is_asymmetric)

    def step(row: Value, hidden: Value) -> Values:
        return [
            squashed(row + weighed(hidden, [recurrent], None, is_asymmetric), state, activation)
        ]

    first = recalled(state, F32, (batch, units))
    last, results = scanned(step, sums.reshape((steps, batch, units)), [first])
    remember(site, state, last)
    return results


@operator("RNN", dtypes=(F32,))
def rnn_step(
    site: Site,
    x: Operand,
    *rest: Operand,
    fused_activation_function: int,
    asymmetric_quantize_inputs: bool,
) -> Value:
    sequence = x.with_rank(2).with_rank(3)
    y = _plain_rnn(site, rest, fused_activation_function, asymmetric_quantize_inputs, sequence)
    return y.reshape(y.shape[1:])


@operator("UNIDIRECTIONAL_SEQUENCE_RNN", dtypes=(F32,))
def rnn(
    site: Site,
    x: Operand,
    *rest: Operand,
    time_major: bool,
    fused_activation_function: int,
    asymmetric_quantize_inputs: bool,
) -> Value:
    sequence = time_first(x.value, time_major)
    y = _plain_rnn(site, rest, fused_activation_function, asymmetric_quantize_inputs, sequence)
    return time_first(y, time_major)


@operator("BIDIRECTIONAL_SEQUENCE_RNN", dtypes=(F32,))
def rnn_both_ways(
    site: Site,
    x: Operand,
    *rest: Operand | None,
    time_major: bool,
    fused_activation_function: int,
    merge_outputs: bool,
    asymmetric_quantize_inputs: bool,
) -> Values:
    settings = fused_activation_function, asymmetric_quantize_inputs
    layers = [partial(_plain_rnn, site, rest[at : at + 4], *settings) for at in (0, 4)]
    return both_ways(x, rest[8:], layers, time_major, merge_outputs)


@operator("SVDF", dtypes=(F32, I8))
def svdf(
    site: Site,
    x: Operand,
    features: Operand,
    times: Operand,
    bias: Operand | None,
    state: Operand,
    *,
    rank: int,
    fused_activation_function: int,
    asymmetric_quantize_inputs: bool,
) -> Value:
    """Each filter weighs its last few values, and `rank` filters add up to a unit."""
    (out := site.out).expect(x.dtype)
    times.expect(*((I8, I16) if x.dtype == I8 else (F32, *BYTES)))
    (batch, depth), (filters, memory) = x.with_rank(2).shape, times.with_rank(2).shape
    require(rank > 0 and not filters % rank, f"{filters} filters cannot have the rank {rank}")
    require(memory, "its filters remember nothing")
    old = recalled(state, times.dtype if x.dtype == I8 else F32, (batch, filters, memory))
    weights = shaped(features, x.dtype, (filters, depth), is_weight=True)
    zero, wide = zero_of(state), F32 if x.dtype == F32 else I32
    if x.dtype == F32:
        new, factors = weighed(x.value, [features], None, asymmetric_quantize_inputs), floats(times)
    else:
        new, factors = by_rows(x.value, x.zero_point, weights), times.value.cast(I32)
        scale = x.scale * features.scale / state.scale
        new = integers.saturate(scaled(new, scale, state, zero), state.dtype)
    remember(
        site, state, window := concat([old.slice(2, 1, None), new.reshape((batch, filters, 1))], 2)
    )

    terms = (window.cast(wide) - zero) * factors
    total = reduce(terms.reshape((batch, filters // rank, rank * memory)), "add", [2], keep=False)
    total = total + shaped(bias, wide, (filters // rank,)) if bias else total
    if x.dtype == F32:
        return squashed(total, out, fused_activation_function)
    # The reference asks for a ReLU, but leaves it to the result's range.
    if fused_activation_function > _RELU:
        raise out.unsupported("is int8 and has an activation other than a ReLU")
    return requantise.rounded_twice(total, float(state.scale * times.scale / out.scale), out)
