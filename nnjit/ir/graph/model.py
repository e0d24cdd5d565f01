"""What a front end makes of a model file."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from nnjit.errors import Diagnostic, Place
from nnjit.ir.graph.nodes import Graph, Origin
from nnjit.ir.graph.payload import Payload
from nnjit.ir.graph.types import Array, DType, Shape, TensorType
from nnjit.ir.sizes import Dim, Size, Symbol


@dataclass(frozen=True)
class Quantisation:
    """real = scale × (stored − zero_point)"""

    scale: float
    zero_point: int


@dataclass(frozen=True)
class Tensor:
    """An input or output as its user sees it. A string in `shape` is a symbolic dimension.

    Once the model is built, each of those is a number or a formula.
    """

    name: str
    dtype: DType
    shape: tuple[Size | str, ...]
    quantisation: Quantisation | None = None

    @property
    def type(self) -> TensorType:
        shape: Shape = tuple(size for size in self.shape if not isinstance(size, str))
        assert shape == self.shape, "symbolic dimensions are settled before a graph is built"
        return TensorType(self.dtype, shape)


# The shape of a tensor that does not declare how many axes it has.
ANY_SHAPE = ("...",)


def is_symbolic(tensor: Tensor) -> bool:
    return any(not isinstance(size, int) for size in tensor.shape)


def admits(declared: Sequence[Size | str], shape: Sequence[Size]) -> bool:
    """Whether the shape has the declared rank and fixed sizes."""
    pairs = zip(declared, shape, strict=False)
    return len(shape) == len(declared) and all(not isinstance(a, int) or a == b for a, b in pairs)


def conversion_hint(tensor: Tensor) -> str:
    """How to make an array of another element type fit."""
    cast = f'.astype("{tensor.dtype.name}")'
    if (coding := tensor.quantisation) is None:
        return f"convert it with `{cast}`"
    ends = np.iinfo(tensor.dtype)
    steps = f"np.round(x / {coding.scale:.9g}) + {coding.zero_point}".replace("+ -", "- ")
    formula = f"np.clip({steps}, {ends.min}, {ends.max}){cast}"
    return f"it is quantised: convert real values with `{formula}`"


def shown(shape: Iterable[Size | str]) -> str:
    return f"[{', '.join(map(str, shape))}]"


@dataclass(frozen=True)
class Layer:
    """A layer or operator of the source, for reports. Its nodes carry the same origin."""

    origin: Origin
    outputs: tuple[TensorType, ...]
    parameters: int


@dataclass(frozen=True)
class Settings:
    """What the model file itself asks of the build."""

    target: str | None = None
    align: int = 64
    has_stdio: bool = True
    memory_limit: int | None = None
    precision: str | None = None
    """With "int8" the graph is float32, and is for the compiler to quantise."""
    place: Place | None = None


@dataclass(frozen=True, eq=False)
class State:
    """A tensor that each call hands on to the next. It starts as `initial`, or else as zeros.

    One of its sizes may be a name. Then it grows: it starts empty, and the name's most is its
    capacity.
    """

    name: str
    type: TensorType
    initial: Array | None = None

    @property
    def growing_axis(self) -> int | None:
        return next((at for at, n in enumerate(self.type.shape) if isinstance(n, Dim)), None)

    @property
    def length(self) -> Symbol | None:
        return next((n.symbol for n in self.type.shape if isinstance(n, Dim)), None)

    def fresh(self) -> Array:
        shape = [0 if isinstance(size, Dim) else size for size in self.type.shape]
        return np.zeros(shape, self.type.dtype) if self.initial is None else self.initial


@dataclass(frozen=True, eq=False)
class Model:
    """The graph is pure. `states` are its last inputs, and their next values its last outputs."""

    name: str
    graph: Graph
    payload: Payload
    inputs: tuple[Tensor, ...]
    outputs: tuple[Tensor, ...]
    layers: tuple[Layer, ...] = ()
    settings: Settings = Settings()
    warnings: tuple[Diagnostic, ...] = ()
    states: tuple[State, ...] = ()
    is_corrected: bool = False
    """Whether the graph has a `Builder.correction`."""
    digest: str = ""
    """What its archives bear, if that is not the graph's own."""

    @property
    def lengths(self) -> tuple[Symbol, ...]:
        """The sizes that the state holds."""
        return tuple(dict.fromkeys(state.length for state in self.states if state.length))
