import sys
from dataclasses import replace

import numpy as np
import pytest

import nnjit
from nnjit import compiler, parse
from nnjit.emit.paths import KINDS, Paths
from nnjit.ir.graph.payload import Lazy
from nnjit.options import Options
from nnjit.weights import archives, storage
from tests.artifacts import NNJIT, Library, onnx_model, output_of, write_mlp

MIB = 2**20
EXACT_MODES = ["inline", "section", "auto", "archive"]
CONVOLUTIONAL = """net (float[1, 8, 9, 9] x) => (float[1, 7] y) {
    a = Conv<pads = [1, 1, 1, 1]>(x, filters, bias)
    b = Tanh(a)
    c = Flatten(b)
    y = MatMul(c, dense)
}"""


def weightless(folder, width, depth):
    layers = "".join(f"layer d{at} = Dense(units: {width});" for at in range(depth))
    config = f'config {{ weights: "absent"; }} layer x = Input(shape: [{width}]);'
    (folder / "big.nnl").write_text(f"version 0.2; model big {{ {config} {layers} }}")
    return folder / "big.nnl"


def peak_bytes(*arguments):
    """Of a command, started from a small process, since a child inherits its parent's peak."""
    script = "import resource as r, subprocess, sys; subprocess.check_output(sys.argv[1:]);"
    script += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    return 1024 * int(output_of(sys.executable, "-S", "-c", script, *NNJIT, *arguments))


def test_the_exact_modes_give_the_same_bits_in_files_and_in_process(tmp_path):
    random = np.random.default_rng(0)
    shapes = {"filters": (19, 8, 3, 3), "bias": (19,), "dense": (19 * 81, 7), "x": (1, 8, 9, 9)}
    arrays = {name: random.standard_normal(shape, np.float32) for name, shape in shapes.items()}
    x = arrays.pop("x")
    model, results = onnx_model(CONVOLUTIONAL, **arrays), set()
    for mode in EXACT_MODES:
        path = nnjit.compile(model, output=tmp_path / mode, weights_mode=mode).path
        options = Options(weights_mode=mode)
        loaded = compiler.load(compiler.build_model(parse.read(model), options), options)
        results |= {output_of(path, stdin=x.tobytes()), loaded([x])[0].tobytes()}
    assert len(results) == 1


@pytest.mark.parametrize("mode", EXACT_MODES)
def test_float64_stays_exact(tmp_path, mode):
    weight = np.random.default_rng(0).standard_normal(300) / 3
    model = onnx_model("net (double[300] x) => (double[300] y) { y = Add(x, w) }", w=weight)
    path = nnjit.compile(model, output=tmp_path / "m", weights_mode=mode).path
    assert output_of(path, stdin=bytes(2400)) == weight.tobytes()


def test_equal_tensors_are_stored_once_but_not_in_an_archive(tmp_path):
    weight = np.random.default_rng(0).standard_normal((64, 64), np.float32)
    text = "net (float[1, 64] x) => (float[1, 64] y) { h = MatMul(x, a)\n y = MatMul(h, b) }"
    model, x = onnx_model(text, a=weight, b=weight), weight[:1]
    for mode in EXACT_MODES:
        built = nnjit.compile(model, output=tmp_path / mode, weights_mode=mode)
        assert built.weight_bytes == weight.nbytes * (2 if mode == "archive" else 1)
        found = np.frombuffer(output_of(built.path, stdin=x.tobytes()), np.float32)
        np.testing.assert_allclose(found, (x @ weight @ weight)[0], atol=1e-3)


def test_tensors_that_differ_in_one_bit_are_both_stored(tmp_path):
    a = np.arange(2**18, dtype=np.int32)
    b = a.copy()
    b[1] ^= 2**8
    text = f"net (int32[{a.size}] x) => (int32[{a.size}] y) {{ h = Add(x, a)\n y = Sub(h, b) }}"
    path = nnjit.compile(onnx_model(text, a=a, b=b), output=tmp_path / "m").path
    assert output_of(path, stdin=bytes(a.nbytes)) == (a - b).tobytes()


def test_a_splat_is_stored_as_one_value(tmp_path):
    text = """net (float[50, 1000] x) => (float[50, 1002] y) {
        pads = Constant<value = int64[4] {0, 1, 0, 1}>()
        scaled = Mul(x, gain)
        moved = Add(scaled, nearly)
        y = Pad(moved, pads)
    }"""
    gain, x = np.full((50, 1000), 0.5, np.float32), np.ones((50, 1000), np.float32)
    nearly = np.zeros((50, 1000), np.float32)
    nearly[-1, -1] = 7
    model = onnx_model(text, gain=gain, nearly=nearly)
    for mode in EXACT_MODES:
        built = nnjit.compile(model, output=tmp_path / mode, weights_mode=mode)
        assert built.weight_bytes // gain.nbytes == (2 if mode == "archive" else 1)
        expected = np.pad(gain + nearly, [(0, 0), (1, 1)])
        assert output_of(built.path, stdin=x.tobytes()) == expected.tobytes()


