"""Narrow weights from each kind of file and from the options, judged by ONNX Runtime and gguf."""

import re
import tracemalloc

import gguf
import ml_dtypes
import numpy as np
import onnx
import onnxruntime
import pytest
from safetensors.numpy import save_file

import nnjit
from nnjit.cli import main
from nnjit.errors import NnjitError
from nnjit.llvm import machine
from nnjit.targets import choose_target, runs_on
from nnjit.weights.archives import list_archive
from tests.artifacts import onnx_model, output_of, write_mlp
from tests.graphs import assert_close
from tests.weights.samples import write_gguf

pytestmark = pytest.mark.filterwarnings("ignore:.*W012")

BITS = {"bfloat16": 16, "float16": 16, "int8": 8.5, "int4": 4.5}
ERRORS = {"bfloat16": 3e-3, "float16": 4e-4, "int8": 1.2e-2, "int4": 0.11}
"""Relative, by root mean square: a little over what one rounding to the type costs."""


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def model_of(text, opset=21, **initializers):
    model = onnx_model(f"m {text}", **initializers)
    model.ir_version, model.opset_import[0].version = 10, opset
    model.opset_import.add(domain="com.microsoft", version=1)
    return model


def judged(model, **inputs):
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    return onnxruntime.InferenceSession(model.SerializeToString(), options).run(None, inputs)[0]


def weight_bytes(model, folder, **options):
    return nnjit.compile(model, emit="obj", output=folder / "m.o", **options).weight_bytes


