"""One ONNX node on its way to becoming layers."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from onnx import NodeProto, helper

from nnjit.errors import Place
from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.types import F32, Array
from nnjit.parse.nnl.syntax import Literal
from nnjit.tools.importer.draft import Draft


class NoLayer(Exception):
    """The language cannot say what this node does."""


def require(condition: object) -> None:
    if not condition:
        raise NoLayer


@dataclass(frozen=True)
class Stream:
    """An ONNX tensor that depends on the inputs, and how a layer's output holds it."""

    layer: str
    shape: tuple[int, ...]
    """As ONNX has it, with the batch."""
    is_moved: bool
    """Whether ONNX's axis 1, the channels, is the layer's last."""
    interleaved: int = 1
    """The channels that a Flatten left side by side, where ONNX has one after another."""

    @property
    def order(self) -> tuple[int, ...]:
        """The ONNX axis behind each axis of the layer."""
        axes = range(1, len(self.shape))
        return (*axes[1:], 1) if self.is_moved else tuple(axes)

    @property
    def layer_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.order)

    def axis(self, axis: int) -> int | None:
        """As a layer's parameter: None for the last axis, which is the default."""
        require(axis % len(self.shape))
        at = self.order.index(axis % len(self.shape))
        return None if at == len(self.order) - 1 else at


@dataclass
class Context:
    draft: Draft
    place: Place
    opset: int
    values: Mapping[str, Value | None]
    """Every tensor of the ONNX graph; None for those that follow a node which nnjit lacks."""
    consumers: Mapping[str, list[NodeProto]]
    outputs: tuple[str, ...]
    streams: dict[str, Stream] = field(default_factory=dict)
    absorbed: set[str] = field(default_factory=set)
    """The outputs of nodes whose work an earlier layer has done."""

    def uses(self, name: str) -> Iterator[tuple[str, NodeProto | None]]:
        """Who takes this tensor or a copy of it, and by what name. None is the model's caller."""
        names = [name]
        for name in names:
            if name in self.outputs:
                yield name, None
            for node in self.consumers.get(name, ()):
                if node.op_type in ("Identity", "Dropout"):
                    names.append(node.output[0])
                else:
                    yield name, node


@dataclass(frozen=True)
class Step:
    context: Context
    node: NodeProto

    @property
    def name(self) -> str:
        return self.node.name or next(filter(None, self.node.output), self.node.op_type)

    @property
    def result(self) -> Value:
        value = self.context.values.get(self.node.output[0])
        if value is None:
            raise NoLayer
        return value

    @property
    def shape(self) -> tuple[int, ...]:
        return self.result.type.fixed_shape

    def attribute(self, name: str, default: Any = None) -> Any:
        found = (helper.get_attribute_value(x) for x in self.node.attribute if x.name == name)
        value = next(found, default)
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    def number(self, value: float) -> float:
        """With no more digits than the model's precision tells apart."""
        return float(str(np.float32(value))) if self.context.draft.dtype == F32 else float(value)

    def real(self, name: str, default: float) -> float:
        """ONNX keeps attributes, and so their defaults, in float32."""
        return self.number(float(np.float32(self.attribute(name, default))))

    def is_stream(self, at: int) -> bool:
        return self.node.input[at] in self.context.streams

    def stream(self, at: int = 0) -> Stream:
        require(self.is_stream(at))
        return self.context.streams[self.node.input[at]]

    def image(self, *ranks: int) -> Stream:
        """The first operand, which must have its channels where the layers expect them."""
        x = self.stream()
        require(x.order[-1] == 1 and (not ranks or len(x.shape) in ranks))
        return x

    def optional(self, at: int) -> Value | None:
        return self.constant(at) if any(self.node.input[at : at + 1]) else None

    def constant(self, at: int) -> Value:
        value = self.context.values[self.node.input[at]]
        if value is None or not value.is_constant:
            raise NoLayer
        return value

    def known(self, at: int, default: Any) -> Array:
        value = self.optional(at)
        return np.asarray(default if value is None else value.known())

    def layer(
        self,
        kind: str,
        *operands: Stream,
        weights: Mapping[str, Value] | None = None,
        **parameters: Literal | None,
    ) -> Stream:
        """Declares a layer that gives this node's result, laid out as its first operand is."""
        # NNL has no way to write an infinity or a NaN.
        require(all(math.isfinite(x) for x in parameters.values() if isinstance(x, float)))
        shape, sources = self.shape, [x.layer for x in operands]
        name = self.context.draft.add(self.name, kind, sources, parameters, weights or {})
        return Stream(name, shape, operands[0].is_moved and len(shape) > 2)
