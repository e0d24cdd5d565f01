"""Weight archives in either container, `.hnw` or `.irpa`: laid out, written, listed, verified."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from nnjit import files
from nnjit.errors import Code, Errors, NnjitError, Place, error
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import TensorType
from nnjit.ir.kernel.linkage import ARCHIVE_ALIGN
from nnjit.ir.sizes import rounded_up
from nnjit.weights.formats import hnw, irpa
from nnjit.weights.formats.blocks import Blocks
from nnjit.weights.formats.entries import (
    DTYPE_NAMES,
    Entry,
    by_name,
    check_digest,
    digest,
    index_entries,
)
from nnjit.weights.formats.hnw import Provenance as Provenance
from nnjit.weights.formats.stored import ARCHIVE_SUFFIXES, Bytes, Index, as_bytes

_UNKNOWN = Provenance()
_NO_DIGEST = bytes(32)
_MALFORMED = Code.ARCHIVE_MALFORMED


@dataclass(frozen=True)
class Layout:
    """Where an archive keeps its tensors. It follows from their names and types alone."""

    entries: tuple[Entry, ...]
    """In order of name. Offsets count from `payload_offset`, and are multiples of 64."""
    payload_offset: int
    payload_length: int
    file_length: int


def lay_out(path: Path, tensors: Mapping[str, Lazy], provenance: Provenance = _UNKNOWN) -> Layout:
    """The layout that `write_archive` would give. It reads no tensor, and its digests are zero."""
    if path.suffix.lower() not in ARCHIVE_SUFFIXES:
        message = f"`{path}` is not the name of a weight archive"
        raise error(Code.OPTION, message, hint="it must end in .hnw or .irpa")
    entries, end = [], 0
    for name, tensor in sorted(tensors.items()):
        if tensor.type.dtype.name not in DTYPE_NAMES:
            raise error(Code.UNSUPPORTED, f"an archive cannot hold `{name}`, of {tensor.type}")
        entry = Entry(
            name, tensor.type, path, rounded_up(end, ARCHIVE_ALIGN), tensor.type.bytes, _NO_DIGEST
        )
        if isinstance(tensor, Blocks) and _is_irpa(path):
            entry = replace(entry, length=tensor.length, encoding=tensor.encoding)
        entries.append(entry)
        end = entry.offset + entry.length
    start = len(_head(entries, Entry("", None, path, 0, end, _NO_DIGEST), provenance))
    length = rounded_up(start + end, irpa.FILE_ALIGN if _is_irpa(path) else 1)
    return Layout(tuple(entries), start, end, length)


def _is_irpa(path: Path) -> bool:
    return path.suffix.lower() == ".irpa"


def _head(entries: Sequence[Entry], payload: Entry, provenance: Provenance) -> bytes:
    if _is_irpa(payload.path):
        return irpa.head(entries, payload)
    return hnw.head(entries, payload, provenance)


def write_archive(
    path: Path,
    tensors: Mapping[str, Lazy],
    provenance: Provenance = _UNKNOWN,
    *,
    into: Path | None = None,
) -> Layout:
    """Writes the container that the suffix names, a tensor at a time, whole or not at all.

    A caller that puts several files in place together gives its own temporary file as `into`.
    """
    layout = lay_out(path, tensors, provenance)
    if into is None:
        with files.atomic(path) as (temporary,):
            return write_archive(path, tensors, provenance, into=temporary)

    entries, whole = [], hashlib.sha256()
    with into.open("wb") as file:
        file.seek(layout.payload_offset)
        for entry in layout.entries:
            gap = bytes(layout.payload_offset + entry.offset - file.tell())
            data = _stored(entry, tensors[entry.name])
            for piece in (gap, data):
                file.write(piece)
                if not _is_irpa(path):
                    whole.update(piece)
            entries.append(replace(entry, sha256=hashlib.sha256(data).digest()))
            del data, piece
        file.truncate(layout.file_length)
        file.seek(0)
        payload = Entry("", None, path, 0, layout.payload_length, whole.digest())
        file.write(_head(entries, payload, provenance))
    return replace(layout, entries=tuple(entries))


def _stored(entry: Entry, tensor: Lazy) -> Bytes:
    if entry.encoding and isinstance(tensor, Blocks):
        return tensor.raw()
    array = tensor.read()
    assert TensorType.of(array) == tensor.type
    return as_bytes(array).data


def _read(path: Path) -> tuple[dict[str, Entry], Entry | None]:
    """Goes by the first bytes and not the name. Only `.hnw` has a checksum for its payload."""
    size = files.size(path, Code.ARCHIVE_MISSING)
    magic = bytes(files.mapped(path, 0, min(size, 8), _MALFORMED))
    if magic.startswith(irpa.MAGIC):
        return by_name(irpa.read(path, size), _MALFORMED), None
    if magic.startswith(hnw.MAGIC):
        entries, payload = hnw.read(path, size)
        return by_name(entries, _MALFORMED), payload
    raise error(_MALFORMED, "this is not a .hnw or .irpa archive", Place(str(path)))


def list_archive(path: Path) -> dict[str, Entry]:
    """Checks the structure, and reads no tensor. Offsets count from the start of the file."""
    return _read(path)[0]


def index_archive(path: Path) -> Index:
    return index_entries(list_archive(path), _MALFORMED)


def verify_archive(
    path: Path, expected: Mapping[str, TensorType] | None = None, model: str = ""
) -> dict[str, Entry]:
    """Checks the structure, that the tensors which `model` expects are there, and all checksums."""
    try:
        entries, payload = _read(path)
        _check_expected(entries, expected or {}, Place(str(path)))
        _check_digests(entries, payload)
    except NnjitError as failure:
        subject = f"weights of `{model}`: " if model else ""
        faults = (replace(x, message=subject + x.message) for x in failure.diagnostics)
        raise NnjitError(*faults) from None
    return entries


def _check_expected(
    entries: Mapping[str, Entry], expected: Mapping[str, TensorType], place: Place
) -> None:
    errors = Errors()
    aliased = {entry.alias: entry for entry in entries.values() if entry.alias}
    for name, type in expected.items():
        entry = entries.get(name) or aliased.get(name)
        if entry is None:
            errors.add(Code.TENSOR_MISSING, f"tensor `{name}`, {type}, is missing", place)
        elif entry.type not in (None, type) or entry.length != type.bytes or entry.encoding:
            found = entry.encoding or entry.type or f"{entry.length:,} bytes"
            errors.add(Code.TENSOR_TYPE, f"tensor `{name}` is {found}, expected {type}", place)
    errors.raise_any()


def _check_digests(entries: Mapping[str, Entry], payload: Entry | None) -> None:
    errors = Errors()
    for entry in entries.values():
        with errors.gather():
            if not entry.pattern:
                # An external file may be missing or short, with no checksum to show it.
                files.mapped(entry.path, entry.offset + entry.length, 0, _MALFORMED)
            check_digest(entry, _MALFORMED)
    errors.raise_any()
    if payload and digest(payload, _MALFORMED) != payload.sha256:
        message = "the archive's payload does not match its checksum"
        raise error(Code.ARCHIVE_CHECKSUM, message, Place(str(payload.path)))
