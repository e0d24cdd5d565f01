"""The time of one inference, beside the peers'."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from benchmarks import models, runtimes
from benchmarks.table import Table, milliseconds, on_threads, ratio
from benchmarks.timing import in_turns


@dataclass(frozen=True)
class Latency:
    ours: float
    peers: Mapping[str, float]
    error: float
    """That of the very code that was timed."""

    @property
    def errors(self) -> tuple[float, ...]:
        return (self.error,)

    @property
    def ratio(self) -> float:
        return self.ours / min(self.peers.values())


def measure(name: str, threads: int) -> Latency:
    file, inputs = models.path(name), models.inputs(name)
    calls = {"nnjit": runtimes.in_nnjit(file, inputs, threads=threads)}
    calls |= {peer: load(file, inputs, threads) for peer, load in runtimes.PEERS.items()}
    judge = calls["ONNX Runtime"]
    if models.MODELS[name].group == models.Group.QUANTISED:
        judge = runtimes.in_onnx_runtime(file, inputs, threads, is_judge=True)
    error = runtimes.relative_error(calls["nnjit"](), judge())
    seconds = in_turns(calls)
    return Latency(seconds.pop("nnjit"), seconds, error)


def cells(result: Latency | str) -> Sequence[str]:
    if isinstance(result, str):
        return [result]
    times = map(milliseconds, (result.ours, *result.peers.values()))
    return [*times, ratio(result.ratio), f"{result.error:.1e}"]


def table(threads: int, results: Mapping[str, Latency | str]) -> Table:
    """A result that is text says why there is none."""
    rows = [[models.title(name), *cells(result)] for name, result in results.items()]
    return Table(
        f"Latency on {on_threads(threads)}",
        """Milliseconds. The ratio is nnjit's time over the faster peer's; losses are in bold. The
        error is the largest difference from ONNX Runtime, relative to the largest output.""",
        ["Model", "nnjit", *runtimes.PEERS, "Ratio", "Error"],
        rows,
    )
