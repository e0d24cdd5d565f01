"""What nnjit did not write and the user did not name is kept. Its own files are replaced."""

import re
import shutil
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest

import nnjit
from nnjit.cli import main
from nnjit.emit.paths import KINDS
from tests import needs
from tests.artifacts import onnx_model, output_of

X = np.float32([[1, -2, 3]])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    export("a.onnx", 1)


def export(path, seed, units=2, layer="fc"):
    random = np.random.default_rng(seed)
    w, b = np.float32(random.integers(-99, 99, (3, units))), np.zeros(units, np.float32)
    text = f"m (float[1, 3] x) => (float[1, {units}] y) {{ [{layer}] y = Gemm(x, w, b) }}"
    Path(path).parent.mkdir(exist_ok=True)
    onnx.save(onnx_model(text, w=w, b=b), path)


def do(line):
    assert main(line.split()) == 0


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def assert_refused(line, capsys, words):
    before = contents()
    assert main(line.split()) == 1
    assert re.search(f"E023.*{words}", capsys.readouterr().err)
    assert contents() == before


def assert_computes(source, model):
    (expected,) = onnxruntime.InferenceSession(model).run(None, {"x": X})
    (found,) = nnjit.evaluate(source, {"x": X}).values()
    np.testing.assert_array_equal(found, expected)


def edit(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new, 1))


def as_first_released(path):
    """That release wrote the same text, without the closing comments."""
    text = Path(path).read_text()
    Path(path).write_text(re.sub(r"(\n// Imported from .*\n)?.*Checksum: .*\n", "", text))


@pytest.mark.parametrize("output", ["b.nnl", "elsewhere/b.nnl"])
def test_a_second_import_leaves_the_first_alone(output):
    export("b.onnx", 2)
    export("c.onnx", 3, layer="other")
    lines = ["import a.onnx", f"import b.onnx -o {output}", "import c.onnx"]
    for line in lines:
        do(line)
    first = contents()
    for line in lines:
        do(line)
    assert contents() == first
    for source, model in ("a.nnl", "a.onnx"), (output, "b.onnx"), ("c.nnl", "c.onnx"):
        assert_computes(source, model)


def test_equal_weights_are_not_shared_with_a_source_elsewhere():
    export("b.onnx", 2)
    for line in "a.onnx -o kept/a.nnl", "a.onnx -o latest.nnl", "b.onnx -o latest.nnl":
        do(f"import {line}")
    assert_computes("kept/a.nnl", "a.onnx")
    assert_computes("latest.nnl", "b.onnx")


def test_a_named_folder_that_another_model_uses(capsys):
    export("b.onnx", 2)
    do("import a.onnx --weights-dir w")
    assert_refused("import b.onnx --weights-dir w", capsys, "`a.nnl` uses it")
    assert_refused("import b.onnx --weights-dir w -o sub/b.nnl", capsys, "fc.weight")
    shutil.rmtree("w")
    assert_refused("import b.onnx --weights-dir w", capsys, "`a.nnl` uses it")


def test_another_model_of_the_same_name(capsys):
    export("v2/a.onnx", 2)
    do("import a.onnx")
    assert_refused("import v2/a.onnx", capsys, "it is from 'a.onnx'")
    do("import v2/a.onnx -o a.nnl")
    assert_computes("a.nnl", "v2/a.onnx")
    Path("v2").rename("moved")
    do("import moved/a.onnx")


@pytest.mark.parametrize(
    ("flags", "is_old", "units"),
    [
        ("", False, 5),
        ("--weights-dir weights", False, 5),
        ("", True, 2),
        ("-o a.nnl --weights-dir weights", True, 5),
    ],
)
def test_a_retrained_model_replaces_its_own_files(flags, is_old, units):
    do(f"import a.onnx {flags}")
    if is_old:
        as_first_released("a.nnl")
    names = contents().keys()
    export("a.onnx", 2, units)
    do(f"import a.onnx {flags}")
    assert_computes("a.nnl", "a.onnx")
    assert contents().keys() == names


