"""ONNX models whose sizes vary, and a C program that calls any such model."""

import io

import numpy as np

from tests.artifacts import c_program, output_of
from tests.parse.onnx.models import normal, parse


def ints(*values):
    return np.array(values, np.int64)


def _images(channels, shapes):
    return [{"x": normal(n, channels, height, width)} for n, height, width in shapes]


def _image_bounds(shapes):
    return dict(zip(("batch", "height", "width"), zip(*shapes[:2], strict=True), strict=True))


def convolutions(channels=4, shapes=((1, 2, 2), (2, 9, 8), (1, 7, 5), (2, 3, 7))):
    """Each of these gives a model, its bounds, and inputs at the least, the most and others."""
    graph = f"""(float[batch, {channels}, height, width] x) => (float[] map, float[] y) {{
        wide = Conv <pads = [1, 1, 1, 1]> (x, first, bias)
        active = Relu(wide)
        sum = Add(active, x)
        pooled = MaxPool <kernel_shape = [2, 2], strides = [2, 2]> (sum)
        map = Conv <pads = [1, 1, 1, 1], strides = [2, 1], group = {channels}> (pooled, second)
        mean = GlobalAveragePool(map)
        flat = Flatten(mean)
        y = MatMul(flat, last)
    }}"""
    weights = {
        "first": normal(channels, channels, 3, 3, scale=0.2),
        "bias": normal(channels),
        "second": normal(channels, 1, 3, 3, scale=0.3),
        "last": normal(channels, 5),
    }
    return parse(graph, **weights), _image_bounds(shapes), _images(channels, shapes)


def quantised(channels=4, shapes=((1, 2, 2), (2, 11, 12), (1, 7, 5), (2, 3, 9))):
    """Its scales are powers of two, so that ONNX Runtime's floats are exact too."""
    graph = f"""(float[batch, {channels}, height, width] x) => (float[] y) {{
        {_coded("x", "a", "fine")}
        first_real = DequantizeLinear(first, weight_scale)
        b = Conv <pads = [1, 1, 1, 1]> (a, first_real)
        {_coded("b", "c", "coarse")}
        second_real = DequantizeLinear(second, weight_scale)
        d = Conv <pads = [1, 1, 1, 1], strides = [2, 2], group = 6> (c, second_real)
        {_coded("d", "e", "coarse")}
        pixels = Transpose <perm = [0, 2, 3, 1]> (e)
        last_real = DequantizeLinear(last, weight_scale)
        f = MatMul(pixels, last_real)
        {_coded("f", "y", "coarse")}
    }}"""
    sizes = {"first": (6, channels, 3, 3), "second": (6, 1, 3, 3), "last": (6, 5)}
    weights = {name: normal(*shape, scale=25).astype(np.int8) for name, shape in sizes.items()}
    scales = {"fine": 2**-5, "coarse": 2**-4, "weight_scale": 2**-7}
    weights |= {name: np.float32(scale) for name, scale in scales.items()}
    model = parse(graph, zero=np.int8(-3), **weights)
    return model, _image_bounds(shapes), _images(channels, shapes)


def _coded(source, result, scale):
    return f"""{result}_stored = QuantizeLinear({source}, {scale}, zero)
        {result} = DequantizeLinear({result}_stored, {scale}, zero)"""


