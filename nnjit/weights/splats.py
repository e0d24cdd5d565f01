"""A constant of one repeated value becomes that value alone, where its kernels allow."""

from __future__ import annotations

from dataclasses import replace

from nnjit.ir.graph.payload import Lazy
from nnjit.ir.kernel.expression import Access, Buffer
from nnjit.ir.kernel.index import ZERO
from nnjit.ir.kernel.program import Program, Statement, While
from nnjit.ir.kernel.steps import Product, leaves, rebuilt
from nnjit.weights.formats.stored import as_bytes


def fold_splats(program: Program, mode: str) -> Program:
    if mode in ("archive", "placeholder"):
        return program
    # A product walks through its operands, and takes them as they were packed for it.
    steps = (step for call in program.calls for step, _ in leaves(call.steps))
    sides = (x for step in steps if isinstance(step, Product) for x in (step.left, step.right))
    walked = {side.access.buffer for side in sides if side}
    constants, singles = {}, {}
    for buffer, tensor in program.constants.items():
        if buffer not in walked and (value := _only_value(tensor)):
            singles[buffer] = replace(buffer, type=value.type)
            constants[singles[buffer]] = value
        else:
            constants[buffer] = tensor
    statements = tuple(_redirected(statement, singles) for statement in program.statements)
    return replace(program, constants=constants, statements=statements)


def _only_value(tensor: Lazy) -> Lazy | None:
    if tensor.type.size < 2:
        return None
    elements = as_bytes(tensor.read()).reshape(tensor.type.size, -1)
    # The first few settle it for nearly every tensor, and the rest are then never touched.
    if all((part == elements[0]).all() for part in (elements[:64], elements)):
        return Lazy.of(elements[0].view(tensor.type.dtype).copy(), learned=tensor.learned)
    return None


def _redirected(statement: Statement, singles: dict[Buffer, Buffer]) -> Statement:
    def change(access: Access) -> Access:
        single = singles.get(access.buffer)
        return Access(single, ZERO, access.guards) if single else access

    if isinstance(statement, While):
        return replace(statement, body=tuple(_redirected(x, singles) for x in statement.body))
    if singles.keys().isdisjoint(statement.read):
        return statement
    return replace(statement, steps=tuple(rebuilt(step, change) for step in statement.steps))
