"""`nnjit inspect`: a model's layers and sizes, from its structure alone."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from rich.text import Text

from nnjit import files, parse
from nnjit.cli.arguments import add_model, options_of
from nnjit.cli.kernel_names import peak_kernel
from nnjit.cli.memory_chart import memory_chart
from nnjit.cli.output import (
    amount,
    listed_bounds,
    listed_sizes,
    out,
    print_json,
    print_table,
    shown,
    table,
    warn,
    working,
    wrote,
)
from nnjit.errors import NnjitError
from nnjit.ir.graph.cost import multiply_accumulates
from nnjit.ir.graph.model import Tensor
from nnjit.ir.sizes import UNBOUNDED, Size, Symbol
from nnjit.tools.outline import Outline, outline

_LISTED_STATES = 8


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON in place of tables")
    parser.add_argument("--svg", metavar="FILE", type=Path, help="draw the workspace over time")
    add_model(parser, "[--json] [--svg FILE]")


def run(arguments: Namespace) -> int:
    with working(f"inspecting {arguments.model.name}"):
        found = outline(parse.read(arguments.model, options := options_of(arguments)), options)
    warn(found.counted.warnings)
    if arguments.svg:
        if isinstance(found.program, NnjitError):
            raise found.program
        with files.atomic(arguments.svg) as (draft,):
            draft.write_bytes(memory_chart(found.counted, found.program).encode())
        wrote(arguments.svg)
    report = _report(found)
    if arguments.json:
        print_json(report)
    else:
        _print(report, found)
    return 0


def _shape(sizes: Iterable[Size | str]) -> list[int | str]:
    return [size if isinstance(size, int) else str(size) for size in sizes]


def _tensor(tensor: Tensor) -> dict[str, Any]:
    described = {"name": tensor.name, "dtype": tensor.dtype.name, "shape": _shape(tensor.shape)}
    return described | (vars(tensor.quantisation) if tensor.quantisation else {})


def _size(symbol: Symbol) -> dict[str, Any]:
    most = None if symbol.most == UNBOUNDED else symbol.most
    return {"name": symbol.name, "min": symbol.least, "max": most, "found": symbol.is_found}


def _report(found: Outline) -> dict[str, Any]:
    model, counted = found.model, found.counted
    program = None if isinstance(found.program, NnjitError) else found.program
    work, types = multiply_accumulates(counted.graph), {x.origin: x.outputs for x in model.layers}
    layers = [
        {
            "name": layer.origin.name,
            "type": layer.origin.kind,
            "shapes": [_shape(x.shape) for x in types.get(layer.origin, layer.outputs)],
            "parameters": layer.parameters,
            "multiply_accumulates": program and work[layer.origin],
        }
        for layer in counted.layers
    ]
    return {
        "name": model.name,
        "target": found.target.name,
        "target_triple": found.target.triple,
        "inputs": list(map(_tensor, model.inputs)),
        "outputs": list(map(_tensor, model.outputs)),
        "states": [_tensor(Tensor(x.name, x.type.dtype, x.type.shape)) for x in model.states],
        "sizes": list(map(_size, model.graph.symbols)),
        "assumed_sizes": found.assumed,
        "layers": layers,
        "parameters": sum(layer.parameters for layer in counted.layers),
        "multiply_accumulates": program and work.total(),
        "weight_bytes": program and program.weight_bytes,
        "workspace_bytes": program and program.plan.bytes,
        "state_bytes": program and program.state.bytes,
        "ram_bytes": program and program.ram_bytes,
        "peak_live_bytes": program and program.plan.peak_bytes,
    }


def _by(shape: Iterable[int | str]) -> str:
    sizes = (f"({size})" if " " in str(size) else str(size) for size in shape)
    return "×".join(sizes) or "scalar"


def _print(report: dict[str, Any], found: Outline) -> None:
    out.print(Text.assemble((report["name"], "bold"), f" for {found.target.description}\n"))
    rows = [
        (
            layer["name"],
            layer["type"],
            "\n".join(map(_by, layer["shapes"])),
            layer["parameters"] or "",
            layer["multiply_accumulates"] or "",
        )
        for layer in report["layers"]
    ]
    grid = table(("Layer", "Type", "Output", "Parameters", "MACs"), rows, left=3)
    grid.add_section()
    totals = (report[key] for key in ("parameters", "multiply_accumulates"))
    grid.add_row("Total", "", "", *("" if x is None else f"{x:,}" for x in totals), style="bold")
    print_table(grid)
    out.print()
    for label, value in _facts(found):
        out.print(f"{label:10} {shown(value)}")


def _facts(found: Outline) -> Iterator[tuple[str, str]]:
    model, counted, program = found.model, found.counted, found.program
    for side, tensors in (("input", model.inputs), ("output", model.outputs)):
        yield from ((side, f"{x.name}: {x.type}") for x in tensors)
    yield from (("state", f"{x.name}: {x.type}") for x in model.states[:_LISTED_STATES])
    if len(model.states) > _LISTED_STATES:
        yield "state", f"and {len(model.states) - _LISTED_STATES} more"
    if model.graph.symbols:
        yield "sizes", listed_bounds(model.graph.symbols)
    if isinstance(program, NnjitError):
        yield "note", "MACs and memory need bounds: add --dim NAME=LOW..HIGH for each open size"
        return
    peak = f", fullest in {peak_kernel(counted, program)}" if program.plan.bytes else ""
    yield "weights", amount(program.weight_bytes)
    yield "workspace", amount(program.plan.bytes) + peak
    if program.state:
        yield "state", amount(program.state.bytes) + " for each stream"
    if (limit := model.settings.memory_limit) is not None:
        excess = program.weight_bytes + program.plan.bytes + program.state.bytes - limit
        yield "limit", amount(limit) + f", exceeded by {amount(excess)}" * (excess > 0)
    sizes = listed_sizes(found.assumed), "the greatest sizes" * bool(program.symbols)
    if any(sizes):
        yield "note", f"MACs and workspace are for {' and '.join(filter(None, sizes))}"
