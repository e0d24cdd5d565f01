"""Tensors as text: rows of delimited numbers, or JSON. Every number reads back as it was."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from nnjit import files, limits
from nnjit.errors import Code, error
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import Array, TensorType
from nnjit.weights.formats.stored import is_float

# JSON has no such numbers. Python's `float` and JavaScript's `Number` both take these strings.
_NOT_FINITE = {"nan": '"NaN"', "inf": '"Infinity"', "-inf": '"-Infinity"'}
_TRUTH = {"true": "1", "false": "0"}


@dataclass(frozen=True, eq=False)
class Numerals(Lazy):
    """Text has no element type: a whole number may stand for a float, and 0 or 1 for a bool."""


def _numerals(array: Array) -> list[str]:
    if array.dtype.name not in ("float32", "float64"):
        array = array.astype(np.float32) if is_float(array.dtype) else array.astype(object) + 0
    return [str(number) for number in np.ravel(array)]


def write_rows(file: IO[bytes], arrays: Mapping[str, Array], *, delimiter: str) -> None:
    """A line for each run along the last axis."""
    (array,) = map(np.atleast_1d, arrays.values())
    for row in array.reshape(math.prod(array.shape[:-1]), array.shape[-1]):
        file.write(f"{delimiter.join(_numerals(row))}\n".encode())


def write_json(file: IO[bytes], arrays: Mapping[str, Array]) -> None:
    members = (f"  {json.dumps(name)}: {_nested(array)}" for name, array in arrays.items())
    file.write(("{\n" + ",\n".join(members) + "\n}\n").encode())


def _nested(array: Array) -> str:
    if array.ndim > 1:
        return f"[{', '.join(map(_nested, array))}]"
    if array.dtype.kind == "b":
        return json.dumps(array.tolist())
    numbers = ", ".join(_NOT_FINITE.get(x, x) for x in _numerals(array.reshape(-1)))
    return f"[{numbers}]" if array.ndim else numbers


def read_rows(path: Path) -> dict[str, Lazy]:
    lines = filter(None, map(str.strip, _text(path).splitlines()))
    return {"": _parsed([re.split(r"\s*,\s*|\s+", line) for line in lines], path)}


def read_json(path: Path) -> dict[str, Lazy]:
    """An object of arrays by name, or one array."""
    try:
        value = json.loads(_text(path))
    except (ValueError, RecursionError) as failure:
        raise error(Code.INPUT, f"`{path}` is not JSON: {failure}") from None
    named = value if isinstance(value, dict) else {"": value}
    return {name: _parsed(lists, path) for name, lists in named.items()}


def _text(path: Path) -> str:
    return files.read_bytes(path, limits.TEXT_BYTES).decode("utf-8-sig", "replace")


def _parsed(lists: object, path: Path) -> Lazy:
    try:
        cells = np.array(lists, object)
        words = [_TRUTH.get(word := str(cell).lower(), word) for cell in cells.ravel()]
        if all(re.fullmatch("[+-]?[0-9]+", word) for word in words):
            whole = list(map(int, words))
            flat = np.array(whole, np.uint64 if max(whole, default=0) >= 2**63 else np.int64)
        else:
            flat = np.array(list(map(float, words)))
    except (ValueError, OverflowError, RecursionError):
        hint = "expected only numbers, in rows of equal length and with no heading"
        raise error(Code.INPUT, f"`{path}` does not hold a tensor", hint=hint) from None
    array = flat.reshape(cells.shape)
    return Numerals(TensorType.of(array), lambda: array)
