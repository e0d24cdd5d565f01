"""Runs the benchmarks. With no names it runs them all, and writes docs/benchmarks.md."""

import argparse
import multiprocessing
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from typing import Any

from benchmarks import (
    accuracy,
    batch,
    compile_time,
    generation,
    int8,
    large_weights,
    latency,
    models,
    page,
    peak,
    sizes,
    varying,
    voice,
    wake_words,
)
from benchmarks.models import MODELS, Group
from benchmarks.table import Table

STUDIES = {
    "int8-instructions": int8.instructions,
    "int8-memory": int8.memory,
    "int8-latency": int8.latency,
    "int8-agreement": int8.agreement,
    "wake-words": wake_words.latency,
    "wake-words-cortex-m": wake_words.on_cortex_m,
    "cores": sizes.cores,
    "layers": sizes.layers,
    "batch": batch.measure,
    "varying": varying.in_process,
    "bounds": varying.libraries,
    "generation": generation.measure,
    "voice": voice.measure,
    "peak": peak.measure,
    "compile-time": compile_time.measure,
    "weight-bytes": sizes.weights,
    "large-weights": large_weights.measure,
}


def _caught(measure: Callable[..., Any], *arguments: object) -> Any:
    try:
        return measure(*arguments)
    except Exception as failure:
        print(failure, file=sys.stderr)
        return f"failed: {getattr(failure, 'code', type(failure).__name__)}"


def _isolated(measure: Callable[..., Any], *arguments: object) -> Any:
    """Measures in a fresh process, free of earlier threads and heaps. A failure becomes text."""
    print(measure.__module__.removeprefix("benchmarks."), *arguments, file=sys.stderr)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return _caught(pool.submit(_caught, measure, *arguments).result)


def _counts(text: str) -> list[int]:
    return [int(count) for count in text.split(",")]


def _arguments(line: Sequence[str] | None) -> argparse.Namespace:
    choices = [*MODELS, *STUDIES]
    parser = argparse.ArgumentParser("python -m benchmarks.run", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(choices))
    parser.add_argument("--threads", type=_counts, default=[1, 2], help="default: 1,2")
    parser.add_argument("--skip-accuracy", action="store_true", help="only time the models")
    arguments = parser.parse_args(line)
    if unknown := [name for name in arguments.names if name not in choices]:
        parser.error(f"no benchmark {', '.join(unknown)}; there are {', '.join(choices)}")
    return arguments


def _is_timed(name: str, threads: int) -> bool:
    """In a full run. A small model has too little work to share."""
    group = MODELS[name].group
    return group != Group.COVERAGE and (group != Group.SMALL or threads == 1)


def main(line: Sequence[str] | None = None) -> int:
    arguments = _arguments(line)
    is_full = not arguments.names
    chosen = arguments.names or [*MODELS, *STUDIES]
    names = [name for name in chosen if name in MODELS]
    # NumPy's own idle threads must not spin in anyone's turn.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    for name in names:
        models.path(name)

    tables, passes = [], []

    def report(table: Table) -> None:
        print(f"{table}\n", flush=True)
        tables.append(table)

    latencies = {}
    for threads in arguments.threads if names else ():
        timed = [name for name in names if not is_full or _is_timed(name, threads)]
        latencies[threads] = {name: _isolated(latency.measure, name, threads) for name in timed}
        passes += map(accuracy.is_right, timed, latencies[threads].values())
        report(latency.table(threads, latencies[threads]))
    if names and not arguments.skip_accuracy:
        built = [name for name in names if not is_full or MODELS[name].group != Group.HELD_OUT]
        with ThreadPoolExecutor(2) as pool:
            results = list(pool.map(partial(_isolated, accuracy.measure), built))
        passes += map(accuracy.is_right, built, results)
        report(accuracy.table(dict(zip(built, results, strict=True))))
    for name in filter(STUDIES.__contains__, chosen):
        study = _isolated(STUDIES[name])
        passes.append(isinstance(study, Table))
        report(study if isinstance(study, Table) else Table(name, "", ["Result"], [[study]]))

    if is_full:
        page.write(latencies, tables)
    return 0 if all(passes) else 1


if __name__ == "__main__":
    sys.exit(main())
