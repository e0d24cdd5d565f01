"""Bounds on the sizes that a signature leaves free, against LiteRT with its inputs resized."""

from dataclasses import replace

import numpy as np
import pytest

import nnjit
from tests.parse.tflite import litert
from tests.parse.tflite.litert import Spec, chained, one_operator
from tests.parse.tflite.test_operators import CASES, Maker, ints, model_of

# Their constants allow no other shape, or they have no axis to free.
RIGID = (
    *("BROADCAST_TO", "FILL", "POW", "SQUEEZE", "DEQUANTIZE-per-channel", "TRANSPOSE_CONV"),
    *("BROADCAST_ARGS", "RANGE", "EMBEDDING_LOOKUP", "GATHER-batched", "REVERSE_SEQUENCE"),
    *("SCATTER_ND", "SEGMENT_SUM", "UNSORTED_SEGMENT", "CONV_3D_TRANSPOSE", "MATRIX_SET_DIAG"),
    *("SELECT-", "DYNAMIC_UPDATE_SLICE", "REDUCE_PROD-int8", "REDUCE_PROD-int16"),
)
# What the cases' sizes must grow by.
STEPS = {
    "BATCH_TO_SPACE_ND": (6, 1, 1),
    "RESHAPE": (1, 3, 1),
    "SPACE_TO_BATCH_ND": (1, 2, 3),
    "SPACE_TO_DEPTH": (1, 2, 2),
}


def freed(model, folder, most=lambda size: size + 45):
    """Frees every axis but the last, unless it is stretched. Gives the path and the bounds."""
    graph, dims = model.subgraphs[0], {}
    tensors = [graph.tensors[index] for index in graph.inputs]
    rank = max(len(x.shape) for x in tensors)
    for x in tensors:
        axes = [at for at, size in enumerate(x.shape[:-1]) if size > 1 or len(tensors) == 1]
        x.shapeSignature = [-1 if at in axes else size for at, size in enumerate(x.shape)]
        dims |= {f"{x.name}_{at}": (1, most(x.shape[at])) for at in axes}
    for x in (x for x in graph.tensors if not x.buffer and x not in tensors):
        x.shapeSignature = [-1] * len(x.shape or range(rank))
    return litert.save(model, folder), dims


def assert_matches(path, dims, shapes_list):
    compiled, expected = nnjit.jit(path, dims=dims), litert.reference(path)
    for shapes in shapes_list:
        tensors = [
            replace(x, shape=shape) for x, shape in zip(compiled.inputs, shapes, strict=True)
        ]
        for arrays in litert.samples(tensors, 4)[2:]:
            named = {x.name: array for x, array in zip(tensors, arrays, strict=True)}
            litert.assert_same(compiled.run(named).values(), wanted := expected(arrays))
    litert.assert_same(nnjit.evaluate(path, named, dims=dims).values(), wanted)


# uint8 takes int8's path through all that depends on a size.
@pytest.mark.parametrize("name", [x for x in CASES if not x.startswith(RIGID) and "uint8" not in x])
def test_operator_at_several_sizes(name, tmp_path):
    model = model_of(name)
    path, dims = freed(model, tmp_path)
    tensors = [model.subgraphs[0].tensors[index] for index in model.subgraphs[0].inputs]
    steps = STEPS.get(name.partition("-")[0])

    def grown(x, by):
        """Axes that broadcast against one another grow alike."""
        more = [*(n * by[0] for n in steps), 0] if steps else (0, *by, 0)[5 - len(x.shape) :]
        pairs = zip(x.shape, x.shapeSignature, more, strict=True)
        return tuple(size + extra * (mark < 0) for size, mark, extra in pairs)

    growths = (0, 0, 0), (1, 1, 2), (3, 14, 5), (2, 3, 27)
    assert_matches(path, dims, [[grown(x, by) for x in tensors] for by in growths])


@pytest.mark.parametrize("name", [x for x in CASES if "same" in x and "TRANSPOSE" not in x])
def test_same_padding_of_images_smaller_than_the_window(name, tmp_path):
    model = model_of(name)
    channels = model.subgraphs[0].tensors[0].shape[-1]
    shapes = [[(1, height, width, channels)] for height, width in [(1, 1), (2, 1), (1, 3), (3, 2)]]
    assert_matches(*freed(model, tmp_path), shapes)


def whole(*shape):
    return Spec("int32", shape)


def image_size(x, times, less=0):
    """Results 1 to 4, the last of which is `times` the height and width, `less` something."""
    return [
        (one_operator("SHAPE", [x], whole(4), "Shape", outType=2),),
        (
            one_operator(
                "STRIDED_SLICE", [whole(4), ints(1), ints(3), ints(1)], whole(2), "StridedSlice"
            ),
            1,
        ),
        (one_operator("MUL", [whole(2), ints(times)], whole(2), "Mul"), 2),
        (one_operator("SUB", [whole(2), ints(less)], whole(2), "Sub"), 3),
    ]


