"""`nnjit.jit` and `nnjit.evaluate`: models as Python functions over arrays."""

from __future__ import annotations

import operator
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import numpy.typing as npt

from nnjit import compiler, parse
from nnjit.errors import Code, error
from nnjit.ir.graph.evaluate import Evaluator
from nnjit.ir.graph.model import Model, Tensor, is_symbolic, shown
from nnjit.ir.graph.types import FLOATS, Array, Shape, is_half
from nnjit.llvm.machine import LOCK
from nnjit.options import Keywords, Options, options_from
from nnjit.runtime.arrays import checked, in_order
from nnjit.runtime.jit import Loaded

# All that decides whether an array can be used as it is.
_layout = operator.attrgetter("__class__", "dtype", "shape", "flags.num")

# A pool pickles the model anew for each task, so its worker keeps the latest that it has compiled.
_MOST_RECEIVED = 4
_received: dict[bytes, JitModel] = {}


class JitModel:
    """A compiled model. Where its inputs have symbolic sizes, each shape is compiled when met."""

    def __init__(self, source: parse.Source, options: Options) -> None:
        self._source, self._options = source, options
        self._loaded: dict[tuple[Shape, ...], Loaded] = {}
        self._by_layouts: dict[tuple[Any, ...], Loaded] = {}
        self._identity = os.urandom(16)
        with LOCK:
            self.inputs: tuple[Tensor, ...] = declared_inputs(source, options)
            self.outputs: tuple[Tensor, ...] = tuple(_settled(x, options) for x in source.outputs)
            if not any(map(is_symbolic, self.inputs)):
                model = _built(source, options)
                self.inputs, self.outputs = model.inputs, model.outputs
                shapes = tuple(x.type.shape for x in self.inputs)
                self._loaded[shapes] = compiler.load(model, options)

    def __repr__(self) -> str:
        inputs, outputs = (
            ", ".join(f"{x.name}: {x.dtype.name + shown(x.shape)}" for x in side)
            for side in (self.inputs, self.outputs)
        )
        return f"<JitModel ({inputs}) -> ({outputs})>"

    def __call__(self, *inputs: npt.ArrayLike) -> Any:
        """Gives an array, or a tuple of them if the model has several outputs."""
        # Checking takes longer than a small model runs, so inputs like earlier ones are spared it.
        try:
            loaded = self._by_layouts.get(tuple(map(_layout, inputs)))
        except (AttributeError, TypeError):
            loaded = None
        outputs = loaded(inputs) if loaded else self._check_and_call(inputs)
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    def run(self, inputs: Mapping[str, npt.ArrayLike]) -> dict[str, Array]:
        results = self(*in_order(inputs, self.inputs))
        outputs = results if isinstance(results, tuple) else [results]
        return {tensor.name: array for tensor, array in zip(self.outputs, outputs, strict=True)}

    def _check_and_call(self, inputs: Sequence[Any]) -> list[Array]:
        arrays = checked(inputs, self.inputs)
        loaded = self._for_shapes(arrays)
        if all(map(operator.is_, arrays, inputs)):
            self._by_layouts[tuple(map(_layout, inputs))] = loaded
        return loaded(arrays)

    def _for_shapes(self, arrays: Sequence[Array]) -> Loaded:
        shapes = tuple(array.shape for array in arrays)
        if shapes not in self._loaded:
            with LOCK:
                if shapes not in self._loaded:
                    model = _built_for(self._source, self._options, self.inputs, arrays)
                    self._loaded[shapes] = compiler.load(model, self._options)
        return self._loaded[shapes]

    def __reduce__(self) -> tuple[Any, ...]:
        return _receive, (self._identity, self._source, self._options)


def _receive(identity: bytes, source: parse.Source, options: Options) -> JitModel:
    """The receiver of a pickle compiles for its own processor."""
    with LOCK:
        model = _received.pop(identity) if identity in _received else JitModel(source, options)
        _received[identity] = model
        if len(_received) > _MOST_RECEIVED:
            del _received[next(iter(_received))]
    return model


def jit(model: object, **keywords: Unpack[Keywords]) -> JitModel:
    """Compiles a path, an `onnx.ModelProto` or a model file's bytes, into this process."""
    options = options_from(keywords)
    return JitModel(parse.read(model), options.with_absolute_paths())


def evaluate(
    model: object, inputs: Mapping[str, npt.ArrayLike], **keywords: Unpack[Keywords]
) -> dict[str, Array]:
    """What the model means, computed with NumPy."""
    options, source = options_from(keywords), parse.read(model)
    if options.weights_mode == "placeholder" or options.archive is not None:
        message = "`evaluate` reads the model's own tensors, not a placeholder or a packed archive"
        raise error(Code.OPTION, message, hint="for other values, give `weights`")
    declared = declared_inputs(source, options)
    arrays = checked(in_order(inputs, declared), declared)
    built = _built_for(source, options, declared, arrays)
    outputs = Evaluator(built.payload).outputs(built.graph, arrays)
    return {x.name: np.array(array) for x, array in zip(built.outputs, outputs, strict=True)}


def declared_inputs(source: parse.Source, options: Options) -> tuple[Tensor, ...]:
    """The inputs, as far as the options settle them."""
    return tuple(_settled(tensor, options) for tensor in source.inputs)


def _settled(tensor: Tensor, options: Options) -> Tensor:
    sizes = (options.dims.get(x, x) if isinstance(x, str) else x for x in tensor.shape)
    dtype = tensor.dtype
    if options.precision and (dtype in FLOATS or is_half(dtype)):
        dtype = np.dtype(np.float64 if options.precision == "float64" else np.float32)
    return replace(tensor, dtype=dtype, shape=tuple(options.shapes.get(tensor.name, sizes)))


def _built_for(
    source: parse.Source, options: Options, tensors: Sequence[Tensor], arrays: Sequence[Array]
) -> Model:
    met = {x.name: array.shape for x, array in zip(tensors, arrays, strict=True) if is_symbolic(x)}
    options = replace(options, shapes={**options.shapes, **met})
    return _built(source, options)


def _built(source: parse.Source, options: Options) -> Model:
    """The caller gets no list of diagnostics, so the one that may mean wrong results is raised."""
    model = compiler.build_model(source, options, needs_weights=options.archive is None)
    for diagnostic in model.warnings:
        if diagnostic.code == Code.UNUSED_WEIGHTS:
            warnings.warn(str(diagnostic), stacklevel=1)
    return model
