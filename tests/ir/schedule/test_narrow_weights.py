"""Holds each narrow format to the evaluator, at awkward sizes and on every target."""

import ml_dtypes
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nnjit.ir.graph.coded import Coded
from nnjit.ir.graph.functions import conv, pool, relu
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.primitives import Shorten, Window
from nnjit.ir.kernel.steps import Product, leaves
from nnjit.ir.schedule import Goals
from nnjit.llvm import machine
from nnjit.targets import runs_on
from tests.graphs import AWKWARD, GOALS, RUNNABLE_GOALS, Sketch, goals_for, kinds
from tests.targets import machines

BFLOAT16 = ml_dtypes.bfloat16
HALVES = [np.float16, BFLOAT16]
CODES = [ml_dtypes.int4, ml_dtypes.uint4, np.int8, np.uint8]
DEPTHS = st.sampled_from([1, 3, 8, 20, 32, 33, 47, 64, 100, 130])
ROWS = st.sampled_from([1, 2, 3, 7, 15, 16, 21])


def constant(sketch, array):
    return sketch.builder.constant("w", Lazy.of(array))


def halves(sketch, dtype, *shape):
    values = sketch.random.standard_normal(shape) * np.prod(shape[:-1]) ** -0.5
    return constant(sketch, values.astype(dtype))


