"""The time for each sample in a batch, against that for one sample alone."""

import onnx

from benchmarks import models, runtimes
from benchmarks.table import Table, milliseconds
from benchmarks.timing import in_turns

NAMES = "resnet18", "mobilenetv2", "minilm"
BATCH = 8
# The difference is a few percent, which is less than the noise of the usual number of turns.
ROUNDS = 41


def _any_batch(name: str) -> onnx.ModelProto:
    model = onnx.load(models.path(name))
    for tensor in (*model.graph.input, *model.graph.output):
        tensor.type.tensor_type.shape.dim[0].dim_param = "batch"
    return model


def _row(name: str) -> list[str]:
    model, inputs = _any_batch(name), models.inputs(name)
    single = runtimes.in_nnjit(model, inputs)
    batched = runtimes.in_nnjit(model, {key: x.repeat(BATCH, 0) for key, x in inputs.items()})
    # Both sides do the same work in a turn, or the median of the shorter calls would miss stalls.
    calls = {"alone": lambda: [single() for _ in range(BATCH)], "together": batched}
    alone, each = (seconds / BATCH for seconds in in_turns(calls, ROUNDS).values())
    return [models.title(name), milliseconds(alone), milliseconds(each), f"{each / alone:.2f}"]


def measure() -> Table:
    columns = ["Model", "Batch 1", f"Batch {BATCH}", "Ratio"]
    note = f"""Milliseconds for each sample, on one thread: the median of {ROUNDS} turns, each of
        {BATCH} single calls or one batched call. Batch 1 is not the figure under Latency: it is
        measured later, and over {BATCH} calls together, so it counts stalls that a median of single
        calls leaves out."""
    return Table("Batches", note, columns, list(map(_row, NAMES)))
