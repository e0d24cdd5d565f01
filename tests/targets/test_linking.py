"""Objects for other machines, in the hands of those machines' own toolchains."""

import os
import re
import sys

import numpy as np
import pytest

import nnjit
from nnjit.emit.elf import Elf
from nnjit.errors import NnjitError
from tests import needs
from tests.artifacts import NNJIT, c_program, output_of, write_mlp
from tests.targets import machines

MNIST = machines.EXAMPLES[-1]
ZIG = [sys.executable, "-m", "ziglang"]
MAIN = """
#include <stdio.h>
#include "m.h"

static float input[M_INPUT_0_SIZE], output[M_OUTPUT_0_SIZE];

int main(void) {
    if (fread(input, sizeof input, 1, stdin) != 1 || m_infer(input, output)) return 1;
    return fwrite(output, sizeof output, 1, stdout) != 1;
}
"""


def build(model, path, emit="obj", **options):
    return nnjit.compile(model, emit=emit, output=path, name="m", **options)


@pytest.mark.parametrize(
    ("abi", "precision", "digit"),
    [("hard", "float32", 7), ("softfp", "float32", 2), ("soft", "float32", 5), ("hard", "int8", 3)],
)
def test_the_example_firmware_reads_a_digit(tmp_path, abi, precision, digit):
    """Its Makefile makes an error of any warning from the linker."""
    machines.require(cpu="cortex-m4")
    settings = {"FLOAT_ABI": abi, "PRECISION": precision, "DIGIT": digit, "BUILD": tmp_path}
    words = [f"{name}={value}" for name, value in (settings | {"NNJIT": " ".join(NNJIT)}).items()]
    said = output_of(needs.tool("make"), "-C", needs.ROOT / "examples/firmware", "run", *words)
    assert f"digit {digit} (" in said.decode()


def test_the_example_firmware_hears_a_tone(tmp_path):
    """It sounds from 600 to 800 ms, after two others. No single frame is enough to tell."""
    machines.require(cpu="cortex-m4")
    words = f"BUILD={tmp_path}", f"NNJIT={' '.join(NNJIT)}", f"PYTHON={sys.executable}"
    said = output_of(needs.tool("make"), "-C", needs.ROOT / "examples/firmware", "listen", *words)
    (on, start), (off, end) = re.findall(r"tone (on|off) at (\d+) ms", said.decode())
    assert (on, off) == ("on", "off") and 610 < int(start) < 650 and 800 < int(end) < 850


@pytest.mark.parametrize(
    ("core", "abi", "options"),
    [
        ("m0plus", "soft", {"target_triple": "thumbv6m-none-eabi"}),
        ("m3", "soft", {"target_triple": "arm-none-eabi"}),
        ("m7", "hard", {}),
        ("m33", "softfp", {"target_triple": "thumbv8m.main-none-eabi", "features": "+fpu"}),
        ("m33", "hard", {}),
        ("m55", "soft", {"target_triple": "arm-none-eabi"}),
        ("m55", "hard", {"weights_mode": "archive"}),
    ],
)
def test_objects_link_into_newlib_programs(tmp_path, core, abi, options):
    model, _, _ = write_mlp(tmp_path)
    built = build(model, tmp_path / "m.o", cpu=f"cortex-{core}", **options)
    flags = f"-mcpu=cortex-{core}", f"-mfloat-abi={abi}", "--specs=rdimon.specs"
    program = c_program(tmp_path, MAIN, built.path, compiler="arm-none-eabi-gcc", flags=flags)
    assert b" T m_infer" in output_of(needs.tool("arm-none-eabi-nm"), program)


@pytest.mark.parametrize(
    ("options", "prefix"),
    [
        ({"cpu": "cortex-m4"}, None),
        ({"cpu": "cortex-m55", "optimize": "size"}, None),
        ({"cpu": "cortex-a7"}, None),
        ({"target_triple": "arm-linux-gnueabihf"}, None),
        ({"target_triple": "arm-linux-gnueabi"}, "__aeabi_"),
        ({"target_triple": "aarch64-linux-gnu"}, None),
        ({"target_triple": "riscv32imafc-none-elf"}, None),
        ({"target_triple": "riscv64gc-none-elf"}, None),
        ({"target_triple": "thumbv7em-none-eabi"}, "__aeabi_"),
        ({"target_triple": "thumbv6m-none-eabi", "optimize": "size"}, "__aeabi_"),
        ({"target_triple": "riscv32imac-none-elf"}, "__"),
    ],
    ids=str,
)
def test_only_soft_float_code_has_undefined_symbols(tmp_path, options, prefix):
    built = build(machines.every_layer(tmp_path), tmp_path / "m.o", **options)
    undefined = Elf(built.path.read_bytes()).undefined()
    assert bool(undefined) == bool(prefix), undefined
    assert all(name.startswith(prefix) and "mem" not in name for name in undefined)


@pytest.mark.parametrize(
    "options",
    [{"cpu": "cortex-m4"}, {"cpu": "cortex-m55", "weights_mode": "section"}, {"cpu": "cortex-a53"}],
    ids=str,
)
def test_reported_bytes_are_those_of_size(tmp_path, options):
    built = build(MNIST, tmp_path / "m.o", **options)
    tool = "aarch64-linux-gnu-size" if "-a" in options["cpu"] else "arm-none-eabi-size"
    text, data, bss = map(int, output_of(needs.tool(tool), built.path).split()[6:9])
    assert (text, data, bss) == (built.code_bytes + built.weight_bytes, 0, built.workspace_bytes)
    if "-m" in options["cpu"]:
        parameters = np.load(MNIST.with_name("weights.npz")).values()
        assert built.weight_bytes == sum(array.nbytes for array in parameters)


