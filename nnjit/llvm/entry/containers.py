"""Finds tensors in `.hnw` and `.irpa` archives, in generated code that trusts none of their bytes.

Each class writes into one function, which returns a status at the first fault.
"""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar, Protocol

from nnjit.ir.graph.types import U8, U32, U64, DType
from nnjit.ir.kernel.linkage import ARCHIVE_ALIGN
from nnjit.ir.kernel.program import Status
from nnjit.llvm.builder import Function, Pointer, Register, Variable
from nnjit.llvm.entry import plain
from nnjit.llvm.entry.expected import Expected
from nnjit.llvm.entry.manifest import Cursor
from nnjit.llvm.entry.sha256 import DIGEST_BYTES, has_digest


class Container(Protocol):
    magic: ClassVar[bytes]

    def __init__(self, archive: Pointer, size: Register) -> None:
        """Checks all but the tensors."""

    def find(self, tensor: Expected) -> tuple[Register, Pointer]:
        """Checks a tensor's type and range. Gives its offset in the file, and its digest."""

    def check_payload(self) -> None: ...


def require(condition: Register, otherwise: Status = Status.ARCHIVE_MALFORMED) -> None:
    condition.code.return_when(~condition, otherwise)


def _field(start: Pointer, offset: int, dtype: DType = U64) -> Register:
    """As a size. A number too large for one becomes the largest, which no range accepts."""
    code = Function.of(start)
    value = start.at(offset).load(dtype, align=1)
    if dtype.itemsize > code.size_type.itemsize:
        value = value.at_most(2**32 - 1)
    return value.cast(code.size_type)


def _rounded_up(number: Register, multiple: int) -> Register:
    return (number + (multiple - 1)) & -multiple


class Hnw:
    magic: ClassVar[bytes] = b"HNXWGT\0"
    _HEADER_BYTES, _MANIFEST_DIGEST, _PAYLOAD_DIGEST = 80, 16, 48

    def __init__(self, archive: Pointer, size: Register) -> None:
        self.archive, code = archive, Function.of(archive)
        require(size >= self._HEADER_BYTES)
        require(_field(archive, 7, U8).equals(1), Status.ARCHIVE_VERSION)
        start, length = _field(archive, 8, U32), _field(archive, 12, U32)
        require((start >= self._HEADER_BYTES) & (length > 0) & plain.fits(start, length, size))
        is_intact = has_digest((archive.at(start), length), archive.at(self._MANIFEST_DIGEST))
        require(is_intact, Status.ARCHIVE_CHECKSUM)
        with code.loop(start - self._HEADER_BYTES) as index:
            require(archive.at(index + self._HEADER_BYTES).load(U8).equals(0))

        manifest = Cursor(archive.at(start), length, code.size(0))
        format, payload = manifest.member("format"), manifest.member("payload")
        require(format.member("name").reads(b'"hydronnx-weights"'))
        require(format.member("major").number().equals(1), Status.ARCHIVE_VERSION)
        self.digest = code.local(f"[{DIGEST_BYTES} x i8]")
        require(payload.member("sha256").decode_hex(DIGEST_BYTES, self.digest))
        stated = archive.at(self._PAYLOAD_DIGEST), code.size(DIGEST_BYTES)
        require(plain.starts_with(stated, (self.digest, stated[1])), Status.ARCHIVE_CHECKSUM)
        self.payload = _rounded_up(start + length, ARCHIVE_ALIGN)
        self.payload_length = payload.member("byte_len").number()
        require(plain.fits(self.payload, self.payload_length, size))
        self.records = manifest.member("tensors")
        require(self.records.sees("["))
        self.following = Variable(self.records.at)

    def find(self, tensor: Expected) -> tuple[Register, Pointer]:
        record = self._record(tensor.hnw_name)
        offset, length = record.member("offset").number(), record.member("byte_len").number()
        require(plain.fits(offset, length, self.payload_length))
        require(record.member("layout").reads(b'"onnx-row-major"'))
        require(record.member("encoding").reads(b'"raw-le"'))
        require(record.member("sha256").decode_hex(DIGEST_BYTES, self.digest))
        require(record.member("dtype").reads(tensor.hnw_element), Status.TENSOR_TYPE)
        require(record.member("shape").reads(tensor.hnw_shape), Status.TENSOR_TYPE)
        require(length.equals(tensor.length))
        return self.payload + offset, self.digest

    def _record(self, name: plain.Span) -> Cursor:
        """Searches on from the last record and round to it again. It is nearly always the next."""
        code, first = Function.of(self.archive), self.records.at
        began, found = self.following.value, Variable(first)
        with code.forever() as leave:
            record = replace(self.records, at=self.following.value).ahead(1)
            after = record.skip()
            found.value, self.following.value = record.at, after.sees(",").select(after.at, first)
            leave.when(record.member("onnx_name").reads(name) | record.member("id").reads(name))
            require(~self.following.value.equals(began), Status.TENSOR_MISSING)
        return replace(self.records, at=found.value)

    def check_payload(self) -> None:
        payload = self.archive.at(self.payload), self.payload_length
        require(has_digest(payload, self.archive.at(self._PAYLOAD_DIGEST)), Status.ARCHIVE_CHECKSUM)


