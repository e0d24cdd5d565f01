"""Random operators: their distributions, and what a draw depends on."""

import math

import numpy as np
import pytest

import nnjit
from nnjit.ir.graph.builder import Builder
from nnjit.parse.onnx.generator import mixed
from tests.parse.onnx.models import built, normal, parse, refusal

COUNT = 200_000
# A sound generator passes each test at this many standard deviations for all but 1 seed in 10,000.
SIGMAS = 4
# The same for Kolmogorov and Smirnov's statistic.
DISTANCE = 2.23 / math.sqrt(COUNT)
NOISE = parse("(float[n] x) => (y, z) { y = RandomUniformLike(x) z = RandomNormalLike(x) }")
ZEROS = np.zeros(COUNT, "f4")


def distance_from_uniform(x):
    return abs(np.sort(x.ravel()) - (np.arange(x.size) + 0.5) / x.size).max()


def assert_shares(counts, total, chances):
    assert (
        abs(counts - total * chances) <= SIGMAS * np.sqrt(total * chances * (1 - chances))
    ).all()


def test_the_bits_are_those_of_splitmix64():
    state = Builder().literal((1234567 + 0x9E3779B97F4A7C15) % 2**64, np.dtype("u8"))
    assert mixed(state).scalar == 6457827717110365317


@pytest.mark.parametrize("number, dtype", [(1, "f4"), (11, "f8")])
def test_uniform_and_normal(number, dtype):
    nodes = f"""y = RandomUniform<shape = [400, 500], low = -1.0, high = 3.0, dtype = {number}>()
        z = RandomNormal<shape = [{COUNT}], mean = 2.0, scale = 0.5, dtype = {number}>()"""
    y, z = nnjit.jit(parse(f"() => (y, z) {{ {nodes} }}"))()
    assert (y.dtype, z.dtype, y.shape) == (dtype, dtype, (400, 500))
    assert distance_from_uniform((y + 1) / 4) < DISTANCE
    standard = (z - 2) / 0.5
    assert distance_from_uniform((1 + np.vectorize(math.erf)(standard / 2**0.5)) / 2) < DISTANCE
    assert_shares(np.sum(abs(standard) > 3), COUNT, np.array(math.erfc(3 / 2**0.5)))


def test_half_precision_stays_below_the_high_end():
    y = nnjit.jit(parse("(float16[n] x) => (y) { y = RandomUniformLike(x) }"))(ZEROS.astype("f2"))
    assert y.dtype == "f2" and y.min() >= 0 and 0.999 < y.max() < 1


def test_draws_are_independent_across_elements_nodes_calls_and_seeds():
    model = nnjit.jit(NOISE)
    draws = [*model(ZEROS), *model(ZEROS), *nnjit.jit(NOISE, seed=1)(ZEROS)]
    draws += [np.roll(draws[0], lag) for lag in (1, 2, 512)]
    assert abs(np.corrcoef(draws) - np.eye(len(draws))).max() < SIGMAS / math.sqrt(COUNT)


def test_bernoulli_dropout_and_multinomial():
    nodes = """hits = Bernoulli<dtype = 9>(p) y, kept = Dropout(p, ratio, training)
        picks = Multinomial<sample_size = 50000, dtype = 7>(logits)"""
    inputs = "float[50000, 4] p, bool training, float[2, 4] logits"
    graph = f"({inputs}) => (hits, y, kept, picks) {{ {nodes} }}"
    model = nnjit.jit(parse(graph, ratio=np.float32(0.25)))
    chances, rows = (
        np.float32([0, 0.1, 0.7, 1]),
        np.float32([[0, 0.5, 0.5, 0], [0.1, 0.2, 0.3, 0.4]]),
    )
    p = np.tile(chances, (50000, 1))
    with np.errstate(divide="ignore"):
        logits = np.log(rows) + 100
    hits, y, kept, picks = model(p, np.array(True), logits)
    assert_shares(hits.sum(0), 50000, chances)
    assert_shares(kept.sum(0), 50000, np.full(4, 0.75))
    np.testing.assert_allclose(y, p * kept / 0.75, rtol=1e-6)
    assert_shares(np.array([np.bincount(row, minlength=4) for row in picks]), 50000, rows)
    np.testing.assert_array_equal(model(p, np.array(False), logits)[1], p)


def test_the_count_of_calls_is_the_state():
    model, x = nnjit.jit(NOISE), ZEROS[:50]
    first, fork = model(x)[0], model.copy()
    # Another length brings another build, which goes on from the same count.
    second = model(ZEROS[:70])[0][:50]
    assert not np.isin(first, second).any()
    np.testing.assert_array_equal(fork(x)[0], second)
    np.testing.assert_array_equal(model.stream()(x)[0], first)
    model.reset()
    np.testing.assert_array_equal(model(x)[0], first)


@pytest.mark.parametrize(
    "options", [{"threads": 2, "dims": {"n": (0, 10**6)}}, {"target": "generic"}]
)
def test_the_evaluator_defines_the_draws(options):
    expected = nnjit.evaluate(NOISE, {"x": ZEROS}, seed=7)
    y, z = nnjit.jit(NOISE, seed=7, **options)(ZEROS)
    np.testing.assert_array_equal(y, expected["y"])
    np.testing.assert_allclose(z, expected["z"], atol=1e-5)


def test_each_iteration_draws_anew_however_the_loop_is_compiled():
    scan = """Scan<num_scan_inputs = 1, body = s (float[3] row) => (float[3] drawn) {
        drawn = RandomUniformLike(row) }>(x)"""
    model = parse(
        f"""(float[2, 3] x, int64 count) => (y) {{ y = Loop<body = b (int64 i, bool go)
            => (bool on, float[2, 3] r) {{ on = Identity(go) r = {scan} }}>(count, true) }}""",
        true=True,
    )
    y = nnjit.jit(model)(normal(2, 3), np.array(4))
    assert np.unique(y).size == 24
    np.testing.assert_array_equal(nnjit.jit(model, constants={"count": 4})(normal(2, 3)), y)


def test_calls_of_a_function_differ_and_equal_seeds_agree():
    header = '<domain: "local", opset_import: ["": 18]>'
    nodes = """a = local.F(x) b = local.F(x)
        c = RandomUniformLike<seed = 3.0>(x) d = RandomUniformLike<seed = 3.0>(x)"""
    function = f"{header} F (x) => (y) {{ y = RandomUniformLike(x) }}"
    model = parse(f"(float[9] x) => (a, b, c, d) {{ {nodes} }}", functions=function)
    a, b, c, d = nnjit.jit(model)(ZEROS[:9])
    assert np.unique([a, b, c]).size == 27 and (c == d).all()


def test_with_other_state():
    graph = "(float[4] x, float[4] h) => (y, next) { y = Add(x, h) next = RandomUniformLike(h) }"
    model, x = nnjit.jit(parse(graph), state={"next": "h"}), ZEROS[:4]
    assert not model(x).any() and np.unique([model(x), model(x)]).size == 8


def test_only_a_model_that_draws_has_state():
    graph = "(float[4] x) => (y) { r = RandomNormalLike(x) y = Shape(r) }"
    assert not built(parse(graph)).states


def test_refusals():
    assert "int64" in str(refusal(parse("(int64[4] x) => (y) { y = RandomNormalLike(x) }")))
    with pytest.raises(nnjit.NnjitError, match="seed"):
        nnjit.jit(NOISE, seed=-1)
