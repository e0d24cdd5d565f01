import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import nnjit
from nnjit.ir.kernel.program import Status
from tests import needs
from tests.artifacts import Library, aligned, onnx_model, output_of, write_mlp

MIXED = """mixed (bool[3] flags, double[3] x, int64[2] at) => (int8[3] small, double[2] picked) {
    small = Cast<to = 3>(flags)
    picked = Gather(x, at)
}"""
X = np.array([1.5, 2.5, 3.5])


def mixed_input(*at):
    return bytes([1, 0, 1]) + X.tobytes() + np.array(at).tobytes()


@pytest.fixture(scope="module")
def mlp(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mlp")
    model, x, y = write_mlp(folder)
    return Library(model, folder), x, y


def test_arguments_are_checked(mlp):
    library, x, expected = mlp
    y, size = np.zeros(5, np.float32), library.built.workspace_bytes
    workspace = aligned(size)
    for status, arguments in [
        (Status.NULL_POINTER, (None, [y], workspace)),
        (Status.NULL_POINTER, ([x], [None], workspace)),
        (Status.NULL_POINTER, ([x], [y], None)),
        (Status.MISALIGNED, ([aligned(80, 2)], [y], workspace)),
        (Status.MISALIGNED, ([x], [y], aligned(size, 4))),
        (Status.OVERLAP, ([x], [x[0, 15:]], workspace)),
        (Status.OVERLAP, ([x.ctypes.data + 16], [x], workspace)),
    ]:
        assert library.call("run", *arguments) == status
    assert library.call("infer", None, y) == Status.NULL_POINTER
    assert not y.any()

    both = np.append(x, y)
    assert library.call("run", [both], [both[20:]], workspace) == Status.OK
    np.testing.assert_allclose(both[20:], expected[0], atol=1e-5)


def test_eight_threads_get_their_own_answers(tmp_path):
    model, _, _ = write_mlp(tmp_path, (256, 512, 512, 8))
    library = Library(model, tmp_path)
    inputs = np.random.default_rng(0).standard_normal((8, 256), np.float32)
    expected = list(map(library.infer, inputs))

    def count_right(number):
        y, workspace, right = np.empty(8, np.float32), aligned(library.built.workspace_bytes), 0
        for _ in range(300):
            status = library.call("run", [inputs[number]], [y], workspace)
            right += status == Status.OK and np.array_equal(y, expected[number])
        return right

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(count_right, range(8))) == [300] * 8


def test_tensors_of_mixed_widths_go_back_to_back(tmp_path):
    library, output = Library(onnx_model(MIXED), tmp_path), aligned(20)
    assert (library.call("input_size"), library.call("output_size")) == (8, 5)
    assert library.call("infer", np.frombuffer(mixed_input(2, -3), np.uint8), output) == Status.OK
    assert output.tobytes() == bytes([1, 0, 1]) + X[[2, 0]].tobytes() + b"\xff"
    status = library.call("infer", np.frombuffer(mixed_input(0, 3), np.uint8), output)
    assert status == Status.INDEX_OUT_OF_RANGE
    inputs = [np.ones(3, bool), X, np.zeros(2, np.int64)]
    assert library.call("run", inputs, [output, output], aligned(4096)) == Status.OVERLAP


def test_an_executable_answers_each_input_in_turn(tmp_path):
    path = nnjit.compile(onnx_model(MIXED), output=tmp_path / "m").path
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([path], **pipes) as process:
        for at in range(3):
            for byte in mixed_input(at, 0):
                process.stdin.write(bytes([byte]))
            assert process.stdout.read(19)[3:] == X[[at, 0]].tobytes()
    assert process.returncode == 0

    good = mixed_input(0, 0)
    for stdin, answers, words in [
        (b"", 0, b"empty; expected 43 raw bytes"),
        (good + good[:-1], 1, b"cut short"),
        (good + mixed_input(7, 0), 1, b"index is out of range"),
    ]:
        done = subprocess.run([path], input=stdin, capture_output=True)
        assert (done.returncode, len(done.stdout)) == (1, 19 * answers)
        assert words in done.stderr
    with open("/dev/full", "wb") as full:
        done = subprocess.run([path], input=good, stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 1 and b"cannot write" in done.stderr


@pytest.mark.parametrize(
    ("target", "runs", "lacking"),
    [
        ("generic", "qemu64", []),
        ("avx2", "Haswell", ["qemu64", "SandyBridge", "Haswell,-fma", "Haswell,-xsave"]),
        ("avx512", None, ["Haswell"]),
    ],
)
def test_a_cpu_that_lacks_the_instructions_gets_a_message(tmp_path, target, runs, lacking):
    model, x, y = write_mlp(tmp_path)
    path = nnjit.compile(model, output=tmp_path / "m", target=target, weights_mode="archive").path
    qemu = needs.tool("qemu-x86_64")
    if runs:
        found = np.frombuffer(output_of(qemu, "-cpu", runs, path, stdin=x.tobytes()), np.float32)
        np.testing.assert_allclose(found, y[0], atol=1e-5)
    for cpu in lacking:
        done = subprocess.run([qemu, "-cpu", cpu, path], input=x.tobytes(), capture_output=True)
        assert done.returncode == 1 and b"CPU lacks" in done.stderr
