"""The kinds of artifact, and the files that each one is written to."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from nnjit import authorship, files
from nnjit.errors import Code, Diagnostic, did_you_mean, error
from nnjit.ir.kernel.program import Program
from nnjit.ir.sizes import Symbol
from nnjit.options import Options, PathLike
from nnjit.targets import Target


@dataclass(frozen=True)
class Kind:
    name: str
    title: str
    pattern: str
    has_header: bool = False
    is_linked: bool = False
    has_code: bool = True
    """Without, no weight is read."""
    comment: str = ""
    """The form of a comment, in a kind that is text."""
    marks: tuple[bytes, ...] = (
        rb"_(input_size|output_shape)\b",
        rb"_output_(size|shape)\b",
        rb"_(run|call)\b",
    )
    """Patterns that together tell a file of this kind, from any release, from the user's own."""

    @property
    def is_text(self) -> bool:
        return bool(self.comment)


_HEADER_MARKS = (rb"#define \w+_NNJIT_H",)
# An exported archive's tensors have no fingerprint, and may be the only copy of the weights.
_ARCHIVE_MARKS = (rb"\AHNXWGT", rb'"id":"[0-9a-f]{12}/|"tensors":\[\]')

KINDS = {
    kind.name: kind
    for kind in (
        Kind("exe", "executable", "{}", is_linked=True, marks=(rb"error\[E023\]: model `",)),
        Kind("obj", "object", "{}.o", has_header=True),
        Kind("lib", "static library", "lib{}.a", has_header=True),
        Kind("shared", "shared library", "lib{}.so", has_header=True, is_linked=True),
        Kind("header", "C header", "{}.h", comment="/* {} */", marks=_HEADER_MARKS, has_code=False),
        Kind("llvm", "LLVM IR", "{}.ll", comment="; {}"),
        Kind("asm", "assembly", "{}.s", comment="/* {} */"),
        Kind("schedule", "schedule", "{}.schedule", comment="# {}", has_code=False),
        Kind("graph", "graph", "{}.graph", comment="# {}", has_code=False),
    )
}


@dataclass(frozen=True)
class Built:
    """What `compile` wrote. A kind that is text has no `code_bytes`."""

    path: Path
    header: Path | None
    archive: Path | None
    code_bytes: int
    weight_bytes: int
    workspace_bytes: int
    warnings: tuple[Diagnostic, ...]
    _target: Target = field(repr=False)
    _symbols: tuple[Symbol, ...] = field(default=(), repr=False)
    state_bytes: int = 0


@dataclass(frozen=True)
class Paths:
    kind: Kind
    artifact: Path
    header: Path | None = None
    archive: Path | None = None

    @property
    def all(self) -> list[Path]:
        header = None if self.kind.name == "header" else self.header
        return [path for path in (self.artifact, header, self.archive) if path]

    def built(
        self, program: Program, code: int, weights: int, warnings: tuple[Diagnostic, ...]
    ) -> Built:
        sizes = code, weights, program.plan.bytes
        paths = self.artifact, self.header, self.archive
        return Built(*paths, *sizes, warnings, program.target, program.symbols, program.state.bytes)


def kind_named(name: str) -> Kind:
    if name == "c":
        hint = "`--emit llvm` writes the code as text, and `--emit lib` links into any C program"
        raise error(Code.OPTION, "nnjit compiles through LLVM, and generates no C", hint=hint)
    if name not in KINDS:
        hint = did_you_mean(name, KINDS)
        raise error(Code.OPTION, f"`{name}` is not a kind of artifact", hint=hint)
    return KINDS[name]


def choose_paths(kind: Kind, stem: str, output: PathLike | None, options: Options) -> Paths:
    """A path that the user did not name must be free, or hold what nnjit wrote."""
    paths = _paths(kind, stem, output, options)
    files.check_destinations(paths.all)
    if output is None:
        hint = f"choose another name with `-o`, or replace it with `-o {paths.artifact}`"
        authorship.keep(paths.artifact, partial(_objection, kind.marks, kind.is_text), hint)
    if kind.has_header and paths.header:
        hint = "move it away, or choose another name with `-o`, which the header follows"
        authorship.keep(paths.header, partial(_objection, _HEADER_MARKS, True), hint)
    if paths.archive and options.archive is None:
        hint = "name the archive with `--archive`"
        authorship.keep(paths.archive, partial(_objection, _ARCHIVE_MARKS, False), hint)
    return paths


def _objection(marks: tuple[bytes, ...], is_text: bool, contents: authorship.Contents) -> str:
    if is_text and (is_edited := authorship.is_edited(contents)) is not None:
        return "it has been edited" * is_edited
    is_ours = all(re.search(mark, contents) for mark in marks)
    return "" if is_ours else "`nnjit compile` did not write it"


def _paths(kind: Kind, stem: str, output: PathLike | None, options: Options) -> Paths:
    artifact = Path(kind.pattern.format(stem) if output is None else output)
    if os.path.isdir(artifact) or os.fspath(output or "").endswith(os.sep):
        hint = f"name a file, such as `-o {artifact / kind.pattern.format(stem)}`"
        raise error(Code.UNWRITABLE, f"cannot write `{artifact}`: it is a folder", hint=hint)
    if kind.name == "header":
        return Paths(kind, artifact, artifact)
    header = archive = None
    # A device or a pipe has nothing beside it.
    is_stream = files.is_stream(artifact)
    if kind.has_header and not is_stream:
        header_stem = artifact.stem
        if kind.pattern.startswith("lib"):
            header_stem = header_stem.removeprefix("lib") or header_stem
        header = artifact.with_name(f"{header_stem}.h")
    if options.weights_mode == "archive" and kind.has_code:
        folder = Path() if is_stream else artifact.parent
        archive = Path(options.archive or folder / f"{stem}.hnw")
    return Paths(kind, artifact, header, archive)


@contextmanager
def temporary_executable(options: Options) -> Iterator[Paths]:
    """An archive that the options name is not written, but is put where the executable looks."""
    with tempfile.TemporaryDirectory() as folder:
        archive = None
        if options.archive is not None:
            files.spare(given := Path(options.archive).absolute())
            Path(folder, given.name).symlink_to(given)
        elif options.weights_mode == "archive":
            archive = Path(folder, "weights.hnw")
        yield Paths(KINDS["exe"], Path(folder, "model"), archive=archive)
