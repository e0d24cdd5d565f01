"""The `config` block: its keys, their defaults, and how they must agree."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Annotated

from nnjit.errors import Code, Errors, Place
from nnjit.options import CHOICES
from nnjit.parse.nnl.parameters import Count, Expected, bind, choice
from nnjit.parse.nnl.syntax import Literal, Program

_TARGETS = ("generic", "avx2", "avx512", "arm_neon")
_PREPROCESSES = ("none", "normalize_0_1", "standardize")
_UNITS = {"": 1, "B": 1, "KB": 2**10, "MB": 2**20, "GB": 2**30}
_ALIGNMENTS = tuple(2**power for power in range(17))


def _path(value: Literal) -> str:
    if not isinstance(value, str) or not value:
        raise Expected('a path in quotes, such as "./weights"')
    return value.replace("\\", "/")


def _alignment(value: Literal) -> int:
    if not isinstance(value, int) or value not in _ALIGNMENTS:
        raise Expected(f"a power of two up to {_ALIGNMENTS[-1]}")
    return value


def _numbers(value: Literal) -> tuple[float, ...]:
    items = () if isinstance(value, str) else value if isinstance(value, tuple) else (value,)
    if not items or not all(map(math.isfinite, items)):
        raise Expected("a number, or a list with one for each channel")
    return items


def _bytes(value: Literal) -> int:
    match = re.fullmatch(r" *([0-9]{1,15}(?:\.[0-9]+)?) *([KMG]I?B|B|) *", str(value).upper())
    if not match:
        raise Expected('a size such as "128KB", in B, KB, MB or GB')
    return int(float(match[1]) * _UNITS[match[2].replace("I", "")])


@dataclass(frozen=True, kw_only=True)
class Config:
    weights: Annotated[str | None, _path] = None
    precision: Annotated[str, choice(*CHOICES["precision"], code=Code.PRECISION)] = "float32"
    target: Annotated[str, choice(*_TARGETS)] = "generic"
    align: Annotated[int, _alignment] = 64
    batch: Count = 1
    preprocess: Annotated[str, choice(*_PREPROCESSES)] = "none"
    preprocess_mean: Annotated[tuple[float, ...], _numbers] = ()
    preprocess_std: Annotated[tuple[float, ...], _numbers] = ()
    io: Annotated[str, choice("stdio", "none")] = "stdio"
    memory_limit: Annotated[int | None, _bytes] = None

    @property
    def statistics(self) -> dict[str, tuple[float, ...]]:
        return {"preprocess_mean": self.preprocess_mean, "preprocess_std": self.preprocess_std}


def place_of(program: Program, *keys: str) -> Place:
    """Where the first of these keys that is written stands, or else the model's name."""
    places = {setting.key.text: setting.key.place for setting in program.config}
    return next((places[key] for key in keys if key in places), program.name.place)


def read_config(program: Program) -> Config:
    config = Config(**bind(Config, program.config, "the config", program.name.place))
    errors = Errors()
    standardizes = config.preprocess == "standardize"
    for key, values in config.statistics.items():
        place = place_of(program, key, "preprocess")
        if standardizes and not values:
            errors.add(Code.CONFIG, f'`preprocess: "standardize"` needs `{key}`', place)
        elif values and not standardizes:
            message = f'`{key}` has no effect with `preprocess: "{config.preprocess}"`'
            errors.add(Code.CONFIG, message, place, 'set `preprocess: "standardize";`')
    if 0 in config.preprocess_std:
        message = "`preprocess_std` has a 0, and inputs are divided by it"
        errors.add(Code.CONFIG, message, place_of(program, "preprocess_std"))
    errors.raise_any()
    return config
