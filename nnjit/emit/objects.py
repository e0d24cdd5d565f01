"""One object file from LLVM's code and the blob of weights, which LLVM never sees."""

from __future__ import annotations

import shutil
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from nnjit.emit import arm
from nnjit.emit.elf import Elf, header_room
from nnjit.errors import Code, error
from nnjit.ir.kernel.linkage import BLOB_MARKER, blob_symbol
from nnjit.ir.kernel.program import Program

_PIECE_BYTES = 2**20


class Blob:
    """A file that takes the weights, which are read before there is code to put them with.

    They start after room for an ELF header, so that this file can become the object itself.
    """

    def __init__(self, file: BinaryIO, align: int) -> None:
        self.file, self.start, self.length = file, header_room(align), 0
        file.seek(self.start)

    def write(self, data: memoryview) -> None:
        # Linux takes three times as long over one large write that starts within a page.
        for start in range(0, len(data), _PIECE_BYTES):
            self.length += self.file.write(data[start : start + _PIECE_BYTES])


@dataclass(frozen=True)
class ObjectFile:
    """The file is `before`, the blob if there is one, and `after`."""

    before: bytes
    blob: Blob | None
    after: bytes
    read_only_bytes: int
    """Code and constants, less the blob."""
    undefined: tuple[str, ...] = ()
    """Known only for ELF, which alone is linked here."""

    @property
    def size(self) -> int:
        return len(self.before) + (self.blob.length if self.blob else 0) + len(self.after)

    def write(self, file: BinaryIO) -> None:
        file.write(self.before)
        if self.blob:
            self.blob.file.seek(self.blob.start)
            shutil.copyfileobj(self.blob.file, file, _PIECE_BYTES)
        file.write(self.after)

    def save(self, path: Path) -> None:
        """May use up the blob."""
        if not self.blob or len(self.before) != self.blob.start:
            with path.open("wb") as file:
                return self.write(file)
        with self.blob.file as spool:
            spool.write(self.after)
            spool.seek(0)
            spool.write(self.before)
        Path(spool.name).replace(path)


def join(program: Program, code: bytes, blob: Blob) -> ObjectFile:
    """The blob is empty if the weights are elsewhere."""
    symbol = blob_symbol(program.name)
    if program.target.object_format == "elf":
        elf = Elf(code)
        if program.target.is_arm_32 or program.target.is_cortex_m:
            elf = arm.amended(elf, program.target)
        if program.target.system == "none":
            # GNU ld would warn that the firmware's own objects have no such note.
            elf.drop_section(".note.GNU-stack")
        undefined = elf.undefined()
        others = tuple(sorted(undefined.keys() - {symbol}))
        if symbol not in undefined:
            return ObjectFile(bytes(elf.data), None, b"", elf.read_only_bytes(), others)
        before, after = elf.around_section(symbol, blob.length, program.align)
        return ObjectFile(before, blob, after, elf.read_only_bytes(), others)

    read_only = sum(_SECTION_SIZES[program.target.object_format](code)) - blob.length
    if not blob.length:
        return ObjectFile(code, None, b"", read_only)
    if not 0 <= (start := code.find(BLOB_MARKER)) == code.rfind(BLOB_MARKER):
        raise error(Code.INTERNAL, "the object has no single place for its weights")
    return ObjectFile(code[:start], blob, code[start + blob.length :], read_only)


def _mach_o_sizes(code: bytes) -> Iterator[int]:
    """An object has one segment, in its first command."""
    (count,) = struct.unpack_from("<I", code, 96)
    for segment, size in struct.iter_unpack("<16x16s8xQ32x", code[104 : 104 + 80 * count]):
        if segment.startswith(b"__TEXT"):
            yield size


def _coff_sizes(code: bytes) -> Iterator[int]:
    (count,) = struct.unpack_from("<H", code, 2)
    readable, writable = 1 << 30, 1 << 31
    for size, flags in struct.iter_unpack("<16xI16xI", code[20 : 20 + 40 * count]):
        if flags & (readable | writable) == readable:
            yield size


_SECTION_SIZES = {"mach-o": _mach_o_sizes, "coff": _coff_sizes}
