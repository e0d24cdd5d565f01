"""The inline elementary functions against NumPy in a wider type."""

import ctypes
import functools
import math
import re

import numpy as np
import pytest

from nnjit import compiler
from nnjit.ir.graph import scalar
from nnjit.ir.graph.builder import Builder
from nnjit.ir.graph.evaluate import Evaluator
from nnjit.ir.graph.types import F32, F64, TensorType
from nnjit.llvm import machine
from nnjit.llvm.builder.function import Function
from nnjit.llvm.builder.module import Module
from nnjit.llvm.maths import arithmetic, elementary
from nnjit.llvm.maths.elementary.exact import newton_sqrt
from nnjit.options import Options
from nnjit.targets import X86_TARGETS, choose_target, runs_on
from tests.targets import machines
from tests.tools.ranges.random_models import model_of

FUNCTIONS = {
    **elementary.FUNCTIONS,
    "remainder": elementary.remainder,
    "exp_nonpositive": elementary.exp_nonpositive,
    "newton_sqrt": newton_sqrt,
}
MEANINGS = {"exp_nonpositive": "exp", "newton_sqrt": "sqrt"}
EXACT = {"floor", "ceil", "round_even", "sqrt", "newton_sqrt", "remainder"}
COUNT = 20_000
ARM_CORES = "cortex-m3", "cortex-m4", "cortex-m55", "cortex-a7", "cortex-a53"
# Their vector units take subnormal numbers for zero.
FLUSHING_CORES = "cortex-m55", "cortex-a7"


def definition(name):
    return scalar.FUNCTIONS[MEANINGS.get(name, name)]


def build(target, dtype, widths):
    """Every function as `m_NAME(out, first, second, vectors)`, on operands of these lanes."""
    module = Module("m", target)
    for name, function in FUNCTIONS.items():
        code, entry = Function(module), Function(module)
        out, *sources = (code.pointer_parameter() for _ in range(3))
        with code.loop(code.parameter(code.size_type)) as index:
            offset = index * max(widths)
            operands = [
                source.at(offset, dtype.itemsize).load(dtype, lanes)
                for source, lanes in zip(sources, widths, strict=True)
            ]
            result = function(*operands[: definition(name).arity])
            out.at(offset, dtype.itemsize).store(result.splat(max(widths)))
        code.return_()
        arguments = [entry.pointer_parameter() for _ in range(3)]
        kernel = module.define_kernel(name, code)
        entry.return_(entry.call(kernel, *arguments, entry.parameter(entry.size_type)))
        module.export(name, entry)
    return module


@functools.cache
def loaded(target, dtype, widths):
    if not runs_on(target, machine.host()):
        pytest.skip(f"this CPU does not run {target.name}")
    return machine.LoadedObject(machine.object_code(build(target, dtype, widths)), target)


def run(name, target, widths, operands):
    count, lanes = len(operands[0]), max(widths)
    address = loaded(target, operands[0].dtype, widths).address(f"m_{name}")
    vectors = -(-count // lanes)
    arrays = [np.resize(x, vectors * lanes) for x in (operands[0], operands[0], operands[-1])]
    call = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 3, ctypes.c_size_t)(address)
    call(*(array.ctypes.data for array in arrays), vectors)
    return arrays[0][:count]


def landmarks(dtype):
    info = np.finfo(dtype)
    edges = [info.smallest_subnormal, info.tiny, info.max, 1 / info.eps, 2 / info.eps, 2.0**60]
    logs = [math.log(edge) + step * math.log(2) for edge in edges[:3] for step in (-1, 0, 1)]
    points = np.array([0, 0.5, 1, 1.5, 2, 2.5, 3, 4, 6, np.inf, np.nan, *edges, *logs], dtype)
    points = np.concatenate([points, np.nextafter(points, 0), np.nextafter(points, np.inf)])
    return np.concatenate([points, -points])


