"""Small ONNX models written in the text format, and the two judges that run them."""

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator

import nnjit
from nnjit.parse import read
from nnjit.parse.options import ParseOptions

IR_VERSION = 10


def parse(graph, opset=18, functions="", **initializers):
    """`graph` is what follows the name in ONNX's text format."""
    imports = f'"": {opset}' + (', "local": 1' if functions else "")
    imports += ', "com.microsoft": 1' if "com.microsoft." in graph else ""
    text = f"<ir_version: {IR_VERSION}, opset_import: [{imports}]> model {graph} {functions}"
    model = onnx.parser.parse_model(text)
    model.graph.initializer.extend(tensors(initializers))
    return model


def tensors(arrays):
    return [numpy_helper.from_array(np.asarray(x), name) for name, x in arrays.items()]


def assemble(nodes, inputs, initializers, outputs, opset):
    def declared(name, x):
        return helper.make_tensor_value_info(
            name, helper.np_dtype_to_tensor_dtype(x.dtype), x.shape
        )

    sides = (
        [declared(*pair) for pair in inputs.items()],
        [onnx.ValueInfoProto(name=name) for name in outputs],
    )
    graph = helper.make_graph(nodes, "model", *sides, tensors(initializers))
    opsets = [helper.make_opsetid("", opset)]
    return helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION)


def normal(*shape, seed=0, scale=1.0):
    return np.asarray(np.random.default_rng([seed, *shape]).standard_normal(shape) * scale, "f4")


def by_runtime(model, inputs):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    source = model.SerializeToString() if isinstance(model, onnx.ModelProto) else model
    return onnxruntime.InferenceSession(source, options).run(None, inputs)


def by_reference(model, inputs):
    with np.errstate(all="ignore"):
        return [np.asarray(y) for y in ReferenceEvaluator(model).run(None, inputs)]


def difference(found, expected, tolerance):
    """What is wrong with the results, or None. The tolerance is relative to the largest value."""
    for index, (y, wanted) in enumerate(zip(found, expected, strict=True)):
        if (y.dtype, y.shape) != (wanted.dtype, wanted.shape):
            return f"output {index} is {y.dtype}{y.shape}, expected {wanted.dtype}{wanted.shape}"
        if y.dtype.kind == "f":
            largest = np.abs(wanted[np.isfinite(wanted)]).max(initial=1)
            same = np.isclose(y, wanted, rtol=0, atol=tolerance * largest, equal_nan=True)
        else:
            same = y == wanted
        if not same.all():
            return f"output {index} has {y[~same][:4]}, expected {wanted[~same][:4]}"
    return None


def compiled(model, inputs, **options):
    return list(nnjit.jit(model, **options).run(inputs).values())


def check(model, inputs, expected=None, tolerance=1e-5, **options):
    """Holds the evaluator and compiled code to the expected outputs, or to ONNX Runtime's."""
    expected = by_runtime(model, inputs) if expected is None else list(map(np.asarray, expected))
    evaluated = list(nnjit.evaluate(model, inputs).values())
    for name, found in (("evaluated", evaluated), ("compiled", compiled(model, inputs, **options))):
        fault = difference(found, expected, tolerance)
        assert fault is None, f"{name}: {fault}"


def check_each(model, feeds, tolerance=1e-5, **options):
    """As `check`, with one build for all the sets of inputs."""
    code = nnjit.jit(model, **options)
    for inputs in feeds:
        expected = by_runtime(model, inputs)
        evaluated = nnjit.evaluate(model, inputs, dims=options.get("dims", {}))
        for name, found in (("evaluated", evaluated), ("compiled", code.run(inputs))):
            fault = difference(list(found.values()), expected, tolerance)
            assert fault is None, f"{name}, on {[x.shape for x in inputs.values()]}: {fault}"


def built(model, **options):
    return read(model).build(ParseOptions(**options))


def refusal(model, **options):
    with pytest.raises(nnjit.NnjitError) as caught:
        built(model, **options)
    return caught.value
