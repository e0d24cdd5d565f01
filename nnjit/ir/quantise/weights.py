"""`--weights-type`: stores the large weights of a float model narrower."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from nnjit.errors import Code, Diagnostic, error
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.coded import Coded
from nnjit.ir.graph.nodes import Constant, Graph, Node, Op, Origin
from nnjit.ir.graph.payload import Lazy, Payload
from nnjit.ir.graph.primitives import Apply, Cast, Gather, IndexMap
from nnjit.ir.graph.primitives.control import bodies
from nnjit.ir.graph.rewrite import rewrite
from nnjit.ir.graph.types import F32, Array, TensorType, dtype_named
from nnjit.ir.quantise import encode
from nnjit.ir.quantise.stored import weights_place, with_codes, with_halves
from nnjit.ir.sizes import ceil_divide

LEAST_ELEMENTS = 1024
"""Smaller tensors save little, and are often those that a model is most sensitive to."""
_LEAST_SIDE = 8
"""A thinner matrix would be mostly scales and padding, as codes."""
_SAMPLED = 2**14


@dataclass(frozen=True)
class _Matrix:
    """Weights as [depth, columns]. A table is transposed, so that blocks lie within a row."""

    name: str
    origin: Origin = field(compare=False)
    tensor: Lazy = field(compare=False)
    is_table: bool

    @property
    def shape(self) -> tuple[int, int]:
        *depth, columns = self.tensor.type.fixed_shape
        return (columns, depth[0]) if self.is_table else (math.prod(depth), columns)

    def read(self) -> Array:
        weights = self.tensor.read()
        return weights.T if self.is_table else weights.reshape(self.shape)


@dataclass
class Narrowing:
    """The graph must be simplified, so that scales are in the weights before those are rounded."""

    kind: str
    _made: dict[_Matrix, tuple[Lazy, ...]] = field(default_factory=dict)

    _spared: set[Op] = field(default_factory=set)

    def apply(self, graph: Graph, payload: Payload) -> Graph:
        self._spared = set(_tables_of_factors(graph))
        return rewrite(graph, payload, self._narrow)

    def _narrow(self, value: Value) -> Value | None:
        if (place := weights_place(value)) is None:
            return None
        weights, builder = value.operands[place], value.builder
        if not isinstance(weights.op, Constant) or weights.size < LEAST_ELEMENTS:
            return None
        tensor, is_coded = builder.payload[weights.op.name], self.kind in encode.LARGEST
        is_table = is_coded and value.op == Gather(0) and weights.rank == 2
        matrix = _Matrix(weights.op.name, value.node.origin, tensor, is_table)
        suits_codes = min(matrix.shape) >= _LEAST_SIDE and weights.op not in self._spared
        if not tensor.learned or (is_coded and not suits_codes):
            return None
        tensors = self._made.get(matrix) or (self._codes if is_coded else self._halves)(matrix)
        stem = f"{matrix.name}.{'rows.' * is_table}{self.kind}"
        parts = [builder.constant(f"{stem}.{at}", x) for at, x in enumerate(tensors)]
        if is_coded:
            coded = Coded(parts[0], parts[1], None, 0, encode.BLOCK)
            result = with_codes(value, coded.transposed() if is_table else coded)
        else:
            result = with_halves(value, parts[0])
        if result is not None:
            self._made[matrix] = tensors
        return result

    def _halves(self, matrix: _Matrix) -> tuple[Lazy, ...]:
        type = TensorType(dtype_named(self.kind), matrix.tensor.type.shape)

        def read() -> Array:
            with np.errstate(over="ignore"):
                narrow = (wide := matrix.tensor.read()).astype(type.dtype)
            if _has_infinity(narrow) and (np.isinf(narrow) & np.isfinite(wide)).any():
                raise self._unfit(matrix, f"values too large for {self.kind}")
            return narrow

        return (Lazy(type, read),)

    def _codes(self, matrix: _Matrix) -> tuple[Lazy, ...]:
        depth, columns = matrix.shape

        @functools.cache
        def scales() -> Array:
            """They are kept, at a sixteenth of a byte for each weight."""
            with np.errstate(all="ignore"):
                chosen = encode.choose_scales(matrix.read(), self.kind)
            if _has_infinity(chosen):
                raise self._unfit(matrix, "values that are not finite")
            return chosen

        def codes() -> Array:
            return encode.choose_codes(matrix.read(), scales(), self.kind)

        blocks = ceil_divide(depth, encode.BLOCK), columns
        return (
            Lazy(TensorType(dtype_named(self.kind), matrix.shape), codes),
            Lazy(TensorType(dtype_named(encode.SCALE_TYPE), blocks), scales),
        )

    def _unfit(self, matrix: _Matrix, found: str) -> Exception:
        message = f"the weights of `{matrix.origin.name}` have {found}"
        hint = "`--weights-type bfloat16` has infinities, and nearly float32's range"
        hint = "leave out `--weights-type`" if self.kind == "bfloat16" else hint
        return error(Code.PRECISION, message, matrix.origin.place, hint)

    def report(self) -> Diagnostic:
        """The error is measured on evenly spaced columns of each tensor."""
        if not self._made:
            message = f"no weights became {self.kind}: they are in blocks, or too small or unsuited"
            return Diagnostic(Code.NARROWED, message)
        errors = {matrix: self._error(matrix) for matrix in self._made}
        sizes = [math.prod(matrix.shape) for matrix in errors]
        mean = math.sqrt(np.average(np.square([*errors.values()]), weights=sizes))
        worst = max(errors, key=errors.__getitem__)
        message = (
            f"{sum(sizes):,} weights became {self.kind}, with an error of {_percent(mean)} of their"
            f" root mean square, and at most {_percent(errors[worst])}, in `{worst.origin.name}`"
        )
        return Diagnostic(Code.NARROWED, message, hint="check the results on your own inputs")

    def _error(self, matrix: _Matrix) -> float:
        weights = matrix.read()
        sample = weights[:, :: ceil_divide(weights.size, _SAMPLED)]
        sample = np.where(np.isfinite(sample), sample, F32.type(0))
        with np.errstate(all="ignore"):
            difference = encode.rounded(sample, self.kind).astype(float) - sample
        return float(np.linalg.norm(difference) / (np.linalg.norm(sample.astype(float)) or 1))


def _tables_of_factors(graph: Graph) -> Iterator[Op]:
    """Those whose rows multiply several computed rows each, as rotary cosines do each head.

    The error of such a factor is not averaged away in a sum, so it is never made a code.
    """
    for node in graph.nodes:
        for body in bodies(node.op):
            yield from _tables_of_factors(body)
        if node.op == Apply("multiply") and not any(x.is_constant for x in node.operands):
            for rows in (found for x in node.operands for found in _look_ups(x)):
                if rows.type.size != node.type.size:
                    yield rows.operands[0].op


def _look_ups(node: Node) -> Iterator[Node]:
    """Those that the node is made of, by rearranging, converting, and multiplying by constants."""
    computed = [x for x in node.operands if not x.is_constant]
    is_scaled = node.op == Apply("multiply") and len(computed) == 1
    if isinstance(node.op, Gather) and node.operands[0].is_constant:
        yield node
    elif is_scaled or isinstance(node.op, IndexMap | Cast):
        for operand in computed:
            yield from _look_ups(operand)


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%"


def _has_infinity(halves: Array) -> bool:
    """Or a NaN. By the bits, which is many times faster."""
    infinity = np.array(np.inf, halves.dtype).view(np.uint16)
    return bool((halves.view(np.uint16) & 0x7FFF).max() >= infinity)
