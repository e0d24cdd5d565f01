"""Makes functions of a kernel's long operations, so that its stack does not grow with their number.

Inline, each has a dozen constants, which LLVM loads ahead of the loops and then spills.
"""

from __future__ import annotations

from nnjit.ir.graph.primitives import Apply, Elementwise
from nnjit.ir.graph.types import F32
from nnjit.ir.kernel.expression import Compute
from nnjit.ir.kernel.program import Call
from nnjit.ir.kernel.steps import expressions, leaves
from nnjit.llvm.builder import Function, Register, join
from nnjit.llvm.maths import arithmetic
from nnjit.targets import Target

# Short, and in the hot loops of networks.
_COMMON = {(Apply(name), F32) for name in ("exp", "sigmoid", "tanh", "erf", "sqrt", "round_even")}


def choose(call: Call, target: Target) -> set[Elementwise]:
    """Only a microcontroller is short of stack, and it has room for one common operation."""
    if not target.is_microcontroller:
        return set()
    parts = (x for step, _ in leaves(call.steps) for x in expressions(step))
    computed = {(part.op, part.dtype) for part in parts if isinstance(part, Compute)}
    long = {(op, dtype) for op, dtype in computed if arithmetic.is_elementary(op)}
    return set() if len(long) == 1 and long <= _COMMON else {op for op, _ in long}


def apply(op: Elementwise, *operands: Register) -> Register:
    """On scalars or on whole vectors, since a narrower one takes more stack and more code."""
    lanes = max(x.lanes for x in operands)
    whole = operands[0].code.target.lanes(operands[0].dtype.itemsize)
    if 1 in (lanes, whole):
        return join([_call(op, *(x.lane(at) for x in operands)) for at in range(lanes)])
    spread = [min(at, lanes - 1) for at in range(max(lanes, whole))]
    return _call(op, *(x.splat(lanes).shuffle(spread) for x in operands)).resized(lanes)


def _call(op: Elementwise, *operands: Register) -> Register:
    caller = operands[0].code
    code = Function(caller.module)
    result = arithmetic.apply(op, *(code.parameter(x.dtype, x.lanes) for x in operands))
    code.return_(result)
    callee = caller.module.define("elementary", code, result.type, "noinline")
    call = f"call {result.type} {callee}({', '.join(map(str, operands))})"
    return Register(caller, caller.pure(call), result.dtype, result.lanes)
