"""An object takes nothing from the program that links it: its stack traces, guards and names."""

import re
import subprocess

import numpy as np
import pytest

import nnjit
from tests import needs
from tests.artifacts import c_program, output_of, write_mlp
from tests.targets import machines

LARGE = (700, 500, 3)
# The input cannot be read, so the fault comes in a kernel.
_TRACE = """
#define _GNU_SOURCE
#include <execinfo.h>
#include <signal.h>
#include <sys/mman.h>
#include <unistd.h>
#include "m.h"

static void *caller;

static void trace(int signal) {
    void *frames[32];
    int count = backtrace(frames, 32);
    while (count--) if (frames[count] == caller) _exit(0);
    _exit(signal);
}

__attribute__((noinline)) static int infer(void) {
    static float output[M_OUTPUT_0_SIZE];
    caller = (void *)((size_t)__builtin_return_address(0) & ~(size_t)THUMB);
    return m_infer(mmap(0, 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), output) + 1;
}

int main(void) {
    signal(SIGSEGV, trace);
    return infer() + 1;
}
"""


@pytest.mark.parametrize("emit", ["obj", "shared"])
@pytest.mark.parametrize("gnu", [None, "aarch64-linux-gnu", "arm-linux-gnueabihf"])
def test_a_stack_trace_leads_from_a_kernel_to_the_caller(tmp_path, gnu, emit):
    options = {"target_triple": gnu, "target": "arm_neon"} if gnu else {}
    if gnu:
        machines.require(threads=2, **options)
    path = tmp_path / ("m.o" if emit == "obj" else "libm.so")
    nnjit.compile(write_mlp(tmp_path)[0], emit=emit, output=path, **options)
    flags = "-funwind-tables", f"-DTHUMB={int(gnu == 'arm-linux-gnueabihf')}"
    compiler = f"{gnu}-gcc" if gnu else "gcc"
    program = c_program(
        tmp_path, _TRACE, path, f"-Wl,-rpath,{tmp_path}", compiler=compiler, flags=flags
    )
    qemu = (f"qemu-{gnu.split('-')[0]}", "-L", f"/usr/{gnu}") if gnu else ()
    output_of(*qemu, program)


@pytest.mark.parametrize(
    ("triple", "table"),
    [
        ("x86_64-pc-windows-msvc", b".pdata"),
        ("aarch64-pc-windows-msvc", b".pdata"),
        ("aarch64-apple-darwin", b"__compact_unwind"),
        ("riscv64gc-linux-gnu", b".eh_frame"),
        ("riscv32imac-none-elf", None),
        ("thumbv7em-none-eabihf", None),
    ],
)
def test_unwind_tables_are_everywhere_but_in_firmware(tmp_path, triple, table):
    model, path = write_mlp(tmp_path)[0], tmp_path / "m.o"
    code = nnjit.compile(model, emit="obj", output=path, target_triple=triple).path.read_bytes()
    assert table in code if table else b".eh_frame" not in code and b".ARM.extab" not in code


@pytest.mark.parametrize("emit", ["exe", "shared"])
def test_x86_code_claims_cet_and_every_indirect_branch_has_a_landing(tmp_path, emit):
    options = {"threads": 2, "weights_mode": "archive", "target": "avx2"}
    path = nnjit.compile(write_mlp(tmp_path, LARGE)[0], emit=emit, output=tmp_path / "m", **options)
    assert b"x86 feature: IBT, SHSTK" in output_of("readelf", "--notes", path.path)
    text = output_of("objdump", "-d", "--no-show-raw-insn", path.path).decode()
    first = dict(re.findall(r"<(m[._][\w.]+)>:\n.*\t(\w+)", text))
    taken = set(re.findall(r"\tlea .*<([\w.]+)>\n", text)) & first.keys()
    assert {"task", "worker"} <= {name.split(".")[1] for name in taken}
    exported = {name for name in first if name.startswith("m_")}
    assert {first[name] for name in taken | exported} == {"endbr64"}
    # A jump through a table within a function is exempt only with the prefix `notrack`.
    assert not re.search(r"\tjmp +\*[^#\n]*\n", text)


def test_a_program_keeps_its_cet_note(tmp_path):
    path = nnjit.compile(write_mlp(tmp_path)[0], emit="obj", output=tmp_path / "m.o").path
    output_of("ld", "-shared", "-z", "cet-report=error", path, "-o", tmp_path / "linked")


@pytest.mark.parametrize("threads", [1, 2])
def test_aarch64_code_claims_bti_and_runs_where_that_is_enforced(tmp_path, threads):
    machines.require(**(options := {"target_triple": "aarch64-linux-gnu", "threads": threads}))
    model, x, y = write_mlp(tmp_path, LARGE)
    path = nnjit.compile(model, output=tmp_path / "m", **options).path
    qemu = "qemu-aarch64", "-cpu", "max", "-L", "/usr/aarch64-linux-gnu"
    found = np.frombuffer(output_of(*qemu, path, stdin=x.tobytes()), np.float32)
    np.testing.assert_allclose(found, y[0], atol=1e-5)
    assert b"AArch64 feature: BTI" in output_of("readelf", "--notes", path)


@pytest.mark.parametrize(
    ("includes", "value"),
    [('<unistd.h> "x.h"', 1), ('<fcntl.h> "x.h"', 1), ('"x.h" <unistd.h>', 1), ('"x.h"', 0)],
)
def test_a_model_named_x_leaves_x_ok_to_posix(tmp_path, includes, value):
    model, _, _ = write_mlp(tmp_path, name="x")
    built = nnjit.compile(model, emit="obj", output=tmp_path / "x.o")
    source = "".join(f"#include {name}\n" for name in includes.split())
    source += f"int main(void) {{ return X_OK != {value} || x_input_size() != X_INPUT_0_SIZE; }}"
    output_of(c_program(tmp_path, source, built.path, flags=["-std=gnu99"]))
    (warning,) = built.warnings
    assert "X_OK" in warning.message and "--name" in warning.hint


@pytest.mark.parametrize(
    ("name", "stem", "said"),
    [("svc", "m", "svc_run"), ("m", "features", "<features.h>"), ("m", "m", None)],
)
def test_other_names_of_the_system_are_warned_of(tmp_path, name, stem, said):
    path = tmp_path / f"lib{stem}.a"
    built = nnjit.compile(write_mlp(tmp_path)[0], emit="lib", output=path, name=name)
    assert [said in warning.message for warning in built.warnings] == [True] * bool(said)


def test_no_model_redefines_a_macro_of_the_c_library(tmp_path):
    headers = "unistd fcntl sysexits fmtmsg regex stdio stdlib signal errno pthread sys/timex"
    source = "".join(f"#include <{name}.h>\n" for name in headers.split())
    gcc = needs.compiler("gcc"), "-D_GNU_SOURCE", "-Werror", "-E", "-xc", "-"
    theirs = re.findall(r"#define (\w+)", output_of(*gcc, "-dM", stdin=source.encode()).decode())

    def header(name):
        options = {"emit": "header", "name": name, "weights_mode": "archive"}
        return nnjit.compile(model, output=tmp_path / "m.h", **options).path.read_text()

    model = write_mlp(tmp_path)[0]
    endings = "|".join(re.findall(r"#define M(_\w+)", header("m")))
    names = [x[1] for macro in theirs if (x := re.fullmatch(rf"(\w+?)(?:{endings})", macro))]
    assert "X" in names
    for name in names:
        done = subprocess.run(gcc, input=source + header(name), capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
