"""The `.hnw` container of Hydronnx 1.0: a header, a JSON manifest, and the tensors' bytes."""

from __future__ import annotations

import hashlib
import json
import re
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nnjit import files, limits
from nnjit.errors import Code, Place, error
from nnjit.ir.kernel.linkage import ARCHIVE_ALIGN
from nnjit.ir.sizes import rounded_up
from nnjit.weights.formats.entries import (
    ELEMENTS,
    Entry,
    check_entry,
    dtype_of,
    json_object,
    malformed,
)
from nnjit.weights.formats.stored import all_natural, checked_type

MAGIC = b"HNXWGT\0"
MAJOR = 1
# Magic, major version, header length, manifest length, SHA-256 of the manifest and of the payload.
HEADER = struct.Struct("<7sBII32s32s")

_FORMAT = "hydronnx-weights"
_FIXED = {"layout": "onnx-row-major", "encoding": "raw-le"}
_NO_DIGEST = "0" * 64
_MALFORMED = Code.ARCHIVE_MALFORMED


@dataclass(frozen=True)
class Provenance:
    """What a manifest says of where its tensors came from. The digest is in hexadecimal."""

    module: str = ""
    graph_name: str = ""
    source_sha256: str = _NO_DIGEST
    consumers: Mapping[str, str] = field(default_factory=dict)
    """The layer that uses each tensor."""


def head(entries: Sequence[Entry], payload: Entry, provenance: Provenance) -> bytes:
    """All that comes before the payload. The entries' offsets count from the payload's start."""
    assert payload.sha256 is not None
    manifest = {
        "format": {"name": _FORMAT, "major": MAJOR, "minor": 0},
        # The format asks for the digest of generated source, of which there is none.
        "module": {"name": provenance.module, "generated_source_sha256": _NO_DIGEST},
        "payload": {"byte_len": payload.length, "sha256": payload.sha256.hex()},
        "producer": {"name": "nnjit"},
        "source": {"graph_name": provenance.graph_name, "onnx_sha256": provenance.source_sha256},
        "tensors": [_record(entry, provenance.consumers.get(entry.name, "")) for entry in entries],
    }
    text = encoded(manifest)
    digests = hashlib.sha256(text).digest(), payload.sha256
    start = HEADER.pack(MAGIC, MAJOR, HEADER.size, len(text), *digests) + text
    return start.ljust(rounded_up(len(start), ARCHIVE_ALIGN), b"\0")


def encoded(value: object) -> bytes:
    """JSON as a manifest spells it."""
    text = json.dumps(value, sort_keys=True, separators=(",", ":"), ensure_ascii=False)
    return text.encode(errors="replace")


def _record(entry: Entry, consumer: str) -> dict[str, object]:
    assert entry.type is not None and entry.sha256 is not None
    return {
        "id": entry.name,
        "onnx_name": entry.name,
        "consumer": consumer,
        "dtype": entry.element,
        "shape": entry.type.shape,
        "offset": entry.offset,
        "byte_len": entry.length,
        "sha256": entry.sha256.hex(),
        **_FIXED,
    }


def read(path: Path, size: int) -> tuple[list[Entry], Entry]:
    """The tensors of a file of `size` bytes, and its payload as one entry."""
    place = Place(str(path))
    header = files.mapped(path, 0, HEADER.size, _MALFORMED)
    _, major, start, length, manifest_digest, payload_digest = HEADER.unpack(header)
    _check_version(major, place)
    if start < HEADER.size or start + length > size:
        raise malformed(path, f"its header gives lengths that do not fit its {size:,} bytes")
    limits.INDEX_BYTES.check(start + length, "the archive", place)
    text = files.mapped(path, start, length, _MALFORMED)
    if hashlib.sha256(text).digest() != manifest_digest:
        message = "the archive's manifest does not match its checksum"
        raise error(Code.ARCHIVE_CHECKSUM, message, place, "copy or write the file again")
    if any(files.mapped(path, HEADER.size, start - HEADER.size, _MALFORMED)):
        raise malformed(path, "its header has an extension that is not zero")

    match json_object(text):
        case {"format": {"name": name, "major": int(major)}} as manifest if name == _FORMAT:
            _check_version(major, place)
        case _:
            raise malformed(path, f"its manifest is not JSON of the format `{_FORMAT}`")
    match manifest:
        case {"payload": {"byte_len": int(count), "sha256": stated}, "tensors": list(records)}:
            payload = Entry(
                "", None, path, rounded_up(start + length, ARCHIVE_ALIGN), count, payload_digest
            )
        case _:
            raise malformed(path, "its manifest lacks the payload or the tensors")
    if stated != payload_digest.hex():
        message = "the archive's header and manifest give different checksums for its payload"
        raise error(Code.ARCHIVE_CHECKSUM, message, place, "copy or write the file again")
    if count != max(size - payload.offset, 0):
        raise malformed(path, f"it has {size:,} bytes, expected {payload.offset + count:,}")
    return [_entry(record, payload) for record in records], payload


def _check_version(major: int, place: Place) -> None:
    if major != MAJOR:
        message = f"the archive is version {major} of .hnw, expected {MAJOR}"
        raise error(Code.ARCHIVE_VERSION, message, place)


def _entry(record: Any, payload: Entry) -> Entry:
    path = payload.path
    match record:
        case {"id": str() | int() as alias, "dtype": str(dtype), "sha256": str(checksum)}:
            name = record.get("onnx_name") or str(alias)
        case _:
            raise malformed(path, "a tensor lacks its `id`, `dtype` or `sha256`")
    subject, offset, length = f"tensor `{name}`", record.get("offset"), record.get("byte_len")
    if not isinstance(name, str) or not re.fullmatch("[0-9a-f]{64}", checksum):
        raise malformed(path, f"{subject} has a name or a checksum of the wrong form")
    if not all_natural((offset, length)) or offset % ARCHIVE_ALIGN:
        fault = f"has a range that is negative or not aligned to {ARCHIVE_ALIGN}"
        raise malformed(path, f"{subject} {fault}")
    if dtype not in ELEMENTS:
        raise malformed(path, f"{subject} has the unknown dtype `{dtype}`")
    for key, expected in _FIXED.items():
        if record.get(key) != expected:
            raise malformed(path, f"{subject} has {key} `{record.get(key)}`, not `{expected}`")
    type = checked_type(dtype_of(dtype), record.get("shape"), subject, path, _MALFORMED)
    start, sha256 = payload.offset + offset, bytes.fromhex(checksum)
    entry = Entry(name, type, path, start, length, sha256, alias=str(alias))
    return check_entry(entry, payload.offset + payload.length, _MALFORMED)
