"""Archives that a release wrote still open, with the options that made them."""

import numpy as np
import pytest

from nnjit.cli import main
from nnjit.llvm import machine
from nnjit.targets import runs_on
from tests import needs
from tests.artifacts import output_of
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