def test_weights_that_a_model_no_longer_has_go():
    do("import a.onnx")
    np.save("weights/mine.npy", X)
    export("a.onnx", 2, layer="renamed")
    do("import a.onnx")
    left = sorted(path.stem for path in Path("weights").iterdir())
    assert left == ["mine", "renamed.bias", "renamed.weight"]


def test_a_copy_of_the_source_keeps_its_weights():
    do("import a.onnx")
    shutil.copy("a.nnl", "mine.nnl")
    shutil.copy("a.onnx", "old.onnx")
    export("a.onnx", 2)
    do("import a.onnx")
    assert_computes("a.nnl", "a.onnx")
    assert_computes("mine.nnl", "old.onnx")


@pytest.mark.parametrize("is_old", [False, True])
def test_an_edited_source(capsys, is_old):
    do("import a.onnx")
    if is_old:
        as_first_released("a.nnl")
    edit("a.nnl", "units: 2", 'units: 2, activation: "relu"')
    assert_refused("import a.onnx", capsys, "a.nnl")
    do("import a.onnx -o a.nnl")
    assert_computes("a.nnl", "a.onnx")


def test_other_line_endings_are_no_edit():
    do("import a.onnx")
    do("compile a.onnx --emit header")
    for path in Path("a.nnl"), Path("a.h"):
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    do("import a.onnx")
    do("compile a.onnx --emit header")


def test_edited_weights(capsys):
    do("import a.onnx")
    np.save("weights/fc.bias.npy", np.float32([7, 8]))
    assert_refused("import a.onnx --weights-dir weights", capsys, "fc.bias")
    do("import a.onnx")
    assert np.load("weights/fc.bias.npy").tolist() == [7, 8]
    assert_computes("a.nnl", "a.onnx")


@pytest.mark.parametrize(
    ("flags", "name"),
    [
        *((f"--emit {kind.name}", kind.pattern.format("a")) for kind in KINDS.values()),
        ("--emit obj", "a.h"),
        ("--emit lib -o libnet.a", "net.h"),
        ("--emit obj --weights-mode archive", "a.hnw"),
    ],
)
def test_compile_keeps_the_user_s_file_and_replaces_its_own(capsys, flags, name):
    Path(name).write_text("int a_infer(const void *, void *); /* by hand, for nnjit */")
    assert_refused(f"compile a.onnx {flags}", capsys, f"`{name}`.*did not write it")
    Path(name).unlink()
    do(f"compile a.onnx {flags}")
    before = Path(name).read_bytes()
    export("a.onnx", 2, units=5)
    do(f"compile a.onnx {flags} --name other")
    assert Path(name).read_bytes() != before


@pytest.mark.parametrize(("kind", "name"), [("header", "a.h"), ("llvm", "a.ll"), ("asm", "a.s")])
def test_generated_text(capsys, kind, name):
    line = f"compile a.onnx --emit {kind}"
    do(line)
    as_first_released(name)
    do(line)
    Path(name).write_text(Path(name).read_text() + "more\n")
    assert_refused(line, capsys, "it has been edited")
    do(f"{line} -o {name}")


def test_an_exported_archive_is_no_packed_one(capsys):
    do("weights export a.onnx -o a.hnw")
    assert_refused("compile a.onnx --emit obj --weights-mode archive", capsys, "a.hnw")
    shutil.copy(needs.data("released") / "d2ac014" / "mnist-avx2.hnw", "a.hnw")
    do("compile a.onnx --emit obj --weights-mode archive")


def test_the_user_s_program_that_links_the_model(capsys):
    do("compile a.onnx --emit lib")
    Path("main.c").write_text('#include "a.h"\nint main(void) { return a_input_size(); }')
    output_of(needs.compiler("gcc"), "main.c", "liba.a", "-o", "a")
    assert_refused("compile a.onnx", capsys, "did not write it")
