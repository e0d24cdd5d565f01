"""The C functions, the header and the executable of a model whose sizes vary."""

import re
import subprocess

import numpy as np
import pytest

import nnjit
from nnjit import compiler
from nnjit.emit.paths import KINDS, Paths
from nnjit.errors import NnjitError
from nnjit.ir.graph import functions as f
from nnjit.ir.graph.types import I64
from nnjit.ir.kernel.program import Status
from nnjit.options import Options
from tests import needs
from tests.artifacts import Library, aligned, c_program, onnx_model, output_of
from tests.graphs import Sketch, before_guard_page

WEIGHT = np.random.default_rng(0).standard_normal((3, 5), np.float32)
ROWS = """rows (bool[n] flags, float[n, 3] x, double[k] z) => (int8[n] small, float[n, 5] y,
        double[twice] both) {
    small = Cast<to = 3>(flags)
    product = MatMul(x, w)
    y = Softmax(product)
    both = Concat<axis = 0>(z, z)
}"""
BOUNDS = {"n": (1, 40), "k": (0, 9)}


def rows(n, k):
    """The list of sizes, the inputs and the outputs."""
    random = np.random.default_rng(n)
    flags, x, z = random.random(n) < 0.5, random.random((n, 3), np.float32), random.random(k)
    powers = np.exp(x @ WEIGHT)
    outputs = flags.astype(np.int8), powers / powers.sum(1, keepdims=True), np.tile(z, 2)
    return np.int32([n, k]), [flags, x, z], outputs


def raw(*arrays):
    return b"".join(array.tobytes() for array in arrays)


def assert_outputs(found, expected):
    for got, wanted in zip(found, expected, strict=True):
        np.testing.assert_allclose(got, wanted, atol=1e-6)


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    return Library(onnx_model(ROWS, w=WEIGHT), tmp_path_factory.mktemp("rows"), dims=BOUNDS)


@pytest.mark.parametrize(("n", "k"), [(1, 0), (7, 1), (40, 9)])
def test_tensors_need_only_their_true_bytes(library, n, k):
    sizes, inputs, expected = rows(n, k)
    found = [before_guard_page(np.ones_like(y)) for y in expected]
    inputs, workspace = [*map(before_guard_page, inputs)], aligned(library.built.workspace_bytes)
    assert library.call("call", inputs, found, workspace, None, sizes) == Status.OK
    assert_outputs(found, expected)
    for at, y in enumerate(expected):
        shape = before_guard_page(np.zeros(y.ndim, np.int32))
        assert library.call("output_shape", at, sizes, shape) == Status.OK
        assert tuple(shape) == y.shape


def test_pointers_are_checked_at_the_true_sizes(library):
    sizes, (flags, x, _), expected = rows(4, 0)
    memory, workspace = aligned(136), aligned(library.built.workspace_bytes)
    memory[:52] = np.frombuffer(raw(flags, x), np.uint8)

    def call(starts, sizes=sizes, workspace=workspace):
        pointers = [None if at is None else memory.ctypes.data + at for at in starts]
        return library.call("call", pointers[:3], pointers[3:], workspace, None, sizes)

    packed = [0, 4, None, 52, 56, None]
    assert call(packed) == call([0, 4, 5, 52, 56, 57]) == Status.OK
    assert_outputs([memory[52:56], memory[56:].view(np.float32).reshape(4, 5)], expected[:2])
    assert call([0, 4, None, 51, 56, None]) == call([0, 4, None, 53, 56, None]) == Status.OVERLAP
    assert call(packed, np.int32([5, 0])) == Status.OVERLAP
    assert call(packed, np.int32([4, 1])) == call(packed, None) == Status.NULL_POINTER
    assert call([0, 5, None, 0, 56, None]) == call(packed, aligned(8, 2)) == Status.MISALIGNED


@pytest.mark.parametrize("bad", [(0, 1), (41, 1), (3, -1), (3, 10), (2**31 - 1, 0), (-(2**31), 0)])
def test_a_size_out_of_bounds_touches_nothing(library, bad):
    _, inputs, expected = rows(40, 9)
    sizes, shape = np.int32(bad), aligned(8)
    written = [aligned(y.nbytes) for y in expected] + [aligned(library.built.workspace_bytes)]
    assert library.call("call", inputs, written[:-1], written[-1], None, sizes) == Status.SIZE
    assert library.call("output_shape", 1, sizes, shape) == Status.SIZE
    assert tuple(sizes) == bad
    assert set(raw(*written, shape)) == {0xFF}


