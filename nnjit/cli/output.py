"""Results go to stdout and all else to stderr. Text from a model is never read as markup."""

from __future__ import annotations

import json
import os
import re
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Console, ConsoleOptions
from rich.measure import Measurement
from rich.table import Table
from rich.text import Text

from nnjit.errors import Code, Diagnostic, error
from nnjit.ir.graph.sizing import with_bounds
from nnjit.ir.sizes import Symbol

PLACEHOLDER_NOTE = "the weights are a placeholder of zeros: the results mean nothing"

_QUIET_SECONDS = 1.0
_PIPE_COLUMNS = 400
_FEWEST_LETTERS = 12
_DIAGNOSTIC_STYLES = {
    r"\Aerror\[\w+\]": "bold red",
    r"\Awarning\[\w+\]": "bold yellow",
    r"(?m)^  -->|^   \|": "blue",
    r"(?m)(?<=[ |])\^$": "bold red",
    r"(?m)^  hint:": "cyan",
}


class _Console(Console):
    def print(self, *objects: Any, **keywords: Any) -> None:
        try:
            super().print(*objects, **keywords)
        except OSError as failure:
            if isinstance(failure, BrokenPipeError):
                raise SystemExit(1) from None
            raise error(Code.UNWRITABLE, f"cannot write the results: {failure.strerror}") from None


def _console(*, stderr: bool) -> Console:
    console = _Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)
    if not console.is_terminal and "COLUMNS" not in os.environ:
        console.width = _PIPE_COLUMNS
    return console


out, err = _console(stderr=False), _console(stderr=True)


def shown(text: object) -> str:
    """With no character that a terminal would obey, but for the ends of lines."""
    controls = "[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]"
    return re.sub(controls, lambda match: ascii(match[0])[1:-1], str(text))


def warn(diagnostics: Iterable[Diagnostic]) -> None:
    for diagnostic in diagnostics:
        text = Text(shown(diagnostic))
        for pattern, style in _DIAGNOSTIC_STYLES.items():
            text.highlight_regex(pattern, style)
        err.print(text)


def wrote(what: object) -> None:
    err.print(Text.assemble(("wrote", "bold green"), f" {shown(what)}"))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def shortened(name: str, letters: int) -> str:
    """The end of a layer's name says more than its start."""
    return name if len(name) <= letters else "…" + name[len(name) - letters + 1 :].lstrip(".")


@dataclass(frozen=True)
class _Name:
    """A cell that gives up its start to fit."""

    text: str

    def __rich_measure__(self, console: Console, options: ConsoleOptions) -> Measurement:
        return Measurement(min(len(self.text), _FEWEST_LETTERS), cell_len(self.text))

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> Iterator[Text]:
        yield Text(shortened(self.text, options.max_width))


def table(headings: Sequence[str], rows: Iterable[Sequence[object]], *, left: int = 1) -> Table:
    """The first column is a name. Up to `left` they are words, and the rest are numbers."""
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    grid.show_header = any(headings)
    for index, heading in enumerate(headings):
        justify: Any = "left" if index < left else "right"
        grid.add_column(heading, justify=justify, overflow="fold", no_wrap=index >= left)
    for name, *cells in rows:
        texts = (f"{cell:,}" if isinstance(cell, int) else shown(cell) for cell in cells)
        grid.add_row(_Name(shown(name)), *texts)
    return grid


def print_table(grid: Table) -> None:
    out.print(grid, soft_wrap=False)


def print_json(value: object) -> None:
    out.print(json.dumps(value, indent=2))


def amount(count: int) -> str:
    """Bytes, exactly and at a glance."""
    for unit, size in (("GiB", 2**30), ("MiB", 2**20), ("KiB", 2**10)):
        if count >= size:
            return f"{count:,} bytes ({count / size:.1f} {unit})"
    return f"{count:,} bytes"


def listed_sizes(sizes: Mapping[str, int]) -> str:
    return shown(", ".join(f"{name} = {size}" for name, size in sizes.items()))


def listed_bounds(symbols: Iterable[Symbol]) -> str:
    return shown(", ".join(map(with_bounds, symbols)))


@contextmanager
def working(task: str) -> Iterator[None]:
    """Shows on a terminal that work is going on, once it has taken a second."""
    if not err.is_terminal:
        yield
        return
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    progress = Progress(
        *columns, console=err, transient=True, refresh_per_second=4, redirect_stdout=False
    )
    progress.add_task(shown(task), total=None)
    timer = threading.Timer(_QUIET_SECONDS, progress.start)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        if progress.live.is_started:
            progress.stop()
