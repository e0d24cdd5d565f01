"""`nnjit.jit` on inputs of many shapes: what it compiles, what it keeps, and what it refuses."""

import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import nnjit
from nnjit import compiler
from nnjit.errors import Code
from tests.artifacts import onnx_model

W = np.random.default_rng(0).integers(-3, 4, (40, 30)).astype(np.float32)
ROWS = onnx_model("rows (float[N, 40] x) => (float[N, 30] y) { y = MatMul(x, w) }", w=W)
SUM = onnx_model("sum (float[N] a, float[M] b) => (float[?] y) { y = Add(a, b) }")
# Whether an axis is squeezed depends on its size, so no one build can serve all sizes.
SQUEEZED = onnx_model("m (float[N, 40] x) => (float y) { p = MatMul(x, w)\n y = Squeeze(p) }", w=W)
FILLED = onnx_model("filled (int64[1] n) => (float[count] y) { y = ConstantOfShape(n) }")


def numbers(*shape):
    return np.arange(np.prod(shape), dtype=np.float32).reshape(shape) % 7


@pytest.fixture
def loads(monkeypatch):
    """A weak reference to each build."""
    made, load = [], compiler.load

    def noted(*arguments):
        made.append(weakref.ref(loaded := load(*arguments)))
        return loaded

    monkeypatch.setattr(compiler, "load", noted)
    return made


def alive(loads):
    gc.collect()
    return [loaded for reference in loads if (loaded := reference())]


def test_few_builds_serve_many_shapes(loads):
    model = nnjit.jit(ROWS)
    assert repr(model) == "<JitModel (x: float32[N, 40]) -> (y: float32[N, 30])>"
    for rows in (5, 5, *range(1, 300), 0):
        np.testing.assert_array_equal(model(numbers(rows, 40)), numbers(rows, 40) @ W)
    assert len(loads) <= 6 and len(alive(loads)) == 1


def test_one_shape_alone_gets_code_for_that_shape(loads):
    model = nnjit.jit(ROWS)
    model(numbers(3, 40))
    assert [loaded.program.symbols for loaded in alive(loads)] == [()]


def test_given_bounds_are_kept(loads):
    model = pickle.loads(pickle.dumps(nnjit.jit(ROWS, dims={"N": (2, 9)})))
    assert model.inputs[0].shape == ("N", 40) and model.outputs[0].shape == ("N", 30)
    for rows in (2, 9):
        np.testing.assert_array_equal(model(numbers(rows, 40)), numbers(rows, 40) @ W)
    for rows, call in (
        (1, model),
        (10, lambda x: nnjit.evaluate(ROWS, {"x": x}, dims={"N": (2, 9)})),
    ):
        with pytest.raises(nnjit.NnjitError, match=f"E027.*`x` has `N` = {rows}, expected 2..9"):
            call(numbers(rows, 40))
    assert len(loads) == 2


@pytest.mark.parametrize(
    ("dims", "words"),
    [({"N": (5, 2)}, "5..2"), ({"N": (1, 2, 3)}, "a mapping like"), ({"n": (1, 2)}, "named `n`")],
)
def test_bad_bounds(dims, words):
    with pytest.raises(nnjit.NnjitError, match=f"E019.*{words}"):
        nnjit.jit(ROWS, dims=dims)(numbers(2, 40))


def test_a_size_of_one_still_broadcasts_and_a_misfit_costs_no_build(loads):
    model = nnjit.jit(SUM)
    for first, second in ((3, 3), (4, 4), (4, 1), (1, 5), (5, 5), (4, 1)):
        a, b = numbers(first), numbers(second)
        np.testing.assert_array_equal(model(a, b), a + b)
    count = len(loads)
    with pytest.raises(nnjit.NnjitError, match="do not broadcast"):
        model(numbers(300), numbers(200))
    model(numbers(2), numbers(2))
    assert len(loads) == count == 4


def test_one_name_may_stand_for_sizes_that_differ(loads):
    model = nnjit.jit(
        onnx_model("m (float[N] a, float[N] b) => (float[?] y) { y = Concat<axis=0>(a, b) }")
    )
    for first, second in ((3, 3), (4, 2), (1, 9), (7, 7)):
        a, b = numbers(first), numbers(second)
        np.testing.assert_array_equal(model(a, b), np.concatenate([a, b]))
    assert len(loads) == 2


def test_builds_for_single_shapes_are_few_and_share_their_weights(loads):
    model = nnjit.jit(SQUEEZED)
    for rows in (*range(1, 15), 1):
        np.testing.assert_array_equal(model(numbers(rows, 40)), (numbers(rows, 40) @ W).squeeze())
    kept = alive(loads)
    assert len(kept) <= 9 and sum(loaded.blob.size > 0 for loaded in kept) <= 2


def test_the_bound_of_a_found_size_rises(loads):
    model = nnjit.jit(FILLED)
    for count in (3, 0, 100_000, 7, 150_000):
        assert model(np.array([count])).shape == (count,)
    assert len(loads) == 2
    with pytest.raises(nnjit.NnjitError, match=r"E027.*`count` = -1"):
        model(np.array([-5]))


def test_a_found_size_needs_a_bound_ahead_of_time(tmp_path):
    with pytest.raises(nnjit.NnjitError, match=r"--dim count=0\.\.N") as failure:
        nnjit.compile(FILLED, emit="obj", output=tmp_path / "m.o")
    assert failure.value.code == Code.DATA_DEPENDENT_SHAPE and not list(tmp_path.iterdir())
    with pytest.raises(nnjit.NnjitError, match=r"E027.*`count` = 6, expected 0..5"):
        nnjit.jit(FILLED, dims={"count": (0, 5)})(np.array([6]))


def test_a_size_that_follows_from_a_found_one_needs_no_bound_of_its_own(loads, tmp_path):
    """As in a vocoder: the frames are found, and then scaled in floats."""
    model = onnx_model(
        """m (int64 n) => (float y) {
            whole = Range(zero, n, one)
            frames = Cast<to = 1>(whole)
            samples = Resize(frames, , up)
            y = Resize(samples, , down)
        }""",
        zero=np.array(0),
        one=np.array(1),
        up=np.float32([300]),
        down=np.float32([1 / 300]),
    )
    with pytest.raises(nnjit.NnjitError, match=r"--dim whole=0\.\.N") as failure:
        nnjit.compile(model, emit="obj", output=tmp_path / "m.o")
    assert len(failure.value.diagnostics) == 1
    compiled = nnjit.jit(model)
    for count in (3, 1000, 70):
        np.testing.assert_array_equal(compiled(np.array(count)), np.arange(count))
    assert len(loads) == 1


def test_threads_may_bring_new_shapes_at_once():
    model = nnjit.jit(ROWS, threads=2)
    counts = np.random.default_rng(0).integers(1, 400, 200).tolist()
    with ThreadPoolExecutor(4) as pool:
        for rows, y in zip(counts, pool.map(lambda n: model(numbers(n, 40)), counts), strict=True):
            np.testing.assert_array_equal(y, numbers(rows, 40) @ W)


def test_a_size_that_memory_cannot_hold_fails_only_its_own_call():
    model = onnx_model(
        """square (int64 n) => (int64 y) {
            row = Range(zero, n, one)
            column = Unsqueeze(row, last)
            table = Sub(column, row)
            y = ReduceMax<keepdims = 0>(table)
        }""",
        zero=np.array(0),
        one=np.array(1),
        last=np.array([1]),
    )
    compiled = nnjit.jit(model)
    with pytest.raises(nnjit.NnjitError, match="E024"):
        compiled(np.array(10**8))
    assert compiled(np.array(5)) == 4
