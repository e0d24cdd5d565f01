"""Each operator against LiteRT's reference kernels, with seeded random scales and zero points."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import tflite
from ai_edge_litert.interpreter import OpResolverType

import nnjit
from benchmarks.litert import interpreted
from nnjit import parse
from nnjit.parse.tflite.file import names_of
from nnjit.parse.tflite.refused import refusal
from nnjit.parse.tflite.translation import OPERATORS
from tests.parse.tflite import litert
from tests.parse.tflite.litert import Spec, constant, one_operator

SAME, VALID = 0, 1
RELU, RELU_N1_TO_1, RELU6 = 1, 2, 3
BOTH, FLOAT, INT8 = ("float32", "int8"), ("float32",), ("int8",)
UINT8, INT16, INT32, OTHERS = ("uint8",), ("int16",), ("int32",), ("uint8", "int16")


class Maker:
    """Tensors of one element type."""

    def __init__(self, dtype, seed):
        self.dtype, self.random = dtype, np.random.default_rng(seed)

    def scale(self, around=0.05, count=None):
        return np.float32(around * 3 ** self.random.uniform(-1, 1, count))

    def tensor(self, *shape, scale=0.05, dtype=None):
        if (dtype := dtype or self.dtype) not in ("int8", "uint8", "int16"):
            return Spec(dtype, shape)
        zero_point = {"int8": 0, "uint8": 128}.get(dtype)
        zero_point = 0 if zero_point is None else zero_point + int(self.random.integers(-60, 60))
        return Spec(
            dtype, shape, self.scale(scale / 256 if dtype == "int16" else scale), zero_point
        )

    def weights(self, x, shape, axis, *, stored=None, per_channel=True, scale=0.002):
        """With their bias."""
        count, bias = shape[axis], self.random.normal(size=shape[axis])
        if (stored or self.dtype) == "float32":
            return constant(self.random.normal(size=shape), "float32"), constant(bias, "float32")
        scales = self.scale(scale, count if per_channel else None)
        weights = constant(self.random.integers(-127, 128, shape), "int8", scales, axis=axis)
        if self.dtype == "float32":
            return weights, constant(bias, "float32")
        if self.dtype == "uint8":
            scales = np.ravel(scales)[0]
            weights = constant(weights.data.view("uint8"), "uint8", scales, 117)
        if self.dtype == "int16":
            return weights, constant(bias * 1e6, "int64", scales * x.scale)
        return weights, constant(bias * 3000, "int32", scales * x.scale)


def ints(*numbers):
    return constant(numbers, "int32")


CASES = {}


def case(kind, dtypes, build, label=""):
    """`build` takes a maker, and gives the operands, the results, and perhaps the options."""
    for dtype in dtypes:
        CASES["-".join(filter(None, (kind, label, dtype)))] = kind, dtype, build


def conv(kind, shape, axis, weighting=(), **options):
    def build(make):
        x = make.tensor(2, 9, 8, 6)
        table = "Conv2D" if kind == "CONV_2D" else "DepthwiseConv2D"
        settings = {"strideH": 1, "strideW": 1, **options}
        return [x, *make.weights(x, shape, axis, **dict(weighting))], make.tensor(), table, settings

    return build


for label, dtypes, shape, weighting, options in [
    ("same", BOTH, (7, 3, 3, 6), {}, {"fusedActivationFunction": RELU}),
    ("strided", BOTH, (5, 4, 2, 6), {}, {"strideH": 2, "strideW": 3}),
    ("dilated", BOTH, (9, 2, 3, 6), {}, {"padding": VALID, "dilationHFactor": 3}),
    ("grouped", BOTH, (4, 3, 1, 3), {}, {"fusedActivationFunction": RELU_N1_TO_1}),
    ("one-scale", INT8, (4, 1, 1, 6), {"per_channel": False}, {"fusedActivationFunction": RELU6}),
    ("large-scales", INT8, (12, 1, 1, 6), {"scale": 0.7}, {}),
    ("tiny-scales", INT8, (12, 1, 1, 6), {"scale": 4e-10}, {}),
    ("weights-only", FLOAT, (5, 3, 3, 6), {"stored": "int8"}, {}),
    ("weights-only-one-scale", FLOAT, (5, 3, 3, 6), {"stored": "int8", "per_channel": False}, {}),
]:
    case("CONV_2D", dtypes, conv("CONV_2D", shape, 0, weighting, **options), label)

for label, dtypes, shape, weighting, options in [
    ("same", BOTH, (1, 3, 3, 6), {}, {"fusedActivationFunction": RELU6}),
    ("multiplied", BOTH, (1, 2, 5, 18), {}, {"strideH": 2, "dilationWFactor": 2}),
    ("weights-only", FLOAT, (1, 3, 3, 6), {"stored": "int8"}, {"strideW": 2}),
]:
    build = conv("DEPTHWISE_CONV_2D", shape, 3, weighting, **options)
    case("DEPTHWISE_CONV_2D", dtypes, build, label)


def dense(weighting=(), has_bias=True, **options):
    def build(make):
        x = make.tensor(2, 3, 37)
        weights, bias = make.weights(x, (11, 37), 0, **dict(weighting))
        return [x, weights, bias if has_bias else None], make.tensor(), "FullyConnected", options

    return build


case("FULLY_CONNECTED", BOTH, dense(fusedActivationFunction=RELU))
case("FULLY_CONNECTED", BOTH, dense({"per_channel": False}, False, keepNumDims=True), "no-bias")
case("FULLY_CONNECTED", FLOAT, dense({"stored": "int8", "per_channel": False}), "weights-only")
case("FULLY_CONNECTED", FLOAT, dense({"stored": "int8"}, asymmetricQuantizeInputs=True), "skewed")


def transposed(size, extents, stored=None, **options):
    def build(make):
        x = make.tensor(1, 4, 5, 3)
        weights, bias = make.weights(x, (4, *size, 3), 0, stored=stored)
        return [ints(1, *extents, 4), weights, x, bias], make.tensor(), "TransposeConv", options

    return build


case("TRANSPOSE_CONV", BOTH, transposed((3, 4), (8, 10), strideH=2, strideW=2), "same")
case("TRANSPOSE_CONV", BOTH, transposed((2, 3), (11, 7), padding=VALID, strideH=3, strideW=1))


def binary(table=None, scale=0.1, shapes=((3, 40, 9), (40, 1)), result=None, **options):
    def build(make):
        operands = [make.tensor(*shape) for shape in shapes]
        return operands, make.tensor(scale=scale, dtype=result), table, options

    return build


case("BATCH_MATMUL", BOTH, binary("BatchMatMul", 4, ((2, 5, 7), (1, 3, 7)), adjY=True))
case("ADD", (*BOTH, "int32"), binary("Add", fusedActivationFunction=RELU))
case("ADD", INT8, binary("Add", 0.001), "fine")
case("SUB", BOTH, binary("Sub"))
case("MUL", (*BOTH, "int32"), binary("Mul", fusedActivationFunction=RELU6))
case(
    "FLOOR_DIV", ("int32",), lambda make: ([make.tensor(90, 4), ints(7, -7, 1, -2)], make.tensor())
)
case(
    "FLOOR_MOD", ("int32",), lambda make: ([make.tensor(90, 4), ints(7, -7, 1, -2)], make.tensor())
)
case("DIV", FLOAT, binary("Div"))
case("SQUARED_DIFFERENCE", BOTH, binary(scale=0.5))
case("PRELU", BOTH, binary())
case("ADD_N", FLOAT, binary(shapes=[(4, 5)] * 3))
case("POW", FLOAT, lambda make: ([make.tensor(9), constant(2, "float32")], make.tensor()))
for kind in ("EQUAL", "NOT_EQUAL", "LESS", "LESS_EQUAL", "GREATER", "GREATER_EQUAL"):
    case(kind, ("int32", "int8"), binary(result="bool"))
for kind in ("LOGICAL_AND", "LOGICAL_OR"):
    case(kind, ("bool",), binary())


def unary(table=None, result=None, source=None, **options):
    def build(make):
        x = make.tensor(60, 17, dtype=source)
        return [x], result or make.tensor(), table, options

    return build


for kind in ("RELU", "RELU6", "RELU_N1_TO_1", "HARD_SWISH", "ELU", "EXP"):
    case(kind, BOTH, unary())
FLOAT_ONLY = "ABS NEG ROUND CEIL FLOOR SIN COS LOG SQRT RSQRT SQUARE LOG_SOFTMAX"
for kind in FLOAT_ONLY.split():
    case(kind, FLOAT, unary())
for kind, coding, table, options in [
    ("LOGISTIC", (1 / 256, -128), None, {}),
    ("TANH", (1 / 128, 0), None, {}),
    ("SOFTMAX", (1 / 256, -128), "Softmax", {"beta": 0.7}),
]:
    case(kind, FLOAT, unary(table, **options))
    case(kind, INT8, unary(table, Spec("int8", (), *coding), **options))
case("GELU", BOTH, unary("Gelu"))
case("GELU", BOTH, unary("Gelu", approximate=True), "approximate")
case("LEAKY_RELU", BOTH, unary("LeakyRelu", alpha=0.2))
case("L2_NORMALIZATION", FLOAT, unary("L2Norm"))
case("LOGICAL_NOT", ("bool",), unary())
case("CAST", ("int32", "bool"), unary(source="float32"))
for source in ("float32", "int8", "uint8"):
    case(
        "QUANTIZE",
        ("int8", "uint8", "int16")[: 3 - (source == "uint8")],
        unary(source=source),
        source,
    )
for source in ("int8", "uint8", "int16", "float16"):
    case("DEQUANTIZE", FLOAT, unary(source=source), source)
case(
    "DEQUANTIZE",
    FLOAT,
    lambda make: ([Spec("int8", (3, 4, 5), make.scale(count=4), axis=1)], make.tensor()),
    "per-channel",
)


def moving(*others, table=None, shape=(2, 6, 8, 4), results=1, made=(), **options):
    """The results are quantised as the first operand is. `...` stands for one more such."""

    def build(make):
        x = make.tensor(*shape)
        return (
            [x, *(x if y is ... else y for y in others)],
            [replace(x, shape=made)] * results,
            table,
            options,
        )

    return build


for kind in ("AVERAGE_POOL_2D", "MAX_POOL_2D"):
    for label, padding, (height, width), stride, activation in [
        ("same", SAME, (3, 4), 2, 0),
        ("valid", VALID, (2, 2), 2, RELU),
        ("whole", VALID, (6, 8), 1, 0),
    ]:
        sizes = {"filterHeight": height, "filterWidth": width, "strideH": stride, "strideW": stride}
        options = {"padding": padding, "fusedActivationFunction": activation, **sizes}
        case(kind, BOTH, moving(table="Pool2D", **options), label)


def reducing(axes, scale, **options):
    return lambda make: (
        [make.tensor(3, 5, 7, 16), ints(*axes)],
        make.tensor(scale=scale),
        "Reducer",
        options,
    )


case("MEAN", BOTH, reducing((1, 2), 0.03, keepDims=True))
case("MEAN", BOTH, reducing((-1,), 0.03), "last")
case("MEAN", INT8, moving(ints(2, 1), table="Reducer"), "one-scale")
case("REDUCE_PROD", ("float32", "int32"), reducing((0,), 1))
case("SUM", BOTH, reducing((0, 2), 0.5))
for kind, table in [("MAX", "ArgMax"), ("MIN", "ArgMin")]:
    case(f"REDUCE_{kind}", BOTH, moving(ints(1, -1), table="Reducer"))
    case(f"{kind}IMUM", BOTH, moving(...))
    case(
        f"ARG_{kind}",
        BOTH,
        lambda make, table=table: (
            [make.tensor(5, 9, 3), ints(1)],
            Spec("int32"),
            table,
            {"outputType": 2},
        ),
    )

WIDTHS = ints((0, 1), (2, 0), (1, 3), (0, 0))
case("RESHAPE", BOTH, moving(ints(3, -1)))
case("RESHAPE", INT8, moving(table="Reshape", newShape=[-1, 4]), "option")
case("SQUEEZE", INT8, moving(table="Squeeze", shape=(1, 3, 1), squeezeDims=[-1]))
case("EXPAND_DIMS", INT8, moving(ints(-2)))
case("TRANSPOSE", BOTH, moving(ints(2, 0, 3, 1)))
case("BROADCAST_TO", INT8, moving(ints(2, 3, 5), shape=(3, 1)))
case("TILE", FLOAT, moving(ints(2, 1, 3, 1)))
case("CONCATENATION", BOTH, moving(..., ..., table="Concatenation", axis=-2))
case("PACK", INT8, moving(..., table="Pack", valuesCount=2, axis=1))
case("UNPACK", INT8, moving(table="Unpack", results=4, num=4, axis=3))
case("SPLIT_V", INT8, moving(ints(1, -1, 2), ints(2), table="SplitV", results=3, numSplits=3))
case("SLICE", INT8, moving(ints(1, 0, 2, 1), ints(1, -1, 3, 2), made=(1, 6, 3, 2)))
case("REVERSE_V2", BOTH, moving(ints(-2)))
case("PAD", BOTH, moving(WIDTHS))
case("PADV2", FLOAT, moving(WIDTHS, constant(1.5, "float32")))
case("GATHER", BOTH, moving(ints((5, 0), (2, 2)), table="Gather", axis=1))
case("DEPTH_TO_SPACE", INT8, moving(table="DepthToSpace", shape=(2, 3, 2, 8), blockSize=2))
case("SPACE_TO_DEPTH", INT8, moving(table="SpaceToDepth", blockSize=2))
case("SPACE_TO_BATCH_ND", BOTH, moving(ints(2, 3), ints((1, 1), (0, 1))))
case("BATCH_TO_SPACE_ND", INT8, moving(ints(2, 3), ints((1, 0), (0, 2)), shape=(12, 2, 3, 2)))
for mode in (0, 1):
    case("MIRROR_PAD", INT8, moving(WIDTHS, table="MirrorPad", mode=mode), str(mode))
for label, ends, masks in [
    ("plain", ((0, -1, 1, 0), (2, 0, 100, 3), (1, -2, 3, 1)), {}),
    (
        "masks",
        ((1, 2, -1), (0, 0, 0), (1, 1, 1)),
        {"beginMask": 1, "endMask": 3, "shrinkAxisMask": 4},
    ),
    ("ellipsis", ((0, 0, 1), (0, 0, 3), (1, 1, 1)), {"newAxisMask": 1, "ellipsisMask": 2}),
]:
    build = moving(*(ints(*x) for x in ends), table="StridedSlice", **masks)
    case("STRIDED_SLICE", INT8, build, label)
for kind, table in [("BILINEAR", "Bilinear"), ("NEAREST_NEIGHBOR", "NearestNeighbor")]:
    for flag in ("", "alignCorners", "halfPixelCenters"):
        build = moving(ints(12, 5), table=f"Resize{table}", **({flag: True} if flag else {}))
        case(f"RESIZE_{kind}", BOTH, build, flag)


def led_by(first, count, results=1, table=None, shape=(4, 6), **options):
    def build(make):
        x = make.tensor(*shape)
        return [first, *[x] * count], [replace(x, shape=())] * results, table, options

    return build


case("SPLIT", INT8, led_by(constant(1, "int32"), 1, 3, "Split", numSplits=3))
case("SELECT_V2", BOTH, led_by(Spec("bool", (4, 1)), 2))
case("FILL", FLOAT, led_by(ints(2, 3), 1, shape=()))
case("SHAPE", INT8, lambda make: ([make.tensor(2, 3)], Spec("int32"), "Shape", {"outType": 2}))


def again(names, *dtypes):
    """The cases that are there for int8, in other types."""
    for name in names.split():
        kind, _, build = CASES[f"{name}-int8"]
        case(kind, dtypes, build, name.partition("-")[2])


again("CONV_2D-strided CONV_2D-grouped DEPTHWISE_CONV_2D-multiplied TRANSPOSE_CONV-same", *OTHERS)
again("FULLY_CONNECTED FULLY_CONNECTED-no-bias ADD SUB MUL RELU6 LEAKY_RELU GELU", *OTHERS)
again("AVERAGE_POOL_2D-same MAX_POOL_2D-valid MEAN MEAN-one-scale SUM REDUCE_MAX MAXIMUM", *OTHERS)
again("RESIZE_BILINEAR-halfPixelCenters RESIZE_BILINEAR-alignCorners PAD LESS", *OTHERS)
again("HARD_SWISH PRELU CONCATENATION", "uint8")
again("BATCH_MATMUL EXP GELU-approximate NOT_EQUAL", "int16")
case(
    "PRELU", INT16, lambda make: ([make.tensor(40, 9), make.tensor(9, dtype="int8")], make.tensor())
)


def coded(kind, dtype, scale, zero_point, table=None, source=0.05, **options):
    """With a result whose quantisation the operator prescribes."""
    result = Spec(dtype, (), scale, zero_point)
    case(kind, [dtype], lambda make: ([make.tensor(200, 17, scale=source)], result, table, options))


coded("LOGISTIC", "uint8", 1 / 256, 0)
coded("LOGISTIC", "int16", 2**-15, 0, source=0.1)
coded("TANH", "uint8", 1 / 128, 128)
coded("TANH", "int16", 2**-15, 0, source=0.1)
coded("SOFTMAX", "uint8", 1 / 256, 0, "Softmax", beta=1)
coded("SOFTMAX", "int16", 2**-15, 0, "Softmax", beta=0.7)
coded("LOG_SOFTMAX", "int8", 1 / 16, 127)
coded("LOG_SOFTMAX", "uint8", 1 / 16, 255, source=0.2)
coded("L2_NORMALIZATION", "int8", 1 / 128, 0, "L2Norm")
coded("L2_NORMALIZATION", "uint8", 1 / 128, 128, "L2Norm")


def fixed(*operands, results, table=None, **options):
    return lambda make: (list(operands), results, table, options)


for kind, scale in [("LOGISTIC", 2**-12), ("TANH", 2**-11)]:
    build = fixed(Spec("int16", (3000,), scale), results=Spec("int16", (), 2**-15))
    case(kind, INT16, build, "power-of-2")
for kind in ("ADD", "SUB"):
    terms = Spec("int16", (300,), 2**-12), Spec("int16", (300,), 2**-9)
    build = fixed(*terms, results=terms[1], table=kind.title(), potScaleInt16=True)
    case(kind, INT16, build, "power-of-2")
for kind in ("ABS", "LOG"):
    case(kind, ("int8", "int16"), unary())
for kind in ("SQRT", "RSQRT"):
    case(
        kind, INT8, fixed(Spec("int8", (2000,), 0.031, -128), results=Spec("int8", (), 0.013, -128))
    )


def divided(make):
    divisors = make.tensor(50)
    steps = make.random.integers(1, 60, 50) * make.random.choice([-1, 1], 50)
    stored = (divisors.zero_point + steps).astype(make.dtype)
    scale = 1 if make.dtype == "int16" else 0.01
    return (
        [make.tensor(40, 50), replace(divisors, data=stored)],
        make.tensor(scale=scale),
        "Div",
        {},
    )


case("DIV", ("int8", *OTHERS), divided)
case("REDUCE_PROD", ("int8", "int16"), reducing((0,), 0.3))
case("RELU_0_TO_1", BOTH, unary())
case("SIGN", (*FLOAT, *INT32), unary())
case("NEG", INT32, unary())
case("ATAN2", FLOAT, binary(shapes=[(200,)] * 2))
case("BITWISE_XOR", INT32, binary())
case("RIGHT_SHIFT", INT32, binary())
case("POW", INT32, fixed(Spec("int32", (20, 1)), ints(1, 2, 3), results=Spec("int32")))
case("FLOOR_DIV", FLOAT, binary())
case("FLOOR_MOD", FLOAT, binary())
case("MEAN", INT32, reducing((1,), 1))
case("FAKE_QUANT", FLOAT, unary("FakeQuant", min=-0.7, max=1.9, numBits=5))
case("BITCAST", FLOAT, unary(result=Spec("int16")), "narrower")
case("BITCAST", UINT8, fixed(Spec("uint8", (5, 4)), results=Spec("int32")), "wider")
case("BUCKETIZE", FLOAT, unary("Bucketize", Spec("int32"), boundaries=[-1, 0, 0.25]))
case("L2_POOL_2D", FLOAT, CASES["MAX_POOL_2D-same-float32"][2])
case(
    "LOCAL_RESPONSE_NORMALIZATION",
    FLOAT,
    # The reference kernel's window lacks its last channel, so here it covers them all.
    moving(table="LocalResponseNormalization", radius=4, bias=1.5, alpha=0.3, beta=0.75),
)
for kind in ("REDUCE_ANY", "REDUCE_ALL", "REDUCE_MAX", "REDUCE_MIN"):
    case(kind, ("bool",), reducing((0,), 1))
case("SUM", FLOAT, lambda make: ([make.tensor(), ints(0)], make.tensor(), "Reducer", {}), "scalar")
case("CUMSUM", FLOAT, moving(ints(1), table="Cumsum"))
case("CUMSUM", INT32, moving(ints(-2), table="Cumsum", exclusive=True, reverse=True))
case("SELECT", BOTH, led_by(Spec("bool", (4,)), 2))
case("RANK", FLOAT, unary(result=Spec("int32")))
case("ZEROS_LIKE", FLOAT, unary())
case("BROADCAST_ARGS", INT32, fixed(ints(3, 1, 2), ints(5, 1), results=Spec("int32")))
for dtype, ends in [("int32", (9, -4, -3)), ("float32", (0.3, 2, 0.1))]:
    case("RANGE", [dtype], fixed(*(constant(x, dtype) for x in ends), results=Spec(dtype)))
case(
    "GATHER",
    FLOAT,
    moving(ints((7, 0, 1), (2, 2, 5)), table="Gather", axis=2, batchDims=1),
    "batched",
)
case("GATHER_ND", INT8, moving(ints(((1, 5), (0, 2)), ((1, 0), (1, 5)))))
case("REVERSE_SEQUENCE", FLOAT, moving(ints(3, 8), table="ReverseSequence", seqDim=2, batchDim=0))
case("MATRIX_DIAG", FLOAT, moving())
case("MATRIX_SET_DIAG", FLOAT, moving(Spec("float32", (2, 3)), shape=(2, 3, 5)))
case(
    "DYNAMIC_UPDATE_SLICE",
    FLOAT,
    moving(Spec("float32", (2, 3)), Spec("int32", (2,)), shape=(90, 70)),
)
case("WHERE", ("bool",), unary(result=Spec("int64")))
case("UNIQUE", INT32, fixed(Spec("int32", (200,)), results=[Spec("int32")] * 2, table="Unique"))
case(
    "TOPK_V2",
    BOTH,
    lambda make: ([x := make.tensor(9, 70), constant(20, "int32")], [x, Spec("int32")]),
)
case(
    "ONE_HOT",
    FLOAT,
    fixed(
        Spec("int32", (9, 7)),
        constant(90, "int32"),
        constant(2, "float32"),
        constant(-1, "float32"),
        results=Spec("float32"),
        table="OneHot",
        axis=1,
    ),
)
ROWS, PAIRS = Spec("float32", (4, 3)), ints((1, 0), (0, 2), (1, 0), (2, 1))
case("SCATTER_ND", FLOAT, fixed(PAIRS, ROWS, ints(3, 4, 3), results=ROWS))
case(
    "SPARSE_TO_DENSE",
    FLOAT,
    fixed(
        PAIRS,
        ints(3, 4),
        Spec("float32", (4,)),
        constant(7, "float32"),
        results=ROWS,
        table="SparseToDense",
    ),
)
case("SEGMENT_SUM", FLOAT, fixed(ROWS, ints(0, 0, 1, 2), results=ROWS))
for kind in ("SUM", "PROD", "MAX", "MIN"):
    case(f"UNSORTED_SEGMENT_{kind}", FLOAT, fixed(ROWS, ints(2, -1, 0, 2), ints(4), results=ROWS))


def embedding(**how):
    def build(make):
        table, _ = make.weights(None, (9, 5), 0, **how)
        return [ints(8, 0, 3, 3), table], make.tensor()

    return build


case("EMBEDDING_LOOKUP", FLOAT, embedding())
case("EMBEDDING_LOOKUP", FLOAT, embedding(stored="int8"), "weights-only")
case(
    "TRANSPOSE_CONV",
    FLOAT,
    transposed((3, 4), (8, 10), "int8", strideH=2, strideW=2),
    "weights-only",
)


def by_weights(axis, per_channel, **options):
    def build(make):
        x = make.tensor(2, 5, 7)
        weights, _ = make.weights(x, (7, 7), axis, stored="int8", per_channel=per_channel)
        return [x, weights], make.tensor(), "BatchMatMul", options

    return build


case("BATCH_MATMUL", ("float32", "int16"), by_weights(0, False, adjY=True), "weights")
case("BATCH_MATMUL", FLOAT, by_weights(1, True, asymmetricQuantizeInputs=True), "skewed")


def volumes(*first, **options):
    def build(make):
        x = make.tensor(2, 4, 5, 6, 3)
        weights, bias = make.weights(x, (2, 3, 2, 3, 3), 4)
        operands = [*first, weights, x] if first else [x, weights]
        settings = {"strideD": 1, "strideH": 2, "strideW": 3, "dilationDFactor": 2, **options}
        return [*operands, bias], make.tensor(), "Conv3D", settings

    return build


case("CONV_3D", FLOAT, volumes(fusedActivationFunction=RELU))
case("CONV_3D_TRANSPOSE", FLOAT, volumes(ints(2, 4, 10, 17, 3)))


def of_mediapipe(padding, size, *extents):
    def build(make):
        x = make.tensor(1, 4, 5, 3)
        options = np.int32([padding + 1, 2, 2]).tobytes()
        return (
            [x, *make.weights(x, (4, size, size, 3), 0)],
            make.tensor(1, *extents, 4),
            options,
            {},
        )

    return build


case("CUSTOM Convolution2DTransposeBias", FLOAT, of_mediapipe(SAME, 3, 8, 10), "same")
case("CUSTOM Convolution2DTransposeBias", FLOAT, of_mediapipe(VALID, 4, 10, 12))


def model_of(name, seed=0):
    kind, dtype, build = CASES[name]
    operands, results, table, options = (*build(Maker(dtype, [seed, *name.encode()])), None, {})[:4]
    return one_operator(kind, operands, results, table, **options or {})


@pytest.mark.parametrize("name", CASES)
def test_operator_matches_litert(name, tmp_path):
    litert.assert_matches(litert.save(model_of(name), tmp_path))


@pytest.mark.parametrize("table", ["ArgMax", "ArgMin"])
@pytest.mark.parametrize("axis, length", [(0, 4), (1, 3)])
def test_the_position_of_an_extreme_passes_over_nan(table, axis, length, tmp_path):
    rows = np.float32(list(itertools.product([np.nan, -np.inf, 1, 2, np.inf], repeat=length)))
    x, kind = rows if axis else rows.T.copy(), f"ARG_{table[3:].upper()}"
    operands = [Spec("float32", x.shape), ints(axis)]
    model = one_operator(kind, operands, Spec("int32"), table, outputType=2)
    litert.assert_matches(litert.save(model, tmp_path), [[x]])


@pytest.mark.parametrize("dtype", ["int32", "int64"])
@pytest.mark.parametrize("kind", ["ADD", "SUB", "MUL", "MAXIMUM", "PAD"])
def test_a_scale_on_wide_integers_changes_nothing(kind, dtype, tmp_path):
    x, y = Spec(dtype, (200,), 0.5, 3), Spec(dtype, (200,), 0.25, -1)
    operands, out = [x, ints((1, 2)) if kind == "PAD" else y], replace(x, shape=())
    fused = {"table": kind.title(), "fusedActivationFunction": RELU6}
    model = one_operator(kind, operands, out, **{} if kind in ("MAXIMUM", "PAD") else fused)
    litert.assert_matches(litert.save(model, tmp_path))


def test_every_operator_has_a_case():
    """Those that take a site are tested in the other files, as are those listed."""
    plain = {kind for kind, operator in OPERATORS.items() if not operator.takes_site}
    elsewhere = {"DENSIFY", "RFFT2D", "REAL", "IMAG", "COMPLEX_ABS"}
    assert plain - {kind for kind, _, _ in CASES.values()} == elsewhere


def test_every_builtin_compiles_or_has_a_reason():
    for kind in names_of(tflite.BuiltinOperator).values():
        assert (kind in OPERATORS) != (": " in refusal(kind)) or kind == "STABLEHLO_COMPOSITE"


@pytest.mark.parametrize("kind", ["MUL", "PRELU", "ABS", "RELU6", "SOFTMAX"])
def test_int16_is_fine_enough_to_show_the_last_bit_of_a_multiplier(kind, tmp_path):
    model = model_of(f"{kind}-int16", seed=5)
    model.subgraphs[0].tensors[0].shape[0] *= 200
    path = litert.save(model, tmp_path)
    litert.assert_matches(path, litert.samples(parse.read(path).inputs, 4)[3:])


@pytest.mark.parametrize(("kind", "scale"), [("SQRT", 1e-4), ("RSQRT", 2e-4)])
def test_roots_in_int16(kind, scale, tmp_path):
    """LiteRT fails on a negative number."""
    model = one_operator(kind, [Spec("int16", (2**15,), 3e-4)], Spec("int16", (), scale))
    litert.assert_matches(litert.save(model, tmp_path), [[np.arange(2**15, dtype=np.int16)]])


def test_a_local_response_norm_has_the_window_of_the_default_kernel():
    options = {"radius": 1, "bias": 1.5, "alpha": 0.3, "beta": 0.75}
    x, kind = Spec("float32", (1, 2, 3, 7)), "LOCAL_RESPONSE_NORMALIZATION"
    data = litert.encoded(one_operator(kind, [x], x, "LocalResponseNormalization", **options))
    (inputs,) = litert.samples((compiled := nnjit.jit(data)).inputs, 1)
    litert.assert_same([compiled(*inputs)], interpreted(data, OpResolverType.AUTO)(inputs))


@pytest.mark.parametrize("lengths", [(1, 256), (4, 8)])
def test_a_spectrum_and_its_parts(lengths, tmp_path):
    sheet, x, spectrum = litert.Sheet(), Spec("float32", (2, 3, 200)), Spec("complex64")
    bins = sheet.add("RFFT2D", [x, ints(*lengths)], spectrum)
    rows = sheet.add("RESHAPE", [bins, ints(2, -1)], spectrum)
    parts = (sheet.add(kind, [rows], Spec("float32")) for kind in ("REAL", "IMAG", "COMPLEX_ABS"))
    sheet.close(*parts)
    litert.assert_matches(litert.save(sheet.model, tmp_path), count=1)


def test_a_composite_is_its_subgraph():
    sheet, x = litert.Sheet(), Spec("float32", (3,))
    inner = litert.Sheet(sheet.model)
    options = {
        "name": "square",
        "decompositionSubgraphIndex": inner.close(inner.add("SQUARE", [x], x)),
    }
    sheet.close(sheet.add("STABLEHLO_COMPOSITE", [x], x, "StableHLOComposite", **options))
    assert nnjit.jit(litert.encoded(sheet.model))(np.float32([1, -2, 3])).tolist() == [1, 4, 9]
