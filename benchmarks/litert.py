"""LiteRT as the judge of a .tflite file."""

import copy
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import flatbuffers
import numpy as np
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.interpreter import Interpreter, OpResolverType

Run = Callable[[Sequence[np.ndarray]], list[np.ndarray]]


def encoded(model: schema.ModelT) -> bytes:
    builder = flatbuffers.Builder()
    builder.Finish(model.Pack(builder), b"TFL3")
    return bytes(builder.Output())


def has_custom(path: Path) -> bool:
    model = schema.Model.GetRootAs(path.read_bytes())
    return any(model.OperatorCodes(at).CustomCode() for at in range(model.OperatorCodesLength()))


def types(path: Path) -> set[int]:
    model = schema.ModelT.InitFromPackedBuf(path.read_bytes())
    return {tensor.type for graph in model.subgraphs for tensor in graph.tensors}


def runs(path: Path) -> bool:
    """Whether the reference kernels can. Some abort the process, so another one tries."""
    command = sys.executable, "-m", __spec__.name, path
    return not subprocess.run(command, capture_output=True).returncode


def interpreted(data: bytes, resolver: OpResolverType = OpResolverType.BUILTIN_REF) -> Run:
    interpreter = Interpreter(model_content=data, experimental_op_resolver_type=resolver)
    interpreter.allocate_tensors()

    def run(inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        pairs = list(zip(interpreter.get_input_details(), inputs, strict=True))
        for details, array in pairs:
            interpreter.resize_tensor_input(details["index"], array.shape, strict=True)
        interpreter.allocate_tensors()
        for details, array in pairs:
            interpreter.set_tensor(details["index"], array)
        interpreter.invoke()
        return [interpreter.get_tensor(x["index"]) for x in interpreter.get_output_details()]

    return run


def reference(path: Path) -> Run:
    """A function from a list of inputs to the list of outputs, which keeps the model's state.

    The reference kernels run all that they can. They have no custom operators, so from the first
    of those on the default kernels take over.
    """
    if not has_custom(path):
        return interpreted(path.read_bytes())
    model = schema.ModelT.InitFromPackedBuf(path.read_bytes())
    graph, model.signatureDefs = model.subgraphs[0], None
    varying, head, tail, weights = {*graph.inputs}, [], [], []
    for operator in graph.operators:
        if varying.isdisjoint(operator.inputs):
            weights.append(operator)
            continue
        varying.update(operator.outputs)
        is_custom = model.operatorCodes[operator.opcodeIndex].customCode
        (tail if tail or is_custom else head).append(operator)
    early = {*graph.inputs}.union(*(operator.outputs for operator in head))
    passed = sorted(early & {*graph.outputs}.union(*(operator.inputs for operator in tail)))

    def part(operators: list, inputs: Sequence[int], outputs: Sequence[int]) -> bytes:
        model.subgraphs[0] = piece = copy.copy(graph)
        used = set().union(*(operator.inputs for operator in operators))
        needed = []
        for operator in reversed(weights):
            if not used.isdisjoint(operator.outputs):
                used.update(operator.inputs)
                needed.insert(0, operator)
        piece.operators, piece.inputs, piece.outputs = [*needed, *operators], inputs, outputs
        return encoded(model)

    first = interpreted(part(head, graph.inputs, passed))
    second = interpreted(part(tail, passed, graph.outputs), OpResolverType.AUTO)
    return lambda inputs: second(first(inputs))


if __name__ == "__main__":
    tried = Interpreter(sys.argv[1], experimental_op_resolver_type=OpResolverType.BUILTIN_REF)
    tried.allocate_tensors()
    for each in tried.get_input_details():
        tried.set_tensor(each["index"], np.ones(each["shape"], each["dtype"]))
    tried.invoke()
