"""The tensors that an archive must hold, as a table that generated code walks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from itertools import accumulate

from nnjit.ir.kernel.linkage import Archived
from nnjit.llvm.builder import Function, Register
from nnjit.llvm.entry import plain


@dataclass(frozen=True)
class Expected:
    """An `Archived` at run time. A zero follows each text."""

    offset: Register
    length: Register
    name: plain.Span
    hnw_name: plain.Span
    hnw_element: plain.Span
    hnw_shape: plain.Span
    irpa_type: plain.Span


_TEXTS = 5


@contextmanager
def each_tensor(code: Function, tensors: Sequence[Archived]) -> Iterator[Expected]:
    texts = [text + b"\0" for tensor in tensors for text in astuple(tensor)[-_TEXTS:]]
    pool, _ = plain.text(code, b"".join(texts))
    starts = plain.size_table(code, list(accumulate(map(len, texts), initial=0)))
    ranges = plain.size_table(code, [x for it in tensors for x in (it.offset, it.length)])
    with code.loop(len(tensors)) as row:
        spans = []
        for column in range(_TEXTS):
            start, end = (plain.size_at(starts, row * _TEXTS + column + step) for step in (0, 1))
            spans.append((pool.at(start), end - start - 1))
        yield Expected(plain.size_at(ranges, row * 2), plain.size_at(ranges, row * 2 + 1), *spans)
