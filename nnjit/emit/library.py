"""A static library of one object, with the index of symbols that linkers require."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from itertools import accumulate
from typing import BinaryIO

from nnjit.emit.objects import ObjectFile
from nnjit.ir.kernel.program import Program

_MAGIC = b"!<arch>\n"
_HEADER_BYTES = 60


def write_library(
    file: BinaryIO, program: Program, member: ObjectFile, symbols: Sequence[str]
) -> None:
    head = _bsd_head if program.target.object_format == "mach-o" else _system_v_head
    file.write(head(f"{program.name[:13]}.o", member.size, symbols))
    member.write(file)
    file.write(b"\n" * (member.size % 2))


def _header(name: str, size: int) -> bytes:
    """No date and no owner, so that the same object gives the same library."""
    return f"{name:16}{0:<12}{0:<6}{0:<6}{644:<8}{size:<10}`\n".encode()


def _system_v_head(name: str, size: int, symbols: Sequence[str]) -> bytes:
    names = b"".join(f"{symbol}\0".encode() for symbol in symbols)
    names += bytes(len(names) % 2)
    index_bytes = 4 + 4 * len(symbols) + len(names)
    member = len(_MAGIC) + _HEADER_BYTES + index_bytes
    index = struct.pack(f">I{len(symbols)}I", len(symbols), *[member] * len(symbols)) + names
    return _MAGIC + _header("/", index_bytes) + index + _header(f"{name}/", size)


def _bsd_head(name: str, size: int, symbols: Sequence[str]) -> bytes:
    """Apple's linker wants members aligned to 8, as they are after a name of 20 bytes."""

    def header(name: str, size: int) -> bytes:
        return _header("#1/20", size + 20) + name.encode().ljust(20, b"\0")

    spelt = [f"_{symbol}\0".encode() for symbol in symbols]
    names = b"".join(spelt)
    names += bytes(-len(names) % 8)
    index_bytes = 8 + 8 * len(symbols) + len(names)
    member = len(_MAGIC) + len(header("", 0)) + index_bytes
    starts = accumulate(map(len, spelt[:-1]), initial=0)
    rows = b"".join(struct.pack("<II", start, member) for start in starts)
    index = struct.pack("<I", len(rows)) + rows + struct.pack("<I", len(names)) + names
    return _MAGIC + header("__.SYMDEF", index_bytes) + index + header(name, size)
