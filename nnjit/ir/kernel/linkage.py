"""What generated code and the files around it must agree on."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum

from nnjit.errors import Code
from nnjit.ir.kernel.program import Status

ARCHIVE_ALIGN = 64

# Where an object cannot gain a section afterwards, these bytes head the room kept for the blob.
BLOB_MARKER = b"\xf7\x8b\x1d\xc4 nnjit puts weights here \x9e\x05\xd3"


def blob_symbol(name: str) -> str:
    return f"{name}_weight_section"


def start_symbol(name: str) -> str:
    """Where an executable begins."""
    return f"{name}_start"


VECTORS_SECTION = ".vectors"
# Starts the names of the functions that an emulator's log is searched for.
MARK_STEM = "mark"


class ImageSymbol(StrEnum):
    """Places in the RAM of a Cortex-M image, in order. Zeroed data lies between the middle two."""

    STACK_BOTTOM = "image.stack_bottom"
    STACK_TOP = "image.stack_top"
    FREE = "image.free"
    RAM_END = "image.ram_end"


@dataclass(frozen=True)
class Failure:
    code: Code
    meaning: str


FAILURES = {
    Status.NULL_POINTER: Failure(Code.INPUT, "a pointer is null"),
    Status.MISALIGNED: Failure(Code.INPUT, "a pointer is not aligned"),
    Status.INDEX_OUT_OF_RANGE: Failure(Code.INDEX_RANGE, "an index is out of range"),
    Status.UNSUPPORTED_CPU: Failure(Code.TARGET, "this CPU lacks instructions that the code uses"),
    Status.WEIGHTS_NOT_BOUND: Failure(Code.ARCHIVE_MISSING, "no weight archive is bound"),
    Status.OVERLAP: Failure(Code.INPUT, "an output overlaps another tensor"),
    Status.SIZE: Failure(Code.SIZE, "a size is out of its bounds, or does not fit the model"),
    Status.ARCHIVE_MISSING: Failure(Code.ARCHIVE_MISSING, "the archive is missing"),
    Status.ARCHIVE_MALFORMED: Failure(Code.ARCHIVE_MALFORMED, "the archive is malformed"),
    Status.ARCHIVE_VERSION: Failure(Code.ARCHIVE_VERSION, "the archive's version is unsupported"),
    Status.ARCHIVE_CHECKSUM: Failure(Code.ARCHIVE_CHECKSUM, "the archive's checksum is wrong"),
    Status.TENSOR_MISSING: Failure(Code.TENSOR_MISSING, "a tensor is missing from the archive"),
    Status.TENSOR_TYPE: Failure(Code.TENSOR_TYPE, "a tensor's type, shape or place is wrong"),
    Status.TENSOR_CHECKSUM: Failure(Code.TENSOR_CHECKSUM, "a tensor's checksum is wrong"),
}


@dataclass(frozen=True)
class Archived:
    """A tensor that the code expects of an archive, as each container spells it."""

    offset: int
    length: int
    name: bytes
    hnw_name: bytes
    hnw_element: bytes
    hnw_shape: bytes
    irpa_type: bytes


@dataclass(frozen=True)
class ArchiveTable:
    file_name: str
    tensors: tuple[Archived, ...]
    """In order of offset, from 0."""
