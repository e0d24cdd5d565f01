"""`nnjit import`: writes an ONNX model as NNL source and `.npy` weights."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

from nnjit.cli.arguments import add_options
from nnjit.cli.output import counted, warn, working, wrote
from nnjit.errors import Code, error
from nnjit.options import Options
from nnjit.parse.options import parse_options
from nnjit.tools.importer import import_onnx


def configure(parser: ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL [-o FILE] [--weights-dir FOLDER] [options]"
    parser.add_argument("model", metavar="MODEL", type=Path, help="an .onnx file")
    parser.add_argument(
        "-o", "--output", metavar="FILE", type=Path, help="the source to write; default: STEM.nnl"
    )
    parser.add_argument(
        "--weights-dir",
        metavar="FOLDER",
        type=Path,
        help="where the .npy files go; default: weights, or STEM_weights if that is taken",
    )
    add_options(parser, "model", "--dim", "--shape")


def run(arguments: Namespace) -> int:
    model = arguments.model
    if model.suffix.lower() in (".nnl", ".tflite"):
        hint = "`nnjit compile` takes it as it is"
        raise error(Code.OPTION, f"`{model}` is not an ONNX file", hint=hint)
    given = Options(dims=dict(arguments.dim), shapes=dict(arguments.shape))
    options = parse_options(given, needs_weights=True)
    if name := next(iter(options.bounds), None):
        message = f"a .nnl file has fixed shapes, so `{name}` cannot have bounds"
        hint = f"give `--dim {name}=N`; the .nnl file's own `batch` can have bounds later"
        raise error(Code.OPTION, message, hint=hint)
    with working(f"importing {model.name}"):
        imported = import_onnx(model, arguments.output, arguments.weights_dir, options)
    warn(imported.warnings)
    wrote(f"{imported.source}: {counted(imported.layers, 'layer')}")
    wrote(f"{imported.folder}: {counted(imported.weights, 'tensor')}")
    return 0
