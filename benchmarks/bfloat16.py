"""Products in bfloat16, beside OpenVINO's: their time, and their distance from float32."""

from collections.abc import Sequence

from benchmarks import models, runtimes
from benchmarks.table import Table, milliseconds, on_threads, ratio
from benchmarks.timing import in_turns
from nnjit.llvm import machine

NAMES = "resnet50", "minilm", "whisper"


def _row(name: str, threads: int) -> list[str]:
    file, inputs = models.path(name), models.inputs(name)
    (truth,) = runtimes.in_onnx_runtime(file, inputs, threads)()
    calls = {
        "nnjit": runtimes.in_nnjit(file, inputs, threads=threads, precision="bfloat16"),
        "OpenVINO": runtimes.in_openvino(file, inputs, threads, precision="bf16"),
    }
    found = calls["nnjit"](), calls["OpenVINO"]()[0]
    largest = " / ".join(f"{runtimes.relative_error(x, [truth]):.1e}" for x in found)
    rms = " / ".join(f"{runtimes.rms_error(x, truth):.1e}" for x in found)
    ours, theirs = in_turns(calls).values()
    times = milliseconds(ours), milliseconds(theirs), ratio(ours / theirs)
    return [f"{models.title(name)}, {on_threads(threads)}", *times, largest, rms]


def measure(threads: Sequence[int]) -> Table:
    title = "bfloat16 beside OpenVINO"
    columns = ["Model", "nnjit", "OpenVINO", "Ratio", "Largest error", "RMS error"]
    if "avx512bf16" not in machine.host().features:
        rows = [[models.title(name), "not timed"] for name in NAMES]
        return Table(title, "Not timed: this processor lacks `avx512_bf16`.", columns, rows)
    note = """Milliseconds with `--precision bfloat16`, and with OpenVINO's inference precision set
        to the same. The errors are nnjit's / OpenVINO's, against ONNX Runtime in float32: the
        largest difference relative to the largest output, and the RMS relative to the outputs'."""
    return Table(title, note, columns, [_row(name, count) for name in NAMES for count in threads])
