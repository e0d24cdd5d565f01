"""Weights that are sparse, packed or oddly quantised, against LiteRT's reference kernels."""

from dataclasses import replace

import numpy as np
import pytest

import nnjit
from tests.parse.tflite import litert
from tests.parse.tflite.litert import Spec, constant, one_operator, schema
from tests.parse.tflite.test_operators import CASES, Maker, model_of
from tests.parse.tflite.test_source import changed


def packed(name, bits=4, tensor=1):
    """A case's model, whose weights keep only their low bits."""
    model = model_of(name)
    weights = model.subgraphs[0].tensors[tensor]
    buffer, each = model.buffers[weights.buffer], 8 // bits
    codes = np.append(buffer.data, np.zeros(-buffer.data.size % each, np.uint8)) % 2**bits
    buffer.data = (codes.reshape(-1, each) << np.arange(0, 8, bits)).sum(1).astype(np.uint8)
    weights.type = getattr(schema.TensorType, f"INT{bits}")
    return model


def sparse(dense, block=None):
    """Rows are dense, and in each only some columns, or blocks of columns, are stored."""
    blocks = dense.data.reshape(len(dense.data), -1, block or 1)
    kept = np.random.default_rng(0).random(blocks.shape[:2]) < 0.4
    columns = schema.DimensionMetadataT(
        format=schema.DimensionType.SPARSE_CSR,
        arraySegmentsType=schema.SparseIndexVector.Int32Vector,
        arraySegments=schema.Int32VectorT([0, *kept.sum(1).cumsum()]),
        arrayIndicesType=schema.SparseIndexVector.Uint8Vector,
        arrayIndices=schema.Uint8VectorT(kept.nonzero()[1].tolist()),
    )
    levels = [schema.DimensionMetadataT(denseSize=len(blocks)), columns]
    levels += [schema.DimensionMetadataT(denseSize=block)] if block else []
    layout = schema.SparsityParametersT([*range(len(levels))], [1] if block else None, levels)
    return replace(dense, data=blocks[kept], sparsity=layout)


def pruned(dtype, block=None, is_densified=True):
    make, sheet = Maker(dtype, 0), litert.Sheet()
    weights, bias = make.weights(x := make.tensor(3, 16), (5, 16), 0, per_channel=False)
    matrix = sparse(weights, block)
    if is_densified:
        matrix = sheet.add("DENSIFY", [matrix], replace(weights, data=None))
    sheet.close(sheet.add("FULLY_CONNECTED", [x, matrix, bias], make.tensor(), "FullyConnected"))
    return sheet.model


def with_scale(name, scale):
    """For the second of its filters."""
    model = model_of(name)
    model.subgraphs[0].tensors[1].quantization.scale[1] = scale
    return model


def long_sum(kind, shape, table, **options):
    """In int16, with sums beyond int32."""
    x, depth = Spec("int16", (*shape, 700), 1e-3), 700
    weights = constant(
        np.full((2, *shape[1:], depth), 127) * np.reshape([1, -1], (2, *[1] * len(shape))),
        "int8",
        1e-3,
    )
    bias = constant([5, -(2**33)], "int64", np.float32(1e-3) ** 2)
    return one_operator(kind, [x, weights, bias], Spec("int16", (), 0.4), table, **options)


def narrow_bias(name):
    kind, dtype, build = CASES[name]
    (*operands, bias), result, table, options = build(Maker(dtype, 0))
    operands.append(constant(bias.data, "int32", bias.scale))
    return one_operator(kind, operands, result, table, quantizedBiasType=2, **options)


def without_bias(name):
    model = model_of(name)
    model.subgraphs[0].operators[0].inputs.pop()
    return model


def by_axis(dtype):
    return Spec(dtype, (3, 4, 5), [0.01, 0.02, 0.5, 0.007], [3, -100, 0, 7], axis=1)


