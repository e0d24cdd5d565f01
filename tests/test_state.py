"""Models with state, in this process, against ONNX Runtime with the state fed back by hand."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnxruntime
import pytest

import nnjit
from nnjit import compiler, parse
from nnjit.in_process import builds
from nnjit.ir.graph.evaluate import EvaluatedStream
from nnjit.ir.kernel.expression import Space
from nnjit.options import Options
from tests.artifacts import onnx_model
from tests.random_states import check_state
from tests.stateful import CACHE, COUNTER, DECODER, SWAP, WORDS, fed_back

SUMS = {"total": "sum"}
# The data decide how much it grows, and a second size is found from all of it.
SIEVE = onnx_model(
    """sieve (float[8] x, float[past] kept) => (int64[1, count] y, float[total] kept_next) {
        is_positive = Greater(x, zero)
        rows = Compress(x, is_positive)
        kept_next = Concat<axis = 0>(kept, rows)
        y = NonZero(kept_next)
    }""",
    zero=np.float32(0),
)
NEXT = {"*_next": "*"}


def tokens(*lengths, seed=0):
    random = np.random.default_rng(seed)
    return [random.integers(WORDS, size=(1, length)) for length in lengths]


def program_of(model, **keywords):
    options = Options(**keywords)
    built = compiler.build_model(parse.read(model, options), options)
    return compiler.lower(built, compiler.target_for(built, options), options)


@pytest.fixture(scope="module")
def decoder():
    return nnjit.jit(DECODER, state=CACHE, dims={"past": (0, 40), "length": (1, 20)})


@pytest.mark.parametrize(
    "options", [{}, {"threads": 3}, {"optimize": "size"}, {"target": "generic"}]
)
def test_a_cache_serves_a_prompt_and_each_later_token(options, monkeypatch):
    monkeypatch.setattr(builds, "_FIRST_CAPACITY", 32)
    model, frames = nnjit.jit(DECODER, state=CACHE, **options), tokens(13, 1, 1, 17, 1, 45, 1)
    assert [x.name for x in (*model.inputs, *model.outputs)] == ["tokens", "logits"]
    session = onnxruntime.InferenceSession(DECODER.SerializeToString())
    for frame, (expected,) in zip(frames, fed_back(session, CACHE, frames), strict=True):
        np.testing.assert_allclose(model(frame), expected, atol=2e-5)


def test_the_evaluator_feeds_the_state_back(decoder):
    options = Options(state=CACHE, dims={"length": (1, 20)})
    meant = EvaluatedStream(compiler.build_model(parse.read(DECODER, options), options))
    stream = decoder.stream()
    for frame in tokens(5, 1, 2):
        np.testing.assert_allclose(stream(frame), meant([frame])[0], atol=2e-5)
    first = nnjit.evaluate(DECODER, {"tokens": frame}, state=CACHE)["logits"]
    np.testing.assert_allclose(decoder.stream()(frame), first, atol=2e-5)


def test_a_step_neither_copies_nor_packs_its_past_and_tied_weights_are_kept_once():
    program = program_of(DECODER, state=CACHE, dims={"past": (0, 4000), "length": (1, 2)})
    assert "pack" not in [call.kind for call in program.calls]
    assert program.plan.bytes < 4000 * 16 * 4
    assert sum(x.type.size >= WORDS * 64 for x in program.constants) == 1


def test_streams_and_copies_go_their_own_ways(decoder):
    def run(stream, seed):
        return np.concatenate([stream(frame) for frame in tokens(3, *[1] * 20, seed=seed)], 1)

    alone = [run(decoder.stream(), seed) for seed in range(8)]
    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(run, [decoder.stream() for _ in alone], range(8)))
    np.testing.assert_array_equal(together, alone)

    stream, (first, second) = decoder.stream(), tokens(7, 2)
    start = stream(first)
    forks = stream.copy(), copy.deepcopy(stream)
    expected = stream(second)
    np.testing.assert_array_equal([fork(second) for fork in forks], [expected] * 2)
    pickled = pickle.dumps(stream)
    stream.reset()
    for fresh in (stream, pickle.loads(pickled), pickle.loads(pickled)):
        np.testing.assert_array_equal(fresh(first), start)


def test_a_failed_call_leaves_the_state(decoder):
    stream, (first, second, more, last) = decoder.stream(), tokens(20, 15, 6, 5)
    stream(first), stream(second)
    untouched = stream.copy()
    with pytest.raises(nnjit.NnjitError, match=r"E027.*is full"):
        stream(more)
    with pytest.raises(nnjit.NnjitError, match="E018"):
        stream(last + WORDS)
    np.testing.assert_array_equal(stream(last), untouched(last))


def test_a_state_waits_for_all_that_may_fail():
    model = nnjit.jit(COUNTER, state=SUMS)
    x = np.float32([[1, 2, 3]])
    assert model(x, np.array(2)) == 3
    with pytest.raises(nnjit.NnjitError, match="E018"):
        model(x, np.array(3))
    assert model(x, np.array(2)) == 6
    with pytest.raises(nnjit.NnjitError, match="reset"):
        model(x.repeat(2, 0), np.array(0))
    model.reset()
    assert model(x.repeat(2, 0), np.array(0)).tolist() == [1, 1]


def test_a_state_is_computed_in_place_where_nothing_can_fail():
    program = program_of(COUNTER, state=SUMS, constants={"at": 1})
    written = [x.space for call in program.calls for x in call.written]
    assert written == [Space.STATE, Space.OUTPUT] and not program.plan.bytes


@pytest.mark.parametrize("optimize", ["speed", "size"])
def test_states_that_take_each_others_values(optimize):
    model = nnjit.jit(SWAP, state={"*_next": "*"}, optimize=optimize)
    frames = [np.float32([n, -n]) for n in range(1, 6)]
    session = onnxruntime.InferenceSession(SWAP.SerializeToString())
    for frame, (expected,) in zip(frames, fed_back(session, {"*_next": "*"}, frames), strict=True):
        np.testing.assert_array_equal(model(frame), expected)


def test_constants_and_inner_outputs(tmp_path):
    np.save(tmp_path / "sum.npy", np.float32([[10, 20, 30]]))
    for value in (tmp_path / "sum.npy", [[10, 20, 30]]):
        model = nnjit.jit(COUNTER, constants={"sum": value, "at": 1}, outputs=["total", "y"])
        total, y = model(np.float32([[1, 2, 3]]))
        assert (total.tolist(), y.tolist()) == ([[11, 22, 33]], [22])
    inner = nnjit.jit(DECODER, state=CACHE, outputs=["x"])
    assert inner(tokens(3)[0]).shape == (1, 3, 64)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"state": {"total": "summ"}}, "no input is named `summ`"),
        ({"state": {"totl": "sum"}}, "no tensor is named `totl`"),
        ({"state": {"t*": "sum"}}, "one `\\*` on each side"),
        ({"state": {"z*": "s*"}}, "no output matches"),
        ({"state": {"y": "sum"}, "outputs": ["total"]}, "cannot be fed back"),
        ({"state": {"total": "sum", "y": "x"}}, "none is left"),
        ({"state": SUMS, "dims": {"batch": (1, 4)}}, "--dim batch=N"),
        ({"state": {"sum": "sum"}}, "never changes"),
        ({"dims": {"<block>": (1, 2)}}, "angle brackets"),
        ({"constants": {"at": 1.5}}, "constant for `at` is not int64"),
        ({"constants": {"ta": 1}}, "no input is named `ta`"),
        ({"outputs": "y"}, "a list of names"),
    ],
)
def test_bad_options(keywords, words, tmp_path):
    with pytest.raises(nnjit.NnjitError, match=words):
        nnjit.compile(COUNTER, emit="header", output=tmp_path / "m.h", **keywords)


def test_a_cache_needs_a_capacity_ahead_of_time(tmp_path):
    with pytest.raises(nnjit.NnjitError, match=r"--dim past=0\.\.N"):
        nnjit.compile(DECODER, emit="obj", output=tmp_path / "m.o", state=CACHE, dims={"length": 1})


@pytest.mark.parametrize("seed", range(24))
def test_random_states_follow_the_evaluator(seed):
    check_state(seed)


def follow(model, frames, state=NEXT, **keywords):
    compiled = nnjit.jit(model, state=state, **keywords)
    session = onnxruntime.InferenceSession(model.SerializeToString())
    for frame, (expected,) in zip(frames, fed_back(session, state, frames), strict=True):
        np.testing.assert_allclose(compiled(frame), expected, atol=2e-5)


def test_rows_that_the_data_choose_are_written_only_once_they_are_known_to_fit():
    calls = program_of(SIEVE, state=NEXT, dims={"past": (0, 8)}).calls
    check = next(at for at, x in enumerate(calls) if x.origins[0].kind == "State")
    assert calls[check].conditions
    assert not any(x.space is Space.STATE for call in calls[:check] for x in call.written)


def test_a_capacity_is_raised_for_rows_that_the_data_choose(monkeypatch):
    monkeypatch.setattr(builds, "_FIRST_CAPACITY", 8)
    follow(SIEVE, np.float32([range(-3, 5)] * 4))


def test_a_length_may_be_worked_out_in_32_bits():
    model = onnx_model(
        """narrow (float[length] x, float[past] a) => (int32[total] y, float[total] a_next) {
            a_next = Concat<axis = 0>(a, x)
            size = Size(a_next)
            count = Cast<to = 6>(size)
            y = Range(zero, count, one)
        }""",
        zero=np.int32(0),
        one=np.int32(1),
    )
    follow(model, [np.ones(length, "f") for length in (3, 1)])


def test_a_given_capacity_holds_beside_a_guessed_one():
    model = onnx_model(
        """two (float[1] x, float[p] a, float[q] b) => (float y, float[r] a_next, float[s] b_next) {
            a_next = Concat<axis = 0>(a, x)
            b_next = Concat<axis = 0>(b, x)
            y = ReduceSum<keepdims = 0>(a_next)
        }"""
    )
    stream, one = nnjit.jit(model, state=NEXT, dims={"p": (0, 2)}), np.ones(1, "f")
    assert [stream(one), stream(one)] == [1, 2]
    with pytest.raises(nnjit.NnjitError, match="is full"):
        stream(one)


ROWS = onnx_model(
    """rows (float[batch, length] x, float[batch, past] a)
        => (float[batch, total] y, float[batch, total] a_next) {
        a_next = Concat<axis = 1>(a, x)
        y = Neg(a_next)
    }"""
)


def test_streams_of_different_batches_keep_their_builds(monkeypatch):
    model = nnjit.jit(ROWS, state=NEXT)
    streams = {batch: model.stream() for batch in (1, 2)}
    for step in range(1, 4):
        for batch, stream in streams.items():
            assert stream(np.ones((batch, 1), "f")).tolist() == [[-1] * step] * batch
        monkeypatch.setattr(compiler, "load", None)


def test_a_stream_that_has_outgrown_some_code_does_not_use_it(monkeypatch):
    monkeypatch.setattr(builds, "_FIRST_CAPACITY", 4)
    model, x = nnjit.jit(ROWS, state=NEXT), np.ones((1, 3), "f")
    model(x)
    stale = dict(model._by_layouts)
    model(x)
    # As a thread would that was held up while another compiled.
    model._by_layouts.update(stale)
    assert model(x).tolist() == [[-1] * 9]


def test_a_prompt_gets_less_room_to_spare_where_more_would_not_fit(monkeypatch):
    monkeypatch.setattr(builds, "_FIRST_CAPACITY", 2**16)
    follow(DECODER, tokens(5, 1), CACHE)


def test_a_capacity_is_raised_beside_a_mask_that_covers_the_cache(monkeypatch):
    monkeypatch.setattr(builds, "_FIRST_CAPACITY", 8)
    model = onnx_model(
        """masked (float[length] x, float[total] mask, float[past] a)
            => (float[total] y, float[total] a_next) {
            a_next = Concat<axis = 0>(a, x)
            y = Mul(a_next, mask)
        }"""
    )
    stream = nnjit.jit(model, state=NEXT)
    for total in range(1, 40):
        mask = np.arange(total, dtype="f")
        np.testing.assert_array_equal(stream(np.float32([2]), mask), 2 * mask)


def test_a_state_whose_next_length_is_found_grows_with_no_option():
    model = onnx_model(
        """positive (float[2] x, float[past] a) => (float[count] y, float[count] a_next) {
            joined = Concat<axis = 0>(a, x)
            is_positive = Greater(joined, zero)
            a_next = Compress(joined, is_positive)
            y = Neg(a_next)
        }""",
        zero=np.float32(0),
    )
    follow(model, np.float32([[1, -1], [-2, -2], [3, 4]]))
