"""How near AVX2 code comes to the speed of a loop of nothing but fused multiply-adds."""

import math

import numpy as np

from benchmarks import runtimes
from benchmarks.synthetic import Layer, chain
from benchmarks.table import Table
from benchmarks.timing import ROUNDS, seconds_of
from nnjit.llvm import machine
from nnjit.targets import X86_TARGETS, runs_on
from nnjit.tools.peak import peak_operations_per_second

TARGET = X86_TARGETS["avx2"]

_SAME = {"pads": [1, 1, 1, 1]}
# The input's shape, and layers that each keep it. With several, changing the layout counts little.
CASES = {
    "Matmul, 1024 × 1024 × 1024": ((1024, 1024), [Layer("MatMul", (1024, 1024))]),
    "Matmul, 384 × 768 × 768": ((384, 768), [Layer("MatMul", (768, 768))] * 4),
    "3 × 3 convolution, 56 × 56 × 128": (
        (1, 128, 56, 56),
        [Layer("Conv", (128, 128, 3, 3), _SAME)] * 4,
    ),
    "1 × 1 convolution, 28 × 28 × 512": ((1, 512, 28, 28), [Layer("Conv", (512, 512, 1, 1))] * 8),
}


def _operations(shape: tuple[int, ...], layers: list[Layer]) -> int:
    return sum(2 * math.prod(shape) * math.prod(layer.weights[1:]) for layer in layers)


def measure() -> Table:
    title, columns = "AVX2 code against its peak", ["Work", "GFLOP/s", "Of peak"]
    if not runs_on(TARGET, machine.host()):
        return Table(title, "This CPU has no AVX2.", columns, [])
    calls = {}
    for name, (shape, layers) in CASES.items():
        x = np.random.default_rng(0).standard_normal(shape, np.float32)
        calls[name] = runtimes.in_nnjit(chain(x, layers), {"x": x}, target="avx2", strict_math=True)
    peaks, times = [], {name: [] for name in calls}
    for _ in range(ROUNDS):
        for name, call in calls.items():
            peaks.append(peak_operations_per_second(TARGET))
            times[name] += (seconds_of(call) for _ in range(3))
    rates = {"A bare loop of fused multiply-adds": (peak := max(peaks))}
    rates |= {name: _operations(*CASES[name]) / min(times[name]) for name in calls}
    rows = [[name, f"{rate / 1e9:.1f}", f"{rate / peak:.0%}"] for name, rate in rates.items()]
    note = """One thread, with `--target avx2 --strict-math`, so that no multiplication is saved.
        Each figure is the best of its turns, since a peak is a best case too."""
    return Table(title, note, columns, rows)
