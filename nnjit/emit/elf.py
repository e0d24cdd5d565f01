"""Relocatable ELF objects of either class: read, amended, and given one more section."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nnjit.errors import Code, error
from nnjit.ir.graph.types import Array, DType

_PROGBITS, _SYMTAB, _STRTAB, _REL = 1, 2, 3, 9
_WRITE, _ALLOC = 1, 2
_GLOBAL_OBJECT = 0x11
_MOST_SECTIONS = 0xFF00
_TABLE_ALIGN = 8


@dataclass(frozen=True)
class _Class:
    header: DType
    section: DType
    symbol: DType


def _record(fields: str, word: str) -> DType:
    """`name` is a word of the class, and `name:N` has N bytes."""
    pairs = (field.partition(":")[::2] for field in fields.split())
    return np.dtype([(name, f"<u{width or word}") for name, width in pairs])


_HEADER = "ident:8 pad:8 type:2 machine:2 version:4 entry phoff shoff flags:4 sizes:8"
_SECTION = "name:4 type:4 flags address offset size link:4 info:4 align entry_size"
_CLASSES = {
    number: _Class(
        _record(f"{_HEADER} count:2 names:2", word), _record(_SECTION, word), _record(symbol, word)
    )
    for number, word, symbol in (
        (1, "4", "name:4 value size info:1 other:1 section:2"),
        (2, "8", "name:4 info:1 other:1 section:2 value size"),
    )
}


def header_room(align: int) -> int:
    """Where in the file a section that is added starts."""
    return max(align, _CLASSES[2].header.itemsize)


def empty_like(code: bytes) -> bytes:
    """An object for the same machine, whose only section is the table of section names."""
    layout = _CLASSES[code[4]]
    header, sections = np.frombuffer(code, layout.header, 1).copy(), np.zeros(2, layout.section)
    header[["shoff", "count", "names"]] = header.nbytes, 2, 1
    sections[["type", "offset", "size"]][1] = _STRTAB, header.nbytes + sections.nbytes, 1
    return header.tobytes() + sections.tobytes() + b"\0"


class Elf:
    """An object from LLVM. Its arrays are views, so that a change to one changes `data`."""

    def __init__(self, code: bytes) -> None:
        self.data, layout = bytearray(code), _CLASSES[code[4]]
        self.header = self._view(layout.header, 0, 1)[0]
        if not 0 < self.header["count"] < _MOST_SECTIONS - 1:
            message = "the object would have more sections than ELF can number"
            raise error(Code.LIMIT, message, hint="use `--weights-mode section`")
        self.sections = self._view(layout.section, self.header["shoff"], self.header["count"])
        (table,) = self.sections[self.sections["type"] == _SYMTAB]
        self.symbols = self._view(
            layout.symbol, table["offset"], table["size"] // layout.symbol.itemsize
        )
        self._symbol_names = self.contents(table["link"])

    def _view(self, dtype: DType, offset: int, count: int) -> Array:
        return np.frombuffer(self.data, dtype, int(count), int(offset))

    def contents(self, index: int) -> bytes:
        section = self.sections[index]
        return self._view(np.dtype("u1"), section["offset"], section["size"]).tobytes()

    def undefined(self) -> dict[str, int]:
        """The index of each symbol that the object needs from elsewhere."""
        found, names = {}, self._symbol_names
        for index in np.flatnonzero(self.symbols["section"] == 0)[1:]:
            start = int(self.symbols[index]["name"])
            found[names[start : names.index(0, start)].decode()] = int(index)
        return found

    def drop_section(self, name: str) -> None:
        """Leaves its entry empty, so that the others keep their numbers."""
        names = self.contents(self.header["names"])
        for index, start in enumerate(self.sections["name"].tolist()):
            if names.startswith(f"{name}\0".encode(), start):
                self.sections[index] = 0

    def drop_symbol(self, index: int) -> None:
        """For a global one, in a 32-bit object, that relocations name but do not use."""
        last = len(self.symbols) - 1
        self.symbols[index], self.symbols = self.symbols[last], self.symbols[:last]
        self.sections["size"][self.sections["type"] == _SYMTAB] -= self.symbols.itemsize
        for table in self.sections[self.sections["type"] == _REL]:
            words = self._view(np.dtype("<u4"), table["offset"], table["size"] // 4)[1::2]
            symbols = words >> 8
            words[symbols == last] = words[symbols == last] & 0xFF | index << 8
            words[symbols == index] &= 0xFF

    def with_contents(self, index: int, contents: bytes) -> Elf:
        """Uses up this object, for one in which a section that is not loaded has other bytes."""
        self.sections[["offset", "size"]][index] = len(self.data), len(contents)
        return Elf(bytes(self.data) + contents)

    def read_only_bytes(self) -> int:
        is_read_only = self.sections["flags"] & (_ALLOC | _WRITE) == _ALLOC
        return int(self.sections["size"][is_read_only].sum())

    def around_section(self, symbol: str, length: int, align: int) -> tuple[bytes, bytes]:
        """Defines `symbol` by a new read-only section: gives what goes before and after its bytes.

        Only the file's header goes before. After come the whole of the old object, and longer
        copies of its tables of section names and of sections.
        """
        start, count = header_room(align), len(self.sections)
        end = start + length
        definition = _GLOBAL_OBJECT, count, length
        self.symbols[["info", "section", "size"]][self.undefined()[symbol]] = definition
        after = bytes(-end % _TABLE_ALIGN)
        sections = np.concatenate([self.sections, np.zeros(1, self.sections.dtype)])
        sections["offset"][1:] += end + len(after)
        after += self.data

        names = self.contents(self.header["names"])
        sections[["name", "type", "flags"]][count] = len(names), _PROGBITS, _ALLOC
        sections[["offset", "size", "align"]][count] = start, length, align
        names += f".rodata.{symbol}\0".encode()
        sections[["offset", "size"]][self.header["names"]] = end + len(after), len(names)
        after += names + bytes(-(end + len(after) + len(names)) % _TABLE_ALIGN)
        self.header["shoff"], self.header["count"] = end + len(after), count + 1
        return self.header.tobytes().ljust(start, b"\0"), after + sections.tobytes()
