"""Writes small .tflite files, and judges them by LiteRT's reference kernels."""

from dataclasses import dataclass

import numpy as np
from ai_edge_litert import schema_py_generated as schema

import nnjit
from benchmarks.litert import encoded, reference


@dataclass
class Spec:
    """A tensor: a constant if it has data, and otherwise an input or a result."""

    dtype: str
    shape: tuple = ()
    scale: object = None
    zero_point: int = 0
    axis: int = 0
    data: np.ndarray | None = None
    is_variable: bool = False
    sparsity: object = None


def constant(data, dtype, scale=None, zero_point=0, axis=0):
    data = np.asarray(data, dtype)
    return Spec(dtype, data.shape, scale, zero_point, axis, data)


class Sheet:
    """A subgraph that is being written. An operand is an index, a `Spec`, or None for a gap."""

    def __init__(self, model=None):
        if model is None:
            model = schema.ModelT()
            model.version, model.buffers = 3, [schema.BufferT()]
            model.subgraphs, model.operatorCodes = [], []
        self.model, self.number, self.graph = model, len(model.subgraphs), schema.SubGraphT()
        model.subgraphs.append(graph := self.graph)
        graph.tensors, graph.operators, graph.inputs, graph.outputs = [], [], [], []

    def _tensor(self, spec):
        tensor, buffers = schema.TensorT(), self.model.buffers
        tensor.name, tensor.shape = f"t{len(self.graph.tensors)}", list(spec.shape)
        tensor.type = getattr(schema.TensorType, spec.dtype.upper())
        tensor.isVariable, tensor.sparsity = spec.is_variable, spec.sparsity
        if spec.scale is not None:
            coding = tensor.quantization = schema.QuantizationParametersT()
            coding.scale = np.ravel(spec.scale).tolist()
            coding.zeroPoint = np.broadcast_to(spec.zero_point, len(coding.scale)).tolist()
            coding.quantizedDimension = spec.axis
        if spec.data is not None:
            tensor.buffer = len(buffers)
            buffers.append(schema.BufferT())
            buffers[-1].data = np.frombuffer(spec.data.tobytes(), np.uint8)
        self.graph.tensors.append(tensor)
        return len(self.graph.tensors) - 1

    def operand(self, spec):
        """One that is neither a constant nor a variable is an input."""
        if not isinstance(spec, Spec):
            return -1 if spec is None else spec
        index = self._tensor(spec)
        if spec.data is None and not spec.is_variable:
            self.graph.inputs.append(index)
        return index

    def add(self, kind, operands, results, table=None, inner=(), **options):
        """`table` names the operator's options, as `Conv2D` for `Conv2DOptions`.

        That of a custom operator is its bytes.
        """
        code, operator = schema.OperatorCodeT(), schema.OperatorT()
        if kind.startswith("CUSTOM "):
            kind, code.customCode = kind.split()
            operator.customOptions, table = list(table), None
        code.builtinCode = getattr(schema.BuiltinOperator, kind)
        code.deprecatedBuiltinCode = min(code.builtinCode, 127)
        code.version = 2 if kind == "BROADCAST_TO" else 1
        operator.opcodeIndex = len(self.model.operatorCodes)
        operator.inputs = [*map(self.operand, operands)]
        operator.outputs = [*map(self._tensor, results if isinstance(results, list) else [results])]
        operator.intermediates = [*map(self._tensor, inner)] or None
        if table and hasattr(schema.BuiltinOptions2, f"{table}Options"):
            operator.builtinOptions2Type = getattr(schema.BuiltinOptions2, f"{table}Options")
            operator.builtinOptions2 = getattr(schema, f"{table}OptionsT")(**options)
        elif table:
            operator.builtinOptionsType = getattr(schema.BuiltinOptions, f"{table}Options")
            operator.builtinOptions = getattr(schema, f"{table}OptionsT")(**options)
        self.model.operatorCodes.append(code)
        self.graph.operators.append(operator)
        return operator.outputs if isinstance(results, list) else operator.outputs[0]

    def close(self, *outputs):
        self.graph.outputs = [*map(self.operand, outputs)]
        return self.number