def test_the_arguments_of_output_shape_are_checked(library):
    sizes, shape = np.int32([3, 3]), aligned(8)
    for status, arguments in [
        (Status.INDEX_OUT_OF_RANGE, (3, sizes, shape)),
        (Status.INDEX_OUT_OF_RANGE, (-1, sizes, shape)),
        (Status.NULL_POINTER, (0, None, shape)),
        (Status.NULL_POINTER, (0, sizes, None)),
        (Status.MISALIGNED, (0, sizes, shape[1:])),
    ]:
        assert library.call("output_shape", *arguments) == status
    assert set(shape) == {0xFF}


FOUND = """
#include <assert.h>
#include "sketch.h"

static _Alignas(SKETCH_WORKSPACE_ALIGN) char workspace[SKETCH_WORKSPACE_BYTES];
static float x[12] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11}, y[20];
static int32_t sizes[SKETCH_SIZE_COUNT], shape[2];

/* The first output has 2 rows of at most 4, and the second follows it. */
static int call(int32_t rows, int64_t count, int second) {
    const void *inputs[] = {x, &count};
    void *outputs[] = {y, y + second};
    sizes[SKETCH_SIZE_N0] = rows;
    sizes[1] = -77;
    return sketch_call(inputs, outputs, workspace, NULL, sizes);
}

int main(void) {
    assert(SKETCH_OUTPUT_0_SIZE == 9 * 4 && SKETCH_OUTPUT_0_BYTES == 9 * 4 * 4);
    assert(call(10, 3, 8) == SKETCH_ERROR_SIZE && sizes[1] == -77);
    assert(call(2, 3, 7) == SKETCH_ERROR_OVERLAP && sizes[1] == -77);
    assert(sketch_output_shape(0, sizes, shape) == SKETCH_ERROR_SIZE);
    assert(!sketch_output_shape(1, sizes, shape) && shape[0] == 2 && shape[1] == 6);
    assert(!call(2, 3, 8) && sizes[1] == 3 && y[2] == 2 && y[3] == 6 && y[6] == 0 && y[19] == 22);
    assert(!sketch_output_shape(0, sizes, shape) && shape[0] == 2 && shape[1] == 3);
    assert(!call(2, 0, 8) && !sketch_output_shape(0, sizes, shape) && shape[1] == 0);
    assert(call(2, 5, 8) == SKETCH_ERROR_SIZE && sizes[1] == 5);
    return 0;
}
"""


def test_a_found_size_needs_room_for_its_most_with_the_given_ones(tmp_path):
    sketch = Sketch()
    x = sketch.input(sketch.size(2, 1, 9), 6)
    count = sketch.builder.measure(sketch.input(dtype=I64), 4)
    paths = Paths(KINDS["obj"], tmp_path / "sketch.o", tmp_path / "sketch.h")
    compiler.write(sketch.model(x.slice(1, 0, count), x + x), Options(), paths)
    output_of(c_program(tmp_path, FOUND, paths.artifact, flags=["-std=c11"]))


def test_the_manuals_program(tmp_path):
    table = np.arange(12, dtype=np.float32).reshape(4, 3)
    text = "m (int64[batch, length] at) => (float[batch, length, 3] y) { y = Gather(table, at) }"
    model, dims = onnx_model(text, table=table), {"batch": (1, 8), "length": (1, 512)}
    built = nnjit.compile(model, emit="lib", output=tmp_path / "libm.a", dims=dims)
    page = (needs.ROOT / "docs/c-api.md").read_text()
    (listing,) = (x for x in re.findall(r"(?s)```c\n(.*?)```", page) if "embed" in x)
    main = """int main(void) {
        static float y[M_OUTPUT_0_SIZE];
        int64_t tokens[] = {3, 1};
        int32_t shape[M_OUTPUT_0_RANK];
        if (embed(tokens, 513, y, shape) != M_ERROR_SIZE || embed(tokens, 2, y, shape)) return 1;
        return shape[1] != 2 || y[0] != 9 || y[5] != 5 || y[6] != 0;
    }"""
    output_of(c_program(tmp_path, listing + main, built.path, flags=["-std=c11"]))


def test_every_size_has_macros_of_its_own(tmp_path):
    names = ["count", "a", "a_max", "A", "a_2", "b_min", "b", "größe*/2", "批", "量"]
    model = onnx_model(f"m (float[{', '.join('n' * 10)}, 3] x) => (float[] y) {{ y = Neg(x) }}")
    for dim, name in zip(model.graph.input[0].type.tensor_type.shape.dim, names, strict=False):
        dim.dim_param = name
    dims = {name: (at % 2, 2 + at % 3) for at, name in enumerate(names)}
    header = nnjit.compile(model, emit="header", output=tmp_path / "m.h", dims=dims).path
    macros = ["COUNT_2", "A", "A_MAX_2", "A_3", "A_2", "B_MIN", "B_2", "GRO_E__2", "_", "__2"]
    tests = [
        f"M_SIZE_{x} == {at} && M_SIZE_{x}_MIN == {low} && M_SIZE_{x}_MAX == {high}"
        for at, (x, (low, high)) in enumerate(zip(macros, dims.values(), strict=True))
    ]
    tests += ["M_SIZE_COUNT == 10", "M_INPUT_0_DIM_10 == 3", "!defined M_INPUT_0_DIM_0"]
    source = f'#include "m.h"\n#if {" && ".join(tests)}\nint main(void) {{ return 0; }}\n#endif\n'
    for language in ({}, {"compiler": "g++", "flags": []}):
        c_program(tmp_path, source, **language)
    assert "`a_max`. The caller sets it." in header.read_text()