def coded(sketch, shape, dtype, block=32, axis=0, zeros="blocks", scales=np.float16):
    facts = ml_dtypes.iinfo(dtype)

    def codes(shape):
        return sketch.random.integers(facts.min, facts.max + 1, shape).astype(dtype)

    blocks = [-(-size // block) if at == axis else size for at, size in enumerate(shape)]
    factors = (sketch.random.standard_normal(blocks) / facts.max).astype(scales)
    zero = None
    if zeros:
        one = sketch.builder.literal(codes(()))
        zero = constant(sketch, codes(blocks)) if zeros == "blocks" else one
    return Coded(constant(sketch, codes(shape)), constant(sketch, factors), zero, axis, block)


FORMATS = st.fixed_dictionaries(
    {
        "dtype": st.sampled_from(CODES),
        "block": st.sampled_from([3, 8, 16, 32, 32, 64, 128]),
        "zeros": st.sampled_from([None, "one", "blocks"]),
        "scales": st.sampled_from([np.float32, *HALVES]),
    }
)


def rows_of(sketch, rows, varies):
    return sketch.size(rows) if varies else rows


def products(program):
    steps = (step for call in program.calls for step, _ in leaves(call.steps))
    return [step for step in steps if isinstance(step, Product)]


@settings(max_examples=25)
@given(ROWS, DEPTHS, AWKWARD, st.sampled_from(HALVES), st.booleans(), GOALS)
def test_weights_of_16_bits(rows, depth, columns, dtype, varies, goals):
    sketch = Sketch()
    x = sketch.input(rows_of(sketch, rows, varies), depth)
    program = sketch.check(x @ halves(sketch, dtype, depth, columns), goals=goals)
    assert {buffer.type.dtype for buffer in program.constants} <= {np.dtype(dtype)}


@settings(max_examples=40)
@given(ROWS, DEPTHS, AWKWARD, FORMATS, st.sampled_from([0, 0, 1]), st.booleans(), GOALS)
def test_codes_by_floats(rows, depth, columns, format, axis, varies, goals):
    sketch = Sketch()
    x = sketch.input(rows_of(sketch, rows, varies), depth)
    weights = coded(sketch, (depth, columns), axis=axis, **format)
    program = sketch.check(relu(weights.product(x)), goals=goals)
    assert any(buffer.type.dtype == np.int32 for buffer in program.constants)


@settings(max_examples=60)
@given(ROWS, DEPTHS, AWKWARD, FORMATS, st.booleans(), RUNNABLE_GOALS)
def test_codes_by_rounded_activations(rows, depth, columns, format, varies, goals):
    sketch = Sketch()
    x = sketch.input(2, rows_of(sketch, rows, varies), depth)
    y = coded(sketch, (depth, columns), **format).product(x, rounds=True)
    program = sketch.check(y + sketch.weight(columns), goals=goals)
    assert all(bool(step.blockwise) == (format["block"] > 3) for step in products(program))


@settings(max_examples=15)
@given(AWKWARD, DEPTHS, FORMATS, st.sampled_from([0, 1, 1]), GOALS)
def test_a_table_of_codes(words, width, format, axis, goals):
    sketch = Sketch()
    indices = sketch.given(sketch.random.integers(-words, words, (2, 3)))
    sketch.check(coded(sketch, (words, width), axis=axis, **format).rows(indices), goals=goals)


@settings(max_examples=30)
@given(ROWS, DEPTHS, AWKWARD, st.booleans(), st.booleans(), RUNNABLE_GOALS)
def test_bfloat16_on_both_sides(rows, depth, columns, is_computed, varies, goals):
    sketch = Sketch()
    x = sketch.builder.add(Shorten(), sketch.input(rows_of(sketch, rows, varies), depth))
    if is_computed:
        right = sketch.builder.add(Shorten(), sketch.input(depth, columns))
    else:
        right = halves(sketch, BFLOAT16, depth, columns)
    sketch.check(x @ right, goals=goals)


@settings(max_examples=20)
@given(
    st.sampled_from([1, 3, 8, 17]),
    AWKWARD,
    st.sampled_from(["half", "bfloat16", "codes"]),
    st.booleans(),
    RUNNABLE_GOALS,
)
def test_convolutions(channels, filters, kind, pools, goals):
    sketch = Sketch()
    x, shape = sketch.input(1, 6, 9, channels), (3, 3, channels, filters)
    if kind == "codes":
        weights = coded(sketch, (9 * channels, filters), ml_dtypes.int4).decoded().reshape(shape)
    else:
        weights = halves(sketch, np.float16 if kind == "half" else BFLOAT16, *shape)
    x = sketch.builder.add(Shorten(), x) if kind == "bfloat16" else x
    y = conv(x, weights, [Window(3, before=1, after=1)] * 2)
    sketch.check(pool(y, "maximum", [Window(2, 2)] * 2) if pools else y, goals=goals)


def every_format():
    """The extremes of each type are among the codes, and a subnormal among the halves."""
    sketch = Sketch()
    x, indices = sketch.input(5, 44), sketch.given(np.array([3, 0, -1], np.int32))
    tiny = constant(sketch, np.full((44, 2), 3e-6, np.float16))
    results = [(x @ tiny) * 1e5, *(x @ halves(sketch, dtype, 44, 19) for dtype in HALVES)]
    results.append(sketch.builder.add(Shorten(), x) @ halves(sketch, BFLOAT16, 44, 19))
    for dtype, zeros in ((ml_dtypes.uint4, "blocks"), (np.int8, None)):
        weights = coded(sketch, (44, 19), dtype, zeros=zeros)
        results += weights.product(x), weights.product(x, rounds=True)
        results.append(weights.transposed().rows(indices))
    return sketch, results


WITH_MORE = {
    "a76": {"cpu": "cortex-a76"},
    "v1": {"cpu": "neoverse-v1"},
    "armv8 dot": {"target_triple": "armv7-linux-gnueabihf", "features": "+dotprod,+vfp4"},
}


@pytest.mark.parametrize("options", (machines.MACHINES | WITH_MORE).items(), ids=lambda x: x[0])
def test_every_format_on_every_machine(options):
    sketch, results = every_format()
    machines.check(sketch.model(*results), sketch.arrays, **options[1])


@pytest.mark.parametrize("cpu", ["x86-64", "haswell", "alderlake", "znver4"])
def test_every_format_on_each_kind_of_x86_that_runs_here(cpu):
    target = machines.target_of(cpu=cpu)
    if not runs_on(target, machine.host()):
        pytest.skip(f"this processor cannot run code for {cpu}")
    sketch, results = every_format()
    sketch.check(*results, goals=Goals(target))


@pytest.mark.parametrize("dtype", CODES)
@pytest.mark.parametrize("target", ["native", "generic", "avx2"])
def test_no_sum_of_extremes_saturates(target, dtype):
    sketch, facts = Sketch(), ml_dtypes.iinfo(dtype)
    x = sketch.given(np.repeat(np.float32([[1], [-1]]), 64, 1))
    codes = np.tile(np.array([facts.min, facts.max] * 8).astype(dtype), (64, 1))
    scales = constant(sketch, np.ones((2, 16), np.float32))
    weights = Coded(constant(sketch, codes), scales, None, 0, 32)
    sketch.check(weights.product(x, rounds=True), goals=goals_for(target))


@pytest.mark.parametrize("dtype", [np.int8, ml_dtypes.int4])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_block_that_is_zero_stays_so_and_one_that_is_not_finite_gives_nans(dtype, value):
    sketch, x = Sketch(), np.zeros((3, 64), np.float32)
    x[1, 40], x[2, :32] = value, 1e-38
    y = coded(sketch, (64, 16), dtype).product(sketch.given(x), rounds=True)
    _, (found,) = sketch.run(sketch.program(y))
    assert not found[0].any() and np.isnan(found[1]).all() and np.abs(found[2]).max() < 1e-30


def test_products_of_one_tensor_share_its_rounding_and_a_table_its_words():
    sketch = Sketch()
    first, second = (coded(sketch, (64, 48), ml_dtypes.int4, zeros=None) for _ in range(2))
    x = first.transposed().rows(sketch.given(np.array([1, 47])))
    program = sketch.check(first.product(x, rounds=True), second.product(x, rounds=True))
    assert kinds(program).count("round") == 1
    assert program.weight_bytes == 2 * 64 * 48 * 4.5 / 8
