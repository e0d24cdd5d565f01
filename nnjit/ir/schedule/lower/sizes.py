"""The primitives that read, find and check sizes as the code runs."""

from __future__ import annotations

from dataclasses import replace

from nnjit.ir.graph.nodes import Check, Measure, Node
from nnjit.ir.graph.primitives import Cast, Extents
from nnjit.ir.graph.types import I32, TensorType
from nnjit.ir.kernel.expression import Access, Buffer, Compute, Number, Space, Store, compute
from nnjit.ir.kernel.index import ZERO
from nnjit.ir.kernel.program import Call
from nnjit.ir.kernel.steps import Nest
from nnjit.ir.schedule.lower.lowering import Lowering
from nnjit.ir.sizes import UNBOUNDED, Condition


def extents(lowering: Lowering, op: Extents) -> None:
    numbers = (Number(size, op.type.dtype) for size in op.sizes)
    stores = (Store(lowering.home.at(ZERO + at), x) for at, x in enumerate(numbers))
    lowering.call("sizes", Nest((), tuple(stores)))


def measure(lowering: Lowering, op: Measure) -> None:
    """The size is written before it is tested, so that the caller can see by how much it is out."""
    symbol, value = op.symbol, lowering.elements.at(lowering.anchor.operands[0], ZERO)
    value = compute("minimum", compute("maximum", value, -1), UNBOUNDED)
    entry = Access(Buffer(symbol.name, Space.SIZE, TensorType(I32, ())), ZERO)
    nest = Nest((), (Store(entry, Compute(Cast(I32), (value,), I32)),))
    written = replace(symbol, least=-1, most=UNBOUNDED).size
    reason = f"`{symbol}` is not in {symbol.least}..{symbol.most}"
    ends = ((symbol.least, written), (written, symbol.most))
    conditions = tuple(Condition(low, high, reason=reason) for low, high in ends)
    lowering.calls.append(
        Call("measure", (lowering.anchor.origin,), (nest,), conditions=conditions)
    )


def check(lowering: Lowering, _: Check) -> None:
    lowering.calls.append(check_call(lowering.anchor))


def check_call(node: Node) -> Call:
    assert isinstance(node.op, Check)
    return Call("check", (node.origin,), (), conditions=(node.op.condition,))
