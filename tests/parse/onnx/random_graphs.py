"""Holds compiled code to ONNX's reference and ONNX Runtime on seeded random graphs.

    python -m tests.parse.onnx.random_graphs FIRST COUNT

Each seed also chooses a target, a thread count, a weight mode and a goal, and the sizes that a
second build leaves until run time.
"""

import copy
import faulthandler
import sys
import traceback
from contextlib import suppress

import numpy as np
import onnx
from onnx.helper import make_tensor_value_info

import nnjit
from nnjit.llvm import machine
from tests.parse.onnx.draft import Discarded, Draft
from tests.parse.onnx.models import compiled, difference
from tests.parse.onnx.recipes import RECIPES

TOLERANCE = 1e-4


def drafted(seed):
    draft = Draft(seed)
    length = draft.randint(1, 12)
    while len(draft.nodes) < length:
        with suppress(Discarded):
            draft.choice(RECIPES)(draft)
    return draft


def options(draft):
    has_avx2 = "avx2" in machine.host().features
    return {
        "target": draft.choice(["generic", "native", *["avx2"] * has_avx2]),
        "threads": draft.choice([1, 1, 2, 3]),
        "weights_mode": draft.choice(["auto", "inline", "section", "archive"]),
        "optimize": draft.choice(["speed", "speed", "speed", "size"]),
    }


def faults(seed):
    """A node that the judges differ on is run alone, and must agree with one of them."""
    draft = drafted(seed)
    model, inputs, expected = draft.finish()
    chosen = options(draft)
    for proto, fed, answers in [(model, inputs, [expected]), *draft.disputes]:
        try:
            evaluated = list(nnjit.evaluate(proto, fed).values())
            verdicts = [difference(evaluated, answer, TOLERANCE) for answer in answers]
            fault = all(verdicts) and f"evaluated: {verdicts}"
            fault = fault or difference(compiled(proto, fed, **chosen), evaluated, TOLERANCE)
        except Exception:
            fault = traceback.format_exc(-4)
        if fault:
            yield f"seed {seed} with {chosen}: {fault}\n{onnx.printer.to_text(_outline(proto))}"
    if fault := _fault_with_symbols(draft, model, inputs, expected, chosen):
        yield f"seed {seed} with {chosen}: {fault}\n{onnx.printer.to_text(_outline(model))}"


def _fault_with_symbols(draft, model, inputs, expected, chosen):
    """Gives some of the inputs' sizes names, and tries the one build on other sizes too.

    Those often do not fit the graph's constants. A build of fixed shapes then fails, and so must
    this one.
    """
    lengths = sorted({size for x in inputs.values() for size in x.shape if size > 1})
    named = draft.sample(lengths, min(len(lengths), draft.randint(1, 3)))
    for size in (size for x in model.graph.input for size in x.type.tensor_type.shape.dim):
        if size.dim_value in named:
            size.dim_param = f"n{size.dim_value}"
    dims = {f"n{size}": (draft.randint(0, 1), size + draft.randint(0, 9)) for size in named}
    try:
        code = nnjit.jit(model, dims=dims, **chosen)
        fault = difference(list(code.run(inputs).values()), expected, TOLERANCE)
        for _ in range(3):
            sizes = {
                size: draft.choice([*dims[f"n{size}"], draft.randint(1, size), size])
                for size in named
            }
            fed = {
                name: np.resize(x, [sizes.get(size, size) for size in x.shape])
                for name, x in inputs.items()
            }
            fault = fault or _fault_on(code, model, fed)
    except nnjit.NnjitError as failure:
        return failure.code != "E015" and f"with {dims}: {failure}"
    except Exception:
        fault = traceback.format_exc(-4)
    return fault and f"with {dims}: {fault}"


def _fault_on(code, model, inputs):
    """The evaluator, on a build for these very shapes, is the judge."""
    found, expected = (
        _outputs(run, inputs) for run in (code.run, lambda x: nnjit.evaluate(model, x))
    )
    shapes = [x.shape for x in inputs.values()]
    if isinstance(found, list) and isinstance(expected, list):
        fault = difference(found, expected, TOLERANCE)
    elif isinstance(expected, list):
        # A size that varies does not broadcast when it is 1.
        fault = not any(1 in shape for shape in shapes) and found
    else:
        fault = isinstance(found, list) and f"gave a result in place of {expected}"
    return fault and f"on {shapes}: {fault}"


def _outputs(run, inputs):
    try:
        return list(run(inputs).values())
    except nnjit.NnjitError as failure:
        return failure


def _outline(model):
    """The graph with the shapes of its larger initializers in place of their values."""
    graph = copy.deepcopy(model.graph)
    for tensor in [tensor for tensor in graph.initializer if len(tensor.raw_data) > 64]:
        graph.initializer.remove(tensor)
        graph.value_info.append(make_tensor_value_info(tensor.name, tensor.data_type, tensor.dims))
    return graph


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    faulthandler.enable()
    found = 0
    for seed in range(first, first + count):
        print(f"seed {seed}", end="\r", file=sys.stderr)
        for fault in faults(seed):
            print(fault, flush=True)
            found += 1
    print(f"{count:,} graphs, {found} faults")
    sys.exit(found > 0)