FLOATS = Spec("float32", (3, 4, 5))
MODELS = {
    "int4 convolution": packed("CONV_2D-same-int8"),
    "int4 depthwise": packed("DEPTHWISE_CONV_2D-same-int8"),
    "int4 dense": packed("FULLY_CONNECTED-int8"),
    "int4 dense in int16": packed("FULLY_CONNECTED-int16"),
    "int4 dense in floats": packed("FULLY_CONNECTED-skewed-float32"),
    "int4 convolution in floats": packed("CONV_2D-weights-only-float32"),
    "int2 dense": packed("FULLY_CONNECTED-int8", 2),
    "sparse": pruned("float32"),
    "sparse blocks": pruned("int8", 4),
    "sparse in place": pruned("float32", 4, is_densified=False),
    "dead filter": with_scale("CONV_2D-same-int8", 0),
    "dead unit": with_scale("FULLY_CONNECTED-int8", 0),
    "offset filters": changed("DEPTHWISE_CONV_2D-same-int8", 1, zeroPoint=[3] * 6),
    "offset units": changed("FULLY_CONNECTED-int8", 1, zeroPoint=[3] * 11),
    "offset matrix": changed("FULLY_CONNECTED-no-bias-int8", 1, zeroPoint=[-9]),
    "quantised by axis": one_operator("QUANTIZE", [FLOATS], by_axis("int8")),
    "dequantised by axis": one_operator("DEQUANTIZE", [by_axis("int8")], FLOATS),
    "pool that changes scale": changed("AVERAGE_POOL_2D-valid-int8", 1, scale=[0.3], zeroPoint=[9]),
    "maximum of two scales": changed("MAXIMUM-int8", 1, scale=[0.3], zeroPoint=[9]),
    "parts with two scales": changed("CONCATENATION-uint8", 1, scale=[0.03], zeroPoint=[9]),
    "long dense": long_sum("FULLY_CONNECTED", (2,), "FullyConnected"),
    "long convolution": long_sum("CONV_2D", (1, 2, 2), "Conv2D", strideH=1, strideW=1),
    "narrow convolution": narrow_bias("CONV_2D-strided-int16"),
    "narrow dense": narrow_bias("FULLY_CONNECTED-int16"),
    "no bias in int16": without_bias("TRANSPOSE_CONV-same-int16"),
}


@pytest.mark.parametrize("name", MODELS)
def test_matches_litert(name, tmp_path):
    litert.assert_matches(litert.save(MODELS[name], tmp_path))


def test_a_unit_whose_only_step_is_near_the_end_of_int32(tmp_path):
    scale, step = np.float32(3.9e-9), 2_000_000_000
    bias = constant(np.arange(-300, 300) + step, "int32", scale)
    operands = [Spec("int8", (1, 1), 1.0), constant(np.ones((600, 1)), "int8", scale), bias]
    model = one_operator("FULLY_CONNECTED", operands, Spec("int8", (), 2 * step * scale))
    litert.assert_matches(path := litert.save(model, tmp_path))
    assert {*nnjit.jit(path)(np.zeros((1, 1), np.int8)).flat} == {0, 1}


@pytest.mark.parametrize("dtype", ["int8", "uint8"])
def test_a_convolution_multiplies_its_scales_in_float64(dtype, tmp_path):
    """Each filter's bias lies near one step of the result, which float32 would move."""
    first, second, last = np.float32([0.335, 3.49e-7, 0.0235])
    sums = np.add.outer((np.arange(127) + 0.5) * last / first / second, np.arange(-3, 4)).ravel()
    filters = constant(np.zeros((len(sums), 1, 1, 1)), dtype, second)
    operands = [Spec(dtype, (1, 1, 1, 1), first), filters, constant(sums, "int32", first * second)]
    model = one_operator("CONV_2D", operands, Spec(dtype, (), last), "Conv2D", strideH=1, strideW=1)
    litert.assert_matches(litert.save(model, tmp_path), count=1)


def test_a_product_far_beyond_its_range_saturates():
    x = Spec("int8", (3,), 0.1)
    model = one_operator("MUL", [x, x], Spec("int8", (), 1e-35, 4), "Mul")
    result = nnjit.jit(litert.encoded(model))(np.int8([1, 0, -7]), np.int8([1, 9, 2]))
    assert result.tolist() == [127, 4, -128]


def broken(**fields):
    model = pruned("float32", 4)
    layout = model.subgraphs[0].tensors[0].sparsity
    for field, value in fields.items():
        owner = layout if hasattr(layout, field) else layout.dimMetadata[1]
        setattr(owner, field, value)
    return model


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (broken(traversalOrder=[0, 1, 1]), "each axis once"),
        (broken(blockMap=[0]), "blocks of 4 that do not fit axis 0"),
        (broken(arraySegments=schema.Int32VectorT([0, 3])), "indices that do not fit axis 1"),
    ],
)
def test_a_sparse_layout_is_checked(model, message):
    with pytest.raises(nnjit.NnjitError, match=message) as caught:
        nnjit.jit(litert.encoded(model))
    assert caught.value.code == "E013"
