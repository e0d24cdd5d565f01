"""What the analysis proves holds for every sample, in compiled code and in the evaluator."""

import itertools

import numpy as np
import pytest

from nnjit import compiler
from nnjit.ir.graph import control_flow, scalar
from nnjit.ir.graph import functions as fn
from nnjit.ir.graph.builder import Builder
from nnjit.ir.graph.evaluate import Evaluator
from nnjit.ir.graph.payload import Lazy
from nnjit.ir.graph.primitives import Rescale, Rounding, Window
from nnjit.ir.graph.types import BOOL, F32, F64, FLOATS, I8, I64, U8, TensorType, dtype_named
from nnjit.ir.passes import simplify
from nnjit.ir.schedule.lower import transforms
from nnjit.ir.sizes import Symbol
from nnjit.options import Options
from nnjit.tools.ranges import Interval, Region, elementwise, prove
from nnjit.tools.ranges.products import WINOGRAD_GAIN
from tests.tools.ranges.random_models import (
    functions_on,
    model_of,
    random_model,
    random_region,
    samples,
)


@pytest.fixture(autouse=True)
def _quiet_arithmetic():
    with np.errstate(all="ignore"):
        yield


def assert_within(values, bounds):
    wide = values.astype(np.longdouble)
    is_inside = np.where(np.isnan(wide), bounds.nan, (bounds.low <= wide) & (wide <= bounds.high))
    if not is_inside.all():
        at, spread = np.flatnonzero(~is_inside)[0], bounds.spread(values.shape)
        low, high = spread.low.flat[at], spread.high.flat[at]
        pytest.fail(f"element {at} is {values.flat[at]!r}, outside [{low!r}, {high!r}]")


def assert_claims_hold(findings, results):
    for output, values in zip(findings.outputs, results, strict=True):
        assert_within(values, output.bounds)
        assert findings.nan or not np.isnan(values).any()
        assert findings.nan or findings.overflow or np.isfinite(values).all()
        if (top := output.top_classes()) is not None:
            assert np.all(values.argmax(output.class_axis) == top)
        if output.summed_axes:
            assert not np.any(abs(values.sum(output.summed_axes, F64) - 1) > output.sum_error)


def check_random_model(seed, runner, **options):
    random = np.random.default_rng(seed)
    model = random_model(random, **options)
    run, (tensor,) = runner(model), model.inputs
    for region in [random_region(random, tensor) for _ in range(4)]:
        proofs = [prove(model, region, reads_weights=reads) for reads in (True, False)]
        for x in samples(random, tensor, region):
            results = run(x)
            for findings in proofs:
                assert_claims_hold(findings, results)


def compiled(target):
    def runner(model):
        loaded = compiler.load(model, Options(target=target))
        return lambda x: loaded([x])

    return runner


def evaluated(model):
    graph = simplify(model.graph, model.payload)
    return lambda x: Evaluator(model.payload).outputs(graph, [x])


@pytest.mark.parametrize("seed", range(40))
def test_the_evaluator_stays_within_the_bounds(seed):
    check_random_model(seed, evaluated)


@pytest.mark.parametrize("seed", range(1000, 1060))
def test_compiled_code_stays_within_the_bounds(seed):
    check_random_model(seed, compiled("generic" if seed % 3 == 0 else None))


@pytest.mark.parametrize("seed", range(2000, 2080))
def test_the_bounds_hold_at_every_size(seed):
    check_random_model(seed, evaluated if seed % 2 else compiled(None), is_bounded=True)


def turns(x):
    def turn(iteration, state):
        return x.builder.literal(True), state + x

    return control_flow.loop(x.builder.literal(True), x.shape[1], [x], turn)[0]


BY_SIZE = {
    "depth": lambda x: x.transpose((0, 2, 1)) @ x,
    "turns": turns,
    "sum": lambda x: fn.reduce(x, "add", [1]),
    "softmax": lambda x: fn.softmax(x, [1]),
    "norm": lambda x: fn.normalise(x, [1], 1e-5, centred=False),
    "positions": lambda x: fn.iota(x, 1),
    "last row": lambda x: x.slice(1, -1, None) * x.shape[1],
    "regrouped": lambda x: x.reshape((1, -1, 2)),
    "padded pool": lambda x: fn.pool(x, "add", [Window(3, before=1, after=1)]),
}


@pytest.mark.parametrize("case", BY_SIZE)
def test_results_that_depend_on_a_size(case):
    """Near one positive row, where the size alone moves the result."""
    x = Builder().input("x", TensorType(F32, (1, Symbol("n", 1, 9).size, 4)))
    model, row = model_of([x], [BY_SIZE[case](x)]), F32.type([[[1, 2, 4, 8]]])
    findings = prove(model, Region(centre={"x": row}, radius=0.01), reads_weights=True)
    assert findings.outputs[0].bounds.is_bounded
    run = compiled(None)(model)
    for count in range(1, 10):
        assert_claims_hold(findings, run(row.repeat(count, 1)))