@pytest.mark.parametrize("machine", ["aarch64", "a7", "m0", "m4", "m55"])
def test_optimising_for_size_makes_less_code(tmp_path, machine):
    options = machines.MACHINES[machine]
    fast, small = (build(MNIST, tmp_path / "m.o", optimize=x, **options) for x in ("speed", "size"))
    assert small.code_bytes < 0.8 * fast.code_bytes
    machines.check(machines.read(MNIST), optimize="size", **options)


@pytest.mark.parametrize(("emit", "threads"), [("obj", 3), ("lib", 1), ("shared", 2), ("exe", 2)])
@pytest.mark.parametrize(
    ("machine", "gnu"), [("aarch64", "aarch64-linux-gnu"), ("a7", "arm-linux-gnueabihf")]
)
def test_every_kind_of_artifact_runs_on_arm_linux(tmp_path, machine, gnu, emit, threads):
    # Any program that is linked dynamically needs the C library, as code with threads does.
    machines.require(threads=2, **(options := machines.MACHINES[machine]))
    model, x, y = write_mlp(tmp_path, (700, 500, 3))
    name = {"obj": "m.o", "lib": "libm.a", "shared": "libm.so", "exe": "m"}[emit]
    program = build(model, tmp_path / name, emit, threads=threads, **options).path
    assert (b"pthread_create" in program.read_bytes()) == (threads > 1)
    if emit != "exe":
        program = c_program(tmp_path, MAIN, program, compiler=f"{gnu}-gcc", flags=["-pthread"])
    qemu = f"qemu-{gnu.split('-')[0]}", "-L", f"/usr/{gnu}", "-E", f"LD_LIBRARY_PATH={tmp_path}"
    found = np.frombuffer(output_of(*qemu, program, stdin=x.tobytes()), np.float32)
    np.testing.assert_allclose(found, y[0], atol=1e-5)


@pytest.mark.parametrize("emit", ["obj", "lib"])
@pytest.mark.parametrize(
    "triple",
    [
        "aarch64-apple-darwin",
        "x86_64-apple-darwin",
        "aarch64-apple-ios",
        "aarch64-apple-ios-sim",
        "aarch64-pc-windows-msvc",
        "x86_64-pc-windows-msvc",
        "x86_64-pc-windows-gnu",
        "riscv32imafc-unknown-none-elf",
        "riscv64gc-unknown-none-elf",
    ],
)
def test_other_systems_link_with_no_library(tmp_path, triple, emit):
    pytest.importorskip("ziglang")
    options = {"target": "avx2"} if "x86" in triple else {}
    path = tmp_path / ("m.o" if emit == "obj" else "libm.a")
    build(MNIST, path, emit, target_triple=triple, **options)
    linked, architecture = tmp_path / "linked", triple.split("-")[0]
    if "apple" in triple:
        system = {"darwin": "macos", "ios": "ios", "sim": "ios-simulator"}[triple.split("-")[-1]]
        flags = ["build-exe", "-target", f"{architecture}-{system}", "-fno-compiler-rt"]
        flags += ["-fno-ubsan-rt", "-OReleaseFast", "-fentry=_m_infer", f"-femit-bin={linked}"]
    elif "windows" in triple:
        flags = ["lld-link", "-entry:m_infer", "-subsystem:console", "-WX", f"-out:{linked}"]
        flags += ["-machine:" + ("x64" if "x86" in triple else "arm64")]
        # Microsoft's C library has this symbol, which marks every object that uses floats.
        flags += ["-alternatename:_fltused=m_infer"] * (triple == "x86_64-pc-windows-msvc")
    else:
        flags = ["ld.lld", "--entry=m_infer", "-Ttext=0x80000000", "--fatal-warnings", "-o", linked]
    caches = dict.fromkeys(("ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR"), str(tmp_path))
    output_of(*ZIG, *flags, path, env=os.environ | caches)
    weights = np.load(MNIST.with_name("weights.npz"))["hidden.weight"]
    image = linked.read_bytes()
    assert all(weight.tobytes() in image for weight in weights.flat[::999])


@pytest.mark.parametrize(
    ("emit", "options", "said"),
    [
        ("shared", {"cpu": "cortex-m4"}, "no system to load"),
        ("exe", {"target_triple": "aarch64-apple-darwin"}, "--emit lib"),
        ("exe", {"target_triple": "riscv32imac-none-elf"}, "--emit lib"),
        ("obj", {"cpu": "cortex-m4", "threads": 2}, "threads need Linux"),
        ("obj", {"target_triple": "x86_64-pc-windows-msvc", "threads": 2}, "threads need Linux"),
    ],
)
def test_what_a_target_cannot_have_is_refused(tmp_path, emit, options, said):
    with pytest.raises(NnjitError, match="E020") as caught:
        build(MNIST, tmp_path / "m", emit, **options)
    assert said in str(caught.value)
    assert not list(tmp_path.iterdir())
