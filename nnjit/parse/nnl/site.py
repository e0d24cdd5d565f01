"""What a layer's function may use as it builds its nodes."""

from __future__ import annotations

from dataclasses import dataclass, field

from nnjit.errors import Code, Diagnostic, NnjitError
from nnjit.ir.graph.builder import Builder, Value
from nnjit.ir.graph.nodes import Origin
from nnjit.ir.graph.types import DType, Shape, TensorType
from nnjit.ir.sizes import Size
from nnjit.weights.sources import Weights


@dataclass
class Site:
    """One layer of one build. Values have the batch axis; messages leave it out, as sources do."""

    builder: Builder
    origin: Origin
    weights: Weights
    dtype: DType
    batch: Size
    parameters: int = 0
    warnings: list[Diagnostic] = field(default_factory=list)

    def error(self, code: Code, message: str, hint: str = "") -> NnjitError:
        return self.builder.error(code, message, hint)

    def warn(self, code: Code, message: str, hint: str) -> None:
        message = f"{self.origin.kind} `{self.origin.name}`: {message}"
        self.warnings.append(Diagnostic(code, message, self.origin.place, hint))

    def type(self, shape: Shape, subject: str) -> TensorType:
        TensorType(self.dtype, shape).check_limits(subject, self.origin.place)
        return TensorType(self.dtype, shape)

    def weight(self, parameter: str, shape: Shape, axes: str = "") -> Value:
        name = f"{self.origin.name}.{parameter}"
        type = self.type(shape, f"weight `{name}`")
        self.parameters += int(type.size)
        layout = axes and f"{self.origin.kind} weights are {axes}"
        tensor = self.weights.tensor(name, type, self.origin.place, layout)
        return self.builder.constant(name, tensor)

    def expect(self, x: Value, *axes: str, hint: str = "") -> None:
        if x.rank != len(axes) + 1:
            message = f"its operand has shape {shape_of(x)}, expected [{', '.join(axes)}]"
            raise self.error(Code.SHAPE, message, hint)

    def axis(self, x: Value, axis: int, code: Code = Code.SHAPE) -> int:
        rank = x.rank - 1
        if not -rank <= axis < rank:
            raise self.error(code, f"an operand of shape {shape_of(x)} has no axis {axis}")
        return axis % rank + 1


def shape_of(x: Value) -> list[Size]:
    return list(x.shape[1:])
