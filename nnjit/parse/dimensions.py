"""Gives the symbolic dimensions of a model's inputs the sizes or the bounds of the options."""

from __future__ import annotations

import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from nnjit.errors import Code, Diagnostic, Errors, Place, did_you_mean
from nnjit.ir.graph.builder import Builder, Value
from nnjit.ir.graph.model import ANY_SHAPE, Model, Tensor, shown
from nnjit.ir.graph.nodes import Check, Graph, Node
from nnjit.ir.graph.types import Shape, TensorType, require
from nnjit.ir.sizes import Size, Symbol, refine, substitute
from nnjit.parse.options import ParseOptions


def settled(
    inputs: Sequence[Tensor], options: ParseOptions, place: Place
) -> tuple[tuple[Tensor, ...], tuple[Diagnostic, ...]]:
    """The inputs with no dimension left open, and a note for each batch size that was assumed."""
    sizes: dict[str, Size] = {**_stated(inputs, options, place)}
    sizes |= {name: Symbol(name, *ends).size for name, ends in options.bounds.items()}
    unshaped = [tensor for tensor in inputs if tensor.name not in options.shapes]
    leading = {tensor.shape[0] for tensor in inputs if tensor.shape}
    errors, notes = Errors(), []
    for tensor in unshaped:
        if tensor.shape == ANY_SHAPE:
            hint = f"add --shape {shlex.quote(tensor.name)}=N,N,... with its sizes"
            errors.add(Code.SYMBOLIC_DIMENSION, f"input `{tensor.name}` has no shape", place, hint)
            continue
        for symbol in tensor.shape:
            if not isinstance(symbol, str) or symbol in sizes:
                continue
            sizes[symbol] = 1
            flag = f"--dim {shlex.quote(symbol)}=N, or =LOW..HIGH to choose it at run time"
            subject = f"dimension `{symbol}` of input `{tensor.name}` {shown(tensor.shape)}"
            if symbol in leading:
                message, hint = f"{subject} is taken to be 1", f"for another size, add {flag}"
                notes.append(Diagnostic(Code.BATCH_ASSUMED, message, place, hint))
            else:
                errors.add(Code.SYMBOLIC_DIMENSION, f"{subject} has no size", place, f"add {flag}")
    errors.raise_any()

    def shape(tensor: Tensor) -> Shape:
        declared = options.shapes.get(tensor.name, tensor.shape)
        found = tuple(sizes[size] if isinstance(size, str) else size for size in declared)
        TensorType(tensor.dtype, found).check_limits(f"input `{tensor.name}`", place)
        return found

    return tuple(replace(tensor, shape=shape(tensor)) for tensor in inputs), tuple(notes)


def _stated(inputs: Sequence[Tensor], options: ParseOptions, place: Place) -> dict[str, int]:
    """The sizes that the options give to symbols, directly or through a whole shape."""
    errors = Errors()
    symbols = [size for tensor in inputs for size in tensor.shape if isinstance(size, str)]
    for symbol, size in options.dims.items():
        if symbol not in symbols:
            hint = did_you_mean(symbol, symbols)
            errors.add(Code.OPTION, f"no input has a dimension named `{symbol}`", place, hint)
        elif size < 0:
            errors.add(Code.OPTION, f"dimension `{symbol}` cannot have the size {size}", place)

    sizes = dict(options.dims)
    by_name = {tensor.name: tensor for tensor in inputs}
    for name, shape in options.shapes.items():
        if name not in by_name:
            hint = did_you_mean(name, by_name)
            errors.add(Code.OPTION, f"no input is named `{name}`", place, hint)
            continue
        declared = shape if by_name[name].shape == ANY_SHAPE else by_name[name].shape
        pairs = list(zip(declared, shape, strict=False))
        # Exporters reuse a symbol for sizes that differ, so two shapes need not agree on it.
        sizes = {
            old: new for old, new in pairs if isinstance(old, str) and isinstance(new, int)
        } | sizes
        expected = [
            options.dims.get(old, new) if isinstance(old, str) else old for old, new in pairs
        ]
        is_negative = any(isinstance(size, int) and size < 0 for size in shape)
        is_bounded = any(old in options.bounds and isinstance(new, int) for old, new in pairs)
        if is_bounded:
            message = f"input `{name}` cannot have both a fixed shape and bounds"
            errors.add(Code.OPTION, message, place)
        elif len(declared) != len(shape) or expected != list(shape) or is_negative:
            message = (
                f"input `{name}` is {shown(by_name[name].shape)}, which {list(shape)} does not fit"
            )
            errors.add(Code.OPTION, message, place)
    errors.raise_any()
    return sizes


def check_bounded_names(
    graph: Graph, options: ParseOptions, place: Place, others: Iterable[str] = ()
) -> None:
    """`others` could have had bounds."""
    errors, names = Errors(), [*dict.fromkeys((*(x.name for x in graph.symbols), *others))]
    for name in (name for name in options.bounds if name not in names):
        message = f"no input has a dimension named `{name}`, and the model finds no such size"
        errors.add(Code.OPTION, message, place, did_you_mean(name, names))
    errors.raise_any()


@dataclass(frozen=True)
class Lessons:
    """What one build of a model teaches the next about its sizes."""

    narrowed: Mapping[str, Size] = field(default_factory=dict)
    """Each of the inputs' names, within the bounds that the model can take."""
    unified: Mapping[str, Size] = field(default_factory=dict)
    """What each is equal to, such as another input's batch."""
    renamed: Mapping[str, str] = field(default_factory=dict)
    """Found sizes, by what the model's outputs call them."""
    checks: Sequence[Node] = ()
    """Those that make the above true."""

    @staticmethod
    def of(model: Model, outputs: Sequence[Tensor], options: ParseOptions) -> Lessons | None:
        """None if there is nothing to learn."""
        graph = model.graph
        conditions = [x.op.condition for x in graph.entry_checks if isinstance(x.op, Check)]
        pairs = ((x, refine.narrowed(x, conditions)) for x in graph.symbols if not x.is_found)
        given = [replace(y, most=x.most) if x.name in options.capacities else y for x, y in pairs]
        narrowed = {symbol.name: symbol.size for symbol in given}
        unified = refine.unified(given, conditions)
        renamed: dict[str, str] = {}
        found = (x for x in graph.symbols if x.is_found and x.name not in options.bounds)
        free: dict[object, str] = {symbol.size: symbol.name for symbol in found}
        taken = {*(x.name for x in graph.symbols), *ANY_SHAPE}
        for declared, built in zip(outputs, model.outputs, strict=True):
            for name, size in zip(declared.shape, built.shape, strict=False):
                if size in free and isinstance(name, str) and name not in taken:
                    taken.add(renamed.setdefault(free[size], name))
        if renamed or unified != {x.name: x.size for x in graph.symbols if not x.is_found}:
            return Lessons(narrowed, unified, renamed, graph.entry_checks)
        return None

    def input(self, builder: Builder, tensor: Tensor) -> tuple[Value, Value]:
        """As the caller gives it, and as the model is to see it."""
        given, seen = (
            [substitute(n, x) for n in tensor.type.shape] for x in (self.narrowed, self.unified)
        )
        value = builder.input(tensor.name, TensorType(tensor.dtype, tuple(given)))
        return value, value.reshape(seen)

    def check(self, builder: Builder) -> None:
        for node in self.checks:
            assert isinstance(node.op, Check)
            with builder.at(node.origin):
                require(node.op.condition.given(self.narrowed), node.op.condition.reason)
