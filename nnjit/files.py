"""The user's files: read with coded errors, and written whole, never over a job's own input."""

from __future__ import annotations

import errno
import mmap
import os
import secrets
import shutil
import stat
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from nnjit.errors import Code, Place, error, near_miss
from nnjit.limits import Limit

_LFS_POINTER = b"version https://git-lfs"

# A mapping holds a file descriptor, and a model may have thousands of small tensors.
_COPIED_BYTES = 2**18

# Files name other files, and some are opened only as the outputs are written. So the inputs of a
# job are noted here, where every reader passes, and not listed by each command.
_inputs: ContextVar[set[Path]] = ContextVar("inputs")


@contextmanager
def sparing_inputs() -> Iterator[None]:
    """Around a job: `atomic` refuses to replace any file that the job reads or refers to."""
    token = _inputs.set(set())
    try:
        yield
    finally:
        _inputs.reset(token)


def spare(path: Path) -> None:
    """Counts a file among the job's inputs, whether or not it is read."""
    _inputs.get(set()).add(path)


@contextmanager
def reading(path: Path, code: Code = Code.UNREADABLE, place: Place | None = None) -> Iterator[None]:
    """Gives a code to the system's refusals. `place` is where the file was asked for."""
    spare(path)
    try:
        if "\0" in str(path):
            raise OSError(errno.EINVAL, "Its name holds a zero byte")
        yield
    except (OSError, UnicodeEncodeError) as failure:
        hint = ""
        if isinstance(failure, FileNotFoundError):
            with suppress(OSError):
                hint = near_miss(path.name, sorted(os.listdir(path.parent)))
        raise error(code, f"cannot read `{path}`: {_cause(failure)}", place, hint) from None


def _cause(failure: Exception) -> str:
    cause = getattr(failure, "strerror", None) or str(failure)
    return cause[:1].lower() + cause[1:]


def _refuse_pointer(start: bytes, path: Path, code: Code, place: Place | None) -> None:
    if start.startswith(_LFS_POINTER):
        message = f"`{path}` is a Git LFS pointer, not the file that it stands for"
        raise error(code, message, place, "fetch the real file with `git lfs pull`")


def read_bytes(
    path: Path, limit: Limit, code: Code = Code.UNREADABLE, place: Place | None = None
) -> bytes:
    """The whole of a file or a pipe."""
    with reading(path, code, place), path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        limit.check(size, f"`{path}`", place)
        pieces = [file.read(size)]
        while piece := file.read(2**20):
            pieces.append(piece)
            size += len(piece)
            limit.check(size, f"`{path}`", place)
    data = b"".join(pieces)
    _refuse_pointer(data, path, code, place)
    return data


def mapped(
    path: Path,
    offset: int = 0,
    length: int | None = None,
    code: Code = Code.UNREADABLE,
    place: Place | None = None,
) -> memoryview:
    """A read-only window on a file, unmapped when the last view of it goes."""
    with reading(path, code, place):
        # Before opening, which would block on a named pipe.
        if not stat.S_ISREG(path.stat().st_mode):
            raise OSError(errno.EINVAL, "It is not a regular file")
        with path.open("rb", buffering=0) as file:
            _refuse_pointer(file.read(len(_LFS_POINTER)), path, code, place)
            size = os.fstat(file.fileno()).st_size
            end = size if length is None else offset + length
            if not 0 <= offset <= end <= size:
                message = f"`{path}` has {size:,} bytes, expected at least {max(offset, end):,}"
                raise error(code, message, place, "was it cut short in a download or a copy?")
            if offset == end:
                return memoryview(b"")
            if end - offset <= _COPIED_BYTES:
                copy = mmap.mmap(-1, end - offset)
                file.seek(offset)
                file.readinto(copy)
                return memoryview(copy).toreadonly()
            start = offset - offset % mmap.ALLOCATIONGRANULARITY
            window = mmap.mmap(file.fileno(), end - start, access=mmap.ACCESS_READ, offset=start)
    return memoryview(window)[offset - start :]


def size(path: Path, code: Code = Code.UNREADABLE) -> int:
    with reading(path, code):
        return path.stat().st_size


