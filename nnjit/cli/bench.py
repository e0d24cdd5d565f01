"""`nnjit bench`: the median time of an inference, and where that time goes."""

from __future__ import annotations

import statistics
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from rich.text import Text

from nnjit import compiler
from nnjit.cli import instructions, job
from nnjit.cli.arguments import add_model, add_tensors
from nnjit.cli.kernel_names import briefly, layers_of_calls
from nnjit.cli.output import counted, listed_sizes, out, print_json, print_table, table, working
from nnjit.ir.graph.types import F64
from nnjit.runtime.jit import Loaded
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
    if work.sizes:
        out.print(f"with {listed_sizes(work.sizes)}")
    spread = f" median of {report['runs']:,} runs; the fastest took {_time(report['min_ms'])}"
    out.print(Text.assemble((_time(report["median_ms"]), "bold"), spread))
    return 0


def _repeated(action: Callable[[], _Result], seconds: float, fewest: int) -> Iterator[_Result]:
    end = time.perf_counter() + seconds
    for count in range(_MOST_RUNS):
        if count >= fewest and time.perf_counter() > end:
            return
        yield action()


def _latency(loaded: Loaded, work: job.Job) -> dict[str, Any]:
    def milliseconds() -> float:
        start = time.perf_counter()
        loaded(work.inputs)
        return (time.perf_counter() - start) * 1e3

    list(_repeated(milliseconds, _WARM_SECONDS, 1))
    times = list(_repeated(milliseconds, _SECONDS, _FEWEST_RUNS))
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
    runs = list(_repeated(lambda: loaded.profile(work.inputs), _SECONDS, _FEWEST_RUNS))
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
