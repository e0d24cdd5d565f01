"""The LSTM: in float32, with int8 weights, and in integers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from nnjit.errors import Code
from nnjit.ir.graph.builder import Value, Values
from nnjit.ir.graph.functions import clip, concat, normalise, reduce, sigmoid, where
from nnjit.ir.graph.types import F32, I8, I16, I32, I64, DType, Shape, require
from nnjit.ir.quantise import integers
from nnjit.parse.tflite import requantise
from nnjit.parse.tflite.fixed_point import NARROW, halved, inverse_root
from nnjit.parse.tflite.operators.recurrent import (
    both_ways,
    by_rows,
    floats,
    recalled,
    remember,
    scaled,
    scanned,
    shaped,
    squashed,
    time_first,
    weighed,
    zero_of,
)
from nnjit.parse.tflite.registry import Declared, Operand, Site, operator

_INPUT, _FORGET, _CELL, _OUTPUT = range(4)
# The bits before the point in a gate's int16 sum.
_GATE_BITS = 3
# The last four fields of `_Lstm`.
_Settings: TypeAlias = tuple[int, float, float, bool]
_Expected: TypeAlias = tuple[Operand | None, DType, Shape]


@dataclass(frozen=True)
class _Gate:
    weights: Operand
    recurrent: Operand
    bias: Operand
    peephole: Operand | None
    gains: Operand | None
    """Those of a layer norm, which comes before the bias."""


@dataclass(frozen=True)
class _Lstm:
    """In float32. With no input gate, the cell takes in as much as it forgets."""

    site: Site
    gates: dict[int, _Gate]
    projection: Operand | None
    projection_bias: Operand | None
    hidden: Operand
    cell: Operand
    activation: int
    cell_clip: float
    projection_clip: float
    is_asymmetric: bool
    """How floats are quantised for weights that are bytes."""

    def sums(self, x: Value, source: Operand, weights: Sequence[Operand], *, biased: bool) -> Value:
        """Of all gates, side by side."""
        gates = self.gates.values()
        is_biased = biased and not self.gates[_CELL].gains
        bias = concat([gate.bias.value for gate in gates], 0) if is_biased else None
        if x.dtype == F32:
            return weighed(x, weights, bias, self.is_asymmetric)
        return by_rows(x, zero_of(source), concat([part.value for part in weights], 0), bias)

    def step(self, given: Value, hidden: Value, cell: Value) -> tuple[Value, Value]:
        """`given` has the input's share of the gates' sums."""
        weights, units = [gate.recurrent for gate in self.gates.values()], cell.shape[-1]
        total = self.add(given, self.sums(hidden, self.hidden, weights, biased=False))
        parts = {x: total.slice(1, at * units, (at + 1) * units) for at, x in enumerate(self.gates)}
        gates = {x: self.gate(x, part, cell) for x, part in parts.items() if x != _OUTPUT}
        cell = self.next_cell(cell, gates[_FORGET], gates.get(_INPUT), gates[_CELL])
        return self.next_hidden(cell, self.gate(_OUTPUT, parts[_OUTPUT], cell)), cell

    def add(self, x: Value, y: Value) -> Value:
        return x + y

    def gate(self, which: int, total: Value, cell: Value) -> Value:
        gate = self.gates[which]
        if gate.peephole:
            total += cell * floats(gate.peephole)
        if gate.gains:
            total = normalise(total, [-1], 1e-8) * gate.gains.value + gate.bias.value
        return squashed(total, self.hidden, self.activation) if which == _CELL else sigmoid(total)

    def next_cell(self, cell: Value, kept: Value, taken: Value | None, new: Value) -> Value:
        cell = cell * kept + new * (1 - kept if taken is None else taken)
        return _within(cell, self.cell_clip)

    def next_hidden(self, cell: Value, shown: Value) -> Value:
        hidden = shown * squashed(cell, self.hidden, self.activation)
        if not self.projection:
            return hidden
        return _within(self.projected(hidden, 0, self.projection), self.projection_clip)

    def projected(self, x: Value, zero: int, weights: Operand) -> Value:
        bias = self.projection_bias.value if self.projection_bias else None
        if x.dtype == F32:
            return weighed(x, [weights], bias, self.is_asymmetric)
        return by_rows(x, zero, weights.value, bias)


def _within(x: Value, limit: float) -> Value:
    """A limit of 0 is none."""
    return clip(x, -limit, limit) if limit > 0 else x


class _IntegerLstm(_Lstm):
    """Its products are of int8, and its gates and its cell are int16."""

    def _inner(self, at: int) -> Declared:
        if len(inner := self.site.intermediates) != 5:
            message = f"expected 5 intermediate tensors, found {len(inner)}"
            raise self.site.builder.error(Code.MALFORMED_MODEL, message)
        return inner[at]

    def _unit(self, which: int) -> np.float32:
        """The scale of a gate's sum."""
        is_normed = self.gates[which].gains is not None
        return self._inner(which).scale if is_normed else np.float32(2.0 ** (_GATE_BITS - 15))

    @property
    def _cell_bits(self) -> int:
        """Those before the point."""
        bits = 15 + float(np.log2(self.cell.scale))
        if abs(bits - round(bits)) >= 1e-3 or round(bits) not in range(7):
            raise self.cell.unsupported("has a scale other than a power of 2 from 2^-15 to 2^-9")
        return round(bits)

    def sums(self, x: Value, source: Operand, weights: Sequence[Operand], *, biased: bool) -> Value:
        pairs = zip(self.gates, weights, strict=True)
        scales = [part.scale * source.scale / self._unit(which) for which, part in pairs]
        total = super().sums(x, source, weights, biased=biased)
        total = scaled(total, np.repeat(scales, weights[0].entry.shape[0]), self.cell)
        return integers.saturate(total, I16) if biased else total

    def add(self, x: Value, y: Value) -> Value:
        return integers.saturate(x.cast(I32) + y, I16)

    def gate(self, which: int, total: Value, cell: Value) -> Value:
        if peephole := (gate := self.gates[which]).peephole:
            if self.hidden.value.size != cell.size:
                # The reference takes the one size for the other there, and mixes the cells up.
                raise peephole.unsupported(
                    "is a peephole in int8, with a projection of another size"
                )
            scale = peephole.scale * np.float32(2.0 ** (self._cell_bits - 15)) / self._unit(which)
            seen = cell.cast(I32) * peephole.value.cast(I32)
            total = self.add(total, scaled(seen, scale, self.cell))
        if gate.gains:
            total = _integer_norm(total.cast(I32), gate.gains, gate.bias.value)
        return (NARROW.tanh if which == _CELL else NARROW.sigmoid)(total.cast(I32), _GATE_BITS)

    def next_cell(self, cell: Value, kept: Value, taken: Value | None, new: Value) -> Value:
        new *= NARROW.most - kept if taken is None else taken
        cell = self.add(halved(cell.cast(I32) * kept, 15), halved(new, 15 + self._cell_bits))
        return _within(cell, _steps(self.cell_clip, self.cell))

    def next_hidden(self, cell: Value, shown: Value) -> Value:
        inner, product = self._inner(4), shown * NARROW.tanh(cell.cast(I32), self._cell_bits)
        inner.expect(I8)
        scale = np.float32(2.0**-30 / float(inner.scale))
        # Before a projection the reference turns the zero point round, which moves the bounds.
        zero = -inner.zero_point if self.projection else inner.zero_point
        hidden = integers.saturate(scaled(product, scale, inner, zero), I8)
        if not self.projection:
            return hidden
        total = self.projected(hidden, zero, self.projection)
        scale = self.projection.scale * inner.scale / self.hidden.scale
        hidden = requantise.rounded_twice(total, float(scale), self.hidden)
        return _within(hidden, _steps(self.projection_clip, self.site.out))


