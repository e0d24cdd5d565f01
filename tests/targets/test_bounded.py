"""Models whose sizes vary, on each machine, against ONNX Runtime."""

import numpy as np
import pytest

import nnjit
from nnjit import compiler, parse
from nnjit.emit.elf import Elf
from nnjit.errors import NnjitError
from nnjit.ir.graph.primitives import Conv, MatMul
from nnjit.ir.graph.types import F32, F64, I64
from nnjit.options import Options
from nnjit.runtime.sizes import CallSizes
from tests.graphs import Sketch, kinds
from tests.parse.onnx import found_models, models
from tests.random_graphs import random_graph
from tests.targets import machines
from tests.targets.bounded import LARGE, SMALL, from_c
from tests.targets.machines import BOARDS, MACHINES


def read(onnx_model, dims):
    return compiler.build_model(parse.read(onnx_model), Options(dims=dims))


def assert_as_runtime(onnx_model, feeds, results):
    for inputs, found in zip(feeds, results, strict=True):
        fault = models.difference(found, models.by_runtime(onnx_model, inputs), 1e-5)
        assert fault is None, f"on {[x.shape for x in inputs.values()]}: {fault}"


def check_emulated(onnx_model, dims, feeds, **options):
    machines.require(**options)
    with compiler.emulate(read(onnx_model, dims), Options(**options)) as emulated:
        assert_as_runtime(onnx_model, feeds, [emulated([*x.values()]) for x in feeds])
    return emulated.program


def check_library(path, onnx_model, dims, feeds, emit, options, **toolchain):
    built = nnjit.compile(onnx_model, emit=emit, output=path, name="m", dims=dims, **options)
    program = compiler.lower(read(onnx_model, dims), built._target, Options(**options))
    lists = [[*inputs.values()] for inputs in feeds]
    requests = [(CallSizes.of(program, [x.shape for x in each]).entries, each) for each in lists]
    like = models.by_runtime(onnx_model, feeds[0])
    assert_as_runtime(onnx_model, feeds, from_c(built, requests, like, **toolchain))
    return program


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("machine", ["m0", "m4", "m55", "armv7", "riscv64"])
def test_on_small_machines(name, machine):
    check_emulated(*SMALL[name](), **MACHINES[machine])


def test_the_quantised_model_multiplies_integers():
    nodes = read(*SMALL["quantised"]()[:2]).graph.nodes
    assert [x.type.dtype.kind for x in nodes if isinstance(x.op, Conv | MatMul)] == ["i"] * 3


@pytest.mark.parametrize("name", LARGE)
@pytest.mark.parametrize(
    ("gnu", "emit", "options"),
    [
        (None, "shared", {"target": "generic"}),
        ("aarch64-linux-gnu", "lib", {"cpu": "cortex-a55"}),
        ("arm-linux-gnueabihf", "obj", MACHINES["armv7-neon"]),
    ],
    ids=["x86", "aarch64", "armv7"],
)
def test_from_c_with_threads(tmp_path, name, gnu, emit, options):
    options, toolchain = options | {"threads": 3}, {"flags": ["-pthread"]}
    if gnu:
        machines.require(**options)
        runner = f"qemu-{gnu.split('-')[0]}", "-L", f"/usr/{gnu}"
        toolchain |= {"compiler": f"{gnu}-gcc", "runner": runner}
    else:
        toolchain["flags"] += [f"-Wl,-rpath,{tmp_path}"]
    path = tmp_path / {"shared": "libm.so", "lib": "libm.a", "obj": "m.o"}[emit]
    program = check_library(path, *LARGE[name](), emit, options, **toolchain)
    assert any(call.shared for call in program.calls)
    kind = {"convolutions": "winograd", "quantised": "conv", "attention": "attention"}[name]
    assert kind in kinds(program)


@pytest.mark.parametrize("name", found_models.CASES)
def test_found_sizes_in_a_library_and_on_the_m4(tmp_path, name):
    model, feeds = found_models.CASES[name]()
    check_library(tmp_path / "libm.a", model, {}, feeds, "lib", {})
    check_emulated(model, {}, feeds, cpu="cortex-m4")


@pytest.mark.parametrize(
    ("seed", "machine"), list(enumerate(["m55", "m4", "armv7", "aarch64"] * 2))
)
def test_random_graphs(seed, machine):
    sketch = Sketch(seed)
    model = sketch.model(*random_graph(sketch, may_vary=True))
    machines.check(model, sketch.arrays, **MACHINES[machine])


