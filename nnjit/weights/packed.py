"""Archives of weights as the kernels read them: written for an artifact, and mapped in process."""

from __future__ import annotations

import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from nnjit import files
from nnjit.errors import Code, NnjitError, Place, error
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.types import Array
from nnjit.ir.kernel.expression import Buffer
from nnjit.ir.kernel.linkage import ARCHIVE_ALIGN, Archived, ArchiveTable
from nnjit.ir.kernel.program import Placement, Program
from nnjit.options import PathLike
from nnjit.weights import archives, storage
from nnjit.weights.formats import hnw, irpa
from nnjit.weights.formats.entries import Entry
from nnjit.weights.formats.stored import as_array

_HINT = "an archive fits only the model, target and options that it was compiled with"


def write_packed(
    program: Program, placement: Placement, path: Path, into: Path | None
) -> ArchiveTable:
    """With no file to write into, only says what the archive would hold."""

    def lazy(buffer: Buffer) -> Lazy:
        return Lazy(buffer.type, lambda: as_array(storage.packed(program, buffer), buffer.type))

    tensors = {_name(program, buffer): lazy(buffer) for buffer in placement.offsets}
    describe = partial(archives.write_archive, into=into) if into else archives.lay_out
    layout = describe(path, tensors, archives.Provenance(program.name))
    if [entry.offset for entry in layout.entries] != list(placement.offsets.values()):
        raise error(Code.INTERNAL, "the archive and the code disagree on where the weights are")
    return ArchiveTable(path.name, tuple(map(_archived, layout.entries)))


def _name(program: Program, buffer: Buffer) -> str:
    """Scalars and scales are in the code, so an archive made with other ones must not fit."""
    return f"{program.fingerprint}/{buffer.name}"


def _archived(entry: Entry) -> Archived:
    assert entry.type is not None
    label, element, shape = map(hnw.encoded, (entry.name, entry.element, entry.type.shape))
    name, type = entry.name.encode(errors="replace"), irpa.type_metadata(entry)
    return Archived(entry.offset, entry.length, name, label, element, shape, type)


def holds(archive: PathLike, program: Program) -> bool:
    """Whether it names all of the program's weights. It is checked later, and in full."""
    try:
        entries = archives.list_archive(Path(archive))
    except NnjitError:
        return False
    names = {*entries, *(entry.alias for entry in entries.values())}
    return all(_name(program, x) in names for x, y in program.constants.items() if y.learned)


def mapped_blob(program: Program, placement: Placement, archive: PathLike | None) -> Array:
    """With no archive given, one is written, and lasts for as long as it is mapped."""
    if archive is not None:
        return _map(program, placement, Path(archive))
    with tempfile.TemporaryDirectory() as folder:
        with files.atomic(path := Path(folder, "weights.irpa")) as (draft,):
            write_packed(program, placement, path, draft)
        return _map(program, placement, path)


def _map(program: Program, placement: Placement, path: Path) -> Array:
    """Checks all that `bind_weights` does, and gives the blob where it lies in the file."""
    expected = {_name(program, buffer): buffer.type for buffer in placement.offsets}
    try:
        entries = archives.verify_archive(path, expected, program.name)
    except NnjitError as failure:
        if failure.code not in (Code.TENSOR_MISSING, Code.TENSOR_TYPE):
            raise
        *others, last = failure.diagnostics
        raise NnjitError(*others, replace(last, hint=_HINT)) from None

    entries = {entry.alias: entry for entry in entries.values()} | entries
    start = min((entries[name].offset for name in expected), default=0)
    for buffer, offset in placement.offsets.items():
        entry = entries[_name(program, buffer)]
        is_in_file = entry.path == path and not entry.pattern and entry.sha256 is not None
        if not is_in_file or entry.offset != start + offset or start % ARCHIVE_ALIGN:
            message = f"weights of `{program.name}`: tensor `{entry.name}` is not in its place"
            raise error(Code.TENSOR_TYPE, message, Place(str(path)), _HINT)
    blob = files.mapped(path, start, placement.blob_bytes, Code.ARCHIVE_MALFORMED)
    return np.frombuffer(blob, np.uint8)
