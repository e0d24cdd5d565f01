"""IREE's parameter archive, version 0: a header, then segments of entries, metadata and storage.

The format knows only names and bytes, so nnjit keeps the rest in each entry's metadata:

    offset  bytes
    0       8         "NNJIT", 0, 0, and the version of this layout, 1
    8       32        SHA-256 of the tensor's bytes
    40      16        the element type in ASCII, such as "f32" or "Q8_0", then zeros
    56      8         rank, a little-endian u64
    64      8 × rank  the sizes of the axes, likewise
"""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from nnjit import files, limits
from nnjit.errors import Code, Place, error
from nnjit.ir.graph.types import F32, dtype_named
from nnjit.ir.kernel.linkage import ARCHIVE_ALIGN
from nnjit.ir.sizes import rounded_up
from nnjit.weights.formats.entries import (
    DTYPE_NAMES,
    ELEMENTS,
    Entry,
    check_entry,
    dtype_of,
    json_object,
    malformed,
)
from nnjit.weights.formats.stored import Bytes, checked_type

MAGIC = b"IRPA"
FILE_ALIGN = 4096
ENTRY_ALIGN = 16
SKIP, SPLAT, DATA, EXTERNAL = range(4)

# Magic, major and minor version, header size, next header, flags, entry count, and three ranges.
HEADER = struct.Struct("<4sHH4Q6Q")
# Entry size, type, flags, the ranges of the name and the metadata, and the least alignment.
ENTRY = struct.Struct("<QIQ4QQ")
TAILS = {
    SPLAT: struct.Struct("<Q16sB"),
    DATA: struct.Struct("<2Q"),
    EXTERNAL: struct.Struct("<4Q"),
}

METADATA_MAGIC = b"NNJIT\0\0"
METADATA_VERSION = 1
METADATA = struct.Struct("<7sB32s16sQ")
_TYPE_OFFSET = 40

# What IREE's Python package and its PyTorch exporter put in front of a JSON description.
_DESCRIBED = (b"TENSORv0", b"PYTORCH")
_MALFORMED = Code.ARCHIVE_MALFORMED


def _metadata(entry: Entry) -> bytes:
    assert entry.type is not None
    shape, element = entry.type.shape, entry.element.encode()
    fixed = METADATA.pack(METADATA_MAGIC, METADATA_VERSION, entry.sha256, element, len(shape))
    return fixed + struct.pack(f"<{len(shape)}Q", *shape)


def type_metadata(entry: Entry) -> bytes:
    """The part of an entry's metadata that no value changes."""
    return _metadata(entry)[_TYPE_OFFSET:]


def head(entries: Sequence[Entry], payload: Entry) -> bytes:
    """All that comes before the storage. The entries' offsets count from the storage's start."""
    table, texts = bytearray(), bytearray()
    for entry in entries:
        ranges = []
        for text in (entry.name.encode(errors="replace"), _metadata(entry)):
            ranges += [len(texts), len(text)]
            texts += text
        table += bytes(-len(table) % ENTRY_ALIGN)
        table += ENTRY.pack(ENTRY.size + TAILS[DATA].size, DATA, 0, *ranges, ARCHIVE_ALIGN)
        table += TAILS[DATA].pack(entry.offset, entry.length)
    table_start = rounded_up(HEADER.size, ENTRY_ALIGN)
    texts_start = table_start + len(table)
    storage_start = rounded_up(texts_start + len(texts), ARCHIVE_ALIGN)
    segments = table_start, len(table), texts_start, len(texts), storage_start, payload.length
    header = HEADER.pack(MAGIC, 0, 0, HEADER.size, 0, 0, len(entries), *segments)
    return (header.ljust(table_start, b"\0") + table + texts).ljust(storage_start, b"\0")


def read(path: Path, size: int) -> list[Entry]:
    """The entries of a file of `size` bytes, through its whole chain of headers."""
    place = Place(str(path))
    entries: list[Entry] = []
    base = listed = table_bytes = 0
    while True:
        fields = HEADER.unpack(files.mapped(path, base, HEADER.size, _MALFORMED))
        magic, major, minor, header_size, following, _, count, *ranges = fields
        if magic == MAGIC and (major, minor) != (0, 0):
            message = f"the archive is version {major}.{minor} of .irpa, expected 0.0"
            raise error(Code.ARCHIVE_VERSION, message, place)
        if magic != MAGIC or header_size != HEADER.size:
            raise malformed(path, f"there is no header at byte {base:,}")
        pairs = zip(ranges[::2], ranges[1::2], strict=True)
        table, texts, storage = (_part(range(base, size), at, length, path) for at, length in pairs)
        listed += count + 1
        limits.TENSORS.check(listed, "the archive", place)
        table_bytes += len(table) + len(texts)
        limits.INDEX_BYTES.check(table_bytes, "the archive", place)
        entries += _entries(path, count, table, texts, storage)
        if not following:
            return entries
        base += following


