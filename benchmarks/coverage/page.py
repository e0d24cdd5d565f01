"""Writes docs/coverage.md."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from benchmarks.coverage.verdict import REFUSED, RIGHT, TOLERANCE, WRONG, Verdict
from benchmarks.models import ROOT
from benchmarks.table import paragraph

PAGE = ROOT / "docs" / "coverage.md"
_INTRODUCTION = [
    """Files as other tools wrote them, and what nnjit makes of each. `make coverage` writes this
    page, and `python -m benchmarks.coverage GROUP` renews one section; `--help` lists them.""",
    f"""Each file is compiled for this machine and run beside its judge, on seeded inputs. The error
    is the largest in any output: for floats as a share of that output's largest value, and for
    integers in steps. Unless its section says otherwise, a file is right if its error is at most
    {TOLERANCE:g}, so its integers must be equal.""",
    """Where a model rounds its activations, the last bit of a float can move a byte by a step, and
    that moves others. So a file that misses the usual bound is right if it is within twice its
    judge's own spread: how far the judge's results move when floats move by their last bit. Its row
    then gives that spread.""",
]


def row(verdict: Verdict) -> str:
    outcome = f"**{WRONG}**" if verdict.outcome == WRONG else verdict.outcome
    outcome += f": {verdict.reason}" if verdict.reason else ""
    error = "" if verdict.error is None else f"{verdict.error:.2g}"
    cells = verdict.file, verdict.source, outcome, verdict.judge, error
    return "| " + " | ".join(" ".join(cell.replace("|", r"\|").split()) for cell in cells) + " |"


def section(title: str, note: str, verdicts: Sequence[Verdict]) -> str:
    counts = Counter(verdict.outcome for verdict in verdicts)
    tally = ", ".join(f"{counts[outcome]} {outcome}" for outcome in (RIGHT, REFUSED, WRONG))
    head = ["| File | Source | Verdict | Judge | Error |", "|---|---|---|---|--:|"]
    table = "\n".join([*head, *map(row, verdicts)])
    parts = f"## {title}", paragraph(note), f"Of {len(verdicts)} files: {tally}.", table
    return "\n\n".join(filter(None, parts))


def write(sections: Mapping[str, str], page: Path = PAGE, *, keeps_others: bool) -> None:
    """The sections are given by their titles, and stand in that order."""
    text = page.read_text("utf-8") if keeps_others and page.exists() else ""
    old = re.split(r"\n\n(?=## )", text.rstrip("\n"))[1:]
    whole = {part.partition("\n")[0].removeprefix("## "): part for part in old} | dict(sections)
    parts = ["# Coverage", *map(paragraph, _INTRODUCTION), *map(whole.get, sorted(whole))]
    page.write_text("\n\n".join(parts) + "\n", "utf-8")