@pytest.mark.parametrize("size", [2, 4])
def test_the_allowance_for_winograd_covers_its_transforms(size):
    matrices = transforms.matrices(size, F32)
    products = abs(matrices.weights).max(1) * abs(matrices.patch).sum(1)
    assert (abs(matrices.back) @ products).max() ** 2 <= WINOGRAD_GAIN


def test_winograds_error_at_a_small_input_beside_large_ones():
    """The direct sum is nearly exact there, but Winograd's mixes in the neighbours' rounding."""
    random, builder = np.random.default_rng(0), Builder()
    x = builder.input("x", TensorType(F32, (1, 26, 26, 32)))
    weights = builder.constant("w", Lazy.of(random.normal(size=(3, 3, 32, 32)).astype(F32)))
    model = model_of([x], [fn.conv(x, weights, [Window(3)] * 2)])
    image = random.normal(size=x.shape).astype(F32)
    image[:, 4::4] *= 1e6
    results, region = compiled(None)(model)(image), Region(centre={"x": image})
    assert_claims_hold(prove(model, region, reads_weights=True), results)


@pytest.mark.parametrize("rounding", Rounding)
def test_rescaling_is_bounded_within_two_steps(rounding):
    random = np.random.default_rng(0)
    x = random.integers(-(2**29), 2**29, 50_000, np.int32) >> random.integers(
        29, size=50_000, dtype=np.int32
    )
    operands = (
        x,
        random.integers(2**30, 2**31, x.shape, np.int32),
        random.integers(1, 33, x.shape, I8),
    )
    op = Rescale(rounding, -128)
    bounds = elementwise.rescale(op, *map(Interval.at, operands))
    assert_within(op.evaluate(*operands), bounds)
    assert (bounds.high - bounds.low).max() <= 2


@pytest.mark.parametrize("source", [F32, F64, I8, I64, BOOL], ids=str)
def test_casts_to_every_kind_of_type(source):
    narrow = "float16", "bfloat16", "float8_e4m3fn", "float8_e8m0fnu", "float4_e2m1fn", "int4"
    points = landmarks(source)
    points = np.sort(np.append(points, source.type(7.5)))
    for dtype in (F32, F64, I8, U8, I64, BOOL, *map(dtype_named, narrow)):
        for low, high in itertools.combinations(range(len(points) + 1), 2):
            bounds = elementwise.cast(Interval.at(points[low:high]).uniform(), source, dtype)
            assert_within(scalar.cast(points[low:high], dtype), bounds)


def landmarks(dtype):
    """In order."""
    if dtype == BOOL:
        return np.array([False, True])
    if dtype not in FLOATS:
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        points = low, low + 1, -100, -3, -1, 0, 1, 2, 7, 8, 63, 100, 2**53 + 1, high - 1, high
        return np.array(sorted({x for x in points if low <= x <= high}), dtype)
    info = np.finfo(dtype)
    sizes = np.array([0, info.tiny / 4, 1e-20, 0.5, 1, 1.6, 2, 3, 5, 90, info.max, np.inf], dtype)
    return np.concatenate([-sizes[::-1], sizes])


@pytest.mark.parametrize(
    ("dtype", "name"),
    [(dtype, name) for dtype in (F32, F64, I8, U8, I64, BOOL) for name in functions_on(dtype)],
    ids=str,
)
def test_each_function_on_every_span_of_awkward_values(dtype, name):
    points, function = landmarks(dtype), scalar.FUNCTIONS[name]
    # Each operand has an axis of its own, along which a span's ends and a point in it vary.
    triples = np.array(list(itertools.combinations_with_replacement(range(len(points)), 3)))
    if function.arity > 1:
        triples = np.random.default_rng(0).permutation(triples)[: {2: 400, 3: 60}[function.arity]]
    operands, spans = [], []
    for axis in range(function.arity):
        low, inside, high = points[triples.T].reshape(3, -1, *[1] * axis)
        operands.append(inside)
        spans.append(Interval.between(Interval.at(low).low, Interval.at(high).high))
    assert_within(function.meaning(*operands), elementwise.FUNCTIONS[name](dtype, *spans))


@pytest.mark.parametrize("name", functions_on(F32))
def test_each_function_foresees_its_nans(name):
    """One pair of spans at a time, since a tensor has one flag for all its elements."""
    points, function = landmarks(F32), scalar.FUNCTIONS[name]
    random = np.random.default_rng(0)
    for _ in range(200):
        starts = random.integers(len(points), size=function.arity)
        runs = [points[at : at + random.integers(1, 4)] for at in starts]
        spans = [Interval.at(run).uniform().or_nan(random.random() < 0.2) for run in runs]
        runs = [
            np.append(run, F32.type("nan"))[: len(run) + x.nan]
            for run, x in zip(runs, spans, strict=True)
        ]
        assert_within(function.meaning(*np.ix_(*runs)), elementwise.FUNCTIONS[name](F32, *spans))
