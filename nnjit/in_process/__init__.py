"""`nnjit.jit` and `nnjit.evaluate`: models as Python functions over arrays."""

from __future__ import annotations

import operator
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import numpy.typing as npt

from nnjit import parse
from nnjit.errors import Code, NnjitError, error
from nnjit.in_process.bounds import Shapes, options_for
from nnjit.in_process.builds import TOO_LARGE, Builds, built
from nnjit.ir.graph.evaluate import EvaluatedStream
from nnjit.ir.graph.model import ANY_SHAPE, Tensor, shown
from nnjit.ir.graph.sizing import OutOfBounds
from nnjit.ir.graph.types import FLOATS, Array, is_half
from nnjit.llvm.machine import LOCK
from nnjit.options import Keywords, Options, options_from
from nnjit.runtime.arrays import checked, in_order
from nnjit.runtime.jit import Loaded, Shortcut
from nnjit.runtime.state import Memory

# All that decides whether an array can be used as it is.
_layout = operator.attrgetter("__class__", "dtype", "shape", "flags.num")

# A pool pickles the model anew for each task, so its worker keeps the latest that it has compiled.
_MOST_RECEIVED = 4
_MOST_LAYOUTS = 1024
_received: dict[bytes, JitModel] = {}


class JitModel:
    """A compiled model. Symbolic sizes with no bounds are given some, as shapes are met."""

    def __init__(self, source: parse.Source, options: Options) -> None:
        self._source, self._options = source, options
        self._by_layouts: dict[tuple[Any, ...], Loaded] = {}
        self._identity, self._memory = os.urandom(16), Memory()
        self._shortcut: Shortcut | None = None
        with LOCK:
            self.inputs: tuple[Tensor, ...] = declared_inputs(source, options)
            self.outputs: tuple[Tensor, ...] = tuple(_settled(x, options) for x in source.outputs)
            self._builds = Builds(source, options, self.inputs)
            if not self._builds.is_open:
                model = self._builds.load_whole()
                self.inputs, self.outputs = (
                    tuple(map(_public, x)) for x in (model.inputs, model.outputs)
                )

    def __repr__(self) -> str:
        inputs, outputs = (
            ", ".join(f"{x.name}: {x.dtype.name + shown(x.shape)}" for x in side)
            for side in (self.inputs, self.outputs)
        )
        return f"<JitModel ({inputs}) -> ({outputs})>"

    def __call__(self, *inputs: npt.ArrayLike) -> Any:
        """Gives an array, or a tuple of them if the model has several outputs."""
        if (shortcut := self._shortcut) and (results := shortcut(inputs)) is not None:
            return results
        # Checking takes longer than a small model runs, so inputs like earlier ones are spared it.
        try:
            key = _layout(inputs[0]) if len(inputs) == 1 else tuple(map(_layout, inputs))
            loaded = self._by_layouts.get(key)
        except (AttributeError, TypeError):
            loaded = None
        try:
            outputs = loaded(inputs, self._memory) if loaded else self._check_and_call(inputs)
            if loaded and not self._shortcut:
                self._shortcut = loaded.shortcut(self._memory)
        except OutOfBounds as failure:
            return self._call_with_room(inputs, failure)
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    def run(self, inputs: Mapping[str, npt.ArrayLike]) -> dict[str, Array]:
        results = self(*in_order(inputs, self.inputs))
        outputs = results if isinstance(results, tuple) else [results]
        names = [tensor.name for tensor in self.outputs]
        if self._builds.is_open and any(x.shape == ANY_SHAPE for x in self.outputs):
            # It may be a sequence, whose items have names once the model is built.
            arrays = checked(in_order(inputs, self.inputs), self.inputs)
            loaded = self._loaded(tuple(array.shape for array in arrays))
            names = [buffer.name for buffer in loaded.program.outputs]
        return dict(zip(names, outputs, strict=True))

    def reset(self) -> None:
        """Puts the state back as it started."""
        self._memory, self._shortcut = self._memory.cleared(), None

    def stream(self) -> JitModel:
        """The same code and weights, with a fresh state of their own."""
        other = object.__new__(JitModel)
        vars(other).update(vars(self), _memory=Memory(), _shortcut=None)
        return other

    def copy(self) -> JitModel:
        """A stream that goes on from this one's state."""
        other = self.stream()
        other._memory = self._memory.copy()
        return other

    __copy__ = copy

    def __deepcopy__(self, _: object) -> JitModel:
        return self.copy()

    def _call_with_room(self, inputs: Sequence[Any], overflow: OutOfBounds) -> Any:
        """Raises the bounds that were guessed. If memory cannot hold that, it puts them back."""
        failure: NnjitError = overflow
        for raised in self._builds.raised(overflow):
            with LOCK:
                earlier = self._builds.guess(raised)
                self._by_layouts.clear()
            try:
                return self(*inputs)
            except NnjitError as other:
                if other.code not in TOO_LARGE:
                    raise
                failure = other
            with LOCK:
                self._builds.guess(earlier, lower=True)
                self._by_layouts.clear()
        raise failure from None

    def _loaded(self, shapes: Shapes) -> Loaded:
        # Calls go on while another thread compiles.
        if not (loaded := self._builds.ready(shapes)):
            with LOCK:
                if not (loaded := self._builds.ready(shapes)):
                    self._by_layouts.clear()
                    self._shortcut = None
                    loaded = self._builds.add(shapes)
        return loaded

    def _check_and_call(self, inputs: Sequence[Any]) -> list[Array]:
        arrays = checked(inputs, self.inputs)
        loaded = self._loaded(tuple(array.shape for array in arrays))
        if len(self._by_layouts) >= _MOST_LAYOUTS:
            self._by_layouts.clear()
        if all(map(operator.is_, arrays, inputs)):
            layouts = tuple(map(_layout, inputs))
            self._by_layouts[layouts[0] if len(layouts) == 1 else layouts] = loaded
        return loaded(arrays, self._memory)

    def __reduce__(self) -> tuple[Any, ...]:
        return _receive, (self._identity, self._source, self._options)


