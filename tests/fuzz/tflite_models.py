"""Seeds and mutations for the TFLite front end."""

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from tests.parse.tflite import litert, test_control, test_operators, test_recurrent

INTEGERS = [-(2**31), -2, -1, 0, 1, 2, 3, 4, 7, 9, 127, 128, 4096, 10**6, 2**31 - 1]
FLOATS = [0, -1, 1e-40, 1e-20, 1e-6, 1, 1e6, 3e38, np.inf, np.nan]


def seeds(folder):
    models = {name: test_operators.model_of(name) for name in test_operators.CASES}
    for dtype in test_operators.BOTH:
        models[f"svdf-{dtype}"] = test_recurrent.svdf(dtype)
        models[f"lstm-{dtype}"] = test_recurrent.lstm(dtype, "norm peepholes projection", units=6)
    for write in (test_control.running_total, test_control.choice):
        models[write.__name__] = write()
    for name, model in models.items():
        (folder / f"{name}.tflite").write_bytes(litert.encoded(model))
    return sorted(folder.iterdir())


def _like(old, rng):
    if not isinstance(old, list | np.ndarray):
        return rng.choice(FLOATS if isinstance(old, float | np.floating) else INTEGERS)
    items, at = list(old), rng.randrange(len(old) + 1)
    new = [_like(items[0] if items else 0, rng)]
    items[at : at + rng.choice([0, 1, 1, 1])] = rng.choice([new, new, new, []])
    return items


def mutate_fields(data, rng):
    """Changes a number or a list, in a flatbuffer that stays sound."""
    try:
        model = schema.ModelT.InitFromPackedBuf(data)
        graph = rng.choice(model.subgraphs)
        operator, tensor = rng.choice(graph.operators), rng.choice(graph.tensors)
        if rng.random() < 0.15 and tensor.type == schema.TensorType.INT32 and tensor.buffer:
            buffer = model.buffers[tensor.buffer]
            numbers = buffer.data.view(np.int32).copy()
            numbers[rng.randrange(numbers.size)] = rng.choice(INTEGERS)
            buffer.data = numbers.view(np.uint8)
            return litert.encoded(model)
        options, coding = operator.builtinOptions, tensor.quantization
        owner, names = rng.choice(
            [
                (tensor, ["shape", "shape", "shape", "type", "buffer"]),
                (coding, ["scale", "scale", "zeroPoint", "quantizedDimension"]),
                (options, list(vars(options)) if options else []),
                rng.choice([(operator, ["inputs", "outputs"]), (graph, ["inputs", "outputs"])]),
                (model.operatorCodes[0], ["builtinCode"]),
            ]
        )
        name = rng.choice(names)
        is_code = name in ("builtinCode", "type")
        new = rng.randrange(160 if name != "type" else 19) if is_code else None
        setattr(owner, name, _like(getattr(owner, name), rng) if new is None else new)
        model.operatorCodes[0].deprecatedBuiltinCode = 0
        return litert.encoded(model)
    except Exception:
        return data
