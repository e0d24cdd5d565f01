"""Writes docs/benchmarks.md: the chart, the tables, the method and the hardware."""

import os
import platform
import re
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

from benchmarks import models, timing
from benchmarks.table import Table, paragraph
from nnjit.llvm import machine
from nnjit.targets import choose_target

PAGE = models.ROOT / "docs" / "benchmarks.md"
PICTURE = PAGE.with_suffix(".svg")
_PACKAGES = [
    "nnjit",
    "llvmlite",
    "onnxruntime",
    "openvino",
    "ai-edge-litert",
    "iree-base-compiler",
    "llama-cpp-python",
]

_INTRODUCTION = [
    """`make bench` writes this page, and measures all that is on it but CMSIS-NN's figures. To time
    some models alone, name them: `python -m benchmarks.run resnet18 minilm --threads 1`. To
    renew some tables alone, name those and add `--write`; `--help` lists them.""",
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


def _machine() -> str:
    facts = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", facts.read_text()) if facts.exists() else None
    host, cores = machine.host(), os.cpu_count()
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return (
        f"{named[1] if named else platform.machine()} (`{host.cpu}`, target "
        f"`{choose_target(host).name}`), {cores} logical CPUs, {memory:.0f} GiB, "
        f"{platform.system()}"
    )


def _software() -> list[str]:
    installed = {package.name.replace("_", "-"): package for package in metadata.distributions()}
    versions = (f"{name} {installed[name].version}" for name in _PACKAGES if name in installed)
    return [f"Python {platform.python_version()}", *versions]


def _differences(hardware: str) -> str:
    """A sentence on what this machine has that the page's `hardware` does not state, if any."""
    stated = " ".join(hardware.split())

    def is_new(fact: str) -> bool:
        return not re.search(re.escape(" ".join(fact.split())) + "[,.]( |$)", stated)

    parts = [f"on {_machine()}"] if is_new(_machine()) else []
    if software := ", ".join(filter(is_new, _software())):
        parts.append(f"with {software}")
    return paragraph(f"Measured {', '.join(parts)}.") if parts else ""


def write(tables: Sequence[Table]) -> None:
    PAGE.parent.mkdir(exist_ok=True)
    parts = [
        "# Benchmarks",
        *map(paragraph, _INTRODUCTION),
        f"![nnjit's time over the faster peer's, for each model]({PICTURE.name})",
        *map(str, tables),
        "## Method",
        *map(paragraph, _METHOD),
        "## Hardware",
        paragraph(f"{_machine()}. {', '.join(_software())}."),
    ]
    PAGE.write_text("\n\n".join(parts) + "\n", "utf-8")


def update(tables: Sequence[Table]) -> None:
    """Rewrites these tables' sections alone. One that is new goes after the other tables."""
    head, *sections = re.split(r"\n\n(?=## )", PAGE.read_text("utf-8").rstrip("\n"))
    titles = [section.partition("\n")[0].removeprefix("## ") for section in sections]
    place = _differences(sections[titles.index("Hardware")])
    for table in tables:
        if table.title not in titles:
            at = titles.index("Method")
            titles.insert(at, table.title)
            sections.insert(at, "")
        sections[titles.index(table.title)] = f"{table}\n\n{place}".rstrip("\n")
    PAGE.write_text("\n\n".join([head, *sections]) + "\n", "utf-8")
