"""Archives that a release wrote still open, and its code takes those that are written today."""

import subprocess

import numpy as np
import pytest

import nnjit
from nnjit import compiler, parse
from nnjit.cli import main
from nnjit.llvm import machine
from nnjit.options import Options
from nnjit.targets import runs_on
from nnjit.weights.archives import list_archive
from tests import needs
from tests.artifacts import onnx_model, output_of
from tests.parse.tflite import litert
from tests.parse.tflite.test_operators import model_of
from tests.targets import machines

RELEASE = "released/d2ac014"
EXPORTED = ["mnist.hnw", "mnist.irpa"]
PACKED_FOR_HOST = ["block-avx2.hnw", "mnist-avx2.hnw", "mnist-onnx-generic.irpa"]
PACKED_FOR_BOARD = ["mnist-int8-m4.hnw"]


@pytest.fixture(autouse=True)
def _in_the_project(monkeypatch):
    monkeypatch.chdir(needs.ROOT)


def recipes():
    """The model and the flags that made each archive, by the archive's name."""
    found = {}
    for line in (needs.data(RELEASE) / "made-with.txt").read_text().splitlines():
        words = line.split()
        model, *flags, _, name = words[3 if words[1] == "weights" else 2 :]
        flags = dict(zip(flags[::2], flags[1::2], strict=True))
        flags.pop("--emit", None)
        found[name] = needs.ROOT / model, flags
    return found


def command(verb, model, flags):
    return [verb, str(model), *(f"{flag}={value}" for flag, value in flags.items())]


def assert_expected(model, found):
    expected = np.load(model.with_name("expected.npy"))
    np.testing.assert_allclose(found.reshape(expected.shape), expected, rtol=0, atol=1e-5)


def assert_runs(model, flags, folder):
    def result(x, flags):
        np.save(folder / "x.npy", x)
        files = {"--input": folder / "x.npy", "--output": folder / "y.npy"}
        assert main(command("run", model, flags | files)) == 0
        return np.load(folder / "y.npy")

    x = np.load(model.with_name("input.npy"))
    assert_expected(model, result(x, flags))
    # A clear digit scores 1 even with some weights astray. A faint one does not.
    own = {flag: value for flag, value in flags.items() if flag not in ("--archive", "--weights")}
    own.pop("--weights-mode", None)
    np.testing.assert_allclose(result(x / 8, flags), result(x / 8, own), rtol=0, atol=1e-5)


def test_no_archive_is_left_out():
    files = {path.name for path in needs.data(RELEASE).iterdir()} - {"made-with.txt"}
    assert files == recipes().keys() == {*EXPORTED, *PACKED_FOR_HOST, *PACKED_FOR_BOARD}


@pytest.mark.parametrize("name", EXPORTED)
def test_an_exported_archive_is_a_source_of_weights(name, tmp_path):
    model, flags = recipes()[name]
    assert_runs(model, flags | {"--weights": needs.data(RELEASE) / name}, tmp_path)


@pytest.mark.parametrize("name", PACKED_FOR_HOST)
def test_a_packed_archive_opens_in_process_and_in_an_executable(name, tmp_path):
    (model, flags), archive = recipes()[name], needs.data(RELEASE) / name
    if not runs_on(machines.target_of(target=flags["--target"]), machine.host()):
        pytest.skip(f"this processor cannot run code for {flags['--target']}")
    assert_runs(model, flags | {"--archive": archive}, tmp_path)

    assert main(command("compile", model, flags | {"--output": tmp_path / "program"})) == 0
    x = np.load(model.with_name("input.npy")).astype(np.float32)
    printed = output_of(tmp_path / "program", archive, stdin=x.tobytes())
    assert_expected(model, np.frombuffer(printed, np.float32))


@pytest.mark.parametrize("name", PACKED_FOR_BOARD)
def test_a_packed_archive_opens_on_its_board(name, tmp_path):
    model, flags = recipes()[name]
    machines.require(cpu=flags["--cpu"])
    assert_runs(model, flags | {"--archive": needs.data(RELEASE) / name}, tmp_path)


def table(archive):
    """All that `bind_weights` goes by, and the bytes that each name stands for."""
    entries = list_archive(archive).values()
    return [(x.name, x.type, x.offset - min(y.offset for y in entries), x.sha256) for x in entries]


