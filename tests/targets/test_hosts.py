"""Each host that llvmlite has a wheel for, by the answers that llvmlite gives there."""

import mmap
import platform
import re
import sys

import pytest
from llvmlite import binding

import nnjit
from nnjit import compiler
from nnjit.cli import main
from nnjit.emit import checks
from nnjit.errors import NnjitError
from nnjit.llvm import machine
from nnjit.llvm.program import hosted
from nnjit.options import Options
from nnjit.targets import choose_target, runs_on
from nnjit.weights import storage
from tests import needs
from tests.targets import machines

IRIS = machines.EXAMPLES[0]
_AVX2 = "sse3 ssse3 sse4.1 sse4.2 avx avx2 fma f16c"
HOSTS = {
    "linux": ("x86_64-conda-linux-gnu", "haswell", _AVX2),
    "windows": ("x86_64-pc-windows-msvc", "haswell", _AVX2),
    "arm linux": ("aarch64-unknown-linux-gnu", "cortex-a76", "neon fp-armv8 crc lse"),
    "arm windows": ("aarch64-pc-windows-msvc", "generic", ""),
    "m1": ("arm64-apple-darwin23.1.0", "apple-m1", ""),
    "m3": ("arm64-apple-darwin24.0.0", "apple-m3", ""),
    "a later mac": ("arm64-apple-darwin27.0.0", "generic", ""),
}


@pytest.fixture
def become(monkeypatch):
    def become(name):
        triple, cpu, features = HOSTS[name]
        monkeypatch.setattr(binding, "get_process_triple", lambda: triple)
        monkeypatch.setattr(binding, "get_host_cpu_name", lambda: cpu)
        listed = dict.fromkeys(features.split(), True)
        monkeypatch.setattr(binding, "get_host_cpu_features", lambda: listed)
        machine.host.cache_clear()
        return machine.host()

    yield become
    machine.host.cache_clear()


@pytest.mark.parametrize(
    ("name", "feature", "clock"),
    [
        ("linux", "avx2", r"@clock_gettime\(i32 1,"),
        ("windows", "avx2", "@QueryPerformanceCounter"),
        ("arm linux", "neon", r"@clock_gettime\(i32 1,"),
        ("arm windows", "neon", "@QueryPerformanceCounter"),
        ("m1", "dotprod", r"@clock_gettime\(i32 8,"),
        ("a later mac", "dotprod", r"@clock_gettime\(i32 8,"),
    ],
)
def test_a_host_runs_what_is_chosen_for_it_and_is_asked_for_its_own_clock(
    become, capsys, name, feature, clock
):
    host, model = become(name), machines.read(IRIS)
    target = compiler.target_for(model, Options(), in_process=True)
    checks.check_host(target, host)
    assert target.has(feature)
    program = compiler.lower(model, target, Options())
    module = hosted.generate(program, storage.place_in_memory(program, "auto", 0)[0], is_timed=True)
    assert re.search(clock, module.text())
    assert (b"clock_gettime" in machine.object_code(module)) == ("windows" not in name)
    assert main(["targets"]) == 0
    assert re.search(r"It runs --target .*(avx2|arm_neon)", capsys.readouterr().out)


def test_a_mac_runs_code_for_its_own_core_and_earlier_ones(become):
    def runs(name, cpu):
        return runs_on(choose_target(host := become(name), cpu=cpu, features="+reserve-x18"), host)

    assert runs("m3", "apple-m2") and runs("m1", "apple-m1") and not runs("m1", "apple-m2")


@pytest.mark.parametrize(("capabilities", "has"), [(0x119FFF, True), (0x887, False)])
def test_linux_says_whether_an_arm_core_has_dot_products(become, monkeypatch, capabilities, has):
    monkeypatch.setattr("nnjit.targets.hosts._auxiliary", {16: capabilities, 26: 0}.get)
    host = become("arm linux")
    assert choose_target(host).has("dotprod") == has
    assert runs_on(choose_target(host, cpu="cortex-a76"), host) == has
    assert not choose_target(host, triple="aarch64-linux-gnu").has("dotprod")


def test_the_auxiliary_vector_is_read():
    from nnjit.targets.hosts import _auxiliary

    assert _auxiliary(6) == mmap.PAGESIZE


@pytest.mark.parametrize("name", ["m1", "windows"])
def test_threads_are_refused_in_process_where_linux_is_not(become, monkeypatch, name):
    become(name)
    monkeypatch.setattr(compiler, "Loaded", None)
    with pytest.raises(NnjitError, match="threads need Linux"):
        nnjit.jit(IRIS, threads=2)


@pytest.fixture
def without_lld(monkeypatch, tmp_path):
    (tmp_path / "ld").symlink_to(needs.tool("ld"))
    (tmp_path / "qemu-system-arm").symlink_to(needs.tool("false"))
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setitem(sys.modules, "ziglang", None)


def test_the_system_linker_serves_only_its_own_machine(without_lld, monkeypatch, capsys):
    monkeypatch.setattr("nnjit.cli.output.out._width", 200)  # so that no cell wraps
    assert main(["targets"]) == 0
    rows = [re.split(r"\s\s+", line) for line in capsys.readouterr().out.splitlines()]
    linked = [row[0] for row in rows if row[2:3] == ["yes"]]
    assert linked and all(triple.startswith(platform.machine()) for triple in linked)
    assert ["thumbv7em-none-eabihf", "cortex-m4", *["needs nnjit[link]"] * 2] in [
        row[:4] for row in rows
    ]


@pytest.mark.parametrize("command", ["test", "compile"])
def test_a_foreign_link_without_lld_is_one_short_error(
    without_lld, monkeypatch, tmp_path, capsys, command
):
    monkeypatch.chdir(tmp_path)
    assert main([command, str(IRIS), "--cpu", "cortex-m4"]) == 1
    said = capsys.readouterr().err
    assert "E021" in said and "nnjit[link]" in said and len(said.splitlines()) <= 4