def distance(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def blocked(use, axis, dtype=ml_dtypes.uint4, depth=200, has_zeros=True):
    """A [depth, 64] matrix in blocks of 32 along its depth, stored transposed if `axis` is 1."""
    random, facts = np.random.default_rng(0), ml_dtypes.iinfo(dtype)
    codes, zeros = (
        random.integers(facts.min, facts.max + 1, (rows, 64)).astype(dtype)
        for rows in (depth, -(-depth // 32))
    )
    parts = {"codes": codes, "scales": normal(*zeros.shape) / facts.max, "zeros": zeros}
    parts = {x: y.T if axis else y for x, y in list(parts.items())[: 2 + has_zeros]}
    given = "int64[3] x" if "Gather" in use else f"float[3, {depth}] x"
    text = f"""({given}) => (float[3, n] y) {{
        w = DequantizeLinear <axis = {axis}, block_size = 32> ({", ".join(parts)})  {use} }}"""
    return model_of(text, **parts)


@pytest.mark.parametrize("dtype", [ml_dtypes.uint4, ml_dtypes.int4, np.uint8, np.int8])
@pytest.mark.parametrize(
    ("use", "axis"),
    [("y = MatMul(x, w)", 0), ("y = Gemm <transB = 1> (x, w)", 1), ("y = Gather(w, x)", 1)],
)
def test_blocked_dequantize_linear(tmp_path, use, axis, dtype):
    model = blocked(use, axis, dtype, has_zeros=np.dtype(dtype).name.startswith("u"))
    x = np.array([5, 0, 63]) if "Gather" in use else normal(3, 200)
    assert_close(nnjit.jit(model)(x), judged(model, x=x))
    assert weight_bytes(model, tmp_path) <= 200 * 64 * ml_dtypes.iinfo(dtype).bits / 8 + 7 * 64 * 5


def test_codes_that_something_else_reads_too_and_codes_in_a_loop():
    model = blocked(
        """n = Constant <value_int = 2> ()  go = Constant <value = bool {1}> ()
        back = Transpose(w)  all = ReduceSum <keepdims = 0> (w)
        z = Loop(n, go, x) <body = b (int64 i, bool c, float[3, 200] a) => (bool d, float[3, 200] e)
            { d = Identity(c)  f = MatMul(a, w)  g = MatMul(f, back)  e = Tanh(g) }>
        y = Add(z, all)""",
        axis=0,
    )
    x = normal(3, 200) / 100
    assert_close(nnjit.jit(model)(x), judged(model, x=x))
    assert distance(nnjit.jit(model, weights_type="int4")(x), judged(model, x=x)) < 1e-2


@pytest.mark.parametrize("shape", [(64, 40), (30, 48), (50, 48)])
def test_scales_that_a_model_spreads_and_cuts_by_itself(shape):
    text = f"""(float[3, {shape[0]}] x) => (float[3, n] y) {{ steps = Cast <to = 1> (codes)
        copies = Expand(scales, blocks)  whole = Reshape(copies, matrix)
        cut = Slice(whole, starts, ends)  w = Mul(steps, cut)  y = MatMul(x, w) }}"""
    sizes = {"blocks": [2, 32, 48], "matrix": [64, 48], "starts": [0, 0], "ends": shape}
    tensors = {"codes": (normal(*shape) * 20).astype(np.int8), "scales": normal(2, 1, 48)}
    model = model_of(text, **tensors, **{name: np.array(x) for name, x in sizes.items()})
    assert_close(nnjit.jit(model)(x := normal(3, shape[0])), judged(model, x=x))


def n_bits(level, then="y = Identity(h)", **tensors):
    text = f"""(float[3, 80] x) => (float[3, 32] y) {{ h = com.microsoft.MatMulNBits
        <K = 80, N = 32, block_size = 32, accuracy_level = {level}> (x, codes, scales)  {then} }}"""
    codes = np.random.default_rng(0).integers(256, size=(32, 3, 16), dtype=np.uint8)
    return model_of(text, codes=codes, scales=normal(32, 3) / 8, **tensors)


@pytest.mark.parametrize("level", [0, 4])
def test_a_weights_type_decides_how_an_operators_own_blocks_are_summed(tmp_path, level):
    model, x = n_bits(level), normal(3, 80)
    assert_close(nnjit.jit(model, weights_type="int4")(x), judged(n_bits(4), x=x))
    assert_close(nnjit.jit(model, weights_type="float32")(x), judged(n_bits(0), x=x))
    assert weight_bytes(model, tmp_path, weights_type="float32") >= 80 * 32 * 4


def test_calibration_leaves_an_operators_own_blocks(tmp_path):
    model, x = n_bits(4, "y = MatMul(h, w)", w=normal(32, 32)), normal(3, 80)
    np.save(samples := tmp_path / "x.npy", x)
    found = nnjit.jit(model, precision="int8", calibration=samples)(x)
    assert 0 < distance(found, judged(model, x=x)) < 2 * ERRORS["int8"]


@pytest.mark.parametrize(("kind", "length"), [("float16", 5), ("int4", (1, 8))])
@pytest.mark.parametrize(
    "uses",
    [
        "e = Gather(table, x)  w = Transpose(table)  y = MatMul(e, w)",
        "t = Transpose(last)  e = Gather(t, x)  y = MatMul(e, last)",
        "e = Gather(table, x)  y = Gemm <transB = 1> (e, table)",
        "e = Gather(table, x)  y = MatMul(e, last)",
    ],
)
def test_a_tied_table_is_kept_once(tmp_path, uses, length, kind):
    table, x = normal(96, 64), np.array([0, 95, -1, 17, 40])
    model = model_of(f"(int64[n] x) => (float[n, 96] y) {{ {uses} }}", table=table, last=table.T)
    options = {"weights_type": kind, "dims": {"n": length}, "target": "generic"}
    assert distance(nnjit.jit(model, **options)(x), table[x] @ table.T) < 1.5 * ERRORS[kind]
    assert weight_bytes(model, tmp_path, **options) == table.size * BITS[kind] / 8


def test_a_table_can_be_inspected_without_its_external_data(tmp_path):
    text = "(int64[5] x) => (float16[5, 96] y) { e = Gather(table, x)  y = MatMul(e, last) }"
    table = normal(96, 64).astype(np.float16)
    model, path = model_of(text, table=table, last=table.T), tmp_path / "m.onnx"
    onnx.save(model, path, save_as_external_data=True, location="data")
    (tmp_path / "data").unlink()
    assert main(["inspect", str(path), "--optimize=size"]) == 0


@pytest.mark.parametrize(
    ("opset", "rotation"),
    [
        (23, "y = RotaryEmbedding(x, cos, sin, at)"),
        (21, "y = com.microsoft.RotaryEmbedding(x, at, cos, sin)"),
    ],
)
def test_the_tables_of_a_rotary_embedding_never_become_codes(opset, rotation):
    text = f"(float[1, 2, 3, 64] x, int64[1, 3] at) => (float[1, 2, 3, 64] y) {{ {rotation} }}"
    model = model_of(text, opset, cos=np.cos(normal(64, 32)), sin=np.sin(normal(64, 32)))
    x, at = normal(1, 2, 3, 64), np.array([[1, 5, 63]])
    assert_close(nnjit.jit(model, weights_type="int4")(x, at), judged(model, x=x, at=at))


@pytest.mark.parametrize("shape", [(2048,), (512, 4)])
def test_a_thin_table_never_becomes_codes(shape):
    text = f"(int64[2] x) => (float{[2, *shape[1:]]} y) {{ y = Gather(table, x) }}"
    table, x = normal(*shape), np.array([3, 500])
    assert (nnjit.jit(model_of(text, table=table), weights_type="int4")(x) == table[x]).all()


def half_model():
    """Its table of embeddings is also its last layer."""
    text = """(int64[5] x) => (float16[5, 96] y) { e = Gather(table, x)  h = MatMul(e, w)
        s = Mul(h, gain)  back = Transpose(table)  y = MatMul(s, back) }"""
    tensors = {"table": normal(96, 64), "w": normal(64, 64) / 8, "gain": normal(64)}
    return model_of(text, **{name: x.astype(np.float16) for name, x in tensors.items()})


def test_a_half_precision_file_stays_so_with_one_copy_of_its_table(tmp_path):
    model, x = half_model(), np.arange(5) * 19
    assert distance(nnjit.jit(model)(x).astype(float), judged(model, x=x)) < 1e-3
    for options in ({"target": "avx2"}, {"cpu": "cortex-a53"}, {"optimize": "size"}):
        assert weight_bytes(model, tmp_path, **options) == 2 * (96 + 64) * 64 + 4 * 64
    for mode in ("auto", "archive"):
        options = {"weights_type": "int8", "weights_mode": mode}
        assert weight_bytes(model, tmp_path, **options) == (96 + 64) * 68
    assert distance(nnjit.jit(model, **options)(x).astype(float), judged(model, x=x)) < 2e-2


GEMM = """(float[3, 128] x) => (float[3, 64] y) { y = Gemm <transB = 1> (x, w) }"""
MATMUL = """(float[3, 64] x) => (float[3, 128] y) { y = MatMul(x, w) }"""


@pytest.mark.parametrize("text", [GEMM, MATMUL])
@pytest.mark.parametrize(("encoding", "kind"), [("Q4_0", "int4"), ("Q8_0", "int8")])
def test_gguf_blocks_are_never_rounded_again(tmp_path, encoding, kind, text):
    type = gguf.GGMLQuantizationType[encoding]
    blocks, path = gguf.quantize(normal(64, 128), type), tmp_path / "w.gguf"
    write_gguf(path, {"w": blocks}, {"w": type})
    model, x = (
        model_of(text, w=np.zeros((64, 128), np.float32)),
        normal(3, 128 if text is GEMM else 64),
    )
    wanted = judged(model_of(text, w=gguf.dequantize(blocks, type)), x=x)
    assert_close(nnjit.jit(model, weights=path)(x), wanted)
    assert_close(nnjit.jit(model, weights=path, weights_type="int4", strict_math=True)(x), wanted)
    assert distance(nnjit.jit(model, weights=path, weights_type=kind)(x), wanted) < ERRORS["int8"]
    assert weight_bytes(model, tmp_path, weights=path) == blocks.nbytes


def test_a_source_of_bfloat16_stays_so(tmp_path):
    w, path = normal(64, 128).astype(ml_dtypes.bfloat16), tmp_path / "w.safetensors"
    save_file({"w": w}, path)
    model, x = model_of(MATMUL, w=np.zeros(w.shape, np.float32)), normal(3, 64)
    assert_close(nnjit.jit(model, weights=path)(x), x @ w.astype(float))
    assert weight_bytes(model, tmp_path, weights=path) == w.nbytes


def test_a_header_has_the_workspace_that_a_narrow_source_needs(tmp_path):
    type, path = gguf.GGMLQuantizationType.Q4_0, tmp_path / "w.gguf"
    write_gguf(path, {"w": gguf.quantize(normal(64, 128), type)}, {"w": type})
    model = model_of(GEMM.replace("3", "64"), w=normal(64, 128))
    header, code = (
        nnjit.compile(model, emit=kind, output=tmp_path / name, weights=path, target="avx2")
        for kind, name in (("header", "alone.h"), ("obj", "m.o"))
    )
    assert header.workspace_bytes == code.workspace_bytes > 0


def test_retrained_weights_fit_the_code_whichever_floats_their_source_has(tmp_path):
    w, path = normal(64, 128, seed=1).astype(np.float16), tmp_path / "w.safetensors"
    save_file({"w": w}, path)
    model, x = model_of(MATMUL, w=normal(64, 128)), normal(3, 64)
    options = {"weights_type": "float16", "weights_mode": "archive", "archive": tmp_path / "m.hnw"}
    weight_bytes(model, tmp_path, weights=path, **options)
    assert_close(nnjit.jit(model, **options)(x), x @ w.astype(float))


@pytest.mark.parametrize("kind", BITS)
def test_weights_type_reports_the_error_that_it_makes(tmp_path, kind):
    w = normal(64, 128)
    model = model_of(MATMUL.replace("3", "64"), w=w)
    built = nnjit.compile(model, emit="obj", output=tmp_path / "m.o", weights_type=kind)
    assert built.weight_bytes == w.size * BITS[kind] / 8
    with pytest.warns(UserWarning, match=f"W012.*8,192 weights became {kind}"):
        stored = nnjit.jit(model, weights_type=kind, strict_math=True)(np.eye(64, dtype="f"))
    (warning,) = built.warnings
    reported = float(re.search(r"error of (\S+)%", warning.message)[1]) / 100
    assert reported == pytest.approx(distance(stored, w), rel=0.05) and reported < ERRORS[kind]


@pytest.mark.parametrize("kind", BITS)
def test_every_weights_mode_gives_the_evaluators_values(tmp_path, kind):
    path, x, wide = write_mlp(tmp_path, (70, 48, 33))
    wanted = next(iter(nnjit.evaluate(path, {"x": x}, weights_type=kind).values()))
    assert 0 < distance(wanted, wide) < ERRORS[kind]
    for mode in ("inline", "section", "archive", "placeholder"):
        built = nnjit.compile(path, output=tmp_path / mode, weights_type=kind, weights_mode=mode)
        found = np.frombuffer(output_of(built.path, stdin=x.tobytes()), np.float32)[None]
        assert_close(found, np.full_like(found, 0.5) if mode == "placeholder" else wanted)


CONVOLUTIONS = """(float[1, 16, 9, 9] x) => (float[1, 32, 9, 9] y) {
    a = Conv <pads = [1, 1, 1, 1]> (x, w)  n = BatchNormalization(a, g, g, g, g)
    r = Relu(n)  y = Conv(r, v) }"""


@pytest.mark.parametrize("kind", BITS)
def test_convolutions_take_a_weights_type(tmp_path, kind):
    tensors = {"w": normal(64, 16, 3, 3), "v": normal(32, 64, 1, 1), "g": abs(normal(64)) + 1}
    model, x = model_of(CONVOLUTIONS, **tensors), normal(1, 16, 9, 9, seed=1)
    found = nnjit.jit(model, weights_type=kind)(x)
    assert 0 < distance(found, judged(model, x=x)) < 1.5 * ERRORS[kind]
    assert weight_bytes(model, tmp_path, weights_type=kind) < 1.1 * 11264 * BITS[kind] / 8


@pytest.mark.parametrize(
    ("kind", "value", "cause"), [("float16", 7e4, "too large"), ("int4", np.nan, "not finite")]
)
def test_weights_that_the_type_cannot_hold_are_refused(tmp_path, kind, value, cause):
    w = normal(64, 128)
    w[40, 77] = value
    with pytest.raises(NnjitError, match=f"E008.*`y` have values.* {cause}"):
        weight_bytes(model_of(MATMUL, w=w), tmp_path, weights_type=kind)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", ["int8", "int4"])
def test_the_largest_floats_stay_finite_as_codes(kind):
    w, x = normal(64, 128) * np.float32(5e37), np.eye(3, 64, dtype="f")
    w[0] = np.finfo("f").min
    found = nnjit.jit(model_of(MATMUL, w=w), weights_type=kind, strict_math=True)(x)
    assert distance(found.astype(float), w[:3].astype(float)) < ERRORS[kind]


def test_a_weights_type_needs_floats():
    with pytest.raises(NnjitError, match=r"E019.*int4 weights do not go with float64"):
        nnjit.jit(model_of(MATMUL, w=normal(64, 128)), weights_type="int4", precision="float64")


def test_compiling_never_holds_the_model_widened(tmp_path):
    layers = "\n".join(
        f"""w{at} = DequantizeLinear <axis = 0, block_size = 32> (c{at}, s)
        x{at + 1} = MatMul(x{at}, w{at})"""
        for at in range(2)
    )
    codes = {f"c{at}": np.full((2048, 2048), at, np.int8) for at in range(2)}
    text = f"(float[1, 2048] x0) => (float[1, 2048] x2) {{ {layers} }}"
    onnx.save(model_of(text, s=normal(64, 2048), **codes), tmp_path / "m.onnx")
    weight_bytes(blocked("y = MatMul(x, w)", 0), tmp_path)
    tracemalloc.start()
    weight_bytes(tmp_path / "m.onnx", tmp_path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2048 * 2048 * 4


# What d2ac014 wrote for these models, with `--target avx2`.
RELEASED = {
    "half": (
        half_model,
        [
            "b3c3bd025439/table",
            "b3c3bd025439/table.62b7709622dd.1x64x96by16",
            "b3c3bd025439/w.fd34820b614e.1x64x64by16",
        ],
    ),
    "blocked": (
        lambda: blocked("y = MatMul(x, w)", 0),
        ["2035963b4936/codes.bab234c8c0de.1x200x64by32"],
    ),
}


@pytest.mark.parametrize("name", RELEASED)
def test_an_archive_in_which_a_release_widened_the_weights_still_opens(tmp_path, name):
    make, names = RELEASED[name]
    model, options = make(), {"weights_mode": "archive", "target": "avx2"}
    options["archive"] = tmp_path / "m.hnw"
    weight_bytes(model, tmp_path, weights_type="float32", **options)
    assert sorted(list_archive(options["archive"])) == names
    if runs_on(choose_target(machine.host(), "avx2"), machine.host()):
        x = np.arange(5) if name == "half" else normal(3, 200)
        assert distance(nnjit.jit(model, **options)(x).astype(float), judged(model, x=x)) < 1e-3


ATTENTION = """(float[2, n, 32] x) => (float[2, n, 32] y) { q = MatMul(x, w)  k = MatMul(x, v)
    t = Transpose <perm = [0, 2, 1]> (k)  s = MatMul(q, t)  p = Softmax(s)  y = MatMul(p, x) }"""


def attention():
    return model_of(ATTENTION, w=normal(32, 32) / 12, v=normal(32, 32, seed=1) / 12)


@pytest.mark.parametrize("target", ["native", "generic"])
@pytest.mark.parametrize("length", [37, (1, 40)])
def test_bfloat16_precision(target, length):
    model, x = attention(), normal(2, 37, 32, seed=2)
    found = nnjit.jit(model, precision="bfloat16", dims={"n": length}, target=target)(x)
    assert found.dtype == np.float32 and 1e-4 < distance(found, judged(model, x=x)) < 1e-2


@pytest.mark.parametrize(
    ("cpu", "instruction"), [("znver4", "vdpbf16ps"), ("neoverse-v1", "bfdot")]
)
def test_the_inner_loop_of_bfloat16_is_its_instruction_with_no_spills(tmp_path, cpu, instruction):
    model = model_of(MATMUL.replace("3", "48").replace("64", "512"), w=normal(512, 128))
    built = nnjit.compile(model, emit="asm", output=tmp_path / "m.s", precision="bfloat16", cpu=cpu)
    loop = max(
        re.split(r"(?m)^\.LBB\w+:", built.path.read_text()), key=lambda x: x.count(instruction)
    )
    lines = re.split(r"\t(?:jne|b\.ne)\t", loop)[0].splitlines()
    assert sum(instruction in line for line in lines) > 0.5 * len(lines)
    assert not any(re.search(r"%rsp|\[sp", line) for line in lines)


@pytest.mark.parametrize("flags", ["--precision=bfloat16", "--weights-type=int4"])
def test_the_commands_follow_the_narrow_model(tmp_path, flags, capsys):
    onnx.save(attention(), path := tmp_path / "m.onnx")
    for command in (["test"], ["inspect"], ["check", "--input-range=-1,1"]):
        assert main([command[0], str(path), *command[1:], "--dim=n=24", flags]) == 0, (
            capsys.readouterr()
        )


def test_a_sum_near_a_tie_of_bfloat16_fails_no_test(tmp_path):
    text = """(float[1, 16, 16, 12] x) => (float[1, 32, 16, 12] y) {
        a = Conv <pads = [1, 1, 1, 1]> (x, w)  r = Relu(a)  y = Conv(r, v) }"""
    model = model_of(text, w=normal(64, 16, 3, 3) / 12, v=normal(32, 64, 1, 1) / 8)
    onnx.save(model, path := tmp_path / "m.onnx")
    assert main(["test", str(path), "--precision=bfloat16"]) == 0
