"""A program as text that reads like the loops it stands for: `--emit schedule`."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

from nnjit.ir.graph.primitives import Apply, Bitcast, Cast, Elementwise
from nnjit.ir.graph.scalar import identity
from nnjit.ir.graph.types import I32
from nnjit.ir.kernel.expression import (
    Access,
    Buffer,
    Compute,
    Expression,
    Load,
    Lookup,
    Number,
    Space,
    Store,
    Total,
    cast,
)
from nnjit.ir.kernel.index import Atom, Axis, Blocks, Index
from nnjit.ir.kernel.program import Call, Program, Statement, While
from nnjit.ir.kernel.steps import (
    Blockwise,
    Leaf,
    Nest,
    Product,
    Ranking,
    Repeat,
    Step,
    Sweep,
    expressions,
    points,
    stores,
)
from nnjit.ir.sizes import Dim, Size, least, most, substitute, symbols_of

Lines: TypeAlias = Iterable[str]

_OPERATORS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "less": "<"}
_STEMS = {Space.CONSTANT: "w", Space.SCRATCH: "tmp"}


def program_text(program: Program) -> str:
    target, plan, state = program.target, program.plan, program.state
    lines = [
        f"program {program.name}, for {target.name} on {target.triple}",
        f"  threads {program.threads}, weights {program.weight_bytes} bytes,"
        f" workspace {plan.bytes} bytes" + f", state {state.bytes} bytes" * bool(state),
    ]
    lines += (f"  {_place(program, x.buffer)}, holds {x.type}" for x in state.tensors)
    for symbol in program.symbols:
        source = "found" if symbol.is_found else "held" if symbol in state.lengths else "given"
        lines.append(f"  {source} {_formula(symbol.size)}, from {symbol.least} to {symbol.most}")
    for call in program.checks:
        lines += (f"  {check}" for check in _checks(call))
    body = _statements(program, program.statements)
    if program.parts > 1:
        body = _under(f"for each of {program.parts} parts of the batch:", body)
    return "\n".join((*lines, *body)) + "\n"


def _formula(size: Size) -> str:
    """A name that could be misread is quoted."""
    odd = (symbol for symbol in symbols_of(size) if not symbol.name.isidentifier())
    return str(substitute(size, {x.name: replace(x, name=f"`{x}`").size for x in odd}))


def _factor(size: Size) -> str:
    """In brackets, unless it is one number or one name."""
    return f"({_formula(size)})" if isinstance(size, Dim) and not size.symbol else _formula(size)


def _checks(call: Call) -> Iterator[str]:
    for condition in call.conditions:
        left, right = map(_formula, (condition.left, condition.right))
        relation = "==" if condition.is_equality else "<="
        yield f"check {left} {relation} {right}  # {call.origins[0].name}"


def _under(head: str, body: Lines) -> Iterator[str]:
    yield head
    yield from _indented(body)


def _indented(body: Lines) -> Iterator[str]:
    return (line and f"  {line}" for line in body)


def _statements(program: Program, statements: Iterable[Statement]) -> Iterator[str]:
    for statement in statements:
        yield ""
        if isinstance(statement, While):
            head = f"while {_place(program, statement.flag)}:"
            yield from _under(head, _statements(program, statement.body))
        else:
            layers = ", ".join(f"{origin.name} ({origin.kind})" for origin in statement.origins)
            yield from _under(f"kernel {statement.kind}: {layers}", _Printer(program, statement))


def _place(program: Program, buffer: Buffer) -> str:
    where = f"{buffer.space.name.lower()} {buffer.name}"
    if slot := program.plan.slots.get(buffer):
        return f"{where}, at bytes {slot.offset}..{slot.offset + slot.bytes}"
    if (offset := program.state.offsets.get(buffer)) is not None:
        return f"{where}, at bytes {offset}..{offset + buffer.type.bytes}"
    return where


class _Printer:
    """The lines of one call. Buffers, axes and shared values get short names as they are met."""

    def __init__(self, program: Program, call: Call) -> None:
        self.program, self.call = program, call
        self.names: dict[object, str] = {}
        self.counts: Counter[str] = Counter()
        self.uses: Counter[Expression] = Counter()
        self.pending: list[str] = []
        self.taken = {symbol.name for symbol in program.symbols}

    def name(self, thing: object, stem: str) -> str:
        while thing not in self.names or self.names[thing] in self.taken:
            self.names[thing] = f"{stem}{self.counts[stem] or ''}"
            self.counts[stem] += 1
        return self.names[thing]

    def __iter__(self) -> Iterator[str]:
        for buffer in self.call.buffers:
            stem = _STEMS.get(buffer.space, "y" if buffer in self.call.written else "x")
            type = f"{buffer.type.dtype.name}[{', '.join(map(_formula, buffer.type.shape))}]"
            yield f"{self.name(buffer, stem)}: {type} = {_place(self.program, buffer)}"
        for step in self.call.steps:
            if self.call.shared:
                note = f"{_factor(points(step.outer))} tasks for {self.program.threads} threads"
                yield from _under(f"in parallel, {note}:", self.step(step))
            else:
                yield from self.step(step)
        yield from _checks(self.call)

    # Steps. Each loop names its axis before its body is written, so bodies are generators.

    def loops(self, axes: Sequence[Axis], stem: str, body: Lines, last: str = "") -> Iterator[str]:
        """`last` says more of the innermost loop."""
        if not axes:
            yield from body
        elif axes[0].size == 1:
            yield from self.loops(axes[1:], stem, body, last)
        else:
            end = f"{_factor(axes[0].size)}{'' if axes[1:] else last}"
            yield f"for {self.name(axes[0], stem)} in 0..{end}:"
            if isinstance(cut := axes[0], Blocks):
                sizes = ", ".join(map(_formula, (cut.size, cut.length, cut.unit)))
                block = f"{self.name(cut.start, 'start')}, {_formula(cut.part.size)}"
                yield f"  {block} = even_block({self.names[cut]}, {sizes})"
            yield from _indented(self.loops(axes[1:], stem, body, last))

    def step(self, step: Step) -> Iterator[str]:
        if isinstance(step, Repeat):
            yield from self.loops(step.outer, "b", (x for y in step.steps for x in self.step(y)))
            return
        self._count_uses(step)
        match step:
            case Product():
                yield from self.loops(step.outer, "i", self.product(step))
            case Nest():
                yield from self.loops(
                    step.outer, "i", self.nest(step), _in_vectors(step, step.outer)
                )
            case Ranking():
                yield from self.loops(step.outer, "i", self.ranking(step))

    def _count_uses(self, step: Leaf) -> None:
        used = [x for part in expressions(step) if isinstance(part, Compute) for x in part.operands]
        if isinstance(step, Nest):
            used += [term for sweep in step.sweeps for _, term in sweep.terms]
            used += [store.value for store in stores(step)]
        self.uses = Counter(used)

    def product(self, product: Product) -> Iterator[str]:
        tile, rows, columns = product.tile, [product.rows], [product.columns]
        down, across = f" by {tile.height}", f" by {tile.width}"
        if product.is_depthwise:
            tiles = self.loops(columns, "n", self.tile(product), across)
            return self.loops(rows, "m", tiles, down)
        tiles = self.loops(rows, "m", self.tile(product), down)
        return self.loops(columns, "n", self.loops(product.lines, "line", tiles), across)

    def tile(self, product: Product) -> Iterator[str]:
        tile, total, pooling = product.tile, product.total, product.pooling
        terms = f", {tile.instruction.terms} terms at once" if tile.instruction.terms > 1 else ""
        head = f"tile of {_counted(tile.height, 'row')} × {_vectors(tile.vectors, tile.lanes)}"

        def summed() -> Iterator[str]:
            yield self.start(total, product.start)
            unroll = f", unrolled by {tile.unroll[-1]}" if tile.unroll else ""
            if product.blockwise:
                yield from self.loops(product.depth[:-1], "k", block(product.blockwise, unroll))
            else:
                yield from self.loops(product.depth, "k", term(total), unroll)
            if pooling:
                yield from self.combine(pooling.total, self.value(pooling.term))

        def block(blockwise: Blockwise, unroll: str) -> Iterator[str]:
            yield from self.flushed(self.start(part := Total("add", I32), blockwise.start))
            yield from self.loops(product.depth[-1:], "k", term(part), unroll)
            yield from self.combine(total, f"{self.value(part)} * {self.value(blockwise.scale)}")

        def term(total: Total) -> Iterator[str]:
            left = cast(product.left, I32) if product.blockwise else product.left
            right = f" * {self.right(product, product.right)}" if product.right else ""
            yield from self.combine(total, self.value(left) + right)

        def body() -> Iterator[str]:
            if pooling:
                yield self.start(pooling.total)
            yield from self.loops([product.members], "member", summed())
            yield from self.store(product.store)

        return _under(f"{head}, {tile.instruction.name}{terms}:", body())

    def right(self, product: Product, load: Load) -> str:
        """The last columns may lie in a narrower panel."""
        columns, text = product.columns, self.value(product.decoded or load)
        whole = columns.size - columns.size % product.tile.width
        if not product.edge or whole == columns.size:
            return text
        edge = self.value(product.edge)
        return (
            f"({text} if {self.names[columns]} < {_formula(whole)} else {edge})" if whole else edge
        )

    def nest(self, nest: Nest) -> Iterator[str]:
        for sweep in nest.sweeps:
            yield from (self.start(total) for total, _ in sweep.terms)

            def body(sweep: Sweep = sweep) -> Iterator[str]:
                for total, term in sweep.terms:
                    yield from self.combine(total, self.value(term))
                for store in sweep.stores:
                    yield from self.store(store)

            known = set(self.names)
            yield from self.loops(nest.inner, "j", body(), _in_vectors(nest, nest.inner))
            # A value is worked out again in each loop that uses it.
            for value in [x for x in self.names if isinstance(x, Compute) and x not in known]:
                del self.names[value]
        for store in nest.stores:
            yield from self.store(store)

    def ranking(self, step: Ranking) -> Iterator[str]:
        along, order = self.name(step.along, "j"), "falling" if step.descending else "rising"
        yield f"{self.access(step.positions)} = {along} in 0..{_factor(step.along.size)},"
        yield f"  sorted by {order} {self.value(step.key)}"

    # Statements and values

    def flushed(self, line: str) -> list[str]:
        lines, self.pending = [*self.pending, line], []
        return lines

    def start(self, total: Total, first: Expression | None = None) -> str:
        combiner = total.combiner.replace("largest_number", "maximum")
        value = self.value(first) if first else identity(combiner, total.dtype)
        return f"{self.value(total)} = {value}"

    def combine(self, total: Total, term: str) -> list[str]:
        name = self.value(total)
        if total.combiner in _OPERATORS:
            return self.flushed(f"{name} {_OPERATORS[total.combiner]}= {_bare(term)}")
        return self.flushed(f"{name} = {total.combiner}({name}, {_bare(term)})")

    def store(self, store: Store) -> list[str]:
        value = _bare(self.value(store.value))
        return self.flushed(f"{self.access(store.access)} = {value}{self.guards(store.access)}")

    def value(self, expression: Expression) -> str:
        if expression in self.names:
            return self.names[expression]
        match expression:
            case Total(combiner):
                return self.name(expression, "sum" if combiner == "add" else "total")
            case Number(number):
                return _factor(number) if isinstance(number, Dim) else str(number)
            case Load(access, bits=bits) if bits:
                return f"code{bits}({self.access(access)}, {self.index(access.code)})"
            case Load(access, fill):
                element, guards = self.access(access), self.guards(access)
                return f"({element}{guards} else {fill})" if guards else element
            case Lookup(position, axis, body):
                found = _bare(self.value(position))
                end = _factor(axis.size)
                self.pending.append(f"{self.name(axis, 'at')} = {found}, within 0..{end}")
                return self.value(body)
            case Compute(op, operands):
                text = _applied(op, [self.value(operand) for operand in operands])
                if self.uses[expression] <= 1:
                    return text
                self.pending.append(f"{self.name(expression, 'v')} = {_bare(text)}")
                return self.names[expression]

    def access(self, access: Access) -> str:
        return f"{self.names[access.buffer]}[{self.index(access.index)}]"

    def guards(self, access: Access) -> str:
        tests = [f"0 <= {self.index(x.index)} < {_formula(x.limit)}" for x in access.guards]
        return f" if {' and '.join(tests)}" if tests else ""

    def index(self, index: Index) -> str:
        ordered = sorted(index.terms, key=lambda term: -max(most(term[1]), -least(term[1])))
        terms = [self.atom(x) if n == 1 else f"{_factor(n)}*{self.atom(x)}" for x, n in ordered]
        constant = [_formula(index.constant)] if index.constant or not terms else []
        return " + ".join((*terms, *constant)).replace("+ -", "- ")

    def atom(self, atom: Atom) -> str:
        if isinstance(atom, Axis):
            return self.names[atom]
        inner = self.index(atom.index)
        text = inner if inner.isidentifier() else f"({inner})"
        text += f" // {_factor(atom.divisor)}" if atom.divisor != 1 else ""
        return f"({text} % {_factor(atom.size)})" if atom.wraps else f"({text})"


def _in_vectors(nest: Nest, axes: Sequence[Axis]) -> str:
    if not nest.vectors or nest.vectors.axis not in axes:
        return ""
    return f" by {_vectors(nest.vectors.count, nest.vectors.lanes)}"


def _vectors(count: int, lanes: int) -> str:
    return f"{_counted(count, 'vector')} of {lanes}"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _applied(op: Elementwise, operands: Sequence[str]) -> str:
    if isinstance(op, Apply) and op.function in _OPERATORS:
        return f"({f' {_OPERATORS[op.function]} '.join(operands)})"
    name = op.function if isinstance(op, Apply) else type(op).__name__.lower()
    if isinstance(op, Cast | Bitcast):
        name = f"{name}_{op.dtype.name}"
    return f"{name}({', '.join(map(_bare, operands))})"


def _bare(text: str) -> str:
    """Without the brackets that enclose all of it."""
    depth = 0
    for bracket in re.finditer(r"[()]", text if text.startswith("(") else ""):
        depth += 1 if bracket[0] == "(" else -1
        if depth == 0:
            return text[1:-1] if bracket.end() == len(text) else text
    return text
