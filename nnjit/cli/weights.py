"""`nnjit weights`: writes, lists and verifies archives."""

from __future__ import annotations

import hashlib
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path

from rich.text import Text

from nnjit import files, parse
from nnjit.cli.arguments import add_model, options_of
from nnjit.cli.output import amount, counted, out, print_table, shown, table, warn, working, wrote
from nnjit.ir.graph.model import Model
from nnjit.ir.graph.nodes import Constant
from nnjit.parse.options import parse_options
from nnjit.weights import archives
from nnjit.weights.formats.blocks import Blocks
from nnjit.weights.formats.stored import Untyped
from nnjit.weights.sources import open_weights


def configure(parser: ArgumentParser) -> None:
    actions = parser.add_subparsers(title="actions", metavar="ACTION", required=True)

    def add(name: str, action: Callable[[Namespace], None], summary: str) -> ArgumentParser:
        child = actions.add_parser(
            name, help=summary, description=f"{summary}.", allow_abbrev=False
        )
        child.set_defaults(action=action)
        return child

    export = add("export", _export, "Write a model's own tensors to an archive")
    written = "a name that ends in .hnw or .irpa"
    export.add_argument("-o", "--output", metavar="FILE", type=Path, required=True, help=written)
    add_model(export, "-o FILE")
    listing = add("list", _list, "List the tensors of an archive, or of any source of weights")
    source = "any file or folder that --weights takes"
    listing.add_argument("file", metavar="FILE", type=Path, help=source)
    verify = add("verify", _verify, "Check an archive's structure and checksums")
    verify.add_argument("file", metavar="FILE", type=Path, help="a .hnw or .irpa file")


def run(arguments: Namespace) -> int:
    arguments.action(arguments)
    return 0


def _export(arguments: Namespace) -> None:
    with working(f"exporting {arguments.model.name}"):
        # As the front end gives it, before quantising adds tensors that are not the model's own.
        source = parse.read(arguments.model, options := options_of(arguments))
        model = source.build(parse_options(options, needs_weights=True))
        warn(model.warnings)
        tensors = {name: tensor for name, tensor in model.payload.items() if tensor.learned}
        provenance = _provenance(model, arguments.model)
        layout = archives.write_archive(arguments.output, tensors, provenance)
    wrote(f"{arguments.output}: {counted(len(tensors), 'tensor')}, {amount(layout.file_length)}")


def _provenance(model: Model, path: Path) -> archives.Provenance:
    with files.reading(path), path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    consumers = {
        operand.op.name: node.origin.name
        for node in reversed(model.graph.nodes)
        for operand in node.operands
        if isinstance(operand.op, Constant)
    }
    return archives.Provenance(model.name, model.name, digest, consumers=consumers)


def _list(arguments: Namespace) -> None:
    rows, total = [], 0
    for name, open_tensor in open_weights(arguments.file).listed().items():
        tensor = open_tensor()
        element, shape, length = tensor.type.dtype.name, list(tensor.type.shape), tensor.type.bytes
        if isinstance(tensor, Blocks):
            element, length = tensor.encoding, tensor.length
        described = ("?", "?") if isinstance(tensor, Untyped) else (element, shape)
        rows.append((name, *described, length))
        total += length
    print_table(table(("Tensor", "Type", "Shape", "Bytes"), rows, left=3))
    out.print(f"\n{counted(len(rows), 'tensor')}, {amount(total)}")


def _verify(arguments: Namespace) -> None:
    with working(f"verifying {arguments.file.name}"):
        entries = archives.verify_archive(arguments.file).values()
    unchecked = sum(entry.sha256 is None for entry in entries)
    checked = f"{unchecked:,} with no checksum to check" if unchecked else "all checksums match"
    summary = f": {shown(arguments.file)} has {counted(len(entries), 'tensor')}; {checked}"
    out.print(Text.assemble(("OK", "bold green"), summary))
