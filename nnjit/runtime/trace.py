"""Counts instructions in QEMU's log of the blocks of code that it translates and runs."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable

from nnjit.ir.kernel.linkage import MARK_STEM

FLAGS = ("-d", "in_asm,exec,nochain")
_MARK = re.compile(rf"\.{MARK_STEM}(\d+)\.\d+$".encode())


def count_laps(log: Iterable[bytes]) -> Counter[int]:
    """For the number of each mark, the instructions that ran between it and the mark before."""
    laps: Counter[int] = Counter()
    blocks: dict[bytes, tuple[int, int | None]] = {}
    listed = lap = 0
    for line in log:
        if not line.startswith(b"Trace"):
            listed += line.startswith(b"0x")
            continue
        # A block is listed, an instruction to a line, just before it first runs.
        if listed or line not in blocks:
            found = _MARK.search(line)
            blocks[line], listed = (listed, int(found[1]) if found else None), 0
        size, mark = blocks[line]
        if mark is None:
            lap += size
        else:
            laps[mark] += lap
            lap = 0
    return laps
