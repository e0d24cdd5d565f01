"""The options of a build, shared by the command line and the Python API."""

from __future__ import annotations

import operator
import os
import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias, TypedDict

from nnjit.errors import Code, Errors, did_you_mean, error

PathLike: TypeAlias = str | os.PathLike[str]
Bounds: TypeAlias = tuple[int, int]
"""The least and the most of a size that is chosen as the code runs."""

CHOICES = {
    "weights_mode": ("auto", "inline", "section", "archive", "placeholder"),
    "precision": ("float32", "float64", "bfloat16", "int8"),
    "weights_type": ("float32", "bfloat16", "float16", "int8", "int4"),
    "optimize": ("speed", "size"),
}
MOST_THREADS = 256
MOST_SIZE = 2**31 - 2
"""The C interface has sizes as int32, whose last value stands for any more."""


@dataclass(frozen=True)
class Options:
    target: str | None = None
    target_triple: str | None = None
    cpu: str | None = None
    features: str | None = None
    name: str | None = None
    dims: Mapping[str, int | Bounds] = field(default_factory=dict)
    shapes: Mapping[str, Sequence[int | str]] = field(default_factory=dict)
    weights: PathLike | None = None
    weights_mode: str = "auto"
    inline_limit: int = 1024
    archive: PathLike | None = None
    precision: str | None = None
    calibration: PathLike | None = None
    threads: int = 1
    optimize: str = "speed"
    strict_math: bool = False
    constants: Mapping[str, Any] = field(default_factory=dict)
    """Each is an array, Python's numbers, or the path of a file."""
    outputs: Sequence[str] | None = None
    state: Mapping[str, str] = field(default_factory=dict)
    weights_type: str | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        errors = Errors()
        for option, choices in CHOICES.items():
            if (value := getattr(self, option)) not in (*choices, getattr(Options, option)):
                hint = did_you_mean(str(value), choices)
                errors.add(Code.OPTION, f"`{value}` is not a value of `{option}`", hint=hint)
        if not 1 <= self.threads <= MOST_THREADS:
            errors.add(Code.OPTION, f"expected 1 to {MOST_THREADS} threads, found {self.threads}")
        for name, (low, high) in self.bounds.items():
            if not 0 <= low <= high <= MOST_SIZE + 1:
                message = f"dimension `{name}` cannot have the bounds {low}..{high}"
                errors.add(Code.OPTION, message, hint=f"expected 0 <= LOW <= HIGH <= {MOST_SIZE}")
            if name.startswith("<") and name.endswith(">"):
                errors.add(Code.OPTION, f"names in angle brackets, as `{name}`, are nnjit's own")
        if not 0 <= self.seed < 2**64:
            errors.add(Code.OPTION, "expected a seed from 0 to 2^64 - 1")
        if self.inline_limit < 0:
            errors.add(Code.OPTION, f"expected bytes for `inline_limit`, found {self.inline_limit}")
        if self.archive is not None and self.weights_mode != "archive":
            hint = "add `--weights-mode archive`; to read a model's own tensors, use `--weights`"
            errors.add(Code.OPTION, f"weights mode `{self.weights_mode}` has no archive", hint=hint)
        if self.weights_type not in (None, "float32") and self.precision in ("float64", "int8"):
            message = f"{self.weights_type} weights do not go with {self.precision} precision"
            errors.add(Code.OPTION, message, hint="leave out `--precision` or `--weights-type`")
        errors.raise_any()

    @property
    def bounds(self) -> dict[str, Bounds]:
        return {name: size for name, size in self.dims.items() if isinstance(size, tuple)}

    @property
    def holds_weights(self) -> bool:
        """Whether the artifact has the weights' values, so that its code may depend on them."""
        return self.weights_mode not in ("archive", "placeholder")

    def with_absolute_paths(self) -> Options:
        """For a model that may compile later, in another folder or process."""
        # Not `abspath`, which would take `link/..` for the folder that holds the link.
        weights, archive, calibration = (
            path and str(Path(path).absolute())
            for path in (self.weights, self.archive, self.calibration)
        )
        return replace(self, weights=weights, archive=archive, calibration=calibration)


class Keywords(TypedDict, total=False):
    """`Options` as the keywords of a function, for type checkers."""

    target: str | None
    target_triple: str | None
    cpu: str | None
    features: str | None
    name: str | None
    dims: Mapping[str, int | Bounds]
    shapes: Mapping[str, Sequence[int]]
    weights: PathLike | None
    weights_mode: str
    inline_limit: int
    archive: PathLike | None
    precision: str | None
    calibration: PathLike | None
    threads: int
    optimize: str
    strict_math: bool
    constants: Mapping[str, Any]
    outputs: Sequence[str] | None
    state: Mapping[str, str]
    weights_type: str | None
    seed: int


def _text(value: Any) -> str:
    if not isinstance(value, str) or "\0" in value:
        raise TypeError
    return value


def _size(value: Any) -> int | Bounds:
    if isinstance(value, tuple | list) and len(value) == 2:
        return operator.index(value[0]), operator.index(value[1])
    return operator.index(value)


def _sizes(value: Any) -> dict[str, int | Bounds]:
    return {_text(name): _size(size) for name, size in value.items()}


def _shapes(value: Any) -> dict[str, tuple[int, ...]]:
    return {_text(name): tuple(map(operator.index, shape)) for name, shape in value.items()}


def _names(value: Any) -> tuple[str, ...]:
    if isinstance(value, str) or not value:
        raise TypeError
    return tuple(map(_text, value))


# What a keyword takes, and a function that copies such a value into plain types.
_Form: TypeAlias = tuple[str, Callable[[Any], Any]]
_PATH: _Form = "a path", lambda value: _text(os.fspath(value))
_FORMS: dict[str, _Form] = {
    **dict.fromkeys(("output", "weights", "archive", "calibration"), _PATH),
    **dict.fromkeys(("threads", "inline_limit", "seed"), ("a whole number", operator.index)),
    "dims": ('a mapping like {"batch": 4, "length": (1, 512)}', _sizes),
    "shapes": ('a mapping like {"x": (1, 3)}', _shapes),
    "constants": ('a mapping like {"rate": 16000}', lambda x: {_text(k): v for k, v in x.items()}),
    "outputs": ("a list of names", _names),
    "state": (
        'a mapping like {"h_out": "h_in"}',
        lambda x: {_text(k): _text(v) for k, v in x.items()},
    ),
    "strict_math": ("True or False", {False: False, True: True}.__getitem__),
}


def keyword_value(name: str, value: object) -> Any:
    expected, convert = _FORMS.get(name, ("a string", _text))
    try:
        return convert(value)
    except (TypeError, AttributeError, KeyError):
        message = f"expected {expected} for `{name}`, found {reprlib.repr(value)}"
        raise error(Code.OPTION, message) from None


def options_from(keywords: Keywords) -> Options:
    """None stands for an option's default."""
    known, errors, values = list(Keywords.__annotations__), Errors(), {}
    for name, value in keywords.items():
        if name not in known:
            errors.add(Code.OPTION, f"there is no option `{name}`", hint=did_you_mean(name, known))
        elif value is not None:
            with errors.gather():
                values[name] = keyword_value(name, value)
    errors.raise_any()
    return Options(**values)
