"""`nnjit bench`: the median time of an inference, and where that time goes."""

from __future__ import annotations

import statistics
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import cycle, islice
from typing import Any, TypeVar

from rich.text import Text

from nnjit import compiler
from nnjit.cli import instructions, job
from nnjit.cli.arguments import add_model, add_tensors
from nnjit.cli.kernel_names import briefly, layers_of_calls
from nnjit.cli.output import counted, listed_sizes, out, print_json, print_table, table, working
from nnjit.errors import Code, NnjitError
from nnjit.ir.graph.types import F64, Array
from nnjit.runtime.jit import Loaded
from nnjit.runtime.state import Memory
from nnjit.tools.peak import peak_operations_per_second

_Result = TypeVar("_Result")
_WARM_SECONDS, _SECONDS, _FEWEST_RUNS, _MOST_RUNS = 0.1, 1.0, 5, 20_000


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--profile", action="store_true", help="time each kernel too")
    parser.add_argument("--json", action="store_true", help="print JSON in place of text")
    add_tensors(parser, "--input", "a .npy, .npz or ONNX .pb file; default: random values")
    add_model(parser, "[--profile] [--json]")


def run(arguments: Namespace) -> int:
    with working(f"reading {arguments.model.name}"):
        work = job.prepare(arguments, invents_inputs=True)
    if compiler.needs_emulator(work.model, work.options):
        return instructions.bench(work, arguments)
    with working(f"compiling {arguments.model.name}"):
        loaded = compiler.load(work.model, work.options)
    if work.options.weights_mode == "placeholder":
        # Pages that were never written share one page of zeros, which would stay in the cache.
        loaded.blob[:] = 0
    with working(f"timing {arguments.model.name}"):
        report = _latency(loaded, work)
        if arguments.profile:
            report |= _profile(loaded, work)
    if arguments.json:
        print_json(report)
        return 0
    if arguments.profile:
        _print_profile(report)
    threads = counted(report["threads"], "thread")
    out.print(f"{report['name']} for {loaded.program.target.description}, {threads}")
    if report["sizes"]:
        middle = " at the middle step" * bool(work.model.lengths)
        out.print(f"with {listed_sizes(report['sizes'])}{middle}")
    spread = f" median of {report['runs']:,} runs; the fastest took {_time(report['min_ms'])}"
    out.print(Text.assemble((_time(report["median_ms"]), "bold"), spread))
    return 0


def _steps(
    loaded: Loaded, work: job.Job, action: Callable[[list[Array]], _Result]
) -> Iterator[tuple[tuple[int, ...], int, _Result]]:
    """The state's lengths, the frame's number and the result. A full state starts afresh."""
    while True:
        loaded.memory = Memory()
        loaded.memory.adopt(loaded.program.state)
        for at, inputs in cycle(enumerate(work.frames)):
            lengths = loaded.memory.lengths
            try:
                yield lengths, at, action(inputs)
            except NnjitError as failure:
                if failure.code != Code.SIZE or not any(lengths):
                    raise
                break


def _repeated(
    loaded: Loaded,
    work: job.Job,
    action: Callable[[list[Array]], _Result],
    seconds: float = _SECONDS,
    fewest: int = _FEWEST_RUNS,
) -> tuple[list[_Result], job.Job]:
    """The results, and the job of the step at which the state had its median length."""
    end, steps = time.perf_counter() + seconds, []
    for step in islice(_steps(loaded, work, action), _MOST_RUNS):
        steps.append(step)
        if len(steps) >= fewest and time.perf_counter() > end:
            break
    lengths, at = sorted(step[:2] for step in steps)[len(steps) // 2]
    return [step[2] for step in steps], replace(work, frames=[work.frames[at]], lengths=lengths)


def _latency(loaded: Loaded, work: job.Job) -> dict[str, Any]:
    def milliseconds(inputs: list[Array]) -> float:
        start = time.perf_counter()
        loaded(inputs)
        return (time.perf_counter() - start) * 1e3

    _repeated(loaded, work, milliseconds, _WARM_SECONDS, 1)
    times, work = _repeated(loaded, work, milliseconds)
    return {
        "name": work.model.name,
        "target": loaded.program.target.name,
        "threads": work.options.threads,
        "sizes": work.sizes,
        "runs": len(times),
        "median_ms": statistics.median(times),
        "min_ms": min(times),
    }


def _profile(loaded: Loaded, work: job.Job) -> dict[str, Any]:
    program = loaded.program
    runs, work = _repeated(loaded, work, loaded.profile)
    peak = peak_operations_per_second(program.target) * program.threads / 1e9
    kernels, names = [], layers_of_calls(work.model, program)
    for call, layers, *times in zip(program.calls, names, *runs, strict=True):
        seconds = statistics.median(times)
        rate = work.operations(call) / seconds / 1e9 if seconds else 0
        is_wide = any(buffer.type.dtype == F64 for buffer in call.written)
        kernels.append(
            {
                "kernel": call.kind,
                "layers": layers,
                "ms": seconds * 1e3,
                "gflops": rate,
                "share_of_peak": rate / (peak / 2 if is_wide else peak),
            }
        )
    return {"peak_gflops": peak, "kernels": kernels}


def _time(milliseconds: float) -> str:
    return f"{milliseconds:.3f} ms" if milliseconds >= 1 else f"{milliseconds * 1e3:.1f} µs"


def _print_profile(report: dict[str, Any]) -> None:
    total = sum(kernel["ms"] for kernel in report["kernels"]) or 1
    rows = []
    for kernel in report["kernels"]:
        names = briefly(kernel["layers"]), kernel["kernel"]
        times = f"{kernel['ms'] * 1e3:,.1f}", f"{kernel['ms'] / total:.1%}"
        rates = f"{kernel['gflops']:.1f}", f"{kernel['share_of_peak']:.0%}"
        rows.append((*names, *times, *(rates if kernel["gflops"] else ())))
    print_table(table(("Layers", "Kernel", "µs", "Share", "GFLOP/s", "Of peak"), rows, left=2))
    out.print(f"\nThe peak is {report['peak_gflops']:.1f} GFLOP/s, from a bare multiply-add loop.")
    out.print("Rates count the source's operations, so a kernel that saves some can pass it.\n")