def lowered(path):
    model = compiler.build_model(parse.read(path), Options())
    return compiler.lower(model, compiler.target_for(model, Options()), Options())


def test_the_inline_limit_is_on_each_tensors_bytes_and_each_is_read_once(tmp_path):
    program, reads = lowered(write_mlp(tmp_path, (16, 16, 32))[0]), []

    def counted(buffer, tensor):
        return Lazy(tensor.type, lambda: reads.append(buffer) or tensor.read())

    constants = {buffer: counted(buffer, tensor) for buffer, tensor in program.constants.items()}
    for limit, inlined in ((1024, [64, 128, 1024]), (1023, [64, 128])):
        reads.clear()
        placement, _ = storage.place_in_memory(replace(program, constants=constants), "auto", limit)
        assert sorted(map(len, placement.inline.values())) == inlined
        assert len(reads) == len(set(reads)) == 4


def test_an_archive_holds_weights_and_no_structure(tmp_path):
    text = """net (float[1, 4] x) => (float[1, 4] y) {
        zero = Constant<value = float {0}>()
        four = Constant<value = float {4}>()
        one = Constant<value = float {1}>()
        steps = Range(zero, four, one)
        moved = Add(x, steps)
        y = MatMul(moved, w)
    }"""
    model = onnx_model(text, w=np.eye(4, dtype=np.float32))
    built = nnjit.compile(model, output=tmp_path / "m", weights_mode="archive")
    (name,) = archives.list_archive(built.archive)
    assert name.partition("/")[2].startswith("w.")
    assert output_of(built.path, stdin=bytes(16)) == np.arange(4, dtype=np.float32).tobytes()


def test_a_placeholder_is_zeros_that_take_no_room(tmp_path):
    library = Library(weightless(tmp_path, 1024, 2), tmp_path, weights_mode="placeholder")
    assert library.built.path.stat().st_size < MIB / 16 < 8 * MIB < library.built.weight_bytes
    assert "placeholder" in library.built.header.read_text()
    assert not library.infer(np.ones(1024, np.float32)).any()


def test_structure_costs_the_same_at_any_size(tmp_path):
    model = weightless(tmp_path, 4096, 16)
    assert peak_bytes("inspect", model) < 200 * MIB
    flags = "--weights-mode", "placeholder", "--emit", "obj", "-o", tmp_path / "m.o"
    assert peak_bytes("compile", model, *flags) < 200 * MIB
    built = nnjit.compile(model, emit="obj", output=tmp_path / "m.o", weights_mode="placeholder")
    assert [warning.code for warning in built.warnings] == ["W003"]


@pytest.mark.parametrize("mode", ["section", "archive"])
def test_weights_stream_through_and_never_enter_llvm(tmp_path, mode):
    small, _, _ = write_mlp(tmp_path, name="small")
    large, x, y = write_mlp(tmp_path, [1024] * 33, name="large")
    peaks = [
        peak_bytes(
            "compile", model, "--emit", "lib", "-o", tmp_path / "m.a", "--weights-mode", mode
        )
        for model in (small, large)
    ]
    assert peaks[1] - peaks[0] < 128 * MIB / 4
    text = nnjit.compile(large, emit="llvm", output=tmp_path / "m.ll", weights_mode=mode).path
    assert text.stat().st_size < MIB / 4
    path = nnjit.compile(large, output=tmp_path / "m", weights_mode=mode).path
    found = np.frombuffer(output_of(path, stdin=x.tobytes()), np.float32)
    np.testing.assert_allclose(found, y[0], atol=1e-5)


@pytest.mark.parametrize(
    ("mode", "width", "advice"), [("inline", 1024, "section"), ("section", 4096, "archive")]
)
def test_too_many_weights_are_refused_before_a_matrix_is_read(tmp_path, mode, width, advice):
    options = Options(weights_mode=mode)
    source = parse.read(weightless(tmp_path, width, 33))
    (tmp_path / "absent").mkdir()
    for at in range(33):
        np.save(tmp_path / "absent" / f"d{at}.bias.npy", np.arange(width, dtype=np.float32))
    model = compiler.build_model(source, options, needs_weights=False)
    paths = Paths(KINDS["obj"], tmp_path / "m.o")
    with pytest.raises(nnjit.NnjitError, match=f"(?s)E024.*{advice}"):
        compiler.write(model, options, paths)
