"""`nnjit compile`: builds an artifact, and says what it wrote."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError, Namespace

from nnjit import api
from nnjit.cli.arguments import add_model, keywords_of
from nnjit.cli.output import (
    PLACEHOLDER_NOTE,
    amount,
    err,
    listed_bounds,
    shown,
    warn,
    working,
    wrote,
)
from nnjit.emit.paths import KINDS, Built, Kind, kind_named
from nnjit.errors import NnjitError


def _kind(name: str) -> Kind:
    try:
        return kind_named(name)
    except NnjitError as failure:
        first = failure.diagnostics[0]
        raise ArgumentTypeError(f"{first.message}; {first.hint}") from None


def configure(parser: ArgumentParser) -> None:
    kinds = f"{', '.join(KINDS)}; default: exe"
    parser.add_argument("--emit", metavar="KIND", type=_kind, default="exe", help=kinds)
    written = "the file to write; default: named after the model"
    parser.add_argument("-o", "--output", metavar="PATH", help=written)
    add_model(parser, "[--emit KIND] [-o PATH]")


def run(arguments: Namespace) -> int:
    kind, keywords = arguments.emit, keywords_of(arguments)
    with working(f"compiling {arguments.model.name}"):
        built = api.compile(arguments.model, emit=kind.name, output=arguments.output, **keywords)
    warn(built.warnings)
    wrote(f"{built.path}: {kind.title} for {built._target.description}")
    for label, value in _details(built, kind, arguments.weights_mode).items():
        if value:
            err.print(f"  {label:10} {shown(value)}")
    return 0


def _details(built: Built, kind: Kind, mode: str | None) -> dict[str, object]:
    note = ""
    if mode == "placeholder":
        note = PLACEHOLDER_NOTE
    elif kind.name in ("llvm", "asm") and mode not in ("inline", "archive"):
        note = "only `--weights-mode inline` puts all the weights in the text"
    return {
        "header": kind.has_header and built.header,
        "archive": built.archive,
        "sizes": listed_bounds(built._symbols),
        "code": not kind.is_text and amount(built.code_bytes),
        "weights": amount(built.weight_bytes),
        "workspace": amount(built.workspace_bytes) + " at the most" * bool(built._symbols),
        "state": built.state_bytes and amount(built.state_bytes),
        "note": note,
    }
