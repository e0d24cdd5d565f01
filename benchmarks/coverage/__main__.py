"""Judges real files, and writes docs/coverage.md. Naming groups rewrites their sections alone."""

import argparse
import importlib
import pkgutil
import sys
from collections.abc import Sequence

from benchmarks.coverage import groups, page
from benchmarks.coverage.verdict import WRONG


def main(line: Sequence[str] | None = None) -> int:
    known = [module.name for module in pkgutil.iter_modules(groups.__path__)]
    parser = argparse.ArgumentParser("python -m benchmarks.coverage", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="GROUP", help=", ".join(known))
    names = parser.parse_args(line).names
    if unknown := [name for name in names if name not in known]:
        parser.error(f"no group {', '.join(unknown)}; there are {', '.join(known)}")
    sections, outcomes = {}, set()
    for name in names or known:
        group, verdicts = importlib.import_module(f"{groups.__name__}.{name}"), []
        for verdict in group.verdicts():
            print(page.row(verdict), flush=True)
            verdicts.append(verdict)
            outcomes.add(verdict.outcome)
        sections[group.TITLE] = page.section(group.TITLE, group.NOTE, verdicts)
    page.write(sections, keeps_others=bool(names))
    return int(WRONG in outcomes)


if __name__ == "__main__":
    sys.exit(main())
