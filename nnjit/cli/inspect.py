"""`nnjit inspect`: a model's layers and sizes, from its structure alone."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from rich.text import Text

from nnjit import compiler, files
from nnjit.cli.arguments import add_model, options_of, read_model
from nnjit.cli.kernel_names import peak_kernel
from nnjit.cli.memory_chart import memory_chart
from nnjit.cli.output import (
    amount,
    describe,
    out,
    print_json,
    print_table,
    shown,
    table,
    working,
    wrote,
)
from nnjit.ir.graph.cost import multiply_accumulates
from nnjit.ir.graph.model import Model, Tensor
from nnjit.ir.kernel.program import Program


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON in place of tables")
    parser.add_argument("--svg", metavar="FILE", type=Path, help="draw the workspace over time")
    add_model(parser, "[--json] [--svg FILE]")


def run(arguments: Namespace) -> int:
    with working(f"inspecting {arguments.model.name}"):
        model = read_model(arguments, needs_weights=False, for_sizes=True)
        options = options_of(arguments)
        program = compiler.lower(model, compiler.target_for(model, options), options)
    if arguments.svg:
        with files.atomic(arguments.svg) as (draft,):
            draft.write_bytes(memory_chart(model, program).encode())
        wrote(arguments.svg)
    report = _report(model, program)
    if arguments.json:
        print_json(report)
    else:
        _print(report, model, program)
    return 0


def _tensor(tensor: Tensor) -> dict[str, Any]:
    described = {"name": tensor.name, "dtype": tensor.dtype.name, "shape": list(tensor.shape)}
    return described | (vars(tensor.quantisation) if tensor.quantisation else {})


def _report(model: Model, program: Program) -> dict[str, Any]:
    work = multiply_accumulates(model.graph)
    layers = [
        {
            "name": layer.origin.name,
            "type": layer.origin.kind,
            "shapes": [list(output.shape) for output in layer.outputs],
            "parameters": layer.parameters,
            "multiply_accumulates": work[layer.origin],
        }
        for layer in model.layers
    ]
    return {
        "name": model.name,
        "target": program.target.name,
        "target_triple": program.target.triple,
        "inputs": list(map(_tensor, model.inputs)),
        "outputs": list(map(_tensor, model.outputs)),
        "layers": layers,
        "parameters": sum(layer.parameters for layer in model.layers),
        "multiply_accumulates": work.total(),
        "weight_bytes": program.weight_bytes,
        "workspace_bytes": program.plan.bytes,
        "peak_live_bytes": program.plan.peak_bytes,
    }


def _print(report: dict[str, Any], model: Model, program: Program) -> None:
    out.print(Text.assemble((model.name, "bold"), f" for {describe(program.target)}\n"))
    rows = [
        (
            layer["name"],
            layer["type"],
            "\n".join("×".join(map(str, shape)) or "scalar" for shape in layer["shapes"]),
            layer["parameters"] or "",
            layer["multiply_accumulates"] or "",
        )
        for layer in report["layers"]
    ]
    grid = table(("Layer", "Type", "Output", "Parameters", "MACs"), rows, left=3)
    grid.add_section()
    totals = (f"{report[key]:,}" for key in ("parameters", "multiply_accumulates"))
    grid.add_row("Total", "", "", *totals, style="bold")
    print_table(grid)

    sides = ("input", model.inputs), ("output", model.outputs)
    facts = [(side, f"{x.name}: {x.type}") for side, tensors in sides for x in tensors]
    peak = f", fullest in {peak_kernel(model, program)}" if program.plan.bytes else ""
    facts += [("weights", amount(program.weight_bytes))]
    facts += [("workspace", amount(program.plan.bytes) + peak)]
    if (limit := model.settings.memory_limit) is not None:
        excess = program.weight_bytes + program.plan.bytes - limit
        facts.append(("limit", amount(limit) + f", exceeded by {amount(excess)}" * (excess > 0)))
    out.print()
    for label, value in facts:
        out.print(f"{label:10} {shown(value)}")