def test_the_header_shows_formulas_and_conditions(tmp_path):
    text = (
        "m (float[a, 3] x, float[b, 3] z) => (float[] y) { s = Add(x, z) y = Flatten<axis=0>(s) }"
    )
    dims = {"a": (2, 4), "b": (2, 4)}
    built = nnjit.compile(onnx_model(text), emit="header", output=tmp_path / "m.h", dims=dims)
    words = " ".join(built.path.read_text().split())
    assert "`y`: [1, 3*a] of float" in words
    assert re.search("must meet: (a == b|b == a)", words)


@pytest.mark.parametrize("emit", ["exe", "obj", "lib", "shared", "llvm"])
def test_a_second_build_replaces_the_first(tmp_path, monkeypatch, emit):
    monkeypatch.chdir(tmp_path)
    paths = {nnjit.compile(onnx_model(ROWS, w=WEIGHT), emit=emit, dims=BOUNDS).path for _ in "ab"}
    assert len(paths) == 1


def test_an_executable_reads_and_writes_the_sizes(tmp_path):
    path = nnjit.compile(onnx_model(ROWS, w=WEIGHT), output=tmp_path / "m", dims=BOUNDS).path
    with subprocess.Popen([path], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        for sizes, inputs, expected in (rows(7, 2), rows(1, 0), rows(40, 9)):
            process.stdin.write(raw(sizes, *inputs))
            process.stdin.flush()
            assert process.stdout.read(8) == sizes.tobytes()
            found = [np.frombuffer(process.stdout.read(y.nbytes), y.dtype) for y in expected]
            assert_outputs(found, [y.ravel() for y in expected])
    assert process.returncode == 0

    sizes, inputs, expected = rows(2, 1)
    good = raw(sizes, *inputs)
    for stdin, answers, words in [
        (b"", 0, "empty; expected on stdin for each inference an int32 for each of `n`, `k`"),
        (good + good[:5], 1, "cut short"),
        (good + good[:8], 1, "cut short"),
        (good + good[:-1], 1, r"cut short.*float32\[n, 3\]"),
        (good + raw(np.int32([1000, 0])), 1, "E027.*\n  `n` = 1000, bounds 1..40\n  `k` = 0, b"),
        (raw(np.int32([2**31 - 1, -(2**31)])), 0, "= 2147483647, .*\n.*= -2147483648, "),
    ]:
        done = subprocess.run([path], input=stdin, capture_output=True)
        assert (done.returncode, len(done.stdout)) == (1, len(raw(sizes, *expected)) * answers)
        assert re.search(words, done.stderr.decode())


def test_the_sizes_are_checked_on_any_x86(tmp_path):
    model, qemu = onnx_model(ROWS, w=WEIGHT), needs.tool("qemu-x86_64")
    path = nnjit.compile(model, output=tmp_path / "m", dims=BOUNDS, target="avx512").path
    sizes, inputs, _ = rows(7, 2)
    for first, words in ((sizes, b"CPU lacks"), (sizes + 99, b"`n` = 106")):
        stdin = raw(first, *inputs)
        done = subprocess.run([qemu, "-cpu", "qemu64", path], input=stdin, capture_output=True)
        assert done.returncode == 1 and words in done.stderr


def test_only_an_executable_needs_static_memory_for_the_bounds(tmp_path):
    sketch = Sketch()
    x = sketch.input(sketch.size(1, 1, 2**23), 8)
    model = sketch.model(f.softmax(x @ sketch.weight(8, 80), [0]) @ sketch.weight(80, 8))
    built = compiler.write(model, Options(), Paths(KINDS["shared"], tmp_path / "libm.so"))
    assert built.workspace_bytes > 2**31 and not built.warnings
    for kind, options in (("exe", Options()), ("obj", Options(cpu="cortex-a7"))):
        with pytest.raises(NnjitError, match=r"(?s)E024.*lower the bounds"):
            compiler.write(model, options, Paths(KINDS[kind], tmp_path / "m"))