def _steps(limit: float, x: Declared) -> int:
    return int(min(float(np.float32(limit) / x.scale), np.iinfo(x.dtype).max)) if limit > 0 else 0


def _integer_norm(x: Value, gains: Operand, bias: Value) -> Value:
    """The mean and the normalised values have 10 bits after the point."""
    count, wide = int(x.shape[-1]), x.cast(I64)
    mean = (reduce(wide, "add", [-1]) << 10) / count
    squares = reduce((x * x).cast(I64), "add", [-1]) * (2**20 // count)
    variance = (squares - mean * mean >> 20).cast(I32)
    floor = min(max(1, int(10000 * float(gains.scale))), 2**30)
    multiplier, shift = inverse_root(where(variance < 1, floor, variance))
    normal = integers.multiply_fraction((x << 10) - mean.cast(I32), multiplier)
    total = integers.shift_rounding(normal, shift) * gains.value.cast(I32) + bias
    scale = gains.scale * 2 ** (15 - _GATE_BITS)
    return integers.saturate(scaled(integers.shift_rounding(total, 10), scale, gains), I16)


def _gates(site: Site, operands: Sequence[Operand | None]) -> dict[int, _Gate]:
    peepholes, gates = (*operands[8:10], None, operands[10]), {}
    for which in range(4):
        weights, recurrent, bias = operands[which], operands[4 + which], operands[11 + which]
        if weights and recurrent and bias:
            gates[which] = _Gate(weights, recurrent, bias, peepholes[which], operands[19 + which])
        elif which != _INPUT or weights or recurrent or bias:
            raise site.builder.error(Code.MALFORMED_MODEL, "a gate lacks its weights or its bias")
    seeing = {bool(gate.peephole) for which, gate in gates.items() if which != _CELL}
    if len(seeing) > 1 or len({bool(gate.gains) for gate in gates.values()}) > 1:
        message = "only some of its gates have peepholes, or layer norms"
        raise site.builder.error(Code.MALFORMED_MODEL, message)
    return gates


def _run(
    site: Site, x: Operand, rest: Sequence[Operand | None], settings: _Settings, sequence: Value
) -> Value:
    """The sequence has time as its first axis, and x's quantisation."""
    operands = [*rest, *[None] * (23 - len(rest))]
    gates, (projection, offsets, hidden, cell) = _gates(site, operands), operands[15:19]
    if not hidden or not cell or len(rest) > 23 or (offsets and not projection):
        raise site.builder.error(Code.MALFORMED_MODEL, "its inputs do not fit it")
    site.result(0).expect(x.dtype)
    steps, batch, depth = sequence.shape
    units, width = gates[_CELL].recurrent.with_rank(2).shape
    fits = units and width and (projection or width == units)
    require(fits, f"{units} cells cannot give {width} values")
    middle, wide = (I16, I32) if x.dtype == I8 else (F32, F32)
    weights: list[_Expected] = [(projection, x.dtype, (width, units))]
    others: list[_Expected] = [(offsets, wide, (width,))]
    for gate in gates.values():
        weights += [(gate.weights, x.dtype, (units, depth)), (gate.peephole, middle, (units,))]
        weights += [(gate.recurrent, x.dtype, (units, width))]
        others += [(gate.bias, wide, (units,)), (gate.gains, middle, (units,))]
    for expected, is_weight in ((weights, True), (others, False)):
        for operand, dtype, shape in expected:
            if operand:
                shaped(operand, dtype, shape, is_weight=is_weight)

    kind = _IntegerLstm if x.dtype == I8 else _Lstm
    layer = kind(site, gates, projection, offsets, hidden, cell, *settings)
    rows = sequence.reshape((steps * batch, depth))
    given = layer.sums(rows, x, [gate.weights for gate in gates.values()], biased=True)
    states = recalled(hidden, x.dtype, (batch, width)), recalled(cell, middle, (batch, units))
    given = given.reshape((steps, batch, given.shape[1]))
    last, last_cell, results = scanned(layer.step, given, states)
    remember(site, hidden, last)
    remember(site, cell, last_cell)
    return results


@operator("UNIDIRECTIONAL_SEQUENCE_LSTM", dtypes=(F32, I8))
def lstm(
    site: Site,
    x: Operand,
    *rest: Operand | None,
    fused_activation_function: int,
    cell_clip: float,
    proj_clip: float,
    time_major: bool,
    asymmetric_quantize_inputs: bool,
    diagonal_recurrent_tensors: bool,
) -> Value:
    if diagonal_recurrent_tensors:
        raise site.builder.error(Code.UNSUPPORTED, "nnjit lacks diagonal recurrent weights")
    settings = fused_activation_function, cell_clip, proj_clip, asymmetric_quantize_inputs
    sequence = time_first(x.with_rank(3), time_major)
    return time_first(_run(site, x, rest, settings, sequence), time_major)


@operator("LSTM", dtypes=(F32, I8))
def lstm_step(
    site: Site,
    x: Operand,
    *rest: Operand | None,
    fused_activation_function: int,
    cell_clip: float,
    proj_clip: float,
    kernel_type: int,
    asymmetric_quantize_inputs: bool,
) -> Value:
    if kernel_type or len(site.intermediates) > 5:
        message = "nnjit lacks the basic kernel, and the one whose gates are int8"
        raise site.builder.error(Code.UNSUPPORTED, message)
    settings = fused_activation_function, cell_clip, proj_clip, asymmetric_quantize_inputs
    y = _run(site, x, rest, settings, x.with_rank(2).with_rank(3))
    return y.reshape(y.shape[1:])


@operator("BIDIRECTIONAL_SEQUENCE_LSTM", dtypes=(F32,))
def lstm_both_ways(
    site: Site,
    x: Operand,
    *rest: Operand | None,
    fused_activation_function: int,
    cell_clip: float,
    proj_clip: float,
    merge_outputs: bool,
    time_major: bool,
    asymmetric_quantize_inputs: bool,
) -> Values:
    """Its inputs are 17 weights for each direction, and then two states for each."""
    settings = fused_activation_function, cell_clip, proj_clip, asymmetric_quantize_inputs
    parts = [*rest[:17], *rest[34:36]], [*rest[17:34], *rest[36:38]]
    layers = [partial(_run, site, x, operands, settings) for operands in parts]
    return both_ways(x, rest[38:], layers, time_major, merge_outputs)
