"""Sizes that vary: in process beside the peers, and in a library beside a build for one shape."""

import ctypes
import tempfile
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import onnx

import nnjit
from benchmarks import models, runtimes, sentences, timing
from benchmarks.runtimes import Call, Inputs
from benchmarks.table import Table, milliseconds
from nnjit import pages

THREADS = 1, 2
BATCHES_IN_A_TURN = 5
ROUNDS = 21


def _pass(
    calls: Mapping[str, Callable[[Inputs], object]], batches: Sequence[Inputs]
) -> dict[str, float]:
    """The seconds that each takes for all the batches."""
    seconds = dict.fromkeys(calls, 0.0)
    for start in range(0, len(batches), BATCHES_IN_A_TURN):
        for name, call in calls.items():
            for inputs in batches[start : start + BATCHES_IN_A_TURN]:
                seconds[name] += timing.seconds_of(partial(call, inputs))
            timing.pause()
    return seconds


def _row(threads: int) -> list[str]:
    file, batches = models.path("minilm"), sentences.batches()
    session, request = runtimes.onnx_runtime(file, threads), runtimes.openvino(file, threads)
    loaded = []
    reading = timing.seconds_of(lambda: loaded.append(nnjit.jit(file, threads=threads)))
    calls = {
        "nnjit": loaded[0].run,
        "ONNX Runtime": partial(session.run, None),
        "OpenVINO": partial(request.infer, share_inputs=True, share_outputs=True),
    }
    first, second = _pass(calls, batches), _pass(calls, batches)
    ours, *theirs = second.values()
    error = max(
        np.abs(loaded[0].run(x)["last_hidden_state"] - session.run(None, x)[0]).max()
        for x in batches[::5]
    )
    if not error <= 1e-4:
        raise AssertionError(f"MiniLM is {error:.1e} from ONNX Runtime")
    times = (f"{x:.1f}" for x in (reading + first["nnjit"], ours, *theirs))
    return [str(threads), *times, f"{ours / min(theirs):.2f}", f"{error:.0e}"]


def in_process() -> Table:
    peak = timing.cost_of("benchmarks.sentences").peak_bytes / 2**20
    weights = models.path("minilm").stat().st_size / 2**20
    columns = [
        "Threads",
        "nnjit, first pass",
        "nnjit",
        "ONNX Runtime",
        "OpenVINO",
        "Ratio",
        "Error",
    ]
    sizes, lengths = (f"{x[0]} to {x[-1]}" for x in (sentences.SIZES, sentences.LENGTHS))
    note = f"""Seconds for MiniLM-L6 on {sentences.COUNT} batches of {sizes} sentences and {lengths}
        tokens, drawn at random. No runtime is told the sizes ahead. They take turns of
        {BATCHES_IN_A_TURN} batches, and the figures are those of a second pass; nnjit's first one
        includes reading and compiling. The ratio is to the faster peer, and the error is the
        largest difference from ONNX Runtime in every fifth batch. A process that makes the first
        pass alone peaks at {peak:.0f} MiB, with {weights:.0f} MiB of weights."""
    return Table("Varying lengths", note, columns, list(map(_row, THREADS)))


def _any_image(name: str) -> onnx.ModelProto:
    model = onnx.load(models.path(name))
    *_, height, width = model.graph.input[0].type.tensor_type.shape.dim
    height.dim_param, width.dim_param = "height", "width"
    return model


def _library(file: Path, inputs: Inputs, sizes: Sequence[int] | None = None) -> Call:
    """A call of a shared library with one output. It gives that output's room."""
    header = file.with_name("m.h").read_text()
    room, workspace = (
        pages.zeroed(int(header.partition(f"#define M_{name}_BYTES ")[2].split()[0]), 4096)
        for name in ("OUTPUT_0", "WORKSPACE")
    )
    library, arrays = ctypes.CDLL(str(file)), list(inputs.values())
    given, results = (np.array([x.ctypes.data for x in side]) for side in (arrays, [room]))
    function, rest = (
        (library.m_call, [None, np.array(sizes, np.int32)]) if sizes else (library.m_run, [])
    )

    def call() -> np.ndarray:
        if status := function(
            *(x if x is None else x.ctypes for x in (given, results, workspace, *rest))
        ):
            raise RuntimeError(f"{file.name} returned status {status}")
        return room

    return call


def libraries() -> Table:
    random, rows = np.random.default_rng(0), []
    text = {"batch_size": (1, 8), "sequence_length": (1, 512)}
    image = {"height": (64, 640), "width": (64, 640)}
    cases = [
        ("MiniLM-L6", models.path("minilm"), text, [(1, 128), (1, 16)]),
        ("ResNet-18", _any_image("resnet18"), image, [(224, 224)]),
        ("MobileNetV2", _any_image("mobilenetv2"), image, [(224, 224)]),
    ]
    with tempfile.TemporaryDirectory() as folder:

        def built(model: object, dims: Mapping[str, object]) -> Path:
            file = Path(tempfile.mkdtemp(dir=folder), "m.so")
            return nnjit.compile(model, emit="shared", output=file, name="m", dims=dims).path

        for title, model, bounds, tried in cases:
            bounded = built(model, bounds)
            for sizes in tried:
                inputs = (
                    sentences.batch(*sizes, random) if bounds is text else models.inputs("resnet18")
                )
                fixed = built(model, dict(zip(bounds, sizes, strict=True)))
                calls = {
                    "fixed": _library(fixed, inputs),
                    "bounded": _library(bounded, inputs, sizes),
                }
                one, any_ = timing.in_turns(calls, ROUNDS).values()
                spans = " × ".join(f"{low}..{high}" for low, high in bounds.values())
                cells = spans, " × ".join(map(str, sizes)), milliseconds(one), milliseconds(any_)
                rows.append([title, *cells, f"{any_ / one:.2f}"])
    columns = ["Model", "Bounds", "Sizes", "Fixed", "Bounded", "Ratio"]
    note = f"""Milliseconds on one thread, the median of {ROUNDS} turns: a shared library built with
        bounds, against one built for just the sizes that are timed."""
    return Table("The cost of bounds", note, columns, rows)
