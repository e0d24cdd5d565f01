"""Each operator against LiteRT's reference kernels, with seeded random scales and zero points."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from nnjit.parse.tflite.translation import OPERATORS
from tests.parse.tflite import litert
from tests.parse.tflite.litert import Spec, constant, one_operator

SAME, VALID = 0, 1
RELU, RELU_N1_TO_1, RELU6 = 1, 2, 3
BOTH, FLOAT, INT8 = ("float32", "int8"), ("float32",), ("int8",)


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
        return Spec(dtype, shape, self.scale(scale), zero_point)

    def weights(self, x, shape, axis, *, stored=None, per_channel=True, scale=0.002):
        """With their bias."""
        count, bias = shape[axis], self.random.normal(size=shape[axis])
        if (stored or self.dtype) == "float32":
            return constant(self.random.normal(size=shape), "float32"), constant(bias, "float32")
        scales = self.scale(scale, count if per_channel else None)
        weights = constant(self.random.integers(-127, 128, shape), "int8", scales, axis=axis)
        if self.dtype == "float32":
            return weights, constant(bias, "float32")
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


def transposed(size, extents, **options):
    def build(make):
        x = make.tensor(1, 4, 5, 3)
        weights, bias = make.weights(x, (4, *size, 3), 0)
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
    """Those that take a site are tested in test_control.py and test_recurrent.py."""
    plain = {kind for kind, operator in OPERATORS.items() if not operator.takes_site}
    assert {kind for kind, _, _ in CASES.values()} == plain