@functools.cache
def sweep(dtype):
    random = np.random.default_rng(0)
    overflow = math.log(np.finfo(dtype).max)
    parts = [
        np.frombuffer(random.bytes(COUNT * dtype.itemsize), dtype),
        *(random.uniform(-limit, limit, COUNT) for limit in (1, 6, 20, 1.2 * overflow, 1e5)),
        random.choice([-1, 1], COUNT) * 2 ** random.uniform(-60, 60, COUNT),
        random.choice([-1, 1], COUNT) + random.normal(size=COUNT) ** 5 * 1e-3,
        np.arange(64_000) * (np.pi / 2),
        np.arange(-1000, 1000) / 2,
        np.arange(2000) ** 2,
        # The closest that each type comes to a multiple of π/2.
        np.array([math.ldexp(16367173, 72), math.ldexp(6381956970095103, 797)]),
        landmarks(dtype),
    ]
    return np.concatenate([part.astype(dtype) for part in parts])


def operands_of(name, dtype):
    x, random = sweep(dtype), np.random.default_rng(1)
    if name == "exp_nonpositive":
        return [-abs(x)]
    if definition(name).arity == 1:
        return [x]
    x = x[::5]
    # These exponents spread the powers over the whole range, where errors are magnified most.
    spread = random.uniform(-1.2, 1.1, len(x)) * math.log(np.finfo(dtype).max) / np.log(abs(x))
    left, right = np.meshgrid(landmarks(dtype), landmarks(dtype))
    seconds = [right.ravel(), random.permutation(x), spread, np.rint(spread)]
    return [np.concatenate([left.ravel(), x, abs(x), x]), np.concatenate(seconds).astype(dtype)]


def check(name, operands, found):
    dtype, info = found.dtype, np.finfo(found.dtype)
    truth = definition(name).meaning(*(x.astype(F64) for x in operands))
    rounded = truth.astype(dtype)
    if name in EXACT:
        allowed = 0
    elif dtype == F32:
        allowed = 4 * np.maximum(np.ldexp(1.0, np.frexp(truth)[1] - 24), info.smallest_subnormal)
    else:
        allowed = np.maximum(1e-14 * abs(truth), 4 * info.smallest_subnormal)
    is_right = (found == rounded) | (np.isfinite(rounded) & (abs(found - truth) <= allowed))
    if name == "exp_nonpositive":
        is_right |= (found == 0) & (truth < info.tiny)
        is_right &= (found == 0) | (rounded != 0)
    is_right &= np.signbit(found) == np.signbit(truth)
    wrong = np.flatnonzero(~np.where(np.isnan(truth), np.isnan(found), is_right))
    examples = [([x[at] for x in operands], found[at], truth[at]) for at in wrong[:5]]
    assert not wrong.size, f"{name}: {wrong.size} wrong; (operands, found, expected): {examples}"


@pytest.fixture(autouse=True)
def _quiet_arithmetic():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("dtype", [F32, F64], ids=str)
@pytest.mark.parametrize("target", X86_TARGETS)
def test_accuracy_over_the_whole_range(target, dtype, name):
    target = X86_TARGETS[target]
    operands = operands_of(name, dtype)
    check(name, operands, run(name, target, (target.lanes(dtype.itemsize),) * 2, operands))


@pytest.mark.parametrize(
    ("target", "dtype", "widths"),
    [("generic", F32, (1, 1)), ("avx2", F64, (3, 1)), ("avx512", F32, (1, 11))],
    ids=str,
)
def test_scalars_odd_widths_and_mixed_widths(target, dtype, widths):
    for name in FUNCTIONS:
        operands = [
            x[::7] if lanes > 1 else x[::49].repeat(max(widths))
            for x, lanes in zip(operands_of(name, dtype), widths, strict=False)
        ]
        operands = [x[: min(map(len, operands))] for x in operands]
        check(name, operands, run(name, X86_TARGETS[target], widths, operands))