@pytest.mark.parametrize("mode", ["inline", "section", "archive", "placeholder"])
def test_every_mode_of_weights_on_the_m4(mode):
    model, dims, feeds = SMALL["convolutions"]()
    if mode != "placeholder":
        check_emulated(model, dims, feeds, cpu="cortex-m4", weights_mode=mode)
        return
    machines.require(cpu="cortex-m4")
    with compiler.emulate(read(model, dims), Options(cpu="cortex-m4", weights_mode=mode)) as run:
        found = run([feeds[1]["x"]])
    assert [(y.shape, y.any()) for y in found] == [((2, 4, 2, 4), False), ((2, 5), False)]


def test_a_misfit_is_explained_as_in_this_process():
    machines.require(cpu="cortex-m4")
    model, feeds = found_models.masked_select()
    with compiler.emulate(read(model, {"found": (0, 9)}), Options(cpu="cortex-m4")) as emulated:
        with pytest.raises(NnjitError, match=r"E027.*NonZero.*`found` = 15, expected 0\.\.9"):
            emulated([*feeds[0].values()])
        assert emulated([*feeds[-1].values()])[0].shape == (0,)
    with (
        compiler.emulate(read(*SMALL["attention"]()[:2]), Options(cpu="cortex-m4")) as emulated,
        pytest.raises(NnjitError, match=r"E027.*`tokens` has `length` = 12, expected 1\.\.11"),
    ):
        emulated([np.zeros((1, 12), I64)])


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("board", ["m0", "m4", "m55"])
def test_the_stack_stays_small_and_the_work_follows_the_sizes(name, board):
    machines.require(**BOARDS[board])
    model, dims, feeds = SMALL[name]()
    with compiler.emulate(read(model, dims), Options(**BOARDS[board]), "whole") as emulated:
        least, most = (emulated.measure([*inputs.values()]) for inputs in feeds[:2])
    assert 32 < most.stack_bytes < 512
    assert least.instructions < most.instructions / 8


@pytest.mark.parametrize("name", ["convolutions", "attention"])
def test_the_stack_of_a_large_model_on_helium(name):
    machines.require(cpu="cortex-m55")
    model, dims, feeds = LARGE[name]()
    with compiler.emulate(read(model, dims), Options(cpu="cortex-m55"), "whole") as emulated:
        assert emulated.measure([*feeds[-1].values()]).stack_bytes < 1024


def test_instructions_are_counted_for_each_call_on_linux():
    machines.require(**MACHINES["aarch64"])
    model, feeds = found_models.masked_select()
    with compiler.emulate(read(model, {}), Options(**MACHINES["aarch64"]), "calls") as emulated:
        every, none = (emulated.measure([*feeds[at].values()]) for at in (0, -1))
    assert len(every.calls) == len(emulated.program.calls)
    assert sum(none.calls) < sum(every.calls) < every.instructions


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize(
    "options",
    [
        {"cpu": "cortex-m4"},
        {"cpu": "cortex-m55", "optimize": "size"},
        {"target_triple": "arm-linux-gnueabihf"},
        {"target_triple": "riscv32imafc-none-elf"},
    ],
    ids=str,
)
def test_sizes_need_no_helpers(tmp_path, name, options):
    model, dims, _ = SMALL[name]()
    built = nnjit.compile(model, emit="obj", output=tmp_path / "m.o", dims=dims, **options)
    assert not Elf(built.path.read_bytes()).undefined()


@pytest.mark.parametrize("machine", ["armv7", "m4"])
def test_sizes_are_divided_with_no_helper(machine):
    """The cube has over 32 bits at its bound, and ARMv7 has no instruction that divides."""
    machines.require(**MACHINES[machine])
    sketch = Sketch()
    a, b = sketch.size(1, 1, 5000), sketch.size(1, 1, 5000)
    formulas = [a // b, a % b, a * a * a // b, (a * a * a - 1000) // 7]
    inputs = sketch.input(a, dtype=F32), sketch.input(b, dtype=F32)
    model = sketch.model(sketch.builder.extents(formulas), *inputs)
    with compiler.emulate(model, Options(**MACHINES[machine])) as emulated:
        assert b"__aeabi" not in emulated.executable.read_bytes()
        for a, b in [(1, 1), (3, 5000), (5000, 1), (4096, 2048), (4999, 7), (1777, 1777)]:
            found = emulated([np.zeros(a, F32), np.zeros(b, F32)])[0]
            assert found.tolist() == [a // b, a % b, a**3 // b, (a**3 - 1000) // 7]


def test_threads_that_have_no_work_need_no_c_library():
    sketch = Sketch()
    model = sketch.model(sketch.input(3, dtype=I64).cast(F64))
    machines.check(model, sketch.arrays, threads=2, cpu="cortex-a7")
