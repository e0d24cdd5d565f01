"""`nnjit run`: one inference or a sequence of them, written to a file or summed up."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np
from rich.text import Text

from nnjit.cli import job
from nnjit.cli.arguments import add_model, add_tensors
from nnjit.cli.output import (
    PLACEHOLDER_NOTE,
    err,
    out,
    print_table,
    shown,
    table,
    warn,
    working,
    wrote,
)
from nnjit.ir.graph.types import Array, TensorType
from nnjit.weights.tensor_formats import FORMATS, write_tensors

_TOP = 5


def configure(parser: ArgumentParser) -> None:
    add_tensors(parser, "--input", "a file in any format of -o; repeat for several")
    written = f"write the results, as {', '.join(FORMATS)}"
    parser.add_argument("-o", "--output", metavar="FILE", type=Path, help=written)
    add_model(parser, "--input FILE [-o FILE]")


def run(arguments: Namespace) -> int:
    with working(f"running {arguments.model.name}"):
        work = job.prepare(arguments, invents_inputs=False)
        with work.compiled() as compiled:
            outputs = work.named(compiled(work.frames))
    if arguments.weights_mode == "placeholder":
        err.print(PLACEHOLDER_NOTE)
    if arguments.output:
        warn(write_tensors(arguments.output, outputs))
        wrote(arguments.output)
    else:
        for name, array in outputs.items():
            _summarise(name, array)
    return 0


def _summarise(name: str, array: Array) -> None:
    out.print(Text.assemble((shown(name), "bold"), f": {TensorType.of(array)}"))
    if not array.size:
        return
    values = array.astype(np.float64).ravel()
    with np.errstate(all="ignore"):
        out.print(f"min {values.min():.6g}, mean {values.mean():.6g}, max {values.max():.6g}")
    rows = []
    for flat in np.argsort(-values, kind="stable")[:_TOP]:
        index = list(map(int, np.unravel_index(flat, array.shape)))
        rows.append((index, array.flat[flat]))
    print_table(table(("Index", "Top values"), rows))