IMAGES = [[shape] for shape in [(1, 2, 2, 3), (2, 7, 4, 3), (3, 23, 31, 3)]]


@pytest.mark.parametrize("dtype", ["float32", "int8"])
@pytest.mark.parametrize("flag", ["", "alignCorners", "halfPixelCenters"])
@pytest.mark.parametrize(("times", "less"), [(2, 0), (3, 1)])
@pytest.mark.parametrize("table", ["Bilinear", "NearestNeighbor"])
def test_resizing_by_a_factor(table, times, less, flag, dtype, tmp_path):
    x, kind = Maker(dtype, 0).tensor(1, 4, 5, 3), table.replace("tN", "t_N").upper()
    options = {flag: True} if flag else {}
    resize = one_operator(f"RESIZE_{kind}", [x, whole(2)], x, f"Resize{table}", **options)
    assert_matches(*freed(chained(*image_size(x, times, less), (resize, 0, 4)), tmp_path), IMAGES)


@pytest.mark.parametrize("dtype", ["float32", "int8"])
def test_a_transposed_convolution_doubles_any_image(dtype, tmp_path):
    make = Maker(dtype, 0)
    x = make.tensor(1, 4, 5, 3)
    weights, bias = make.weights(x, (3, 3, 4, 3), 0)
    operands, strides = [whole(4), weights, x, bias], {"strideH": 2, "strideW": 2}
    model = chained(
        image_size(x, 2)[0],
        (one_operator("MUL", [whole(4), ints(1, 2, 2, 1)], whole(4), "Mul"), 1),
        (one_operator("TRANSPOSE_CONV", operands, make.tensor(), "TransposeConv", **strides), 2, 0),
    )
    assert_matches(*freed(model, tmp_path), IMAGES)


def test_a_reshape_by_arithmetic_on_shapes(tmp_path):
    x = Spec("float32", (1, 4, 5, 3))
    model = chained(
        *image_size(x, 1),
        (one_operator("REDUCE_PROD", [whole(2), ints(0)], whole(1), "Reducer", keepDims=True), 4),
        (one_operator("FLOOR_DIV", [whole(1), ints(2)], whole(1)), 5),
        (
            one_operator("CONCATENATION", [ints(-1), whole(1), ints(6)], whole(3), "Concatenation"),
            6,
        ),
        (one_operator("RESHAPE", [x, whole(3)], x), 0, 7),
    )
    path, dims = freed(model, tmp_path)
    assert_matches(path, dims, IMAGES[:2])
    with pytest.raises(nnjit.NnjitError, match="cannot reshape") as caught:
        nnjit.jit(path, dims=dims)(np.zeros((1, 3, 3, 3), np.float32))
    assert caught.value.code == "E027"


@pytest.mark.parametrize(
    ("name", "signature", "dims", "code", "message"),
    [
        ("SQUEEZE-int8", [1, 3, 1], {"t0_1": (1, 4)}, "E019", "no input has a dimension named"),
        ("UNPACK-int8", [2, 6, 8, -1], {"t0_3": (1, 4)}, "E015", "UNPACK.*--dim t0_3=N"),
        ("SOFTMAX-int8", [60, -1], {"t0_1": (1, 5000)}, "E014", "rows of 5000"),
    ],
)
def test_what_cannot_vary(name, signature, dims, code, message, tmp_path):
    model = model_of(name)
    model.subgraphs[0].tensors[0].shapeSignature = signature
    with pytest.raises(nnjit.NnjitError, match=f"(?s){message}") as caught:
        nnjit.jit(litert.save(model, tmp_path), dims=dims)
    assert caught.value.code == code


def test_a_squeeze_of_every_axis_that_is_1_needs_to_know_them(tmp_path):
    x = Spec("float32", (2, 1, 3))
    path, _ = freed(one_operator("SQUEEZE", [x], x, "Squeeze"), tmp_path)
    assert_matches(path, {"t0_0": (2, 9)}, [[(5, 1, 3)]])
    with pytest.raises(nnjit.NnjitError, match="one fixed value of `t0_0`"):
        nnjit.jit(path, dims={"t0_0": (1, 9)})


def test_other_free_axes_keep_their_stored_sizes(tmp_path):
    path, _ = freed(model_of("CONV_2D-same-int8"), tmp_path)
    assert nnjit.jit(path).inputs[0].shape == (2, 9, 8, 6)
    assert nnjit.jit(path, dims={"t0_0": 5, "t0_2": (1, 9)}).inputs[0].shape == (5, 9, "t0_2", 6)
