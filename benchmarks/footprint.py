"""The bytes of a language model with each type of weights: compiling, on disk and running in C."""

import math
import re
import subprocess
import tempfile
from pathlib import Path

from safetensors import safe_open

from benchmarks import language_models, models, timing
from benchmarks.language_models import TITLES, WIDTHS
from benchmarks.table import Table, mebibytes

NAME = "smollm2"
PROGRAM = models.ROOT / "examples" / "text" / "generate.c"
BITS = {"float32": 32, "bfloat16": 16} | {kind: WIDTHS[kind].bits for kind in reversed(WIDTHS)}
# The run fills the cache, since pages that it never touched would not count as its memory.
CAPACITY, PIECE, STEPS = 512, 64, 16


def _parameters() -> int:
    with safe_open(language_models.weights(NAME), "numpy") as file:
        return sum(math.prod(file.get_slice(name).get_shape()) for name in file.keys())  # noqa: SIM118


def _buffer_bytes(header: Path) -> int:
    """The program's own arrays: the state, the workspace and the logits."""
    sizes = dict(re.findall(r"#define LM_(\w+)_BYTES (\d+)", header.read_text("utf-8")))
    return sum(int(sizes[name]) for name in ("STATE", "WORKSPACE", "OUTPUT"))


def _row(kind: str, folder: Path) -> list[str]:
    library, program = folder / "liblm.a", folder / "generate"
    flags = [
        *("--emit", "lib", "--name", "lm", "-o", library, "--state", "present.*=past.*"),
        *("--dim", f"past=0..{CAPACITY}", "--dim", f"length=1..{PIECE}"),
        *(() if kind == "float32" else ("--weights-type", kind)),
    ]
    compiling = timing.cost_of("nnjit", "compile", models.path(NAME), *flags)
    subprocess.run(["cc", "-O2", f"-I{folder}", PROGRAM, library, "-o", program], check=True)
    prompt = language_models.prose(CAPACITY - STEPS)
    peak = timing.cost_of_program(program, STEPS, *prompt).peak_bytes
    weights, buffers = _parameters() * BITS[kind] / 8, _buffer_bytes(folder / "lm.h")
    artifact = library.stat().st_size
    return [
        *(kind, mebibytes(weights), mebibytes(artifact), f"{artifact / weights:.2f}"),
        *(mebibytes(peak), mebibytes(buffers), f"{(peak - buffers) / weights:.2f}"),
        ", ".join(compiling.cells),
    ]


def measure() -> Table:
    rows = []
    for kind in BITS:
        # Not the system's temporary folder, which may be in memory.
        with tempfile.TemporaryDirectory(dir=models.path(NAME).parent) as folder:
            rows.append(_row(kind, Path(folder)))
    note = f"""MiB for {TITLES[NAME]} as a static library, and for the peak resident memory of
        `examples/text/generate.c` as it fills a cache of {CAPACITY} tokens. The weights are the
        count of parameters at that width, with a float16 scale for every 32 integers. The buffers
        are the state, the workspace and the logits of {PIECE} tokens. Each ratio is to the weights;
        the second leaves the buffers out. The last column is the time and peak memory of `nnjit
        compile`, from the float32 file."""
    columns = ["Type", "Weights", "Library", "Ratio", "Running", "Buffers", "Ratio", "Compiling"]
    return Table("Size and memory with narrow weights", note, columns, rows)
