"""Memory straight from the system, for the weights and workspaces of code in this process."""

from __future__ import annotations

import mmap
from contextlib import suppress

import numpy as np
import numpy.typing as npt

HUGE_PAGE_BYTES = 2**21


def zeroed(size: int, align: int, *, huge: bool = True) -> npt.NDArray[np.uint8]:
    """At least `size` bytes, in huge pages if there are any. Pages cost nothing until written."""
    # Room to align the start, and for the last page to be a whole one.
    memory = mmap.mmap(-1, size + 2 * align, access=mmap.ACCESS_COPY)
    with suppress(AttributeError, OSError):
        memory.madvise(mmap.MADV_HUGEPAGE if huge else mmap.MADV_NOHUGEPAGE)
    whole = np.frombuffer(memory, np.uint8)
    return whole[-whole.ctypes.data % align :]
