"""Coded errors and warnings, with the place that caused them."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum

# Comparing names is slow, and a damaged file may hold a very long one.
_COMPARED_LENGTH = 100


class Code(StrEnum):
    """Every diagnostic code. A released code never changes its meaning."""

    CONNECTION = "E001"
    SHAPE = "E002"
    WEIGHT = "E003"
    ELEMENTWISE_OPERANDS = "E004"
    CONCAT_OPERANDS = "E005"
    CYCLE = "E006"
    CONFIG = "E007"
    PRECISION = "E008"
    MEMORY_LIMIT = "E009"
    SYNTAX = "E010"
    PARAMETER = "E011"
    UNREADABLE = "E012"
    MALFORMED_MODEL = "E013"
    UNSUPPORTED = "E014"
    SYMBOLIC_DIMENSION = "E015"
    DATA_DEPENDENT_SHAPE = "E016"
    INPUT = "E017"
    INDEX_RANGE = "E018"
    OPTION = "E019"
    TARGET = "E020"
    MISSING_TOOL = "E021"
    LINK = "E022"
    UNWRITABLE = "E023"
    LIMIT = "E024"
    EXECUTION = "E025"
    INTERNAL = "E026"
    SIZE = "E027"
    ARCHIVE_MISSING = "E030"
    ARCHIVE_MALFORMED = "E031"
    ARCHIVE_VERSION = "E032"
    ARCHIVE_CHECKSUM = "E033"
    TENSOR_MISSING = "E034"
    TENSOR_TYPE = "E035"
    TENSOR_CHECKSUM = "E036"

    UNREACHABLE = "W001"
    NO_VERSION = "W002"
    LARGE_MEMORY = "W003"
    POOL_STRIDE = "W004"
    BATCH_ASSUMED = "W005"
    NOT_IMPORTED = "W006"
    QUANTISED = "W007"
    UNUSED_WEIGHTS = "W008"
    TENSOR_FILE = "W009"
    CORE_ASSUMED = "W010"
    NAME_CLASH = "W011"
    NARROWED = "W012"
    CLASS_NUMBERS = "W013"


@dataclass(frozen=True)
class Place:
    """A file, and in it either a line and column (from 1) or a named node."""

    file: str
    line: int = 0
    column: int = 0
    source_line: str = ""
    node: str = ""

    def __str__(self) -> str:
        if self.line:
            return f"{self.file}:{self.line}:{self.column}"
        return f"{self.file}, {self.node}" if self.node else self.file


@dataclass(frozen=True)
class Diagnostic:
    code: Code
    message: str
    place: Place | None = None
    hint: str = ""

    @property
    def severity(self) -> str:
        return "warning" if self.code.startswith("W") else "error"

    def __str__(self) -> str:
        lines = [f"{self.severity}[{self.code}]: {self.message}"]
        if self.place:
            lines.append(f"  --> {self.place}")
            if text := self.place.source_line:
                indent = len(text[: self.place.column - 1].expandtabs(4))
                lines += [f"   | {text.expandtabs(4)}", f"   | {' ' * indent}^"]
        if self.hint:
            lines.append(f"  hint: {self.hint}")
        return "\n".join(lines)


class NnjitError(Exception):
    """Any failure of nnjit: all the independent errors of one stage. `code` is the first one's."""

    def __init__(self, *diagnostics: Diagnostic) -> None:
        super().__init__(*diagnostics)
        self.diagnostics = diagnostics
        self.code: str = diagnostics[0].code.value

    def __str__(self) -> str:
        return "\n".join(map(str, self.diagnostics))


def error(code: Code, message: str, place: Place | None = None, hint: str = "") -> NnjitError:
    return NnjitError(Diagnostic(code, message, place, hint))


class Errors:
    """Gathers the independent errors of one stage, to report them together."""

    def __init__(self) -> None:
        self.found: list[Diagnostic] = []

    def add(self, code: Code, message: str, place: Place | None = None, hint: str = "") -> None:
        self.found.append(Diagnostic(code, message, place, hint))

    @contextmanager
    def gather(self) -> Iterator[None]:
        try:
            yield
        except NnjitError as failure:
            self.found += failure.diagnostics

    def raise_any(self) -> None:
        if self.found:
            raise NnjitError(*dict.fromkeys(self.found))


def near_miss(word: str, choices: Iterable[str]) -> str:
    """A hint that names the closest choices; empty if none is close."""
    word, spellings = word.lower(), {choice.lower(): choice for choice in choices}
    start = word[:_COMPARED_LENGTH]
    close = [word] if word in spellings else difflib.get_close_matches(start, spellings)
    named = " or ".join(f"`{spellings[match]}`" for match in close)
    return f"did you mean {named}?" if close else ""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """As `near_miss`, but it names all the choices when they are few and none is close."""
    listed = list(dict.fromkeys(choices))
    if (hint := near_miss(word, listed)) or not 0 < len(listed) <= 12:
        return hint
    return "the choices are " + ", ".join(f"`{choice}`" for choice in listed)
