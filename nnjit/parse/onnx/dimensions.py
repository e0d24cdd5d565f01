"""Fixes the symbolic dimensions of a model's inputs from the user's options."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from dataclasses import replace

from nnjit import limits
from nnjit.errors import Code, Diagnostic, Errors, Place, did_you_mean
from nnjit.ir.graph.model import ANY_SHAPE, Tensor, shown
from nnjit.ir.graph.types import Shape
from nnjit.parse.options import ParseOptions


def fixed(
    inputs: Sequence[Tensor], options: ParseOptions, place: Place
) -> tuple[tuple[Tensor, ...], tuple[Diagnostic, ...]]:
    """The inputs with static shapes, and a note for each batch size that was assumed."""
    sizes = _stated(inputs, options, place)
    unshaped = [tensor for tensor in inputs if tensor.name not in options.shapes]
    leading = {tensor.shape[0] for tensor in inputs if tensor.shape}
    errors, notes = Errors(), []
    for tensor in unshaped:
        if tensor.shape == ANY_SHAPE:
            hint = f"add --shape {shlex.quote(tensor.name)}=N,N,... with its sizes"
            errors.add(Code.SYMBOLIC_DIMENSION, f"input `{tensor.name}` has no shape", place, hint)
            continue
        for symbol in tensor.shape:
            if isinstance(symbol, int) or symbol in sizes:
                continue
            sizes[symbol] = 1
            flag = f"--dim {shlex.quote(symbol)}=N"
            subject = f"dimension `{symbol}` of input `{tensor.name}` {shown(tensor.shape)}"
            if symbol in leading:
                message, hint = f"{subject} is taken to be 1", f"for another size, add {flag}"
                notes.append(Diagnostic(Code.BATCH_ASSUMED, message, place, hint))
            else:
                errors.add(Code.SYMBOLIC_DIMENSION, f"{subject} has no size", place, f"add {flag}")
    errors.raise_any()

    def shape(tensor: Tensor) -> Shape:
        declared = options.shapes.get(tensor.name, tensor.shape)
        static = tuple(int(sizes[size] if isinstance(size, str) else size) for size in declared)
        limits.check_tensor(static, tensor.dtype.itemsize, f"input `{tensor.name}`", place)
        return static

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
        sizes = {old: new for old, new in pairs if isinstance(old, str)} | sizes
        expected = [
            options.dims.get(old, new) if isinstance(old, str) else old for old, new in pairs
        ]
        if len(declared) != len(shape) or expected != list(shape) or min(shape, default=0) < 0:
            message = (
                f"input `{name}` is {shown(by_name[name].shape)}, which {list(shape)} does not fit"
            )
            errors.add(Code.OPTION, message, place)
    errors.raise_any()
    return sizes
