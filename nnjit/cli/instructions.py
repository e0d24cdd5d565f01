"""`nnjit bench` for another machine: instructions, since emulated time means nothing."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from rich.text import Text

from nnjit import compiler
from nnjit.cli.job import Job
from nnjit.cli.kernel_names import briefly, layers_of_calls
from nnjit.cli.output import listed_sizes, out, print_json, print_table, table, working
from nnjit.errors import Code, error


def bench(work: Job, arguments: Namespace) -> int:
    if work.options.threads > 1:
        message = "instructions are counted on one thread, since others spin while they wait"
        raise error(Code.OPTION, message, hint="leave out `--threads`")
    with working(f"counting the instructions of {arguments.model.name}"):
        with compiler.emulate(work.model, work.options, "whole") as emulated:
            reading, target = emulated.measure(work.inputs), emulated.program.target
        report: dict[str, Any] = {
            "name": work.model.name,
            "target": target.name,
            "cpu": target.cpu,
            "sizes": work.sizes,
            "instructions": reading.instructions,
            "stack_bytes": reading.stack_bytes,
        }
        if arguments.profile:
            report["kernels"] = _kernels(work)
    if arguments.json:
        print_json(report)
        return 0
    if arguments.profile:
        _print_kernels(report["kernels"])
    out.print(f"{work.model.name} for {target.description}, under QEMU")
    if work.sizes:
        out.print(f"with {listed_sizes(work.sizes)}")
    stack = f", and {reading.stack_bytes:,} bytes of stack" if reading.stack_bytes else ""
    out.print(Text.assemble((f"{reading.instructions:,} instructions", "bold"), stack))
    return 0


def _kernels(work: Job) -> list[dict[str, Any]]:
    with compiler.emulate(work.model, work.options, "calls") as emulated:
        counts = emulated.measure(work.inputs).calls
    names = layers_of_calls(work.model, emulated.program)
    return [
        {
            "kernel": call.kind,
            "layers": layers,
            "instructions": count,
            "multiply_accumulates": work.operations(call) // 2,
        }
        for call, layers, count in zip(emulated.program.calls, names, counts, strict=True)
    ]


def _print_kernels(kernels: list[dict[str, Any]]) -> None:
    total = sum(kernel["instructions"] for kernel in kernels) or 1
    rows = []
    for kernel in kernels:
        count, products = kernel["instructions"], kernel["multiply_accumulates"]
        each = f"{count / products:.2f}" if products else ""
        names = briefly(kernel["layers"]), kernel["kernel"]
        rows.append((*names, count, f"{count / total:.1%}", each))
    print_table(table(("Layers", "Kernel", "Instructions", "Share", "Per MAC"), rows, left=2))
    out.print()