@pytest.mark.parametrize(
    ("name", "limits"), [("erf", (-1, 1)), ("tanh", (-1, 1)), ("sigmoid", (0, 1))]
)
@pytest.mark.parametrize("dtype", [F32, F64], ids=str)
@pytest.mark.parametrize("target", X86_TARGETS)
def test_activations_reach_their_limits_and_never_pass_them(target, dtype, name, limits):
    target = X86_TARGETS[target]
    x = np.concatenate([np.array([-1e4, 1e4], dtype), sweep(dtype)])
    found = run(name, target, (target.lanes(dtype.itemsize),) * 2, [x])
    assert tuple(found[:2]) == (np.nanmin(found), np.nanmax(found)) == limits


def test_every_scalar_function_can_be_emitted():
    assert arithmetic.FUNCTIONS.keys() >= scalar.FUNCTIONS.keys()


@pytest.mark.parametrize("dtype", [F32, F64], ids=str)
@pytest.mark.parametrize("target", X86_TARGETS)
def test_x86_code_calls_no_library(target, dtype):
    target = X86_TARGETS[target]
    text = machine.assembly(build(target, dtype, (target.lanes(dtype.itemsize), 1)))
    callees = set(re.findall(r"(?:callq|jmp)\s+([a-z_][\w.@]*)", text))
    assert callees
    assert {callee for callee in callees if not callee.startswith("m.")} == set()


@pytest.mark.parametrize("dtype", [F32, F64], ids=str)
@pytest.mark.parametrize("core", ["cortex-m0", *ARM_CORES[1:]])
def test_arm_code_calls_only_arithmetic_helpers(core, dtype):
    target = choose_target(machine.host(), None, None, core, None)
    text = machine.assembly(build(target, dtype, (target.lanes(dtype.itemsize),) * 2))
    callees = set(re.findall(r"\tbl?\s+([a-z_][\w.]*)", text))
    helpers = {callee for callee in callees if not callee.startswith("m.")}
    assert callees > helpers
    if target.fuses(dtype.itemsize):
        assert helpers == set()
    assert all(helper.startswith("__aeabi_") for helper in helpers), helpers
    if dtype == F32:
        assert not any(re.search("_d[a-z2]|2d", helper) for helper in helpers), helpers


@pytest.mark.parametrize("core", ARM_CORES)
def test_accuracy_on_arm(core):
    machines.require(cpu=core)
    builder, inputs, outputs, cases = Builder(), [], [], {}
    for name in elementary.FUNCTIONS:
        cases[name] = [np.concatenate([x[::701], x[-150:]]) for x in operands_of(name, F32)]
        operands = [
            builder.input(f"{name}{at}", TensorType.of(x)) for at, x in enumerate(cases[name])
        ]
        inputs += operands
        outputs.append(operands[0].apply(name, *operands[1:]))
    with compiler.emulate(model_of(inputs, outputs), Options(cpu=core)) as emulated:
        results = emulated([x for operands in cases.values() for x in operands])
    for (name, operands), found in zip(cases.items(), results, strict=True):
        kept = np.full(found.shape, True)
        if core in FLUSHING_CORES:
            sizes = np.abs(
                [*operands, definition(name).meaning(*(x.astype(F64) for x in operands))]
            )
            kept = ~((sizes > 0) & (sizes < np.finfo(F32).tiny)).any(0)
        check(name, [x[kept] for x in operands], found[kept])


@pytest.mark.parametrize("core", FLUSHING_CORES)
def test_vector_comparisons_with_a_nan_are_false(core):
    machines.require(cpu=core)
    builder = Builder()
    x, y = (
        builder.input(name, TensorType(F32, shape)) for name, shape in (("x", (11,)), ("y", ()))
    )
    outputs = [
        result
        for bound in (x.like(0), x.like(3.3), y)
        for result in (x < bound, x <= bound, x > bound, x >= bound, x.apply("maximum", bound))
    ]
    model, values = model_of([x, y], outputs), np.resize(np.array([np.nan, -1, 5], F32), 11)
    with compiler.emulate(model, Options(cpu=core)) as emulated:
        for inputs in ([values, np.array(bound, F32)] for bound in (2, np.nan)):
            expected = Evaluator(model.payload).outputs(model.graph, inputs)
            np.testing.assert_equal(list(emulated(inputs)), expected)
