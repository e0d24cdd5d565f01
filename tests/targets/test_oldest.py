"""By default, code runs on the least processor that its triple stands for, and links there."""

import re

import numpy as np
import pytest

import nnjit
from nnjit import compiler
from nnjit.cli import main
from nnjit.emit.paths import KINDS, Paths
from nnjit.ir.graph.evaluate import Evaluator
from nnjit.ir.graph.types import F32, F64, I64
from nnjit.options import Options
from tests.artifacts import c_program, output_of, write_mlp
from tests.graphs import Sketch, assert_close
from tests.targets import machines
from tests.targets.test_linking import MAIN

OLDEST = {
    "arm-unknown-linux-gnueabihf": "arm1176",
    "armv6-linux-musleabihf": "arm1136-r2",
    "arm-linux-gnueabi": "pxa255",
    "armv7-unknown-linux-gnueabi": "cortex-a9,vfp=off,neon=off",
    "armv7a-linux-androideabi21": "cortex-a9,neon=off",
    "armv8l-linux-gnueabihf": "cortex-a7",
    "x86_64-linux-android": "qemu64",
}


def layers(folder):
    model = machines.read(machines.every_layer(folder))
    return model, machines.samples(model)


def eight_bits(folder):
    mnist = machines.EXAMPLES[-1]
    options = {"precision": "int8", "calibration": mnist.with_name("calibration.npy")}
    return machines.read(mnist, **options), [np.load(mnist.with_name("input.npy"))]


MODELS = {
    "layers": layers,
    "int8": eight_bits,
    **{str(x): lambda _, x=x: machines.every_function(x) for x in (F32, F64, I64)},
}


@pytest.mark.parametrize(
    ("triple", "kind"),
    [(triple, "layers") for triple in OLDEST if "arm" in triple]
    + [("x86_64-linux-android", "float32")]
    + [("arm-unknown-linux-gnueabihf", model) for model in list(MODELS)[1:]]
    + [("arm-linux-gnueabi", model) for model in ("int8", "int64")],
)
def test_an_executable_runs_on_the_oldest_core(tmp_path, triple, kind):
    machines.require(target_triple=triple)
    (model, inputs), path = MODELS[kind](tmp_path), tmp_path / "program"
    compiler.write(model, Options(target_triple=triple), Paths(KINDS["exe"], path))
    qemu = "qemu-x86_64" if "x86" in triple else "qemu-arm"
    data = output_of(qemu, "-cpu", OLDEST[triple], path, stdin=b"".join(map(bytes, inputs)))
    expected = Evaluator(model.payload, wide=kind != "int8").outputs(model.graph, inputs)
    for tensor, wanted in zip(model.outputs, expected, strict=True):
        found, data = data[: tensor.type.bytes], data[tensor.type.bytes :]
        assert_close(np.frombuffer(found, tensor.type.dtype).reshape(wanted.shape), wanted)


def test_threads_on_armv6():
    sketch = Sketch()
    model = sketch.model(sketch.input(8, 500) @ sketch.weight(500, 300))
    program = machines.check(model, threads=2, target_triple="arm-unknown-linux-gnueabihf")
    assert any(call.shared for call in program.calls)


@pytest.mark.parametrize(
    "options",
    [
        {"target_triple": "armv7hl-redhat-linux-gnueabi"},
        {"target_triple": "arm-unknown-linux-gnueabihf"},
        {"target_triple": "arm-poky-linux-gnueabi"},
        {"target_triple": "arm-poky-linux-gnueabi", "cpu": "cortex-a7"},
        {"target_triple": "arm-openwrt-linux-muslgnueabi", "threads": 2},
    ],
    ids=str,
)
def test_objects_link_into_a_hard_float_program(tmp_path, options):
    model, x, y = write_mlp(tmp_path, (700, 500, 3))
    path = nnjit.compile(model, emit="obj", output=tmp_path / "m.o", **options).path
    flags = "-static", "-pthread"
    program = c_program(tmp_path, MAIN, path, compiler="arm-linux-gnueabihf-gcc", flags=flags)
    found = np.frombuffer(output_of("qemu-arm", program, stdin=x.tobytes()), np.float32)
    np.testing.assert_allclose(found, y[0], atol=1e-5)


@pytest.mark.parametrize(("core", "abi"), [("m0", "soft"), ("m4", "hard"), ("m33", "softfp")])
def test_arm_none_eabi_alone_suits_any_cortex_m_and_warns(tmp_path, capsys, core, abi):
    model, library = write_mlp(tmp_path)[0], tmp_path / "libm.a"
    words = ["compile", str(model), "--emit=lib", "--target-triple=arm-none-eabi", f"-o{library}"]
    assert main([*words, "--cpu=cortex-m4"]) == 0
    assert "warning" not in capsys.readouterr().err
    assert main(words) == 0
    said = capsys.readouterr().err
    assert "warning" in said and "--cpu" in said
    flags = f"-mcpu=cortex-{core}", f"-mfloat-abi={abi}", "--specs=rdimon.specs"
    program = c_program(tmp_path, MAIN, library, compiler="arm-none-eabi-gcc", flags=flags)
    assert b" T m_infer" in output_of("arm-none-eabi-nm", program)
    assert b"v6S-M" in output_of("readelf", "-A", library)


@pytest.mark.parametrize("triple", ["thumbv8m.main-none-eabi", "thumbv8.1m.main-none-eabihf"])
def test_armv8_m_alone_uses_no_optional_instruction_and_warns(tmp_path, triple):
    mnist, path = machines.EXAMPLES[-1], tmp_path / "m.s"
    options = {"precision": "int8", "calibration": mnist.with_name("calibration.npy")}
    options |= {"emit": "asm", "output": path, "target_triple": triple}
    optional = re.compile(r"\t(smlad|sxtb16|vmlava)")
    built = nnjit.compile(mnist, **options)
    assert not optional.search(path.read_text())
    (core,) = re.findall(r"--cpu ([\w-]+)", str(built.warnings))
    assert "--cpu" not in str(nnjit.compile(mnist, cpu=core, **options).warnings)
    assert optional.search(path.read_text())


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"cpu": "cortex-m4"}, "cortex-m4"),
        ({"cpu": "cortex-a76"}, "cortex-a76"),
        ({"target_triple": "armv7-linux-gnueabihf", "target": "arm_neon"}, "arm_neon"),
        ({"target": "avx2"}, "avx2"),
    ],
)
def test_the_header_names_what_the_code_needs(tmp_path, options, said):
    built = nnjit.compile(write_mlp(tmp_path)[0], emit="header", output=tmp_path / "m.h", **options)
    assert f"for {said} on " in built.path.read_text()
