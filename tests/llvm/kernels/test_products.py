"""The register tile against the evaluator, on layers of awkward sizes."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nnjit.ir.graph import functions as f
from nnjit.ir.graph.primitives import Conv, Pool, Window
from nnjit.ir.graph.types import F32, F64, I8, I16, I32, U8
from nnjit.ir.schedule.lower import transforms, winograd
from nnjit.llvm.isa.multiply_add import EMITTERS
from tests.graphs import AWKWARD, GOALS, RUNNABLE_GOALS, SMALL, TARGETS, Sketch, goals_for, kinds

FLOATS = st.sampled_from([F32, F32, F64])
BYTES = st.sampled_from([I8, U8])
EPILOGUES = st.sampled_from(
    [
        lambda sketch, y: y,
        lambda sketch, y: f.relu(y + sketch.weight(y.shape[-1], dtype=y.dtype)),
        lambda sketch, y: y + sketch.input(*y.shape, dtype=y.dtype),
        lambda sketch, y: y * f.sigmoid(y),
        lambda sketch, y: y.transpose(reversed(range(y.rank))),
    ]
)


@st.composite
def slides(draw, ranks=(1, 2, 2, 2, 3)):
    """Windows, and the sizes of an image that they fit."""
    rank = draw(st.sampled_from(ranks))
    size, step = st.integers(1, 5 if rank < 3 else 2), st.sampled_from([1, 1, 2, 3])
    pad = st.integers(0, 2)
    windows = [draw(st.builds(Window, size, step, step, pad, pad)) for _ in range(rank)]
    spare = st.integers(0, {1: 40, 2: 14, 3: 4}[rank])
    return windows, [max(1, w.reach - w.before - w.after) + draw(spare) for w in windows]


@given(AWKWARD, AWKWARD, AWKWARD, FLOATS, st.booleans(), EPILOGUES, GOALS)
def test_matmul(rows, depth, columns, dtype, is_learned, epilogue, goals):
    sketch = Sketch()
    right = (sketch.weight if is_learned else sketch.input)(depth, columns, dtype=dtype)
    sketch.check(epilogue(sketch, sketch.input(rows, depth, dtype=dtype) @ right), goals=goals)


@given(st.data(), AWKWARD, AWKWARD, AWKWARD, GOALS)
def test_stacks_of_transposed_matrices(data, rows, depth, columns, goals):
    sketch = Sketch()

    def operand(*matrix):
        shape = (*data.draw(st.sampled_from([(), (3,), (2, 1), (2, 3)])), *matrix)
        order = data.draw(st.permutations(range(len(shape))))
        make = data.draw(st.sampled_from([sketch.input, sketch.input, sketch.weight]))
        return make(*(shape[axis] for axis in order)).transpose(np.argsort(order))

    sketch.check(operand(rows, depth) @ operand(depth, columns), goals=goals)


@given(slides(), st.integers(1, 2), AWKWARD, AWKWARD, st.sampled_from([1, 1, 3]), st.data())
def test_convolution(slide, batch, channels, filters, groups, data):
    sketch, (windows, space), dtype = Sketch(), slide, data.draw(FLOATS)
    if data.draw(st.booleans(), "is planar"):
        x = sketch.input(batch, channels * groups, *space, dtype=dtype).move_axis(1, -1)
    else:
        x = sketch.input(batch, *space, channels * groups, dtype=dtype)
    make = data.draw(st.sampled_from([sketch.weight] * 3 + [sketch.input]))
    weights = make(*(w.size for w in windows), channels, filters * groups, dtype=dtype)
    y = f.conv(x, weights, windows, groups)
    sketch.check(data.draw(EPILOGUES)(sketch, y), goals=data.draw(GOALS))


@given(slides(), AWKWARD, st.sampled_from([1, 1, 2]), FLOATS, EPILOGUES, GOALS)
def test_depthwise(slide, channels, instruction, dtype, epilogue, goals):
    sketch, (windows, space) = Sketch(), slide
    weights = sketch.weight(*(w.size for w in windows), 1, channels * instruction, dtype=dtype)
    y = f.conv(sketch.input(2, *space, channels, dtype=dtype), weights, windows, channels)
    sketch.check(epilogue(sketch, y), goals=goals)


@given(slides(), AWKWARD, st.sampled_from(["add", "maximum"]), st.sampled_from([F32, I8]), GOALS)
def test_pool(slide, channels, combiner, dtype, goals):
    sketch, (windows, space) = Sketch(), slide
    x = sketch.input(1, *space, channels, dtype=dtype)
    sketch.check(f.pool(x, combiner, windows), goals=goals)


@given(slides([2]), AWKWARD, AWKWARD, st.sampled_from(["add", "maximum"]), EPILOGUES, GOALS)
def test_pool_after_convolution(slide, channels, filters, combiner, epilogue, goals):
    sketch, (windows, space) = Sketch(), slide
    x = sketch.input(1, *(size + 3 for size in space), channels)
    y = f.conv(x, sketch.weight(*(w.size for w in windows), channels, filters), windows)
    y = f.pool(f.relu(y + sketch.weight(filters)), combiner, [Window(2, 2)] * 2)
    sketch.check(epilogue(sketch, y), goals=goals)


@given(AWKWARD, AWKWARD, AWKWARD, BYTES, BYTES, st.booleans(), RUNNABLE_GOALS)
def test_byte_matmul_is_exact(rows, depth, columns, left, right, is_learned, goals):
    sketch = Sketch()
    weights = (sketch.weight if is_learned else sketch.input)(depth, columns, dtype=right)
    y = sketch.input(rows, depth, dtype=left) @ weights
    sketch.check(y + sketch.weight(columns, dtype=I32), goals=goals)


@given(slides([1, 2]), AWKWARD, AWKWARD, BYTES, BYTES, st.integers(0, 127), st.data())
def test_byte_convolution_is_exact(slide, channels, filters, left, right, fill, data):
    sketch, (windows, space) = Sketch(), slide
    x, taps = sketch.input(1, *space, channels, dtype=left), [w.size for w in windows]
    groups, *shape = data.draw(st.sampled_from([(1, channels, filters), (channels, 1, channels)]))
    weights = sketch.weight(*taps, *shape, dtype=right)
    y = sketch.builder.add(Conv(tuple(windows), groups, fill), x, weights)
    sketch.check(y, goals=data.draw(RUNNABLE_GOALS))


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(
    ("batch", "height", "width", "channels", "filters", "padding", "threads"),
    [
        (1, 57, 59, 47, 65, 1, 1),
        (2, 14, 13, 64, 81, 0, 3),
        (1, 6, 5, 257, 127, 2, 1),
        (1, 1, 100, 256, 256, 1, 1),
        (8, 50, 3, 256, 256, 0, 2),
    ],
)
def test_winograd(target, batch, height, width, channels, filters, padding, threads):
    sketch, windows = Sketch(), [Window(3, before=padding, after=padding)] * 2
    x = sketch.input(batch, height, width, channels)
    y = f.conv(x, sketch.weight(3, 3, channels, filters), windows)
    y = f.relu(y + sketch.weight(filters) + sketch.input(*y.shape))
    assert "winograd" in kinds(sketch.check(y, goals=goals_for(target, threads=threads)))
    for option in ("strict_math", "optimize_size"):
        assert kinds(sketch.program(y, goals=goals_for(target, **{option: True}))) == ["conv"]


@given(SMALL, SMALL, SMALL, st.sampled_from([2, 4]), st.sampled_from([F32, I8]), st.booleans())
def test_winograd_on_images_smaller_than_its_tiles(batch, height, width, size, dtype, has_residual):
    sketch, windows = Sketch(), [Window(3, before=1, after=1)] * 2
    x = sketch.input(batch, height, width, 10, dtype=dtype)
    y = f.conv(x, sketch.weight(3, 3, 10, 9, dtype=dtype), windows)
    y = y + sketch.input(*y.shape, dtype=y.dtype) if has_residual else y
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(winograd, "choose", lambda *_: size)
        # Bytes take Winograd's form only where they are widened, which VNNI does not need.
        goals = goals_for() if dtype == F32 else goals_for("generic")
        assert "winograd" in kinds(sketch.check(y, goals=goals))


def test_a_large_bias_does_not_swallow_a_long_sum():
    sketch = Sketch()
    products = sketch.given(np.full((8, 4096), 0.004, F32)) @ abs(sketch.weight(4096, 32) * 0.3)
    sketch.check(products + (sketch.weight(32) + 1000))


def _attention(sketch, batch, heads, queries, keys, size):
    def split(tokens):
        return sketch.input(batch, tokens, heads, size).transpose((0, 2, 1, 3))

    scores = split(queries) @ split(keys).transpose((0, 1, 3, 2)) * size**-0.5
    mixed = f.softmax(scores + sketch.input(batch, 1, 1, keys)) @ split(keys)
    return mixed.transpose((0, 2, 1, 3)).reshape((batch, queries, -1))


@given(st.integers(1, 2), st.integers(1, 3), AWKWARD, AWKWARD, AWKWARD, GOALS)
def test_attention(batch, heads, queries, keys, size, goals):
    sketch = Sketch()
    sketch.check(_attention(sketch, batch, heads, queries, keys, size), goals=goals)


def test_attention_never_holds_the_whole_score_matrix():
    sketch = Sketch()
    program = sketch.check(_attention(sketch, 1, 2, 701, 703, 8), goals=goals_for("avx2"))
    assert program.plan.bytes < 701 * 703 * 4 / 4


@pytest.mark.parametrize("shape", [(3001, 40, 70), (331, 1100, 190), (1, 700, 1003)])
def test_blocked_and_shared_products_give_the_same_bits(shape):
    sketch = Sketch()
    y = sketch.input(*shape[:2]) @ sketch.weight(*shape[1:])
    _, (alone,) = sketch.run(sketch.check(y))
    for threads in (2, 7):
        program = sketch.program(y, goals=goals_for(threads=threads))
        assert program.calls[0].shared
        assert sketch.run(program)[1][0].tobytes() == alone.tobytes()


@pytest.mark.parametrize(
    ("left", "right", "size"), [(U8, I8, 4), (I8, I8, 4), (I8, U8, 2), (U8, U8, 2)]
)
@pytest.mark.parametrize("is_extreme", [False, True])
def test_winograd_on_bytes_is_exact(left, right, size, is_extreme):
    sketch, windows = Sketch(), (Window(3, before=1, after=1),) * 2
    x, weights = sketch.input(1, 15, 16, 131, dtype=left), sketch.weight(3, 3, 131, 67, dtype=right)
    if is_extreme:
        sketch.arrays[0][...] = max(np.iinfo(left).min, np.iinfo(left).max, key=abs)
        sketch.builder.payload["w"].read()[...] = np.iinfo(right).min or 255
    y = sketch.builder.add(Conv(windows, fill=77), x, weights)
    program = sketch.check(y, goals=goals_for("generic", strict_math=True))
    (packed,) = (buffer for buffer in program.constants if "winograd" in buffer.name)
    assert packed.type.shape[0] == (size + 2) ** 2


@pytest.mark.parametrize(("size", "dtypes"), [(2, (I8, U8)), (4, (I8,))])
def test_no_bytes_outgrow_16_bits_in_winograds_transforms(size, dtypes):
    algebra = transforms.matrices(size, I16)
    for matrix, kinds_of_byte in ((algebra.patch, (I8, U8)), (algebra.weights, dtypes)):
        both = np.kron(matrix, matrix)
        for limits in map(np.iinfo, kinds_of_byte):
            ends = np.array([both * limits.min, both * limits.max])
            assert -(2**15) <= ends.min(0).sum(1).min() < ends.max(0).sum(1).max() < 2**15
    assert algebra.divisor % 4 == 2


@given(AWKWARD, AWKWARD, AWKWARD, BYTES)
def test_the_vnni_schedule_is_exact_with_the_instruction_spelled_out(rows, depth, columns, left):
    def add_products(total, unsigned, signed):
        assert (unsigned[0].dtype, signed[0].dtype) == (U8, I8)
        products = unsigned[0].cast(I32) * signed[0].cast(I32)
        return sum((products.shuffle(range(at, products.lanes, 4)) for at in range(4)), total)

    sketch = Sketch()
    y = sketch.input(rows, depth, dtype=left) @ sketch.weight(depth, columns, dtype=I8)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(EMITTERS, "vnni", replace(EMITTERS["vnni"], add_products=add_products))
        patch.setattr("nnjit.ir.schedule.tile.instructions.has_vnni", lambda target: True)
        sketch.check(y, goals=goals_for("avx512"))


@given(slides([2]), st.integers(1, 2), st.booleans(), st.booleans(), EPILOGUES, GOALS)
def test_bands_of_depthwise_and_pointwise(slide, batch, expands, projects, epilogue, goals):
    sketch, (windows, space), point = Sketch(), slide, [Window(1)] * 2
    x = sketch.input(batch, space[0] + 20, space[1] + 9, 7 if expands else 33)
    if expands:
        x = epilogue(sketch, f.conv(x, sketch.weight(1, 1, 7, 33), point))
    x = x if x.shape[-1] == 33 else x.transpose((3, 2, 1, 0))
    x = f.relu(f.conv(x, sketch.weight(*(w.size for w in windows), 1, 33), windows, 33))
    if projects:
        x = epilogue(sketch, f.conv(x, sketch.weight(1, 1, 33, 5), point))
    sketch.check(x, goals=replace(goals, target=replace(goals.target, level_2_bytes=16 << 10)))


def test_an_inverted_residual_block_never_holds_its_wide_tensors():
    sketch, point = Sketch(), [Window(1)] * 2
    x = sketch.input(2, 60, 60, 16)
    wide = f.relu(f.conv(x, sketch.weight(1, 1, 16, 192), point))
    wide = f.conv(wide, sketch.weight(3, 3, 1, 192), [Window(3, before=1, after=1)] * 2, 192)
    program = sketch.check(f.conv(f.relu(wide), sketch.weight(1, 1, 192, 16), point) + x)
    assert kinds(program) == ["conv and depthwise"]
    assert program.plan.bytes < wide.type.bytes / 4


def test_projections_of_one_tensor_are_one_product():
    sketch = Sketch()
    x = sketch.input(9, 20)
    query, key, value = (x @ sketch.weight(20, 12) for _ in range(3))
    scores = (query + sketch.weight(12)) @ key.transpose((1, 0))
    program = sketch.check(f.softmax(scores) @ (sketch.weight(12) + value))
    assert [kind for kind in kinds(program) if kind != "pack"] == ["matmul", "attention"]


def test_the_evaluator_pools_a_window_far_larger_than_the_image_at_once():
    x = np.arange(12, dtype=F32).reshape(1, 3, 4, 1)
    pool = Pool("maximum", (Window(200_001, before=100_000, after=100_000),) * 2)
    np.testing.assert_array_equal(pool.evaluate(x), np.full_like(x, 11))


def test_a_pool_whose_epilogue_cuts_its_rows_in_parts():
    sketch = Sketch()
    y = f.pool(sketch.input(1, 17, 9), "maximum", [Window(2)])
    sketch.check(y.reshape((2, 8, 9)) + sketch.input(8, 9))
