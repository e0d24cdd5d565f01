"""Gives each state one home, which its next value takes only when nothing can fail any more.

A state that a concatenation makes longer keeps its old rows where they are. The new ones are
written after them at once, since they count only when the length does; a batch of unequal samples
then moves them up over its padding, which never counted. Any other next value is computed in the
workspace and copied from there, unless it can safely be computed in place.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from nnjit.ir.graph.model import State
from nnjit.ir.graph.nodes import Graph, Node, Origin
from nnjit.ir.graph.primitives import Concat, IndexMap, MatMul, Reshape, Scatter
from nnjit.ir.graph.types import FLOATS, I32
from nnjit.ir.kernel.expression import Access, Buffer, Load, Number, Store
from nnjit.ir.kernel.index import ZERO, Axis
from nnjit.ir.kernel.layouts import Kept, Layout, StateBlock
from nnjit.ir.kernel.program import Call, Statement, calls_in
from nnjit.ir.kernel.steps import Nest, rebuilt
from nnjit.ir.schedule.goals import Goals
from nnjit.ir.schedule.memory.plan import may_overwrite
from nnjit.ir.schedule.views import View, temporary
from nnjit.ir.sizes import most


class StateHomes:
    """`before` and `after` are the views of the graph's last inputs and outputs."""

    def __init__(self, graph: Graph, states: Sequence[State], goals: Goals) -> None:
        olds = graph.inputs[len(graph.inputs) - len(states) :]
        self._news = graph.outputs[len(graph.outputs) - len(states) :]
        users = defaultdict(list)
        for node in graph.nodes:
            for operand in node.operands:
                users[operand].append(node)
        layouts = [_layout(*pair, users, goals) for pair in zip(states, self._news, strict=True)]
        self.block = StateBlock.of(states, layouts, goals.target.natural_align)
        self.before = [_view(kept, old) for kept, old in zip(self.block.tensors, olds, strict=True)]
        self.after = [
            replace(_view(kept, new), prefix=view)
            if _appends(kept.state, old, new, graph.uses)
            else temporary(kept.state.name, new.type)
            for kept, old, new, view in zip(
                self.block.tensors, olds, self._news, self.before, strict=True
            )
        ]

    def committed(self, statements: Sequence[Statement]) -> list[Statement]:
        """With what makes the next values the state."""
        result, lengths = list(statements), {}
        for kept, new, view in zip(self.block.tensors, self._news, self.after, strict=True):
            if (axis := kept.state.growing_axis) is not None:
                lengths[kept.state.length] = Number(new.type.shape[axis], I32)
            if view.prefix or not new.type.size:
                continue
            if kept.type.is_fixed and _is_free_to_take(result, kept.buffer, view.buffer):
                result = [_moved(statement, view.buffer, kept.buffer) for statement in result]
            else:
                along = Axis(new.type.size)
                store = Store(_view(kept, new).at(along.index), Load(view.at(along.index)))
                copy = Call("copy", (_origin(kept),), (Nest((along,), (store,)),))
                result.insert(_earliest(result, kept.buffer, view.buffer), copy)
        if lengths:
            places = enumerate(lengths[symbol] for symbol in self.block.lengths)
            stores = tuple(Store(Access(self.block.header, ZERO + at), x) for at, x in places)
            result.append(Call("sizes", (_origin(self.block.tensors[-1]),), (Nest((), stores),)))
        return result


def _origin(kept: Kept) -> Origin:
    return Origin(kept.state.name, "State")


def _view(kept: Kept, node: Node) -> View:
    if kept.type.is_fixed:
        return View(kept.buffer)
    return View.laid_out(kept.buffer, kept.layout, node.type.shape)


def _appends(state: State, old: Node, new: Node, uses: Mapping[Node, int]) -> bool:
    if _moves_up(new) and _appends(state, old, new.operands[0], uses):
        return _is_only_use(new.operands[0], old, uses)
    if not isinstance(new.op, Concat) or new.op.axis != state.growing_axis:
        return False
    first = new.operands[0]
    # An equal length may go by another name.
    while isinstance(first.op, Reshape) and _differ_only_along(first, old, new.op.axis):
        first = first.operands[0]
    return first is old


def _moves_up(new: Node) -> bool:
    """Whether it puts the rows that were just appended where each sample's padding starts."""
    if not isinstance(new.op, Scatter) or new.op.combiner:
        return False
    longer, _, rows = new.operands
    return longer.op == Concat(new.op.axis) and longer.operands[1:] == (rows,)


def _is_only_use(node: Node, old: Node, uses: Mapping[Node, int]) -> bool:
    """Whether nothing else reads the node, or any of those by which it comes from `old`."""
    return uses[node] == 1 and (node is old or _is_only_use(node.operands[0], old, uses))


def _differ_only_along(first: Node, second: Node, axis: int) -> bool:
    ours, theirs = first.type.shape, second.type.shape
    return (ours[:axis], ours[axis + 1 :]) == (theirs[:axis], theirs[axis + 1 :])


def _layout(state: State, new: Node, users: Mapping[Node, list[Node]], goals: Goals) -> Layout:
    """Attention's keys are in panels along their length, and its values across it."""
    room, axis = tuple(map(most, state.type.shape)), state.growing_axis
    last = len(room) - 1
    if axis in (None, last) or state.type.dtype not in FLOATS or goals.saves_memory or room[-1] < 2:
        return Layout(room)
    assert axis is not None
    for right in _right_sides(new, users):
        if right.type.shape[-2:] == (room[-1], new.type.shape[axis]):
            return Layout(room, (last, axis))
        if right.type.shape[-2:] == (new.type.shape[axis], room[-1]):
            return Layout(room, (axis, last))
    return Layout(room)


def _right_sides(node: Node, users: Mapping[Node, list[Node]]) -> Iterator[Node]:
    waiting = [node]
    while waiting:
        for user in users.get(x := waiting.pop(), ()):
            if isinstance(user.op, MatMul) and user.operands[1] is x:
                yield x
            waiting += [user] if isinstance(user.op, IndexMap) else []


def _is_free_to_take(statements: Sequence[Statement], old: Buffer, new: Buffer) -> bool:
    """Whether, once the new value is begun, the old one is not needed and nothing can fail."""
    start = next(
        at for at, x in enumerate(statements) if any(new in y.written for y in calls_in([x]))
    )
    first, *later = calls_in(statements[start:])
    is_direct = all(
        isinstance(x, Call) or not any(new in y.buffers for y in calls_in([x]))
        for x in statements[start:]
    )
    is_unread = old not in first.read or may_overwrite(first, old, new)
    return (
        is_direct
        and is_unread
        and not first.may_fail
        and not any(x.may_fail or old in x.read for x in later)
    )


def _earliest(statements: Sequence[Statement], old: Buffer, new: Buffer) -> int:
    """Where the new value may be copied over the old. The sooner, the less workspace it holds."""
    return max(
        at + 1
        for at, statement in enumerate(statements)
        for call in calls_in([statement])
        if call.may_fail or old in call.read or new in call.written
    )


def _moved(statement: Statement, source: Buffer, to: Buffer) -> Statement:
    def change(access: Access) -> Access:
        return replace(access, buffer=to) if access.buffer is source else access

    if not isinstance(statement, Call) or source not in statement.buffers:
        return statement
    return replace(statement, steps=tuple(rebuilt(step, change) for step in statement.steps))
