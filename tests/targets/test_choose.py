"""From options to a target: every spelling, every refusal, and LLVM's word on the table."""

import subprocess
import sys

import pytest

from nnjit.errors import NnjitError
from nnjit.targets import Host, choose_target, is_foreign, runs_on
from nnjit.targets.boards import board_for
from nnjit.targets.cpus import CPUS
from nnjit.targets.families import CORTEX_M
from nnjit.targets.triples import KNOWN

_AVX2 = frozenset({"sse3", "ssse3", "sse4.1", "sse4.2", "avx", "avx2", "fma", "f16c"})
LAPTOP = Host("x86_64-unknown-linux-gnu", "haswell", _AVX2)
MAC = Host("arm64-apple-darwin23.1.0", "apple-m1", frozenset({"neon", "dotprod"}))


def choose(words, host=LAPTOP, **keywords):
    """Such as `triple=arm-none-eabi cpu=cortex-m4`."""
    return choose_target(host, **dict(word.split("=") for word in words.split()), **keywords)


@pytest.mark.parametrize(
    ("words", "triple", "cpu"),
    [
        ("triple=thumbv7em-none-eabi", "thumbv7em-unknown-none-eabi", "cortex-m4"),
        ("triple=thumbv7em-none-eabihf", "thumbv7em-unknown-none-eabihf", "cortex-m4"),
        ("triple=armv7em-none-eabi cpu=cortex-m7", "thumbv7em-unknown-none-eabi", "cortex-m7"),
        ("triple=arm-none-eabi cpu=cortex-m3", "thumbv7m-unknown-none-eabi", "cortex-m3"),
        ("triple=arm-none-eabihf cpu=cortex-m33", "thumbv8m.main-unknown-none-eabihf", None),
        (
            "triple=thumbv8m.main-none-eabi cpu=cortex-m55",
            "thumbv8.1m.main-unknown-none-eabi",
            None,
        ),
        ("cpu=Cortex-M0+", "thumbv6m-unknown-none-eabi", "cortex-m0plus"),
        ("cpu=cortex-m4", "thumbv7em-unknown-none-eabihf", "cortex-m4"),
        ("cpu=cortex-m4 features=-fpu", "thumbv7em-unknown-none-eabi", "cortex-m4"),
        ("cpu=cortex-a7", "armv7-unknown-linux-gnueabihf", "cortex-a7"),
        ("cpu=cortex-a53", "aarch64-unknown-linux-gnu", "cortex-a53"),
        ("triple=arm-linux-gnueabihf cpu=cortex-a53", "armv7-unknown-linux-gnueabihf", None),
        ("triple=thumbv7neon-linux-musleabihf", "armv7-unknown-linux-musleabihf", "generic"),
        ("triple=aarch64-linux-gnu", "aarch64-unknown-linux-gnu", "generic"),
        ("triple=aarch64-linux-android", "aarch64-unknown-linux-android", "generic"),
        ("name=arm_neon", "aarch64-unknown-linux-gnu", "generic"),
        ("triple=arm64-apple-macos13.1", "aarch64-apple-macosx13.1", "generic"),
        ("triple=x86_64-apple-darwin", "x86_64-apple-macosx11.0", "x86-64"),
        ("triple=x86_64-w64-mingw32", "x86_64-pc-windows-gnu", "x86-64"),
        ("triple=riscv32imac-unknown-none-elf", "riscv32-unknown-none-elf", "generic-rv32"),
        ("triple=riscv64-linux-gnu", "riscv64-unknown-linux-gnu", "generic-rv64"),
        ("triple=riscv-none-elf", "riscv32-unknown-none-elf", "generic-rv32"),
        ("triple=riscv32-esp-elf", "riscv32-unknown-none-elf", "generic-rv32"),
        ("triple=arm-none-eabi", "thumbv6m-unknown-none-eabi", "cortex-m0plus"),
        ("triple=arm-none-eabihf", "thumbv7em-unknown-none-eabihf", "cortex-m4"),
        ("triple=arm-zephyr-eabi features=+dsp", "thumbv7em-unknown-none-eabi", "cortex-m4"),
        ("triple=arm-none-eabi cpu=cortex-a7", "armv7-unknown-none-eabi", None),
        ("triple=arm-unknown-linux-gnueabihf", "armv6-unknown-linux-gnueabihf", "arm1176jzf-s"),
        ("triple=arm-linux-gnueabihf name=arm_neon", "armv7-unknown-linux-gnueabihf", "generic"),
        ("triple=arm-linux-gnueabihf features=+vfp4", "armv7-unknown-linux-gnueabihf", "generic"),
        ("triple=armv7hl-redhat-linux-gnueabi", "armv7-unknown-linux-gnueabihf", "generic"),
        ("triple=armv6hl-suse-linux-gnueabi", "armv6-unknown-linux-gnueabihf", "arm1176jzf-s"),
        ("triple=armv8l-linux-gnueabihf", "armv7-unknown-linux-gnueabihf", "generic"),
        ("triple=arm-poky-linux-gnueabi", "armv5te-unknown-linux-gnueabi", "arm926ej-s"),
        ("triple=aarch64-oe-linux", "aarch64-unknown-linux-gnu", "generic"),
        ("triple=aarch64-buildroot-linux-uclibc", "aarch64-unknown-linux-musl", "generic"),
        (
            "triple=arm-buildroot-linux-uclibcgnueabihf cpu=cortex-a9",
            "armv7-unknown-linux-musleabihf",
            None,
        ),
        ("triple=arm-openwrt-linux-muslgnueabi", "armv5te-unknown-linux-musleabi", "arm926ej-s"),
        ("triple=x86_64-conda-linux-gnu", "x86_64-unknown-linux-gnu", "x86-64"),
        ("triple=aarch64-linux-android21", "aarch64-unknown-linux-android", "generic"),
        ("triple=armv7a-linux-androideabi21", "armv7-unknown-linux-androideabi", "generic"),
        ("triple=armv7-none-linux-android24", "armv7-unknown-linux-androideabi", "generic"),
        ("triple=arm64-apple-ios15.2", "aarch64-apple-ios15.2", "generic"),
        ("triple=aarch64-apple-ios-sim", "aarch64-apple-ios14.0-simulator", "generic"),
        ("triple=x86_64-apple-ios", "x86_64-apple-ios12.0-simulator", "x86-64"),
    ],
)
def test_spellings(words, triple, cpu):
    target = choose(words)
    assert (target.triple, target.cpu) == (triple, cpu or words.split("=")[-1])


