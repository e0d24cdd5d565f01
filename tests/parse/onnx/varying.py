"""ONNX's node tests again, with sizes left until run time.

    python -m tests.parse.onnx.varying [PATTERN]

runs every test whose name has the pattern, in each way, and counts the outcomes.
"""

import sys
import traceback
from collections import Counter

import numpy as np
import onnx
from onnx.backend.test.runner import Runner

import nnjit
from tests.parse.onnx.node_tests import INEXACT_CASES, PASSED, as_array, cases, is_random

# The positions of the inputs that decide sizes.
SIZE_OPERANDS = {
    **dict.fromkeys(["Reshape", "Expand", "Tile", "Pad", "TopK", "OneHot", "Split"], (1,)),
    **dict.fromkeys(["ConstantOfShape", "HannWindow", "HammingWindow", "BlackmanWindow"], (0,)),
    **dict.fromkeys(["Upsample", "Col2Im", "AffineGrid", "CenterCropPad"], (1,)),
    "Slice": (1, 2, 4),
    "Range": (0, 1, 2),
    "Resize": (1, 2, 3),
    "MaxUnpool": (2,),
    "Loop": (0, 1),
    "NonMaxSuppression": (2, 3, 4),
}
# Those of inputs that must be fixed, in their shapes at least.
_WEIGHTS = {
    **dict.fromkeys(["Conv", "ConvTranspose", "ConvInteger", "DeformConv"], (1,)),
    **dict.fromkeys(["RNN", "GRU", "LSTM"], (2,)),
    "CausalConvWithState": (1,),
    "QLinearConv": (3,),
    "STFT": (2,),
    "Resize": (1, 2, 3),
    "Upsample": (1,),
}
_REFUSALS = {"E014", "E015", "E016"}


def _operands(case, table):
    nodes = case.model.graph.node
    return {x for n in nodes for at, x in enumerate(n.input) if at in table.get(n.op_type, ())}


def _prepared(case):
    """A copy of the model, its inputs by name, and those of them that are short lists."""
    model = onnx.ModelProto()
    model.CopyFrom(case.model)
    inputs = dict(zip((x.name for x in model.graph.input), case.data_sets[0][0], strict=False))
    inputs = {name: np.asarray(as_array(x)) for name, x in inputs.items()}
    lists = {name for name, x in inputs.items() if x.ndim <= 1 and x.dtype in ("i4", "i8")}
    return model, inputs, lists


def _freeze(model, inputs, names):
    for name in sorted(names & inputs.keys()):
        model.graph.initializer.append(onnx.numpy_helper.from_array(inputs.pop(name), name))


def with_symbolic_inputs(case):
    """Each axis longer than 1 has a name of its own. What decides a shape is a constant."""
    model, inputs, lists = _prepared(case)
    settings = {name for name, x in inputs.items() if x.ndim == 0} | lists
    settings |= _operands(case, SIZE_OPERANDS) | _operands(case, _WEIGHTS)
    _freeze(model, inputs, settings if settings < inputs.keys() else settings - {*[*inputs][:1]})
    # Linear attention's decay may have one number for each head, and only a fixed 1 broadcasts.
    dims, fixed = {}, {"decay", *_operands(case, SIZE_OPERANDS)}
    for info in (x for x in model.graph.input if x.name in inputs):
        for axis, size in enumerate(inputs[info.name].shape):
            if size != 1 and info.name not in fixed:
                info.type.tensor_type.shape.dim[axis].dim_param = name = f"n{len(dims)}"
                dims[name] = (min(size, 1), size + 3)
    return (model, inputs, dims) if dims else None


def with_run_time_operands(case):
    """Only axes are constants."""
    model, inputs, lists = _prepared(case)
    operands = _operands(case, SIZE_OPERANDS) & inputs.keys()
    _freeze(model, inputs, lists - operands)
    return (model, inputs, {}) if operands else None


WAYS = with_symbolic_inputs, with_run_time_operands


def _is_plain(case):
    sides = (*case.model.graph.input, *case.model.graph.output)
    kinds = {x.type.tensor_type.elem_type for x in sides}
    is_exact = case.name not in INEXACT_CASES and not is_random(case)
    return is_exact and not kinds & {0, onnx.TensorProto.STRING}


def trials(way, pattern=""):
    chosen = (case for case in cases() if pattern in case.name and _is_plain(case))
    return ((case, trial) for case in chosen if (trial := way(case)))


def outcome(case, trial):
    """`PASSED` or the refusal. A wrong result raises."""
    model, inputs, dims = trial
    try:
        found = nnjit.jit(model, dims=dims).run(inputs)
    except nnjit.NnjitError as failure:
        if {fault.code for fault in failure.diagnostics} <= _REFUSALS:
            return failure
        raise
    expected = list(map(as_array, case.data_sets[0][1]))
    results = [found[x.name] for x in model.graph.output]
    Runner.assert_similar_outputs(expected, results, case.rtol, case.atol)
    return PASSED


if __name__ == "__main__":
    counts = Counter()
    for way in WAYS:
        for case, trial in trials(way, *sys.argv[1:]):
            try:
                result = outcome(case, trial)
            except Exception:
                result = traceback.format_exc(-3)
            kind = result if result is PASSED else getattr(result, "code", "fault")
            counts[way.__name__, str(kind)] += 1
            if result is not PASSED:
                print(way.__name__, case.name, result, flush=True)
    for (way, kind), count in sorted(counts.items()):
        print(f"{way}: {count:,} {kind}")
    sys.exit(any(kind == "fault" for _, kind in counts))
