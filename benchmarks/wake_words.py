"""ESPHome's streaming wake-word models: here beside LiteRT, and on Cortex-M."""

import tempfile
from collections.abc import Mapping
from pathlib import Path

import nnjit
from benchmarks import int8
from benchmarks.table import Table

TITLES = {"esphome_v2_okay_nabu": "Okay Nabu", "esphome_v2_vad": "Voice activity"}


def files() -> Mapping[str, Path]:
    return {title: int8.data_folder("tflite") / f"{name}.tflite" for name, title in TITLES.items()}


def latency() -> Table:
    rows = []
    for title, file in files().items():
        ours, theirs, bare = int8.times_of(file).values()
        whole, alone = ([f"{1e6 * x:.1f}", f"{ours / x:.2f}"] for x in (theirs, bare))
        rows.append([title, f"{1e6 * ours:.1f}", *whole, *alone])
    return Table(
        "Wake words from Python",
        """Microseconds for one frame of a stream, from one array to another, beside LiteRT with
        XNNPACK on 1 thread. The last columns set the same whole call of nnjit against LiteRT's
        `invoke` alone, with no input or output.""",
        ["Model", "nnjit", "LiteRT", "Ratio", "`invoke` alone", "Ratio"],
        rows,
    )


def on_cortex_m() -> Table:
    rows = []
    for title, file in files().items():
        with tempfile.TemporaryDirectory() as folder:
            built = nnjit.compile(file, emit="obj", cpu=int8.CORES[0], output=Path(folder, "m.o"))
        counts = (int8.instructions_of(file, core) for core in int8.CORES)
        sizes = built.code_bytes, built.weight_bytes, built.workspace_bytes, built.state_bytes
        rows.append([title, *(f"{number:,}" for number in (*counts, *sizes))])
    return Table(
        "Wake words on Cortex-M",
        "Instructions for one frame, counted under QEMU; and bytes on the M4.",
        ["Model", "M4", "M55", "Code", "Weights and tables", "Workspace", "State"],
        rows,
    )
