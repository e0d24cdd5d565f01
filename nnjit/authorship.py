"""Tells the files that nnjit wrote from the user's, which it replaces only when they are named."""

from __future__ import annotations

import hashlib
import mmap
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

from nnjit.errors import Code, error

Contents: TypeAlias = bytes | mmap.mmap

_SEAL = "nnjit replaces this file unless it is edited. Checksum: "


def sealed(text: str, comment: str) -> str:
    """With a last line that shows up any edit. `comment` is a form such as "// {}"."""
    checksum = _checksum((text + comment.format(_SEAL)).encode())
    return f"{text}{comment.format(_SEAL + checksum)}\n"


def _checksum(text: bytes) -> str:
    """Blind to white space, which Git and formatters change."""
    return hashlib.sha256(text.translate(None, b" \t\r\n")).hexdigest()[:16]


def is_edited(contents: Contents) -> bool | None:
    """None if it has no seal, as files from the first release have none."""
    found = re.search(re.escape(_SEAL.encode()) + rb"([0-9a-f]{16})", contents)
    if found is None:
        return None
    return _checksum(contents[: found.start(1)] + contents[found.end(1) :]) != found[1].decode()


def keep(path: Path, objection: Callable[[Contents], str], hint: str) -> None:
    """Refuses to go on if there is a file at `path`, and `objection` gives a reason to keep it."""
    if not os.path.isfile(path):
        return
    reason = "it cannot be read"
    with suppress(OSError), path.open("rb") as file:
        if not os.fstat(file.fileno()).st_size:
            return
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as contents:
            reason = objection(contents)
    if reason:
        raise error(Code.UNWRITABLE, f"will not replace `{path}`: {reason}", hint=hint)