def beside(owner: Path, name: str) -> Path | None:
    """The file that `owner` refers to by `name`, or None if that lies outside its folder.

    Download caches link both files into one store, so the store that holds `owner` counts too.
    """
    relative = Path(name.replace("\\", "/"))
    if "\0" in name or relative.is_absolute() or ".." in relative.parts:
        return None
    spare(path := owner.parent / relative)
    real = Path(os.path.realpath(path))
    return path if any(map(real.is_relative_to, _homes(owner))) else None


def _homes(owner: Path) -> Iterator[Path]:
    """Hugging Face links CACHE/REPO/snapshots/REV/ to CACHE/REPO/blobs/, and that to
    CACHE/blobs/XX/. Each file may stop at any of the three."""
    folder, stored = Path(os.path.realpath(owner.parent)), Path(os.path.realpath(owner)).parent
    yield from (folder, stored)
    if stored.parent.name == "blobs":
        yield stored.parent
    for snapshots in (x for x in folder.parents if x.name == "snapshots"):
        yield from (snapshots.parent / "blobs", snapshots.parent.parent / "blobs")


@contextmanager
def atomic(*destinations: Path) -> Iterator[tuple[Path, ...]]:
    """Yields a path to write for each destination, and puts them all in place on success.

    Missing folders are made. A link is written through, and a device or a pipe is copied to.
    """
    check_destinations(destinations)
    renames: list[tuple[Path, Path]] = []
    copies: list[tuple[Path, Path]] = []
    temporaries: list[Path] = []
    with ExitStack() as undo:
        for path in destinations:
            with _writing(f"`{path}`"):
                if path.is_dir():
                    raise OSError(errno.EISDIR, "It is a folder")
                if is_stream(path):
                    folder = undo.enter_context(tempfile.TemporaryDirectory())
                    temporaries.append(Path(folder, "output"))
                    copies.append((temporaries[-1], path))
                else:
                    real = Path(os.path.realpath(path))
                    temporaries.append(_reserve(real, undo))
                    renames.append((temporaries[-1], real))
        with _writing(", ".join(f"`{path}`" for path in destinations[:3])):
            yield tuple(temporaries)
            check_destinations(destinations)
            for temporary, path in copies:
                with temporary.open("rb") as source, path.open("ab") as stream:
                    shutil.copyfileobj(source, stream)
            for temporary, path in renames:
                temporary.replace(path)


def check_destinations(destinations: Iterable[Path]) -> None:
    inputs, outputs = set(map(_identity, _inputs.get(set()))) - {None}, set[str]()
    for path in destinations:
        is_input, real = _identity(path) in inputs, os.path.realpath(path)
        if is_input or real in outputs:
            use = "is read by this job" if is_input else "is the path of another output"
            hint = "choose another path for the output"
            raise error(Code.UNWRITABLE, f"will not write `{path}`: it {use}", hint=hint)
        outputs.add(real)


def _identity(path: Path) -> tuple[int, int] | None:
    """The same for every name of one file or folder. A device or a pipe has none."""
    with suppress(OSError, ValueError):
        status = path.stat()
        if stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode):
            return status.st_dev, status.st_ino
    return None


@contextmanager
def _writing(what: str) -> Iterator[None]:
    try:
        yield
    except OSError as failure:
        raise error(Code.UNWRITABLE, f"cannot write {what}: {_cause(failure)}") from None


def is_stream(path: Path) -> bool:
    # A shell may have redirected these to a regular file, which it still holds open.
    descriptor = str(path) in ("/dev/stdout", "/dev/stderr") or path.is_relative_to("/dev/fd")
    return descriptor or (os.path.exists(path) and not os.path.isfile(path))


def _reserve(path: Path, undo: ExitStack) -> Path:
    """A new empty file beside `path`. Once it has been renamed, `undo` finds nothing to remove."""
    for folder in reversed([parent for parent in path.parents if not parent.exists()]):
        folder.mkdir(exist_ok=True)
        undo.callback(_remove, folder.rmdir)
    temporary = path.with_name(f".{secrets.token_hex(8)}.part")
    undo.callback(_remove, temporary.unlink)
    temporary.touch(exist_ok=False)
    return temporary


def _remove(remove: Callable[[], None]) -> None:
    """A file may never have been made, and a folder may now hold the results."""
    with suppress(OSError):
        remove()
