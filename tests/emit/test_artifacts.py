import os
import re
import sys

import numpy as np
import pytest

import nnjit
from nnjit.emit import link
from nnjit.emit.paths import KINDS
from tests import needs
from tests.artifacts import NNJIT, c_program, named_model, output_of, write_mlp

FILTER = """
#include <stdio.h>
#include "m.h"
int main(void) {
    static float x[M_INPUT_0_SIZE], y[M_OUTPUT_0_SIZE];
    if (m_input_size() != M_INPUT_0_SIZE || m_output_size() != M_OUTPUT_0_SIZE) return 2;
    if (fread(x, M_INPUT_BYTES, 1, stdin) != 1 || m_infer(x, y) != M_OK) return 3;
    return fwrite(y, M_OUTPUT_BYTES, 1, stdout) != 1;
}
"""
HOSTILE = '*/ #error "é\\\n??/ /* </text>&[red]\x1b[2J @x ../'


@pytest.mark.parametrize("example", ["mlp", "mnist", "resnet_block"])
def test_every_kind_of_code_gives_the_same_values(tmp_path, example):
    folder = needs.data("nnlang") / example
    (model,) = folder.glob("*.nnl")
    x = np.load(folder / "test_input.npy").astype(np.float32).tobytes()
    results = {output_of(nnjit.compile(model, output=tmp_path / "m").path, stdin=x)}
    for kind in ("obj", "lib", "shared"):
        path = tmp_path / KINDS[kind].pattern.format("m")
        nnjit.compile(model, emit=kind, output=path, name="m")
        program = c_program(tmp_path, FILTER, path, f"-Wl,-rpath,{tmp_path}")
        results.add(output_of(program, stdin=x))
    (result,) = results
    expected = np.load(folder / "expected_output.npy").ravel()
    np.testing.assert_allclose(np.frombuffer(result, np.float32), expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("kind", ["exe", "obj", "lib", "shared"])
def test_builds_with_an_empty_path_and_gives_the_same_bytes_anywhere(tmp_path, kind):
    for seed, folder in enumerate((tmp_path / "one", tmp_path / "twö two")):
        model, _, _ = write_mlp(folder)
        environment = {"PATH": "", "PYTHONHASHSEED": str(seed)}
        output_of(*NNJIT, "compile", model, "--emit", kind, cwd=folder, env=environment)
    one, two = (path.read_bytes() for path in tmp_path.glob("*/" + KINDS[kind].pattern.format("m")))
    assert one == two


@pytest.mark.parametrize("mode", ["auto", "inline", "section", "archive", "placeholder"])
def test_an_object_needs_nothing_and_its_sizes_are_as_reported(tmp_path, mode):
    model, _, _ = write_mlp(tmp_path, (200, 300, 5))
    built = nnjit.compile(model, emit="obj", output=tmp_path / "m.o", weights_mode=mode)
    assert output_of(needs.tool("nm"), "-u", built.path) == b""
    symbols = output_of("nm", "-g", "-j", built.path).split()
    assert all(symbol.startswith(b"m_") for symbol in symbols)

    text, data, bss = map(int, output_of("size", built.path).split()[6:9])
    assert built.weight_bytes >= 4 * 200 * 300
    weights = {"archive": (0, 0), "placeholder": (0, built.weight_bytes)}
    in_text, in_bss = weights.get(mode, (built.weight_bytes, 0))
    assert (text, data) == (built.code_bytes + in_text, 0)
    assert 0 <= bss - built.workspace_bytes - in_bss <= 16


def test_two_models_link_into_one_cpp_program(tmp_path):
    first, _, y = write_mlp(tmp_path, name="first")
    second, _, z = write_mlp(tmp_path, name="second", seed=1)
    nnjit.compile(first, emit="obj", output=tmp_path / "first.o")
    nnjit.compile(second, emit="lib", output=tmp_path / "libsecond.a")
    source = """
    #include <cstdio>
    #include "first.h"
    #include "second.h"
    #include "second.h"
    int main() {
        float x[20], y[10];
        for (int at = 0; at < 20; ++at) x[at] = at / 9.5f - 1;
        return first_infer(x, y) || second_infer(x, y + 5) || !std::fwrite(y, 40, 1, stdout);
    }
    """
    inputs = tmp_path / "first.o", f"-L{tmp_path}", "-lsecond"
    program = c_program(tmp_path, source, *inputs, compiler="g++", flags=())
    found = np.frombuffer(output_of(program), np.float32)
    np.testing.assert_allclose(found, np.append(y, z), atol=1e-5)


def test_a_program_that_calls_only_run_has_no_static_workspace(tmp_path):
    model, _, _ = write_mlp(tmp_path, (4, 5000, 4))
    built = nnjit.compile(model, emit="lib", output=tmp_path / "libm.a")
    source = '#include "m.h"\nint main(void) { return m_run(0, 0, 0) != M_ERROR_NULL_POINTER; }'
    program = c_program(tmp_path, source, built.path, "-Wl,--gc-sections")
    output_of(program)
    assert int(output_of("size", program).split()[8]) < 1000 < built.workspace_bytes


@pytest.mark.parametrize("linker", ["bundled", "system"])
def test_code_with_threads_links_with_no_library_at_hand(tmp_path, monkeypatch, linker):
    if linker == "system":
        monkeypatch.setattr(link, "find_linker", lambda: [needs.tool("ld")])
    model, x, y = write_mlp(tmp_path, (1024, 1024, 5))
    executable = nnjit.compile(model, output=tmp_path / "m", threads=2).path
    shared = nnjit.compile(model, emit="shared", output=tmp_path / "libm.so", threads=2).path
    assert b"pthread_create" in output_of("nm", "-D", executable)
    for program in (executable, c_program(tmp_path, FILTER, shared, f"-Wl,-rpath,{tmp_path}")):
        found = np.frombuffer(output_of(program, stdin=x.tobytes()), np.float32)
        np.testing.assert_allclose(found, y[0], atol=1e-5)


def test_the_system_linker_stands_in_for_the_bundled_one(tmp_path, monkeypatch):
    needs.tool("ld")
    monkeypatch.setitem(sys.modules, "ziglang", None)
    model, x, y = write_mlp(tmp_path)
    found = output_of(nnjit.compile(model, output=tmp_path / "m").path, stdin=x.tobytes())
    np.testing.assert_allclose(np.frombuffer(found, np.float32), y[0], atol=1e-5)

    monkeypatch.setenv("PATH", "")
    with pytest.raises(nnjit.NnjitError, match=r"(?s)E021.*nnjit\[link\]"):
        nnjit.compile(model, output=tmp_path / "m")


def test_assembly_and_ir_with_inline_weights_stand_alone(tmp_path):
    model, _, _ = write_mlp(tmp_path)
    text = nnjit.compile(model, emit="llvm", output=tmp_path / "m.ll", weights_mode="inline").path
    assert re.search(r"define .*@m_infer\(", text.read_text())
    assert "external" not in text.read_text()
    text = nnjit.compile(model, emit="asm", output=tmp_path / "m.s", weights_mode="inline").path
    assert "\nm_infer:" in text.read_text()
    assert "m_weight_section" not in text.read_text()


@pytest.mark.parametrize("mode", ["auto", "archive"])
def test_names_stay_text(tmp_path, mode):
    model, x = named_model(HOSTILE), np.ones(400, np.float32)
    folder = tmp_path / "-a @b 'c' é"
    options = {"weights_mode": mode, "archive": folder / '-"w".hnw' if mode == "archive" else None}
    built = nnjit.compile(model, emit="shared", output=folder / "@-lib x.so", **options)
    assert built.header.read_text().isascii()
    compiler = needs.tool("gcc"), "-std=c99", "-Wall", "-Werror", "-pedantic", "-fsyntax-only"
    output_of(*compiler, "-x", "c", built.header)
    executable = nnjit.compile(model, output=folder / "--help", **options).path
    assert len(output_of(executable, stdin=x.tobytes())) == 1600
    assert len(os.listdir(folder)) == 3 + (mode == "archive")


@pytest.mark.parametrize(
    ("stem", "prefix"), [("3d net-é", "model_3d_net_e"), ("llvm", "model_llvm"), ("int", "int")]
)
def test_a_file_name_becomes_an_identifier(tmp_path, stem, prefix):
    path = tmp_path / f"{stem}.ONNX"
    path.write_bytes(named_model("").SerializeToString())
    built = nnjit.compile(path, emit="obj", output=tmp_path / "m.o")
    assert f" T {prefix}_infer\n" in output_of("nm", built.path).decode()
