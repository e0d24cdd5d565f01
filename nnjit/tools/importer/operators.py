"""The layers for ONNX's operators. A function raises `NoLayer` before it declares anything."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from nnjit.ir.graph.builder import Value
from nnjit.ir.graph.types import INTEGERS
from nnjit.tools.importer import windows
from nnjit.tools.importer.step import NoLayer, Step, Stream, require


def _per_channel(value: Value, x: Stream) -> Value:
    """A constant that broadcasts against `x` along the layer's last axis alone, as a list."""
    require(value.rank <= len(x.shape))
    sizes, last = value.with_rank(len(x.shape)).shape, x.order[-1]
    require(value.size == sizes[last] and value.size in (1, x.shape[last]))
    return value.reshape((value.size,)).broadcast((x.shape[last],))


def _dense(step: Step, x: Stream, weight: Value, bias: Value | None) -> Stream:
    require(len(x.shape) == weight.rank == 2)
    rows, units = weight.type.fixed_shape
    y = Stream("", step.shape, is_moved=False)
    bias = _per_channel(weight.like(0) if bias is None else bias, y)
    by_channel = weight.reshape((x.interleaved, rows // x.interleaved, units))
    weight = by_channel.transpose((1, 0, 2)).reshape((rows, units))
    return step.layer("Dense", x, weights={"weight": weight, "bias": bias}, units=units)


def gemm(step: Step) -> Stream:
    require(not step.attribute("transA"))
    dtype, beta = step.context.draft.dtype, step.real("beta", 1)
    weight, bias = step.constant(1).cast(dtype), step.optional(2)
    weight = weight.transpose((1, 0)) if step.attribute("transB") else weight
    bias = bias.cast(dtype) * beta if bias is not None and beta else None
    return _dense(step, step.stream(), weight * step.real("alpha", 1), bias)


def matmul(step: Step) -> Stream:
    """Exporters spell a dense layer as a product and a sum."""
    context, product = step.context, step.node.output[0]
    x, weight, after = step.stream(), step.constant(1), context.consumers.get(product, [])
    if [node.op_type for node in after] == ["Add"] and product not in context.outputs:
        with suppress(NoLayer):
            total = Step(context, after[0])
            require(total.result.shape == step.shape)
            y = _dense(step, x, weight, total.constant(int(total.node.input[0] == product)))
            context.absorbed.add(total.node.output[0])
            return y
    return _dense(step, x, weight, None)


def flatten(step: Step) -> Stream:
    """Where only dense layers follow, their rows are reordered, so that no data need move."""
    x = step.stream()
    require(step.shape == (x.shape[0], math.prod(x.shape[1:])))
    if not x.is_moved or 1 in (x.shape[1], math.prod(x.shape[2:])):
        return step.layer("Flatten", x)
    for name, node in step.context.uses(step.node.output[0]):
        if not node or node.op_type not in ("Gemm", "MatMul") or name in node.input[1:]:
            return step.layer("Flatten", x, order="channels_first")
    return replace(step.layer("Flatten", x), interleaved=x.shape[1])


def transpose(step: Step) -> Stream:
    """One that moves the channels between the two ends changes only how the layer is read."""
    x, rank = step.stream(), step.result.rank
    axes = step.attribute("perm", range(rank)[::-1])
    for is_moved in (False, True):
        y = replace(x, shape=step.shape, is_moved=is_moved)
        if tuple(axes[axis] for axis in y.order) == x.order:
            return y
    raise NoLayer


def _scaled(step: Step, x: Stream, gamma: Value, beta: Value) -> Stream:
    weights = {"gamma": gamma, "beta": beta}
    weights |= {"running_mean": gamma.like(0), "running_var": gamma.like(1)}
    weights = {name: _per_channel(value, x) for name, value in weights.items()}
    return step.layer("BatchNorm", x, weights=weights, epsilon=0)


def arithmetic(step: Step) -> Stream:
    kind, places = step.node.op_type, range(len(step.node.input))
    if all(map(step.is_stream, places)):
        require(kind in ("Add", "Sum", "Mul"))
        return step.layer(kind.replace("Sum", "Add"), *_one_shape(step, map(step.stream, places)))
    at = int(step.is_stream(1))
    x, other = step.stream(at), step.constant(1 - at).cast(step.context.draft.dtype)
    require(len(places) == 2 and x.shape == step.shape and (kind, at) != ("Div", 1))
    zero, one = other.like(0), other.like(1)
    if kind in ("Mul", "Div"):
        return _scaled(step, x, other if kind == "Mul" else one / other, zero)
    if kind == "Sub":
        return _scaled(step, x, -one, other) if at else _scaled(step, x, one, -other)
    return _scaled(step, x, one, other)


def _one_shape(step: Step, streams: Iterable[Stream]) -> list[Stream]:
    """An operand with one value for each channel, as squeeze-and-excite has, is spread out."""
    operands = list(streams)
    y = replace(operands[0], shape=step.shape)
    spread = (1, 1, y.layer_shape[-1]) if len(y.shape) == 4 else None
    require(all(x.order == y.order and x.layer_shape in (y.layer_shape, spread) for x in operands))
    scale = y.layer_shape[:2]
    return [x if x.shape == y.shape else step.layer("Upsample", x, scale=scale) for x in operands]


def concat(step: Step) -> Stream:
    operands = [step.stream(at) for at in range(len(step.node.input))]
    require(len({x.order for x in operands}) == 1)
    return step.layer("Concat", *operands, axis=operands[0].axis(step.attribute("axis")))


def softmax(step: Step) -> Stream:
    """Before opset 13 it spans all the axes from its own on."""
    x, is_old = step.stream(), step.context.opset < 13
    first = step.attribute("axis", 1 if is_old else -1) % len(x.shape)
    spanned = range(first, len(x.shape) if is_old else first + 1)
    axes = [axis for axis in spanned if x.shape[axis] > 1] or spanned[-1:]
    require(len(axes) == 1)
    return step.layer("Softmax", x, axis=x.axis(axes[0]))


def batch_normalization(step: Step) -> Stream:
    x, names = step.image(), ("gamma", "beta", "running_mean", "running_var")
    weights = {name: step.constant(at) for at, name in enumerate(names, 1)}
    require(not step.attribute("training_mode") and len(step.node.output) == 1)
    require(all(value.shape == x.shape[1:2] for value in weights.values()))
    return step.layer("BatchNorm", x, weights=weights, epsilon=step.real("epsilon", 1e-5))


def layer_normalization(step: Step) -> Stream:
    x, scale, bias = step.stream(), step.constant(1), step.optional(2)
    require(not x.is_moved and x.axis(step.attribute("axis", -1)) is None)
    bias = scale.like(0) if bias is None else bias
    weights = {"scale": _per_channel(scale, x), "bias": _per_channel(bias, x)}
    return step.layer("LayerNorm", x, weights=weights, epsilon=step.real("epsilon", 1e-5))


def lrn(step: Step) -> Stream:
    require((size := step.attribute("size")) % 2)
    alpha, beta, bias = step.real("alpha", 1e-4), step.real("beta", 0.75), step.real("bias", 1)
    return step.layer("LRN", step.image(), size=size, alpha=alpha, beta=beta, bias=bias)


def clip(step: Step) -> Stream:
    low = step.known(1, step.attribute("min", -math.inf)).item()
    high = step.known(2, step.attribute("max", math.inf)).item()
    require(low == 0 and high in (6, math.inf))
    return step.layer("ReLU6" if high == 6 else "ReLU", step.stream())


def leaky_relu(step: Step) -> Stream:
    return step.layer("LeakyReLU", step.stream(), alpha=step.real("alpha", 0.01))


def swish(step: Step) -> Stream:
    require(step.attribute("alpha", 1) == 1)
    return step.layer("SiLU", step.stream())


def dropout(step: Step) -> Stream:
    x = step.stream()
    return replace(x, layer=step.layer("Dropout", x).layer)


def _quantisation(step: Step) -> tuple[float, int]:
    scale, zero_point = step.known(1, None), step.known(2, 0)
    require(scale.size == zero_point.size == 1 and scale.item() > 0)
    return step.number(scale.item()), int(zero_point.item())


def quantize(step: Step) -> Stream:
    """With the nodes that undo it, which must be all that follow."""
    context, name, dtype = step.context, step.node.output[0], step.result.dtype
    after = [Step(context, node) for node in context.consumers.get(name, ())]
    require(dtype in INTEGERS and name not in context.outputs)
    scale, zero_point = _quantisation(step)
    for each in after:
        require(each.node.op_type == "DequantizeLinear")
        require(_quantisation(each) == (scale, zero_point))
    x, low, high = step.stream(), int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)
    context.absorbed.update(each.node.output[0] for each in after)
    return step.layer("FakeQuant", x, scale=scale, zero_point=zero_point, qmin=low, qmax=high)


def _plain(kind: str) -> Callable[[Step], Stream]:
    return lambda step: step.layer(kind, step.stream())


OPERATORS: dict[str, Callable[[Step], Stream]] = {
    **dict.fromkeys(("Add", "Sub", "Mul", "Div", "Sum"), arithmetic),
    **dict.fromkeys(windows.FLATTENERS, flatten),
    **dict.fromkeys(("Resize", "Upsample"), windows.resize),
    **dict.fromkeys(("MaxPool", "GlobalMaxPool"), windows.max_pool),
    "AveragePool": windows.average_pool,
    "BatchNormalization": batch_normalization,
    "Clip": clip,
    "Concat": concat,
    "Conv": windows.conv,
    "Dropout": dropout,
    "Gemm": gemm,
    "GlobalAveragePool": windows.global_average_pool,
    "HardSwish": _plain("Hardswish"),
    "LayerNormalization": layer_normalization,
    "LeakyRelu": leaky_relu,
    "LRN": lrn,
    "MatMul": matmul,
    "QuantizeLinear": quantize,
    "ReduceMean": windows.reduce_mean,
    "Relu": _plain("ReLU"),
    "Sigmoid": _plain("Sigmoid"),
    "Softmax": softmax,
    "Swish": swish,
    "Transpose": transpose,
}
