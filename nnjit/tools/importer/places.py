"""Where an import may write. It changes no other model, and nothing that the user wrote."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from pathlib import Path

from nnjit import authorship, limits
from nnjit.errors import Code, error
from nnjit.tools.importer.draft import Draft

_ORIGIN = "// Imported from {}. Checksum of the weights: {}\n"
_RECORD = re.compile(_ORIGIN.replace(".", r"\.").format("(.*)", "([0-9a-f]{16})"))
# How every imported source starts, with or without a record.
_OPENING = re.compile(
    r'version 0\.2;\n\nmodel \w+ \{\n    config \{\n        weights: "\..*";\n        precision: "'
)


def _digest(path: Path) -> bytes | None:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").digest()
    return None


def _checksum(digests: Mapping[str, bytes | None]) -> str:
    return hashlib.sha256(repr(sorted(digests.items())).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class _Source:
    """A `.nnl` file that is there already. It is not parsed, since it may be half mended."""

    path: Path
    text: str

    @staticmethod
    def at(path: Path) -> _Source:
        with suppress(OSError):
            if path.is_file() and path.stat().st_size <= limits.SOURCE_BYTES.most:
                return _Source(path, path.read_text("utf-8", "replace"))
        return _Source(path, "")

    @cached_property
    def weights(self) -> str | None:
        found = re.search(r'(?m)^[^/\n]*\bweights\s*:\s*"([^"\0]*)"', self.text)
        return found[1] if found else None

    @cached_property
    def _layers(self) -> set[str]:
        return set(re.findall(r"\blayer\s+(\w+)", self.text.lower()))

    def reads_from(self, folder: Path) -> bool:
        named = self.weights is not None and os.path.realpath(self.path.parent / self.weights)
        return named == os.path.realpath(folder)

    def declares(self, file: str) -> bool:
        """Whether LAYER.KEY.npy is a weight of one of its layers."""
        return file.count(".") == 2 and file.partition(".")[0].lower() in self._layers

    def wrote(self, folder: Path) -> set[str]:
        """The files in the folder that were imported with this source, if none has changed."""
        if not self.reads_from(folder):
            return set()
        names = {path.name for path in folder.glob("*.npy") if self.declares(path.name)}
        if record := _RECORD.search(self.text):
            is_intact = record[2] == _checksum({name: _digest(folder / name) for name in names})
        else:
            is_intact = bool(_OPENING.match(self.text))
        return names if is_intact else set()


class Places:
    """For a model that is to be written to `output`, with weight files that have these digests."""

    def __init__(self, model: Path, output: Path, digests: Mapping[str, bytes]) -> None:
        self._output, self._digests = output, digests
        self._origin = ascii(Path(os.path.relpath(model, output.parent)).as_posix())
        self._earlier = _Source.at(output)
        beside = sorted(output.parent.glob("*.[nN][nN][lL]"))
        real = os.path.realpath(output)
        self._others = [_Source.at(path) for path in beside if os.path.realpath(path) != real]

    def signed(self, text: str) -> str:
        record = _ORIGIN.format(self._origin, _checksum(self._digests))
        return authorship.sealed(f"{text}\n{record}", "// {}")

    def check_source(self, draft: Draft) -> None:
        """For an output that the user did not name: it must be this model's, and unedited."""
        earlier = self._earlier
        text, record = draft.text(earlier.weights or ""), _RECORD.search(earlier.text)

        def objection(contents: authorship.Contents) -> str:
            if (is_edited := authorship.is_edited(contents)) is None:
                return "" if earlier.text == text else "it is not what this model imports as"
            if is_edited or not record:
                return "it has been edited"
            is_equal = earlier.text.startswith(text) and record[2] == _checksum(self._digests)
            return "" if is_equal or record[1] == self._origin else f"it is from {record[1]}"

        hint = f"choose another name with `-o`, or replace it with `-o {self._output}`"
        authorship.keep(self._output, objection, hint)

    def check_folder(self, folder: Path) -> None:
        for objection in self._objections(folder):
            hint = "give each model its own `--weights-dir`, or leave that option out"
            raise error(Code.UNWRITABLE, f"will not replace {objection}", hint=hint)

    def free_folder(self) -> Path:
        """`weights` if no other model is there, and else one that is named after this one."""
        for attempt in count():
            suffix = f"_{attempt}" * (attempt > 1)
            folder = Path(f"{self._output.stem}_weights{suffix}" if attempt else "weights")
            is_shared = any(other.reads_from(folder) for other in self._others)
            # Even equal files may be those of a source in another folder, which cannot be found.
            is_shared |= any(os.path.lexists(folder / name) for name in self._digests)
            is_open = self._earlier.reads_from(folder) or not is_shared
            if is_open and not os.path.isfile(folder) and not any(self._objections(folder)):
                break
        return folder

    def outdated(self, folder: Path) -> list[Path]:
        """What the earlier import is known to have written there, and no model needs any more."""
        if not _RECORD.search(self._earlier.text):
            return []
        # In lower case, since many file systems do not tell the cases apart.
        kept = {name.lower() for name in self._digests}
        names = (name for name in self._earlier.wrote(folder) if name.lower() not in kept)
        return [folder / name for name in names if not self._users(folder, name)]

    def _users(self, folder: Path, name: str) -> list[Path]:
        return [x.path for x in self._others if x.declares(name) and x.reads_from(folder)]

    def _objections(self, folder: Path) -> Iterator[str]:
        own = self._earlier.wrote(folder)
        for name, wanted in self._digests.items():
            if _digest(path := folder / name) == wanted:
                continue
            yield from (f"`{path}`: `{user}` uses it" for user in self._users(folder, name))
            if os.path.lexists(path) and name not in own:
                yield f"`{path}`: it is not as an import to `{self._output}` left it"
