"""The arguments that every command with a model shares."""

from __future__ import annotations

import json
import math
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

from nnjit.options import CHOICES, Bounds, Options


def _natural(text: str) -> int:
    if not re.fullmatch("[0-9]{1,18}", text):
        raise ArgumentTypeError(f"expected a whole number, found `{text}`")
    return int(text)


def number(text: str) -> float:
    try:
        if not math.isnan(value := float(text)):
            return value
    except ValueError:
        pass
    raise ArgumentTypeError(f"expected a number, found `{text}`")


def distance(text: str) -> float:
    if (value := number(text)) < 0:
        raise ArgumentTypeError(f"expected a number of 0 or more, found `{text}`")
    return value


def _dimension(text: str) -> tuple[str, int | Bounds]:
    name, _, size = text.rpartition("=")
    if not name:
        raise ArgumentTypeError(
            f"expected a form like `batch=4` or `length=1..512`, found `{text}`"
        )
    low, dots, high = size.partition("..")
    return name, (_natural(low), _natural(high)) if dots else _natural(size)


def _shape(text: str) -> tuple[str, tuple[int, ...]]:
    name, _, sizes = text.rpartition("=")
    if not name:
        raise ArgumentTypeError(f"expected a form like `image=1,3,224,224`, found `{text}`")
    return name, tuple(map(_natural, re.findall(r"[^,x\s\[\]()]+", sizes)))


def _pair(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not name or not value:
        raise ArgumentTypeError(f"expected two parts joined by `=`, found `{text}`")
    return name, value


def _constant(text: str) -> tuple[str, object]:
    name, value = _pair(text)
    try:
        return name, json.loads(value)
    except (ValueError, RecursionError):
        return name, value


_REPEATED = {"action": "append", "default": []}
_OPTIONS: dict[str, dict[str, tuple[str | None, str, dict[str, Any]]]] = {
    "model": {
        "--dim": (
            "NAME=N",
            "fix a symbolic dimension, or bound it with NAME=LOW..HIGH",
            {"type": _dimension, **_REPEATED},
        ),
        "--shape": ("INPUT=N,N", "fix an input's shape", {"type": _shape, **_REPEATED}),
        "--const": (
            "INPUT=VALUE",
            "make an input a constant: JSON, or a file",
            {"type": _constant, **_REPEATED},
        ),
        "--outputs": ("A,B", "take these tensors as the outputs", {"type": lambda x: x.split(",")}),
        "--state": (
            "OUTPUT=INPUT",
            "feed an output back on the next call; * matches alike",
            {"type": _pair, **_REPEATED},
        ),
        "--seed": ("N", "for the model's random operators; default: 0", {"type": _natural}),
        "--precision": ("TYPE", "float32, float64, bfloat16 or int8; default: the model's own", {}),
        "--calibration": ("FILE", "sample inputs, for --precision int8", {}),
        "--name": ("NAME", "prefix of the C symbols; default: the model's name", {}),
    },
    "target": {
        "--target": ("SET", "generic, avx2, avx512, arm_neon or native", {}),
        "--target-triple": ("TRIPLE", "another system, such as aarch64-linux-gnu", {}),
        "--cpu": ("NAME", "a core, such as cortex-m4", {}),
        "--features": ("+A,-B", "LLVM's features to add or remove", {}),
        "--threads": ("N", "threads for each inference; default: 1", {"type": _natural}),
        "--optimize": ("GOAL", "speed (default) or size", {}),
        "--strict-math": (None, "use no algorithm that trades accuracy", {"action": "store_true"}),
    },
    "weights": {
        "--weights": ("PATH", "take the weights' values from here", {}),
        "--weights-type": ("TYPE", "store large weights as bfloat16, float16, int8 or int4", {}),
        "--weights-mode": ("MODE", "auto (default), inline, section, archive, placeholder", {}),
        "--inline-limit": (
            "BYTES",
            f"largest tensor that auto inlines; default: {Options.inline_limit}",
            {"type": _natural},
        ),
        "--archive": ("PATH", "the .hnw or .irpa file of --weights-mode archive", {}),
    },
}


def add_model(parser: ArgumentParser, usage: str = "") -> None:
    """MODEL and the options of a build. `usage` shows the command's own chief arguments."""
    parser.usage = " ".join(filter(None, ("%(prog)s MODEL", usage, "[options]")))
    parser.add_argument("model", metavar="MODEL", type=Path, help="a .nnl, .onnx or .tflite file")
    for title, options in _OPTIONS.items():
        add_options(parser, title, *options)


def add_options(parser: ArgumentParser, title: str, *flags: str) -> None:
    group = parser.add_argument_group(f"{title} options")
    for flag in flags:
        metavar, help, extras = _OPTIONS[title][flag]
        settings = {"metavar": metavar, "choices": CHOICES.get(flag[2:].replace("-", "_"))}
        given: dict[str, Any] = {key: value for key, value in settings.items() if value}
        group.add_argument(flag, help=help, **given, **extras)


def add_tensors(parser: ArgumentParser, flag: str, help: str) -> None:
    parser.add_argument(flag, metavar="[NAME=]FILE", action="append", default=[], help=help)


def keywords_of(arguments: Namespace) -> dict[str, Any]:
    given = {field.name: getattr(arguments, field.name, None) for field in fields(Options)}
    given |= {"dims": dict(arguments.dim), "shapes": dict(arguments.shape)}
    given |= {"constants": dict(arguments.const), "state": dict(arguments.state)}
    return {name: value for name, value in given.items() if value is not None}


def options_of(arguments: Namespace) -> Options:
    return Options(**keywords_of(arguments))