def _receive(identity: bytes, source: parse.Source, options: Options) -> JitModel:
    """The receiver of a pickle compiles for its own processor, and starts a fresh state."""
    with LOCK:
        model = _received.pop(identity) if identity in _received else JitModel(source, options)
        _received[identity] = model
        if len(_received) > _MOST_RECEIVED:
            del _received[next(iter(_received))]
    return model.stream()


def jit(model: object, **keywords: Unpack[Keywords]) -> JitModel:
    """Compiles a path, an `onnx.ModelProto` or a model file's bytes, into this process."""
    options = options_from(keywords)
    return JitModel(parse.read(model, options), options.with_absolute_paths())


def evaluate(
    model: object, inputs: Mapping[str, npt.ArrayLike], **keywords: Unpack[Keywords]
) -> dict[str, Array]:
    """What the model means, computed with NumPy. One with state starts afresh."""
    source = parse.read(model, options := options_from(keywords))
    if options.weights_mode == "placeholder" or options.archive is not None:
        message = "`evaluate` reads the model's own tensors, not a placeholder or a packed archive"
        raise error(Code.OPTION, message, hint="for other values, give `weights`")
    declared = declared_inputs(source, options)
    arrays = checked(in_order(inputs, declared), declared)
    model = built(source, options_for(options, declared, tuple(array.shape for array in arrays)))
    outputs = EvaluatedStream(model)(arrays)
    return {x.name: np.array(array) for x, array in zip(model.outputs, outputs, strict=True)}


def declared_inputs(source: parse.Source, options: Options) -> tuple[Tensor, ...]:
    """The inputs, as far as the options settle them."""
    return tuple(_settled(tensor, options) for tensor in source.inputs_with(options.dims))


def _settled(tensor: Tensor, options: Options) -> Tensor:
    fixed = {name: size for name, size in options.dims.items() if isinstance(size, int)}
    sizes = (fixed.get(x, x) if isinstance(x, str) else x for x in tensor.shape)
    dtype = tensor.dtype
    if options.precision and (dtype in FLOATS or is_half(dtype)):
        dtype = np.dtype(np.float64 if options.precision == "float64" else np.float32)
    return replace(tensor, dtype=dtype, shape=tuple(options.shapes.get(tensor.name, sizes)))


def _public(tensor: Tensor) -> Tensor:
    return replace(tensor, shape=tuple(n if isinstance(n, int) else str(n) for n in tensor.shape))