def _part(whole: range, offset: int, length: int, path: Path) -> range:
    if length and offset + length > len(whole):
        fault = f"a range ends at byte {whole.start + offset + length:,}, beyond {whole.stop:,}"
        raise malformed(path, fault)
    return whole[offset : offset + length]


def _entries(path: Path, count: int, table: range, texts: range, storage: range) -> Iterator[Entry]:
    rows, words = (files.mapped(path, x.start, len(x), _MALFORMED) for x in (table, texts))
    taken = 0

    def text(offset: int, length: int) -> bytes:
        # Ranges may overlap, so the size of the segment does not bound their sum.
        nonlocal taken
        taken += len(_part(texts, offset, length, path))
        limits.INDEX_BYTES.check(taken, "the archive", Place(str(path)))
        return bytes(words[offset : offset + length])

    at = 0
    for _ in range(count):
        size, kind, _, *ranges, _ = _unpack(ENTRY, rows[at:], path)
        if size < ENTRY.size or at + size > len(rows) or (kind != SKIP and kind not in TAILS):
            raise malformed(path, f"an entry has type {kind} and a size of {size:,} bytes")
        row, at = rows[at + ENTRY.size : at + size], rounded_up(at + size, ENTRY_ALIGN)
        if kind == SKIP:
            continue
        entry = Entry(text(*ranges[:2]).decode(errors="replace"), None, path, 0, 0)
        tail = _unpack(TAILS[kind], row, path)
        if kind == DATA:
            data = _part(storage, tail[0], tail[1], path)
            entry = replace(entry, offset=data.start, length=len(data))
        elif kind == SPLAT:
            entry = _splat(entry, *tail)
        else:
            entry = _external(entry, text(*tail[:2]).decode(errors="replace"), *tail[2:])
        entry = _described(entry, text(*ranges[2:]), path)
        yield check_entry(entry, entry.offset + entry.length, _MALFORMED)


def _unpack(layout: struct.Struct, data: Bytes, path: Path) -> tuple[Any, ...]:
    if len(data) < layout.size:
        raise malformed(path, "an entry is cut short")
    return layout.unpack_from(data)


def _splat(entry: Entry, length: int, pattern: bytes, width: int) -> Entry:
    if width not in (1, 2, 4, 8, 16) or length % width:
        fault = f"the splat `{entry.name}` has {length:,} bytes and a pattern of {width}"
        raise malformed(entry.path, fault)
    return replace(entry, length=length, pattern=pattern[:width])


def _external(entry: Entry, location: str, offset: int, length: int) -> Entry:
    if (path := files.beside(entry.path, location)) is None:
        fault = f"tensor `{entry.name}` keeps its data in `{location}`, outside its folder"
        raise malformed(entry.path, fault)
    return replace(entry, path=path, offset=offset, length=length)


def _described(entry: Entry, text: bytes, path: Path) -> Entry:
    """With what its metadata says, if that is in a known form."""
    subject = f"tensor `{entry.name}`"
    if not text.startswith(METADATA_MAGIC):
        form, _, description = text.partition(b":")
        match json_object(description) if form in _DESCRIBED else None:
            case {"dtype": str(name), "shape": shape} if name in DTYPE_NAMES:
                type = checked_type(dtype_named(name), shape, subject, path, _MALFORMED)
                return replace(entry, type=type)
        return entry

    _, version, sha256, padded, rank = _unpack(METADATA, text, path)
    if version != METADATA_VERSION:
        message = f"{subject} has version {version} of nnjit's metadata, expected 1"
        raise error(Code.ARCHIVE_VERSION, message, Place(str(path)))
    element = padded.rstrip(b"\0").decode(errors="replace")
    is_blocks = re.fullmatch("[A-Z][A-Z0-9_]+", element)
    if len(text) != METADATA.size + 8 * rank or not (is_blocks or element in ELEMENTS):
        raise malformed(path, f"the metadata of {subject} is damaged")
    shape = struct.unpack_from(f"<{rank}Q", text, METADATA.size)
    type = checked_type(F32 if is_blocks else dtype_of(element), shape, subject, path, _MALFORMED)
    return replace(entry, type=type, sha256=sha256, encoding=element if is_blocks else "")