@pytest.mark.parametrize("name", PACKED_FOR_HOST + PACKED_FOR_BOARD)
def test_the_releases_code_would_take_todays_archive(name, tmp_path):
    model, flags = recipes()[name]
    files = {"--emit": "obj", "--archive": tmp_path / name, "--output": tmp_path / "m.o"}
    assert main(command("compile", model, flags | files)) == 0
    assert table(tmp_path / name) == table(needs.data(RELEASE) / name)


def quantised_attention():
    """A quantised graph meets some passes before its digest is taken."""
    text = """m (float[batch, 6, 8] x) => (float[batch, 6, 8] y) {
        real = DequantizeLinear(stored, scale)
        queries = MatMul(x, real)
        keys = Transpose <perm = [0, 2, 1]> (x)
        sums = MatMul(queries, keys)
        scores = Div(sums, root)
        shares = Softmax(scores)
        y = MatMul(shares, x)
    }"""
    stored = np.arange(-32, 32, dtype=np.int8).reshape(8, 8)
    return onnx_model(text, stored=stored, scale=np.float32(0.01), root=np.float32(3))


def pack(model, folder, **options):
    options = {
        "weights_mode": "archive",
        "archive": folder / "m.hnw",
        "target": "generic",
    } | options
    folder.mkdir(exist_ok=True)
    return nnjit.compile(model, output=folder / "m", **options)


@pytest.mark.parametrize(
    ("name", "digest"),
    [
        (None, "35ada2dbd9c9"),
        ("kws_ref_model.tflite", "8d03b9d05e08"),
        ("kws_ref_model_float32.tflite", "0b43f1e09eee"),
        ("pretrainedResnet_quant.tflite", "e35f5c320ca4"),
    ],
)
def test_a_model_has_the_digest_that_the_release_gave_it(tmp_path, name, digest):
    model = needs.data("mlperf-tiny") / name if name else quantised_attention()
    assert {row[0].split("/")[0] for row in table(pack(model, tmp_path).archive)} == {digest}


def test_bounds_and_fixed_sizes_refuse_each_others_archives(tmp_path):
    model, x = quantised_attention(), np.linspace(-1, 1, 48, dtype=np.float32).tobytes()
    fixed, narrow, wide = (
        pack(model, tmp_path / str(at), dims={"batch": batch})
        for at, batch in enumerate([1, (1, 2), (1, 64)])
    )
    sized = np.int32(1).tobytes() + x
    assert output_of(narrow.path, wide.archive, stdin=sized) == output_of(narrow.path, stdin=sized)
    for code, other, stdin in ((fixed, narrow, x), (narrow, fixed, sized)):
        done = subprocess.run([code.path, other.archive], input=stdin, capture_output=True)
        assert (done.returncode, done.stdout) == (1, b"") and b"E034" in done.stderr


def digest_of(model):
    options = Options(weights_mode="archive")
    model = compiler.build_model(parse.read(model), options)
    return compiler.lower(model, compiler.target_for(model, options), options).fingerprint


@pytest.mark.parametrize(
    ("case", "digest"),
    [
        ("ARG_MAX-int8", "f3f938591040"),
        ("ARG_MIN-int8", "f9c4fc6d0a5f"),
        ("ARG_MAX-float32", "8b5c355c97e9"),
        ("ARG_MIN-float32", "2838f8a2dd07"),
    ],
)
def test_a_position_has_the_digest_that_the_release_gave_it(case, digest, tmp_path):
    assert digest_of(litert.save(model_of(case, seed=3), tmp_path)) == digest


def test_a_corrected_operator_keeps_its_digest_and_gives_its_new_values():
    text = """m (float[1, 4, 3, 3] x) => (float[1, 4, 3, 3] y) {
        h = Mul(x, w)  y = MeanVarianceNormalization(h) }"""
    assert (
        digest_of(onnx_model(text, w=np.arange(36, dtype="f").reshape(4, 3, 3))) == "8f82b2e025b0"
    )
    model, x = onnx_model(text, w=np.ones((4, 3, 3), "f")), np.full((1, 4, 3, 3), 1234.567, "f")
    assert not nnjit.jit(model, weights_mode="archive")(x).any()
