"""Small `.nnl` files for tests, with random weights."""

import numpy as np
import pytest

from nnjit import parse
from nnjit.errors import NnjitError
from nnjit.ir.graph.evaluate import Evaluator
from nnjit.parse.options import ParseOptions


def source(body, config=""):
    return f'version 0.2;\nmodel m {{\nconfig {{ weights: "./weights"; {config} }}\n{body}\n}}\n'


def chain(shape, *layers, config=""):
    """The input is `x`, and the layers are `a`, `b` and so on."""
    lines = [f"layer {name} = {layer};" for name, layer in zip("abcdef", layers, strict=False)]
    return source("\n".join([f"layer x = Input(shape: {list(shape)});", *lines]), config)


def build(folder, text, **options):
    path = folder / "m.nnl"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return parse.read(path).build(ParseOptions(**{"needs_weights": False, **options}))


def faults(folder, text, **options):
    with pytest.raises(NnjitError) as caught:
        build(folder, text, **options)
    return caught.value.diagnostics


def random_weights(folder, model):
    random, weights = np.random.default_rng(0), {}
    (folder / "weights").mkdir(exist_ok=True)
    for name, tensor in model.payload.items():
        if tensor.learned:
            low = 0.1 if name.endswith("_var") else -1
            weights[name] = random.uniform(low, 1, tensor.type.shape).astype(tensor.type.dtype)
            np.save(folder / "weights" / f"{name}.npy", weights[name])
    return weights


def run(folder, text):
    """The inputs, the weights by name, and the outputs."""
    weights = random_weights(folder, build(folder, text))
    model, random = build(folder, text, needs_weights=True), np.random.default_rng(1)
    inputs = [(4 * random.standard_normal(x.shape)).astype(x.dtype) for x in model.inputs]
    return inputs, weights, Evaluator(model.payload).outputs(model.graph, inputs)
