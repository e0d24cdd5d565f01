"""The kinds of artifact, and the files that each one is written to."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from nnjit import files
from nnjit.errors import Code, Diagnostic, did_you_mean, error
from nnjit.ir.kernel.program import Program
from nnjit.options import Options, PathLike
from nnjit.targets import Target


@dataclass(frozen=True)
class Kind:
    name: str
    title: str
    pattern: str
    has_header: bool = False
    is_linked: bool = False
    is_text: bool = False
    has_code: bool = True
    """Without, no weight is read."""


KINDS = {
    kind.name: kind
    for kind in (
        Kind("exe", "executable", "{}", is_linked=True),
        Kind("obj", "object", "{}.o", has_header=True),
        Kind("lib", "static library", "lib{}.a", has_header=True),
        Kind("shared", "shared library", "lib{}.so", has_header=True, is_linked=True),
        Kind("header", "C header", "{}.h", is_text=True, has_code=False),
        Kind("llvm", "LLVM IR", "{}.ll", is_text=True),
        Kind("asm", "assembly", "{}.s", is_text=True),
        Kind("schedule", "schedule", "{}.schedule", is_text=True, has_code=False),
        Kind("graph", "graph", "{}.graph", is_text=True, has_code=False),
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
        return Built(self.artifact, self.header, self.archive, *sizes, warnings, program.target)


def kind_named(name: str) -> Kind:
    if name == "c":
        hint = "`--emit llvm` writes the code as text, and `--emit lib` links into any C program"
        raise error(Code.OPTION, "nnjit compiles through LLVM, and generates no C", hint=hint)
    if name not in KINDS:
        hint = did_you_mean(name, KINDS)
        raise error(Code.OPTION, f"`{name}` is not a kind of artifact", hint=hint)
    return KINDS[name]


def choose_paths(kind: Kind, stem: str, output: PathLike | None, options: Options) -> Paths:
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
