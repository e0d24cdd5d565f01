"""Models of one node of ONNX Runtime's domain."""

import numpy as np
from onnx import helper

from tests.parse.onnx.models import assemble


def one_node(operator, order, inputs, weights=None, outputs=("y",), shapes=None, **attributes):
    """`order` names all the operator's inputs. `shapes` replaces those of some of the arrays."""
    given = inputs | (weights or {})
    names = [name if name in given else "" for name in order.split()]
    while not names[-1]:
        names.pop()
    node = helper.make_node(operator, names, outputs, "node", domain="com.microsoft", **attributes)
    model = assemble([node], inputs, weights or {}, outputs, 21)
    model.opset_import.append(helper.make_opsetid("com.microsoft", 1))
    for info in model.graph.input:
        if shape := (shapes or {}).get(info.name):
            type = info.type.tensor_type.elem_type
            info.CopyFrom(helper.make_tensor_value_info(info.name, type, shape))
    return model


def stored(dtype, *shape, seed=0):
    """Integers from the whole range of the type."""
    limits, random = np.iinfo(dtype), np.random.default_rng([seed, *shape])
    return np.asarray(random.integers(limits.min, limits.max, shape, dtype, endpoint=True))
