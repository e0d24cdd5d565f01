"""`.npy` files, folders of them and `.npz` archives. Nothing is ever unpickled."""

from __future__ import annotations

import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO

import numpy as np

from nnjit import files, limits
from nnjit.errors import Code, Place, error
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import Array, TensorType
from nnjit.weights.formats.stored import Bytes, Index, as_array, checked_type

MAGIC = b"\x93NUMPY"
_HEADER_BYTES = 2**16
_ELEMENT = re.compile(r"""descr['"]\s*:\s*['"]([<>|=]?(?:b1|[iu][1248]|f[248]|f16|c8|c16))['"]""")
_ORDER = re.compile(r"""fortran_order['"]\s*:\s*(True|False)""")
_SHAPE = re.compile(r"""shape['"]\s*:\s*\(((?:\s*[0-9]{1,19}L?\s*,)*(?:\s*[0-9]{1,19}L?)?)\s*\)""")


def parse_npy(
    start: Bytes, size: int, whole: Callable[[], Bytes], label: str, path: Path, code: Code
) -> Lazy:
    """`start` holds the header of a file of `size` bytes, and `whole` fetches all of it."""
    if start[:6] != MAGIC or len(start) < 12:
        hint = "it is a zip archive; name it `.npz`" if start[:2] == b"PK" else ""
        raise error(code, f"{label} is not a .npy file", hint=hint or "write it with `numpy.save`")
    text_start = 10 if start[6] == 1 else 12
    offset = text_start + int.from_bytes(start[8:text_start], "little")
    header = bytes(start[text_start : min(offset, _HEADER_BYTES)]).decode("latin-1")
    element, order, sizes = (pattern.search(header) for pattern in (_ELEMENT, _ORDER, _SHAPE))
    if not order or not sizes:
        raise error(code, f"{label} has a damaged header")
    if not element:
        hint = "save a plain array of numbers; objects are never unpickled"
        raise error(code, f"{label} does not hold numbers", hint=hint)

    shape = list(map(int, re.findall("[0-9]+", sizes[1])))
    stored = checked_type(np.dtype(element[1]), shape, label, path, code)
    native = TensorType(stored.dtype.newbyteorder("="), stored.shape)
    is_fortran = order[1] == "True"

    def check_length(found: int) -> None:
        if found != offset + stored.bytes:
            expected = f"expected {offset + stored.bytes:,} for {native}"
            raise error(code, f"{label} has {found:,} bytes, {expected}")

    def read() -> Array:
        data = memoryview(whole())
        check_length(len(data))
        flat = as_array(data[offset:], stored.with_shape((stored.size,)))
        array = flat.reshape(stored.shape, order="F" if is_fortran else "C")
        return array.astype(native.dtype, copy=False)

    check_length(size)
    return Lazy(native, read)


def open_npy(path: Path, code: Code = Code.WEIGHT) -> Lazy:
    size, whole = files.size(path, code), partial(files.mapped, path, code=code)
    return parse_npy(whole(0, min(size, _HEADER_BYTES)), size, whole, f"`{path}`", path, code)


def index_npy(path: Path) -> Index:
    return {path.stem: partial(open_npy, path)}


def index_folder(folder: Path) -> Index:
    with files.reading(folder, Code.WEIGHT):
        found = sorted(path for path in folder.iterdir() if path.suffix.lower() == ".npy")
    return {path.stem: partial(open_npy, path) for path in found}


def index_npz(path: Path, code: Code = Code.WEIGHT) -> Index:
    # For its refusals: a missing file, a pipe or a Git LFS pointer is not a damaged archive.
    files.mapped(path, 0, 0, code)
    try:
        with zipfile.ZipFile(path) as archive:
            members = [member for member in archive.infolist() if not member.filename.endswith("/")]
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError, struct.error):
        hint = "write it with `numpy.savez`"
        raise error(code, f"`{path}` is not a whole .npz archive", hint=hint) from None
    index: Index = {}
    for member in members:
        is_npy = PurePosixPath(member.filename).suffix.lower() == ".npy"
        name = member.filename[:-4] if is_npy else member.filename
        index[name] = partial(_open_member, path, member, code)
    return index


def _open_member(path: Path, member: zipfile.ZipInfo, code: Code) -> Lazy:
    """Reads the zip's data directly, so that a stored member is mapped and not copied."""
    label = f"`{member.filename}` in `{path}`"
    is_stored = member.compress_type == zipfile.ZIP_STORED
    if member.flag_bits & 1 or not (is_stored or member.compress_type == zipfile.ZIP_DEFLATED):
        raise error(code, f"{label} is encrypted, or compressed by a method other than deflate")
    if not is_stored:
        limits.DECOMPRESSED_BYTES.check(member.file_size, label, Place(str(path)))
    lengths = struct.unpack("<26xHH", files.mapped(path, member.header_offset, 30, code))
    offset = member.header_offset + 30 + sum(lengths)

    def fetch(most: int) -> Bytes:
        data = files.mapped(path, offset, member.compress_size, code)
        try:
            return data if is_stored else zlib.decompressobj(-zlib.MAX_WBITS).decompress(data, most)
        except zlib.error:
            raise error(code, f"{label} is damaged: it does not decompress") from None

    def whole() -> Bytes:
        data = fetch(member.file_size)
        if zlib.crc32(data) != member.CRC:
            raise error(code, f"{label} is damaged: its checksum is wrong")
        return data

    return parse_npy(fetch(_HEADER_BYTES), member.file_size, whole, label, path, code)


def write_npy(file: IO[bytes], array: Array) -> None:
    """The format has no names for the types of `ml_dtypes`, whose values all fit in float32."""
    dtype = array.dtype if array.dtype.type.__module__ == "numpy" else np.float32
    np.lib.format.write_array(file, np.asarray(array, dtype, order="C"), allow_pickle=False)


def write_npz(file: IO[bytes], arrays: Mapping[str, Array]) -> None:
    """Unlike `numpy.savez`, this takes any names, `file` among them."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                write_npy(member, array)
