"""Writes docs/benchmarks.md: the chart, the tables, the method and the hardware."""

import os
import platform
import re
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path

from benchmarks import chart, models, timing
from benchmarks.latency import Latency
from benchmarks.table import Table, paragraph
from nnjit.llvm import machine
from nnjit.targets import choose_target

PAGE = models.ROOT / "docs" / "benchmarks.md"
_PACKAGES = "nnjit", "llvmlite", "onnxruntime", "openvino", "ai-edge-litert", "iree-base-compiler"

_INTRODUCTION = [
    """`make bench` writes this page, and measures all that is on it but CMSIS-NN's figures. To time
    some models alone, name them: `python -m benchmarks.run resnet18 minilm --threads 1`.""",
    """The things that a row compares take turns: each runs for a moment, and then the next, so that
    a drift in the machine's speed falls on all alike. Tables are measured minutes apart, so compare
    times within a row, and not between tables.""",
    f"""Models marked {models.UNTRAINED} have random weights, which take as long as trained ones.
    Those marked {models.HELD_OUT} play no part in tuning the kernels.""",
]
_METHOD = [
    f"""Under Latency, every runtime gets the same ONNX file, the same fixed shapes at batch 1 and
    the same seeded inputs, and is called from Python in one process. They take {timing.ROUNDS}
    turns each, of at least {timing.TURN_SECONDS * 1e3:.0f} ms and one call. A figure is the median
    of the turns' medians.
    Before each turn comes a pause of {timing.PAUSE_SECONDS * 1e3:.0f} ms, in which idle
    threads go to sleep.""",
    """ONNX Runtime has all its graph optimisations on, and stops spinning when a run ends. OpenVINO
    has the latency hint, float32 precision and no pinning, and shares its input and output arrays.
    nnjit has its default options. Models not marked int8 compute in float32.""",
    f"""Models not marked {models.UNTRAINED} are pretrained ones from huggingface.co, or the
    classifier in `examples/mnist`; `benchmarks/export.py` names each source.""",
]


def _hardware() -> str:
    facts = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", facts.read_text()) if facts.exists() else None
    host, cores = machine.host(), os.cpu_count()
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    installed = {package.name.replace("_", "-"): package for package in metadata.distributions()}
    versions = (f"{name} {installed[name].version}" for name in _PACKAGES if name in installed)
    return f"""{named[1] if named else platform.machine()} (`{host.cpu}`, target
        `{choose_target(host).name}`), {cores} logical CPUs, {memory:.0f} GiB, {platform.system()}.
        Python {platform.python_version()}, {", ".join(versions)}."""


def write(latencies: Mapping[int, Mapping[str, Latency | str]], tables: Sequence[Table]) -> None:
    picture = PAGE.with_suffix(".svg")
    PAGE.parent.mkdir(exist_ok=True)
    chart.draw(latencies, picture)
    parts = [
        "# Benchmarks",
        *map(paragraph, _INTRODUCTION),
        f"![nnjit's time over the faster peer's, for each model]({picture.name})",
        *map(str, tables),
        "## Method",
        *map(paragraph, _METHOD),
        "## Hardware",
        paragraph(_hardware()),
    ]
    PAGE.write_text("\n\n".join(parts) + "\n", "utf-8")
