"""Text generation with a cache: a prompt, and then a token at a time, beside ONNX Runtime."""

import copy
import statistics

import numpy as np

from benchmarks import greedy, models, runtimes, timing
from benchmarks.greedy import PROMPT, STEPS
from benchmarks.table import Table, milliseconds, on_threads
from nnjit import pages

NAMES = {"distilgpt2-cache": "DistilGPT-2", "smollm2": "SmolLM2-135M"}
THREADS = 1, 2
LONG, STEPS_IN_A_TURN = 1000, 10


def _step_seconds(streams: dict[str, greedy.Tokens], read: runtimes.Call) -> list[float]:
    """The median step of each stream, and the median read."""
    calls = [*(stream.__next__ for stream in streams.values()), read]
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(2):
        for own, call in zip(times, calls, strict=True):
            own += (timing.seconds_of(call) for _ in range(STEPS_IN_A_TURN))
            timing.pause()
    return list(map(statistics.median, times))


def _row(name: str, threads: int) -> list[str]:
    file = models.path(name)
    sides = {
        "nnjit": greedy.compiled(file, threads),
        "ONNX Runtime": greedy.OnnxRuntime(file, threads),
    }
    ours, theirs = (greedy.take(side, PROMPT, STEPS) for side in sides.values())
    if ours != theirs:
        raise AssertionError(f"{NAMES[name]}'s tokens differ from ONNX Runtime's")

    def prompt(side: greedy.Model) -> runtimes.Call:
        return lambda: (side.reset(), side(greedy.prompt(PROMPT)))

    prompts = timing.in_turns({key: prompt(side) for key, side in sides.items()}).values()
    weights = pages.zeroed(file.stat().st_size, pages.HUGE_PAGE_BYTES)[
        : file.stat().st_size // 4 * 4
    ]
    weights[:] = 1
    streams = {key: greedy.tokens(side, PROMPT) for key, side in sides.items()}
    streams["long"] = greedy.tokens(copy.copy(sides["nnjit"]), LONG)
    for stream in streams.values():
        next(stream)
    step, peer, long, read = _step_seconds(streams, weights.view(np.int32).max)
    per_token = sum(x.nbytes / x.shape[2] for x in sides["ONNX Runtime"].past.values())
    cache = read * per_token * (LONG - PROMPT) / weights.size
    first, second = prompts
    return [
        f"{NAMES[name]}, {on_threads(threads)}",
        *(milliseconds(first), f"{first / second:.2f}"),
        *(milliseconds(step), f"{step / peer:.2f}", f"{step / read:.2f}"),
        *map(milliseconds, (long - step, cache)),
    ]


def _memory(name: str) -> str:
    peak, weights = timing.cost_of("benchmarks.greedy", name).peak_bytes, models.path(name).stat()
    return f"{peak / 2**20:.0f} MiB for {NAMES[name]}'s {weights.st_size / 2**20:.0f}"


def measure() -> Table:
    columns = [
        "Model",
        "Prompt",
        "Ratio",
        "Step",
        "Ratio",
        "To one read",
        f"More at {LONG:,}",
        "Its read",
    ]
    peaks = " and ".join(map(_memory, NAMES))
    note = f"""Milliseconds in float32, called from Python, for a prompt of {PROMPT} tokens and for
        a step after it. Each ratio is to ONNX Runtime, whose greedy tokens are the same for {STEPS}
        steps. One read is NumPy's pass over as many bytes as the weights have, on one thread. The
        last columns are what a step costs more at {LONG:,} tokens, and what the longer cache takes
        to read at that rate. A process that compiles a model and generates peaks at {peaks}."""
    rows = [_row(name, threads) for name in NAMES for threads in THREADS]
    return Table("Text generation", note, columns, rows)
