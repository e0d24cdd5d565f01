"""ONNX's Backend interface over compiled code.

Its callers pass shapes and axes as inputs. A model is compiled for each value of those that it
meets; the value then decides shapes alone, and all arithmetic still runs in compiled code.
"""

from __future__ import annotations

import itertools
import threading
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import onnx
from onnx.backend import base

from nnjit.errors import Code, NnjitError, error
from nnjit.in_process import JitModel, declared_inputs
from nnjit.ir.graph.types import Array
from nnjit.options import Options, options_from
from nnjit.parse.onnx.source import OnnxSource, read
from nnjit.parse.onnx.specification import NEWEST_OPSET
from nnjit.parse.onnx.static import NotStatic
from nnjit.runtime.arrays import checked_inputs

__all__ = ["Backend", "is_compatible", "prepare", "run_model", "run_node", "supports_device"]

# A larger input is data, and not a list of sizes or axes.
_MOST_SETTINGS = 64
# ONNX's test runner passes a test's tolerances along with the options.
_FOREIGN_KEYWORDS = ("rtol", "atol")


class _Prepared(base.BackendRep):
    def __init__(self, source: OnnxSource, options: Options) -> None:
        self._source, self._options = replace(source, assumable_elements=_MOST_SETTINGS), options
        self._inputs = declared_inputs(source, options)
        self._outputs = base.namedtupledict("Outputs", [x.name for x in source.outputs])
        self._models: dict[tuple[object, ...], JitModel] = {}
        self._shaping: frozenset[str] = frozenset()
        self._lock = threading.Lock()
        try:
            self._specialised({})
        except NotStatic as failure:
            self._bind(failure, {x.name: x.shape for x in self._inputs})

    def run(self, inputs: Any, **_: Any) -> tuple[Any, ...]:
        """Takes one array, a list of them in the model's order, or a mapping by name."""
        if not isinstance(inputs, Mapping | list | tuple):
            inputs = [inputs]
        if any(x is None for x in (inputs.values() if isinstance(inputs, Mapping) else inputs)):
            raise error(Code.UNSUPPORTED, "an input cannot be left out, even an optional one")
        arrays = checked_inputs(inputs, self._inputs)
        named = {x.name: array for x, array in zip(self._inputs, arrays, strict=True)}
        while True:
            assumed = {name: named[name].copy() for name in sorted(self._shaping)}
            try:
                results = self._specialised(assumed).run(named)
            except NotStatic as failure:
                self._bind(failure, {x: named[x].shape for x in named.keys() - assumed.keys()})
            else:
                return self._outputs(
                    *(_gathered(x, results) for x in self._source.proto.graph.output)
                )

    def _bind(self, failure: NotStatic, free: Mapping[str, Sequence[object]]) -> None:
        """Notes the inputs that shapes depend on, or passes the failure on if none can help."""
        names = failure.inputs & free.keys()
        sizes = (np.prod([n for n in free[name] if isinstance(n, int)]) for name in names)
        if not names or max(sizes) > _MOST_SETTINGS:
            raise failure
        self._shaping |= names

    def _specialised(self, assumed: Mapping[str, Array]) -> JitModel:
        key = tuple((name, array.shape, array.tobytes()) for name, array in assumed.items())
        with self._lock:
            if key not in self._models:
                self._models[key] = JitModel(replace(self._source, assumed=assumed), self._options)
            return self._models[key]


def _gathered(info: onnx.ValueInfoProto, results: Mapping[str, Array]) -> Any:
    """An array, a list of them for a sequence, or None for an optional that is empty."""
    if info.name in results:
        return results[info.name]
    names = (f"{info.name}.{at}" for at in itertools.count())
    items = [results[name] for name in itertools.takewhile(results.__contains__, names)]
    return None if info.type.HasField("optional_type") and not items else items


class Backend(base.Backend):
    """Keywords are those of `nnjit.jit`. What cannot be compiled raises `NnjitError`."""

    @classmethod
    def supports_device(cls, device: str) -> bool:
        return device.partition(":")[0] == "CPU"

    @classmethod
    def is_compatible(cls, model: onnx.ModelProto, device: str = "CPU", **keywords: Any) -> bool:
        try:
            cls.prepare(model, device, **keywords)
        except NnjitError:
            return False
        return True

    @classmethod
    def prepare(cls, model: onnx.ModelProto, device: str = "CPU", **keywords: Any) -> _Prepared:
        if not cls.supports_device(device):
            raise error(Code.TARGET, f"cannot run on the device `{device}`", hint="use `CPU`")
        own: Any = {key: value for key, value in keywords.items() if key not in _FOREIGN_KEYWORDS}
        options = options_from(own).with_absolute_paths()
        if options.constants or options.outputs or options.state:
            message = "the backend keeps a model's own inputs and outputs"
            raise error(
                Code.OPTION, message, hint="for `constants`, `outputs` or `state`, use `nnjit.jit`"
            )
        return _Prepared(read(model), options)

    @classmethod
    def run_node(
        cls,
        node: onnx.NodeProto,
        inputs: Any,
        device: str = "CPU",
        outputs_info: object = None,
        **keywords: Any,
    ) -> tuple[Any, ...]:
        names = list(filter(None, node.input))
        if len(inputs) != len(names):
            raise error(Code.INPUT, f"expected {len(names)} inputs, found {len(inputs)}")
        named = {name: np.asarray(x) for name, x in zip(names, inputs, strict=True)}
        graph = onnx.GraphProto(name=node.op_type, node=[node])
        for name, x in named.items():
            element = onnx.helper.np_dtype_to_tensor_dtype(x.dtype)
            graph.input.append(onnx.helper.make_tensor_value_info(name, element, x.shape))
        graph.output.extend(onnx.ValueInfoProto(name=name) for name in node.output if name)
        opset = onnx.helper.make_opsetid(node.domain, keywords.pop("opset_version", NEWEST_OPSET))
        model = onnx.helper.make_model(graph, opset_imports=[opset])
        return cls.run_model(model, named, device, **keywords)


is_compatible = Backend.is_compatible
prepare = Backend.prepare
run_model = Backend.run_model
run_node = Backend.run_node
supports_device = Backend.supports_device