def one_operator(kind, operands, results, table=None, **options):
    sheet, results = Sheet(), results if isinstance(results, list) else [results]
    sheet.close(*sheet.add(kind, operands, results, table, **options))
    return sheet.model


def chained(*models):
    """Each model comes with the values that it takes: 0 is the input, and n the nth result."""
    whole, graph = models[0][0], models[0][0].subgraphs[0]
    results = [graph.inputs[0], graph.outputs[0]]
    for model, *sources in models[1:]:
        part, start = model.subgraphs[0], len(graph.tensors)
        taken = {index: results[at] for index, at in zip(part.inputs, sources, strict=True)}
        for at, tensor in enumerate(part.tensors):
            tensor.name = f"t{start + at}"
            if tensor.buffer:
                whole.buffers.append(model.buffers[tensor.buffer])
                tensor.buffer = len(whole.buffers) - 1
        (operator,) = part.operators
        operator.opcodeIndex = len(whole.operatorCodes)
        operator.inputs = [taken.get(index, start + index) for index in operator.inputs]
        graph.outputs = operator.outputs = [start + index for index in operator.outputs]
        whole.operatorCodes += model.operatorCodes
        graph.tensors += part.tensors
        graph.operators.append(operator)
        results.append(graph.outputs[0])
    return whole


def load(path):
    return schema.ModelT.InitFromPackedBuf(path.read_bytes())


def save(model, folder):
    (path := folder / "model.tflite").write_bytes(encoded(model))
    return path


def samples(tensors, count, seed=0):
    """Lists of inputs: the extremes of their types first, and then random ones."""
    random = np.random.default_rng(seed)

    def sample(tensor, turn):
        if tensor.dtype.kind == "f":
            return random.normal(size=tensor.shape).astype(tensor.dtype)
        if tensor.dtype.kind == "b":
            return random.random(tensor.shape) < 0.5
        limits = np.iinfo(tensor.dtype if tensor.dtype.itemsize < 4 else np.int8)
        choices = ([limits.min], [limits.max], [limits.min, limits.max])
        values = choices[turn] if turn < 3 else np.arange(limits.min, limits.max + 1)
        return np.asarray(random.choice(values, tensor.shape), tensor.dtype)

    return [[sample(tensor, turn) for tensor in tensors] for turn in range(count)]


def assert_same(found, expected):
    """Integers exactly, and floats to 1e-5 of the largest."""
    for got, wanted in zip(found, expected, strict=True):
        assert (got.dtype, got.shape) == (wanted.dtype, wanted.shape)
        if wanted.dtype.kind == "f":
            largest = abs(wanted[np.isfinite(wanted)]).max(initial=0)
            np.testing.assert_allclose(got, wanted, rtol=0, atol=1e-5 * largest)
        else:
            np.testing.assert_array_equal(got, wanted)


def assert_follows(path, count=12, **options):
    """Over a stream of calls, in which the state must matter, and after a reset."""
    compiled, expected = nnjit.jit(path, **options), reference(path)
    frames = samples(compiled.inputs, count)
    for arrays in frames:
        named = {tensor.name: x for tensor, x in zip(compiled.inputs, arrays, strict=True)}
        assert_same(compiled.run(named).values(), wanted := expected(arrays))
    compiled.reset()
    assert_same(compiled.run(named).values(), fresh := reference(path)(arrays))
    assert_same(nnjit.evaluate(path, named).values(), fresh)
    assert any((a != b).any() for a, b in zip(wanted, fresh, strict=True))


def assert_matches(path, inputs=None, count=6, **options):
    """Compiled for each sample, and evaluated for the last."""
    compiled, expected = nnjit.jit(path, **options), reference(path)
    for arrays in inputs or samples(compiled.inputs, count):
        named = {tensor.name: x for tensor, x in zip(compiled.inputs, arrays, strict=True)}
        assert_same(compiled.run(named).values(), wanted := expected(arrays))
    assert_same(nnjit.evaluate(path, named).values(), wanted)
