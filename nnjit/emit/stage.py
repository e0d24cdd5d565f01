"""Where an artifact is put together, so that its files appear all at once or not at all."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from nnjit import authorship, files
from nnjit.emit import link, objects
from nnjit.emit.library import write_library
from nnjit.emit.paths import KINDS, Paths
from nnjit.ir.kernel.program import Placement, Program


@dataclass(frozen=True)
class Stage:
    paths: Paths
    drafts: dict[Path, Path]
    """The file to write in place of each of the paths."""
    folder: Path
    blob: objects.Blob

    def write_text(self, path: Path, text: str) -> None:
        kind = KINDS["header"] if path == self.paths.header else self.paths.kind
        self.drafts[path].write_bytes(authorship.sealed(text, kind.comment).encode())

    def write_code(
        self, program: Program, placement: Placement, code: bytes, symbols: Sequence[str]
    ) -> int:
        """Gives the size of the code alone."""
        member = objects.join(program, code, self.blob)
        artifact, kind = self.paths.artifact, self.paths.kind.name
        if kind == "exe":
            link.link_executable(program, member, self.folder).replace(self.drafts[artifact])
        elif kind == "shared":
            linked = link.link_shared(program, member, self.folder, artifact.name)
            linked.replace(self.drafts[artifact])
        elif kind == "lib":
            with self.drafts[artifact].open("wb") as file:
                write_library(file, program, member, symbols)
        else:
            member.save(self.drafts[artifact])
        return max(member.read_only_bytes - (placement.bytes - placement.blob_bytes), 0)


@contextmanager
def staged(paths: Paths, align: int) -> Iterator[Stage]:
    # Beside the artifact and not in the system's temporary folder, which may be held in memory.
    with (
        files.atomic(*paths.all) as drafts,
        tempfile.TemporaryDirectory(prefix=".", dir=drafts[0].parent) as folder,
        Path(folder, "blob").open("w+b") as spool,
    ):
        blob = objects.Blob(spool, align)
        yield Stage(paths, dict(zip(paths.all, drafts, strict=True)), Path(folder), blob)
