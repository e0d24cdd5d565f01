"""What each benchmark reports: a section of the page."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Table:
    title: str
    note: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    """A short row ends in empty cells."""

    def __str__(self) -> str:
        """As Markdown, with the columns lined up so that it reads in a terminal too."""
        count = len(self.columns)
        rows = [[*row, *[""] * (count - len(row))] for row in (self.columns, *self.rows)]
        first, *widths = (max(3, *map(len, column)) for column in zip(*rows, strict=True))
        rows.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in widths)])
        lines = [
            f"| {' | '.join([name.ljust(first), *map(str.rjust, cells, widths)])} |"
            for name, *cells in rows
        ]
        parts = f"## {self.title}", paragraph(self.note), "\n".join(lines)
        return "\n\n".join(filter(None, parts))


def paragraph(text: str) -> str:
    return textwrap.fill(" ".join(text.split()), 100, break_on_hyphens=False)


def milliseconds(seconds: float) -> str:
    """Three significant digits, and no exponent."""
    return f"{float(f'{seconds * 1e3:.3g}'):g}"


def mebibytes(count: float) -> str:
    return f"{count / 2**20:,.0f}"


def ratio(value: float) -> str:
    """A loss is in bold."""
    return f"**{value:.2f}**" if round(value, 2) > 1 else f"{value:.2f}"


def on_threads(count: int) -> str:
    return "1 thread" if count == 1 else f"{count} threads"
