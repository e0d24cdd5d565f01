"""Runs the benchmarks. With no names it runs them all, and writes docs/benchmarks.md."""

import argparse
import inspect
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
    bfloat16,
    chart,
    classical,
    compile_time,
    footprint,
    generation,
    int8,
    large_weights,
    latency,
    models,
    narrow,
    page,
    peak,
    perplexity,
    sizes,
    speech,
    tooled,
    varying,
    voice,
    wake_words,
)
from benchmarks.language_models import WIDTHS
from benchmarks.models import MODELS, Group
from benchmarks.table import Table

# The tables that have a row for each model.
SURVEYS = "latency", "accuracy"
THREADS = [1, 2]
# A study's parameters are named after the options that it takes.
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
    "runtime-tools": tooled.measure,
    "generation": generation.measure,
    "voice": voice.measure,
    "speech": speech.measure,
    "classical": classical.measure,
    "classical-cortex-m": classical.on_cortex_m,
    "peak": peak.measure,
    "compile-time": compile_time.measure,
    "weight-bytes": sizes.weights,
    "large-weights": large_weights.measure,
    "narrow": narrow.measure,
    "narrow-held-out": narrow.held_out,
    "perplexity": perplexity.measure,
    "footprint": footprint.measure,
    "bfloat16": bfloat16.measure,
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
    choices = [*MODELS, *SURVEYS, *STUDIES]
    parser = argparse.ArgumentParser("python -m benchmarks.run", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(choices))
    parser.add_argument("--threads", type=_counts, default=THREADS, help="default: 1,2")
    parser.add_argument("--weights-type", choices=WIDTHS, help="for narrow and perplexity")
    parser.add_argument("--write", action="store_true", help="rewrite the named tables on the page")
    parser.add_argument("--skip-accuracy", action="store_true", help="only time the models")
    arguments = parser.parse_args(line)
    if unknown := [name for name in arguments.names if name not in choices]:
        parser.error(f"no benchmark {', '.join(unknown)}; there are {', '.join(choices)}")
    is_partial = arguments.weights_type or arguments.threads != THREADS
    if arguments.write and (is_partial or MODELS.keys() & arguments.names):
        parser.error("--write takes whole tables: no model's name, --threads or --weights-type")
    if arguments.weights_type and not arguments.names:
        parser.error("--weights-type needs the name of a table")
    arguments.weights_types = [arguments.weights_type] if arguments.weights_type else list(WIDTHS)
    return arguments


def _is_timed(name: str, threads: int) -> bool:
    """In the whole table. A small model has too little work to share."""
    group = MODELS[name].group
    return group != Group.COVERAGE and (group != Group.SMALL or threads == 1)


def _is_built(name: str) -> bool:
    return MODELS[name].group != Group.HELD_OUT


def main(line: Sequence[str] | None = None) -> int:
    arguments = _arguments(line)
    chosen = arguments.names or [*SURVEYS, *STUDIES]

    def surveyed(survey: str, belongs: Callable[[str], bool]) -> list[str]:
        """The models that were named, and the whole table's if it was."""
        names = [name for name in chosen if name in MODELS]
        names += (name for name in MODELS if survey in chosen and belongs(name))
        for name in names:
            models.path(name)
        return list(dict.fromkeys(names))

    # NumPy's own idle threads must not spin in anyone's turn.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    tables, passes = [], []

    def report(table: Table) -> None:
        print(f"{table}\n", flush=True)
        tables.append(table)

    latencies = {}
    for threads in arguments.threads:
        if timed := surveyed("latency", partial(_is_timed, threads=threads)):
            latencies[threads] = {name: _isolated(latency.measure, name, threads) for name in timed}
            passes += map(accuracy.is_right, timed, latencies[threads].values())
            report(latency.table(threads, latencies[threads]))
    if not arguments.skip_accuracy and (built := surveyed("accuracy", _is_built)):
        with ThreadPoolExecutor(2) as pool:
            results = list(pool.map(partial(_isolated, accuracy.measure), built))
        passes += map(accuracy.is_right, built, results)
        report(accuracy.table(dict(zip(built, results, strict=True))))
    for name in filter(STUDIES.__contains__, chosen):
        options = inspect.signature(STUDIES[name]).parameters
        study = _isolated(STUDIES[name], *(getattr(arguments, option) for option in options))
        passes.append(isinstance(study, Table))
        report(study if isinstance(study, Table) else Table(name, "", ["Result"], [[study]]))

    if not arguments.names:
        page.write(tables)
    elif arguments.write:
        # A study that failed has its name for a title, and its section stays as it was.
        page.update([table for table in tables if table.title not in STUDIES])
    if latencies and (arguments.write or not arguments.names):
        chart.draw(latencies, page.PICTURE)
    return 0 if all(passes) else 1


if __name__ == "__main__":
    sys.exit(main())
