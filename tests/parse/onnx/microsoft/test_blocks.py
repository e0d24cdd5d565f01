"""MatMulNBits, MatMulBnb4 and GatherBlockQuantized, held to ONNX Runtime."""

import re

import ml_dtypes
import numpy as np
import onnx
import pytest

import nnjit
from tests.parse.onnx.microsoft.nodes import one_node
from tests.parse.onnx.models import by_runtime, check, normal, parse, refusal


def data(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).integers(0, 256, shape, np.uint8)


def product(leading=(2, 3), depth=80, bits=4, block=32, zeros=None, dtype="f4", **changes):
    columns, blocks = 21, -(-depth // block)
    weights = {
        "weights": data(columns, blocks, block * bits // 8),
        "scales": (normal(columns, blocks) / 2**bits).astype(dtype),
        "bias": normal(columns).astype(dtype),
    }
    if zeros == "packed":
        weights["zeros"] = data(columns, -(-blocks * bits // 8), seed=1)
    elif zeros == "float":
        weights["zeros"] = (normal(columns, blocks, seed=1) + 2 ** (bits - 1)).astype(dtype)
    inputs = {"x": normal(*leading, depth).astype(dtype)}
    attributes = {"K": depth, "N": columns, "bits": bits, "block_size": block}
    for name, change in changes.items():
        (weights if isinstance(change, np.ndarray) else attributes)[name] = change
    order = "x weights scales zeros groups bias"
    return one_node("MatMulNBits", order, inputs, weights, **attributes), inputs


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"zeros": "packed", "leading": (1,), "depth": 96},
        {"zeros": "float", "leading": ()},
        {"zeros": "float", "depth": 96, "groups": np.arange(96, dtype="i4") % 3},
        {"bits": 8, "depth": 37, "block": 16},
        {"bits": 8, "zeros": "packed", "block": 128},
        {"bits": 2},
        {"bits": 2, "zeros": "packed", "block": 16},
        {"scales": normal(63), "zeros": "packed"},
    ],
)
def test_a_product(options):
    check(*product(**options))


def test_a_product_in_half_precision():
    check(*product(dtype="f2", zeros="packed"), tolerance=2e-3)


@pytest.mark.parametrize("options", [{}, {"bits": 8, "zeros": "packed", "block": 64}])
def test_accuracy_level_4_rounds_no_worse_than_onnx_runtime(options):
    model, inputs = product((16,), accuracy_level=4, **options)
    (exact,) = by_runtime(product((16,), **options)[0], inputs)
    ours, theirs = nnjit.jit(model)(inputs["x"]), by_runtime(model, inputs)[0]
    assert 1e-5 < np.std(ours - exact) < 1.2 * np.std(theirs - exact)


@pytest.mark.parametrize(
    "changes, code, words",
    [
        ({"groups": np.zeros(70, np.int32)}, "E002", "`g_idx`"),
        ({"bits": 3}, "E014", "`bits`"),
        ({"weight_prepacked": 1}, "E014", "`weight_prepacked`"),
        ({"K": None}, "E013", "`K` is missing"),
        ({"K": 81}, "E002", "`K` is 81"),
        ({"N": 0}, "E002", "positive"),
        ({"N": 20}, "E002", "`weights`"),
        ({"block_size": 0}, "E002", "`block_size`"),
        ({"scales": normal(3, 21)}, "E002", "`scales`"),
        ({"bias": normal(1)}, "E002", "`bias`"),
        ({"weights": normal(21, 3, 16)}, "E002", "`weights` cannot be float32"),
    ],
)
def test_a_product_that_does_not_fit(changes, code, words):
    failure = refusal(product(**changes)[0])
    assert failure.code == code and words in str(failure)


def look_up(table, scales, zeros=None, indices=((3, 0, -1), (1, 1, 2)), **attributes):
    weights = {"table": table, "scales": scales} | ({} if zeros is None else {"zeros": zeros})
    inputs, order = {"at": np.array(indices)}, "table at scales zeros"
    attributes = {"block_size": 16} | attributes
    return one_node("GatherBlockQuantized", order, inputs, weights, **attributes), inputs


@pytest.mark.parametrize("has_zeros", [False, True])
@pytest.mark.parametrize("bits", [2, 4, 8])
def test_a_look_up_in_bytes(bits, has_zeros):
    zeros = data(19, -(-3 * bits // 8), seed=1) if has_zeros else None
    check(*look_up(data(19, 40 * bits // 8), normal(19, 3), zeros, bits=bits))


@pytest.mark.parametrize("dtype", [ml_dtypes.int4, ml_dtypes.uint4])
@pytest.mark.parametrize(
    "shape, each, has_zeros, attributes",
    [
        ((5, 41), (5, 3), False, {}),
        ((20, 7), (2, 7), True, {"quantize_axis": 0}),
        ((2, 5, 32), (2, 5, 2), True, {"gather_axis": 1, "quantize_axis": -1}),
    ],
)
def test_a_look_up_in_nibbles(dtype, shape, each, has_zeros, attributes):
    table, zeros = ((data(*sizes) & 15).view(dtype) for sizes in (shape, each))
    check(*look_up(table, normal(*each), zeros if has_zeros else None, **attributes))


def test_a_look_up_in_half_precision():
    check(*look_up(data(19, 16), normal(19, 2).astype("f2")), tolerance=1e-3)


@pytest.mark.parametrize(
    "arguments, words",
    [((normal(19, 1),), "`scales`"), ((normal(19, 2), data(19, 2)), "`zero_points`")],
)
def test_a_look_up_that_does_not_fit(arguments, words):
    failure = refusal(look_up(data(19, 16), *arguments)[0])
    assert failure.code == "E002" and words in str(failure)


def test_tied_embeddings_are_kept_once_and_narrow(tmp_path):
    graph = """(int64[1, 3] tokens) => (y) {
        table = Reshape(codes, shape)
        x = com.microsoft.GatherBlockQuantized<block_size = 32>(table, tokens, scales)
        y = com.microsoft.MatMulNBits<K = 64, N = 512, block_size = 32>(x, codes, scales)
    }"""
    weights = {"codes": data(512, 2, 16), "scales": normal(512, 2)}
    model = parse(graph, 21, shape=[512, 32], **weights)
    check(model, {"tokens": np.array([[511, 0, 77]])})
    onnx.save(model, tmp_path / "tied.onnx")
    nnjit.compile(tmp_path / "tied.onnx", emit="schedule", output=tmp_path / "text")
    held = int(re.search(r"weights (\d+) bytes", (tmp_path / "text").read_text())[1])
    assert held < 1.1 * sum(x.nbytes for x in weights.values())


def test_listed_blocks_keep_their_packed_zero_points():
    """ONNX Runtime takes them all for 8 once there is a `g_idx`, so it judges without one."""
    listed = product(zeros="packed", groups=np.arange(80, dtype="i4") // 32)
    check(*listed, by_runtime(*product(zeros="packed")))


@pytest.mark.parametrize("levels", [0, 1])
def test_bits_and_bytes(levels):
    inputs, weights = {"x": normal(2, 3, 25)}, {"w": data(88), "largest": abs(normal(11))}
    attributes = {"K": 25, "N": 7, "block_size": 16, "quant_type": levels}
    check(one_node("MatMulBnb4", "x w largest", inputs, weights, **attributes), inputs)