@pytest.mark.parametrize(
    ("words", "has", "lacks"),
    [
        ("", "avx2 fma", "avx512f"),
        ("triple=x86_64-linux-gnu", "avx2", "avx512f"),
        ("triple=x86_64-pc-windows-msvc", "", "avx"),
        ("triple=x86_64-linux-android", "", "avx"),
        ("triple=x86_64-unknown-linux-musl", "", "avx"),
        ("triple=x86_64-buildroot-linux-gnu", "", "avx"),
        ("triple=x86_64-unknown-linux-musl name=native", "avx2", ""),
        ("triple=armv7-unknown-linux-gnueabi", "", "fpregs"),
        ("triple=armv7-unknown-linux-gnueabi features=+fpu", "vfp3d16", "neon"),
        ("triple=arm-poky-linux-gnueabi cpu=cortex-a7", "neon vfp4", ""),
        ("triple=armv7a-linux-androideabi21", "vfp3d16", "neon"),
        ("triple=armv8l-linux-gnueabihf", "neon vfp4 hwdiv-arm", "dotprod"),
        ("cpu=alderlake", "avxvnni avx2 sse4.1", "avx512f"),
        ("cpu=znver4", "avx512vnni avx512vl", "avxvnni"),
        ("cpu=znver4 name=avx2", "avx2", "avx512f avx512vnni"),
        ("name=avx512 features=-avx2", "avx", "avx512bw"),
        ("cpu=cortex-a76", "dotprod neon", "i8mm"),
        ("triple=armv7-linux-gnueabihf", "vfp3d16", "neon"),
        ("triple=armv7-linux-gnueabihf name=arm_neon", "neon", "vfp4"),
        ("cpu=cortex-m3", "", "dsp fpregs"),
        ("triple=thumbv7em-none-eabi cpu=cortex-m4", "dsp", "fpregs"),
        ("triple=thumbv7em-none-eabi features=+fpu", "vfp4d16sp", "fp64"),
        ("cpu=cortex-m7 features=-fp64", "fp-armv8d16sp", "fp64 fp-armv8d16"),
        ("triple=thumbv8m.main-none-eabi", "", "dsp"),
        ("triple=thumbv8m.main-none-eabi features=+dsp", "dsp", "fpregs"),
        ("triple=thumbv8.1m.main-none-eabihf", "fp-armv8d16sp", "dsp mve fp64"),
        ("cpu=cortex-m55", "dsp mve mve.fp fp64", ""),
        ("triple=arm-none-eabi cpu=cortex-m55 features=+mve", "mve", "mve.fp vfp2sp"),
        ("triple=riscv32imc-none-elf features=+f", "m c f", "a d"),
    ],
)
def test_features(words, has, lacks):
    target = choose(words)
    assert all(map(target.has, has.split()))
    assert not any(map(target.has, lacks.split()))


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("name=avx3", "`avx2`"),
        ("triple=thumbv7em-none-eabif", "`thumbv7em-none-eabihf`"),
        ("triple=aarch46-linux-gnu", "`aarch64-linux-gnu`"),
        ("triple=wasm32", "nnjit targets"),
        ("triple=thumbv7m-linux-gnueabi", "not a triple"),
        ("triple=aarch64-unknown-freebsd", "not a triple"),
        ("triple=aarch64-freebsd", "not a triple"),
        ("triple=aarch64-linux-elf", "not a triple"),
        ("triple=aarch64-unknown-linux-gnu_ilp32", "not a triple"),
        ("triple=arm-linux-eabi", "not a triple"),
        ("triple=arm-buildroot-uclinux-uclibcgnueabi", "not a triple"),
        ("triple=armv7-apple-ios", "not a triple"),
        ("triple=armv6-linux-gnueabihf name=arm_neon", "does not have `arm_neon`"),
        ("triple=armv6-linux-gnueabihf cpu=cortex-a7", "not a CPU of"),
        ("cpu=cortex-m44", "`cortex-m4`"),
        ("triple=aarch64-linux-gnu cpu=cortex-m4", "`thumbv7em-none-eabihf`"),
        ("triple=thumbv7em-none-eabi cpu=cortex-m0", "`thumbv6m-none-eabi`"),
        ("triple=thumbv7m-none-eabihf", "passes floats in an FPU"),
        ("triple=thumbv7em-none-eabihf features=-fpu", "passes floats in an FPU"),
        ("triple=riscv64gc-linux-gnu features=-d", "passes floats in an FPU"),
        ("triple=aarch64-linux-gnu name=avx2", "no instruction set `avx2`"),
        ("triple=aarch64-linux-gnu name=native", "--cpu"),
        ("triple=aarch64-linux-gnu features=-neon", "cannot be removed"),
        ("cpu=cortex-m4 name=arm_neon", "no instruction set `arm_neon`"),
        ("cpu=haswell name=avx512", "does not have `avx512`"),
        ("cpu=cortex-m4 features=+mve", "cortex-m55"),
        ("cpu=cortex-m3 features=+fpu", "cortex-m4"),
        ("cpu=cortex-m4 features=+dps", "`dsp`"),
        ("features=+avx2,-avx2", "both adds and removes"),
        ("features=+avx2,-avx", "undone"),
    ],
)
def test_refusals(words, said):
    with pytest.raises(NnjitError, match="E020") as caught:
        choose(words)
    assert said in str(caught.value)