class Irpa:
    magic: ClassVar[bytes] = b"IRPA"
    _HEADER_BYTES, _ENTRY_BYTES, _DATA_ENTRY_BYTES, _ENTRY_ALIGN = 88, 60, 76, 16
    _SKIP, _DATA = 0, 2
    # nnjit's metadata: a signature, a version, the digest, and then the type.
    _SIGNATURE, _DIGEST, _TYPE = b"NNJIT\0\0", 8, 40

    def __init__(self, archive: Pointer, size: Register) -> None:
        self.archive = archive
        require(size >= self._HEADER_BYTES)
        require(_field(archive, 4, U32).equals(0), Status.ARCHIVE_VERSION)
        require(_field(archive, 8).equals(self._HEADER_BYTES))
        self.count = _field(archive, 32)
        whole = size.like(0), size
        self.table, self.texts, self.storage = (
            self._range(archive, offset, whole) for offset in (40, 56, 72)
        )

    @staticmethod
    def _range(
        holder: Pointer, offset: int, within: tuple[Register, Register]
    ) -> tuple[Register, Register]:
        """Reads a range that counts from the start of another. Gives it from the file's start."""
        start, length = _field(holder, offset), _field(holder, offset + 8)
        require(plain.fits(start, length, within[1]))
        return within[0] + start, length

    def _text(self, entry: Pointer, offset: int) -> plain.Span:
        start, length = self._range(entry, offset, self.texts)
        return self.archive.at(start), length

    def find(self, tensor: Expected) -> tuple[Register, Pointer]:
        entry = self._entry(tensor.name)
        require(_field(entry, 8, U32).equals(self._DATA), Status.TENSOR_TYPE)
        require(_field(entry, 0) >= self._DATA_ENTRY_BYTES)
        offset, length = self._range(entry, self._ENTRY_BYTES, self.storage)
        metadata, size = self._text(entry, 36)
        is_ours = plain.starts_with((metadata, size), self._SIGNATURE) & (size >= self._TYPE)
        require(is_ours, Status.TENSOR_TYPE)
        require(_field(metadata, len(self._SIGNATURE), U8).equals(1), Status.ARCHIVE_VERSION)
        has_type = plain.starts_with((metadata.at(self._TYPE), size - self._TYPE), tensor.irpa_type)
        require(has_type, Status.TENSOR_TYPE)
        require(length.equals(tensor.length))
        return offset, metadata.at(self._DIGEST)

    def _entry(self, name: plain.Span) -> Pointer:
        code, (table, table_length) = Function.of(self.archive), self.table
        at, left = Variable(code.size(0)), Variable(self.count)
        with code.forever() as leave:
            require(left.value > 0, Status.TENSOR_MISSING)
            require(plain.fits(at.value, self._ENTRY_BYTES, table_length))
            entry = self.archive.at(table + at.value)
            size = _field(entry, 0)
            require((size >= self._ENTRY_BYTES) & plain.fits(at.value, size, table_length))
            with code.when(~_field(entry, 8, U32).equals(self._SKIP)):
                text = self._text(entry, 20)
                leave.when(text[1].equals(name[1]) & plain.starts_with(text, name))
            at.value = _rounded_up(at.value + size, self._ENTRY_ALIGN)
            left.value -= 1
        return self.archive.at(table + at.value)

    def check_payload(self) -> None:
        """The format has no checksum of the whole."""


CONTAINERS: tuple[type[Container], ...] = (Hnw, Irpa)