def attention(width=8, shapes=((1, 1), (2, 11), (1, 7), (2, 5))):
    graph = """(int64[batch, length] tokens) => (float[] y) {
        words = Gather(table, tokens)
        x = LayerNormalization(words, gain)
        mixed = MatMul(x, projection)
        heads = Reshape(mixed, by_head)
        queries = Transpose <perm = [0, 2, 1, 3]> (heads)
        keys = Transpose <perm = [0, 2, 3, 1]> (heads)
        scores = MatMul(queries, keys)
        shares = Softmax(scores)
        values = MatMul(shares, queries)
        turned = Transpose <perm = [0, 2, 1, 3]> (values)
        joined = Reshape(turned, whole)
        y = Add(joined, x)
    }"""
    weights = {"table": normal(20, width), "gain": normal(width)}
    weights["projection"] = normal(width, width, scale=0.5 / width**0.5)
    model = parse(graph, by_head=ints(0, 0, 2, -1), whole=ints(0, 0, -1), **weights)
    random = np.random.default_rng(0)
    bounds = dict(zip(("batch", "length"), zip(*shapes[:2], strict=True), strict=True))
    return model, bounds, [{"tokens": random.integers(20, size=shape)} for shape in shapes]


SMALL = {model.__name__: model for model in (convolutions, quantised, attention)}
"""They fit the M0's board."""
LARGE = {
    "convolutions": lambda: convolutions(33, ((1, 2, 2), (2, 70, 66), (1, 23, 41), (2, 9, 7))),
    "quantised": lambda: quantised(19, ((1, 1, 1), (2, 70, 66), (1, 23, 41), (2, 9, 7))),
    "attention": lambda: attention(48, ((1, 1), (3, 150), (2, 37), (1, 65))),
}
"""They have work for threads, Winograd's algorithm and blocks of attention."""

# Each request is the list of sizes, and each input's length and bytes. An answer has each
# output's shape and bytes.
_CALLER = """
#include <stdio.h>
#include <stdlib.h>
#include "m.h"

#define OUTPUT(n) {M_OUTPUT_##n##_RANK, M_OUTPUT_##n##_BYTES, M_OUTPUT_##n##_SIZE}
static const struct { size_t rank, bytes, size; } described[] = {%s};

int main(void) {
    char *room = malloc(M_WORKSPACE_BYTES + M_WORKSPACE_ALIGN);
    char *workspace = room + -(uintptr_t)room %% M_WORKSPACE_ALIGN;
    void *inputs[M_INPUT_COUNT], *outputs[M_OUTPUT_COUNT];
    int32_t sizes[M_SIZE_COUNT], shape[16], length;
    for (int at = 0; at < M_OUTPUT_COUNT; at++) outputs[at] = malloc(described[at].bytes);
    while (fread(sizes, sizeof sizes, 1, stdin)) {
        for (int at = 0; at < M_INPUT_COUNT; at++) {
            if (!fread(&length, sizeof length, 1, stdin)) return 100;
            if (!fread(inputs[at] = malloc(length), length, 1, stdin)) return 100;
        }
        int status = m_call((const void **)inputs, outputs, workspace, NULL, sizes);
        for (int at = 0; !status && at < M_OUTPUT_COUNT; at++) {
            size_t count = 1, rank = described[at].rank;
            status = m_output_shape(at, sizes, shape);
            for (size_t axis = 0; axis < rank; axis++) count *= shape[axis];
            fwrite(shape, sizeof *shape, rank, stdout);
            fwrite(outputs[at], described[at].bytes / described[at].size, count, stdout);
        }
        if (status) return status;
    }
    return 0;
}
"""


def from_c(built, requests, like, *, runner=(), **toolchain):
    """The outputs for each pair of sizes and inputs. `like` has their ranks and element types."""
    source = _CALLER % ", ".join(f"OUTPUT({at})" for at in range(len(like)))
    program = c_program(built.path.parent, source, built.path, **toolchain)
    stdin = b""
    for sizes, inputs in requests:
        stdin += np.int32(sizes).tobytes()
        stdin += b"".join(np.int32(x.nbytes).tobytes() + x.tobytes() for x in inputs)
    answers = io.BytesIO(output_of(*runner, program, stdin=stdin))

    def output(y):
        shape = np.frombuffer(answers.read(4 * y.ndim), np.int32)
        return np.frombuffer(answers.read(shape.prod() * y.itemsize), y.dtype).reshape(shape)

    return [[*map(output, like)] for _ in requests]
