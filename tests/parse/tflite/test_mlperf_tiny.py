"""The MLPerf Tiny models against LiteRT's reference kernels, and against CMSIS-NN's costs."""

import re
import statistics

import pytest

import nnjit
from benchmarks.int8 import BASELINES, CORES
from nnjit import compiler
from nnjit.options import Options
from tests import needs
from tests.parse.tflite import litert
from tests.targets import machines

FLOAT = ["kws_ref_model_float32", "pretrainedResnet", "vww_96_float", "ad01_fp32"]


def path_of(name):
    return needs.data("mlperf-tiny") / f"{name}.tflite"


def with_inner_outputs(name, folder):
    """A softmax hides most errors, so the last image and all after it become outputs too."""
    model = litert.load(path_of(name))
    graph = model.subgraphs[0]
    graph.outputs = [operator.outputs[0] for operator in graph.operators[-5:]]
    model.signatureDefs = None
    return litert.save(model, folder)


def assert_exact_under_qemu(path, **options):
    machines.require(**options)
    model, expected = machines.read(path), litert.reference(path)
    with compiler.emulate(model, Options(**options)) as emulated:
        for inputs in litert.samples(model.inputs, 5):
            litert.assert_same(emulated(inputs), expected(inputs))


@pytest.mark.parametrize("name", BASELINES)
def test_int8_models_are_exact(name, tmp_path):
    litert.assert_matches(with_inner_outputs(name, tmp_path), count=20)


@pytest.mark.parametrize("machine", ["aarch64", "m4", "m55"])
@pytest.mark.parametrize("name", BASELINES)
def test_int8_models_are_exact_under_qemu(name, machine, tmp_path):
    assert_exact_under_qemu(with_inner_outputs(name, tmp_path), **machines.MACHINES[machine])


def test_the_layers_that_fit_the_m0_are_exact(tmp_path):
    """Its board has 16 KiB of memory, too little for two of the keyword spotter's images."""
    model = litert.load(path_of("kws_ref_model"))
    graph, model.signatureDefs = model.subgraphs[0], None
    graph.operators = graph.operators[-4:]
    graph.inputs = graph.operators[0].inputs[:1]
    graph.outputs = [operator.outputs[0] for operator in graph.operators]
    assert_exact_under_qemu(litert.save(model, tmp_path), cpu="cortex-m0")


@pytest.mark.parametrize("name", FLOAT)
def test_float_models_are_close(name):
    litert.assert_matches(path_of(name), count=2)


@pytest.mark.parametrize("name", BASELINES)
def test_flash_and_workspace_on_the_m4(name, tmp_path):
    built = nnjit.compile(path_of(name), emit="obj", cpu="cortex-m4", output=tmp_path / "m.o")
    baseline = BASELINES[name]
    flash = baseline.code_bytes + baseline.weight_bytes
    assert built.code_bytes + built.weight_bytes <= 1.1 * flash
    assert built.workspace_bytes <= baseline.workspace_bytes + 2048


@pytest.mark.parametrize(("core", "most"), list(zip(CORES, (0.8, 0.9), strict=True)))
def test_fewer_instructions_than_cmsis_nn(core, most):
    ratios = []
    for name, baseline in BASELINES.items():
        _, reading = machines.measure(machines.read(path_of(name)), cpu=core)
        ratios.append(reading.instructions / baseline.instructions[CORES.index(core)])
    assert max(ratios) <= 1
    assert statistics.geometric_mean(ratios) <= most


def test_an_int8_model_uses_no_floating_point(tmp_path):
    output = tmp_path / "m.ll"
    nnjit.compile(path_of("pretrainedResnet_quant"), emit="llvm", cpu="cortex-m4", output=output)
    instructions = re.findall(r"(?m)^  .*", output.read_text())
    assert len(instructions) > 100
    assert not [line for line in instructions if re.search(r"\b(float|double)\b", line)]
