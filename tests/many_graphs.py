"""Holds many random graphs to the evaluator: `python -m tests.many_graphs FIRST COUNT`.

The seed also picks the target, the weights mode, the threads and the aim of the build. With
`--sizes`, sizes vary, every tensor ends at a guard page, and the workspace is full of NaNs. With
`--state`, outputs are fed back over several calls.
"""

import faulthandler
import sys
import traceback

import numpy as np

from nnjit import compiler
from nnjit.ir.graph.evaluate import Evaluator
from nnjit.llvm import machine
from nnjit.options import Options
from nnjit.targets import choose_target, runs_on
from tests.graphs import TARGETS, Sketch, assert_close, goals_for
from tests.random_graphs import random_graph
from tests.random_states import check_state


def check_varying(seed):
    sketch = Sketch(seed)
    outputs, pick = random_graph(sketch, may_vary=True), sketch.random.choice
    aims = {"threads": int(pick([1, 1, 3])), "optimize_size": bool(pick([0, 0, 0, 1]))}
    sketch.check(*outputs, goals=goals_for(str(pick(TARGETS)), **aims))


def check(seed):
    sketch = Sketch(seed)
    outputs, pick = random_graph(sketch), sketch.random.choice
    target, threads = str(pick(TARGETS)), int(pick([1, 2, 5]))
    if not runs_on(choose_target(machine.host(), target), machine.host()):
        sketch.check(*outputs, goals=goals_for(target, threads=threads))
        return
    mode = str(pick(["auto", "inline", "section", "archive"]))
    optimize = str(pick(["speed", "speed", "size"]))
    options = Options(target, threads=threads, weights_mode=mode, optimize=optimize)
    model = sketch.model(*outputs)
    found = compiler.load(model, options)([np.ascontiguousarray(x) for x in sketch.arrays])
    expected = Evaluator(model.payload, wide=True).outputs(model.graph, sketch.arrays)
    for got, wanted in zip(found, expected, strict=True):
        assert_close(got, wanted)


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    faulthandler.enable()
    faults, checks = 0, {"--sizes": check_varying, "--state": check_state}
    for seed in range(first, first + count):
        print(f"seed {seed}", end="\r", file=sys.stderr)
        try:
            checks.get(sys.argv[-1], check)(seed)
        except Exception:
            print(f"seed {seed}: {traceback.format_exc()}", flush=True)
            faults += 1
    print(f"{count:,} graphs, {faults} faults")
    sys.exit(faults > 0)