def test_a_models_own_target_gives_way_to_the_options():
    assert choose("", preferred="generic").name == "generic"
    assert choose("cpu=haswell", preferred="generic").name == "avx2"
    assert choose("triple=armv7-linux-gnueabihf", preferred="arm_neon").has("neon")
    assert choose("triple=aarch64-linux-gnu", preferred="avx2").has("neon")
    assert not choose("triple=armv6-linux-gnueabihf", preferred="arm_neon").has("neon")


def test_what_a_host_runs():
    assert runs_on(choose(""), LAPTOP)
    assert not runs_on(choose("name=avx512"), LAPTOP)
    assert not is_foreign(choose("name=avx512"), LAPTOP)
    assert runs_on(own := choose("", MAC), MAC) and own.has("dotprod")
    assert is_foreign(choose("triple=aarch64-linux-gnu"), MAC)


def test_every_cortex_m_has_a_board():
    cores = [cpu.name for cpu in CPUS if cpu.family is CORTEX_M]
    assert len({board_for(choose(f"cpu={core}")).name for core in cores}) == 6


_EVERY_TARGET = """
from nnjit.ir.graph.types import F32
from nnjit.llvm import machine
from nnjit.llvm.builder.function import Function
from nnjit.llvm.builder.module import Module
from nnjit.targets import choose_target, cpus, triples

host = machine.host()
targets = [choose_target(host, triple=triple) for triple in triples.KNOWN]
for cpu in cpus.CPUS:
    triple = "arm-linux-gnueabihf" if cpu.architecture == "armv7" else None
    targets.append(choose_target(host, triple=triple, cpu=cpu.name))
for triple in "x86_64-linux-gnu", "aarch64-linux-gnu", "armv7-linux-gnueabi", "riscv64-linux-gnu":
    family = next(x.family for x in cpus.CPUS if x.architecture.startswith(triple.split("-")[0]))
    targets.append(choose_target(host, triple=triple, features=",".join(family.needs)))
for target in targets:
    code = Function(module := Module("m", target))
    place = code.pointer_parameter()
    place.store(place.load(F32, 4).multiply_add(3, 2))
    code.return_()
    module.data(f"@kept = constant ptr {module.define_kernel('k', code)}")
    print(len(machine.object_code(module)))
"""


def test_llvm_knows_every_name_in_the_tables():
    """It would only grumble on stderr, or else abort."""
    done = subprocess.run([sys.executable, "-c", _EVERY_TARGET], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert len(done.stdout.split()) > len(KNOWN) + len(CPUS)
