"""GroupQueryAttention, held to ONNX Runtime: one call at a time, and with its cache as state."""

import re

import numpy as np
import onnx
import pytest

import nnjit
from tests.parse.onnx.microsoft.nodes import one_node
from tests.parse.onnx.models import by_runtime, check, difference, normal, parse, refusal

HEADS, SHARED, WIDTH = 6, 2, 32
PACKED = (HEADS + 2 * SHARED) * WIDTH
ORDER = "q k v keys values last total cos sin positions bias sinks k_scale"
OUTPUTS = "y", "more_keys", "more_values"
STATE = {"present.*": "past.*"}


def tables(pairs=WIDTH // 2):
    angles = normal(40, pairs)
    return {"cos": np.cos(angles), "sin": np.sin(angles)}


def call(lengths, count, rows, total=None, changes=None, outputs=OUTPUTS, **attributes):
    """A model and its inputs, for samples of these lengths once `count` tokens are added."""
    cache = len(lengths), SHARED, rows, WIDTH
    inputs = {"q": normal(len(lengths), count, PACKED), "last": np.int32(lengths) - 1}
    inputs |= {"keys": normal(*cache), "values": normal(*cache, seed=1), **(changes or {})}
    inputs = {name: x for name, x in inputs.items() if x is not None}
    constants = {"total": np.int32(total or rows + count)}
    attributes = {"num_heads": HEADS, "kv_num_heads": SHARED} | attributes
    return one_node("GroupQueryAttention", ORDER, inputs, constants, outputs, **attributes), inputs


def separate(count):
    heads = {"q": HEADS, "k": SHARED, "v": SHARED}
    return {x: normal(1, count, n * WIDTH, seed=ord(x)) for x, n in heads.items()}


@pytest.mark.parametrize(
    "changes, attributes",
    [
        (separate(3), {"scale": 0.3, "softcap": 1.5}),
        (tables(), {"do_rotary": 1, "local_window_size": 2}),
        (tables(), {"do_rotary": 1, "rotary_interleaved": 1}),
        (tables(8) | separate(3), {"do_rotary": 1}),
        (tables() | {"positions": np.array([[9, 2, 30]])}, {"do_rotary": 1}),
        ({"bias": normal(1, HEADS, 3, 7)}, {}),
        ({"bias": normal(1, 1, 3, 7), "sinks": normal(HEADS)}, {}),
        ({}, {"smooth_softmax": 1}),
        ({}, {"causal": 0}),
    ],
)
def test_tokens_after_others(changes, attributes):
    check(*call([7], 3, 4, changes=changes, **attributes))


def test_a_first_prompt_with_its_own_positions_and_no_cache():
    changes = tables() | {"positions": np.array([[5, 0, 0], [1, 1, 1]])}
    check(*call([3, 3], 3, 0, changes=changes | {"keys": None, "values": None}, do_rotary=1))


def test_half_precision():
    changes = {"q": normal(1, 3, PACKED), "keys": normal(1, SHARED, 4, WIDTH), **tables()}
    halves = {name: x.astype("f2") for name, x in (changes | {"values": changes["keys"]}).items()}
    check(*call([7], 3, 4, changes=halves, do_rotary=1), tolerance=2e-3)


def agree(model, inputs, rows):
    """The outputs, and the `rows` of each sample's cache that hold its tokens."""
    expected = by_runtime(model, inputs)
    for outputs in (nnjit.evaluate(model, inputs), nnjit.jit(model).run(inputs)):
        y, *caches = outputs.values()
        assert difference([y], expected[:1], 1e-5) is None
        for ours, theirs in zip(caches, expected[1:], strict=True):
            assert ours.shape == theirs.shape
            for at, n in enumerate(rows):
                assert difference([ours[at, :, :n]], [theirs[at, :, :n]], 1e-5) is None


@pytest.mark.parametrize("rows, total", [(5, 6), (9, 6), (9, 9)])
def test_samples_of_unequal_lengths_in_a_cache_that_grows_or_has_room(rows, total):
    agree(*call([6, 3], 1, rows, total, tables(), do_rotary=1), [6, 3])


@pytest.mark.parametrize(
    "lengths, count, resident", [([4], 2, [4]), ([6, 11], 1, [3, 5]), ([16], 7, [4]), ([8], 8, [5])]
)
def test_a_cache_that_slides(lengths, count, resident):
    changes = tables() | {"bias": normal(1, 1, count, max(lengths))}
    attributes = {"do_rotary": 1, "local_window_size": 3, "sliding_window_cache": 1}
    agree(*call(lengths, count, 5, max(lengths), changes, **attributes), resident)


@pytest.mark.parametrize("length", [0, 2, 8])
def test_a_length_that_does_not_fit_fails_the_call(length):
    model, inputs = call([length], 3, 4)
    with pytest.raises(nnjit.NnjitError, match="E018"):
        nnjit.jit(model).run(inputs)


@pytest.mark.parametrize(
    "options, code, words",
    [
        ({"kv_num_heads": 4}, "E002", "6 heads cannot share 4"),
        ({"kv_num_heads": 0}, "E002", "cannot share 0"),
        ({"kv_num_heads": None}, "E013", "`kv_num_heads` is missing"),
        ({"num_heads": 8}, "E002", "12 heads"),
        ({"total": 9}, "E002", "`total_sequence_length`"),
        ({"do_rotary": 1}, "E013", "`cos_cache`"),
        ({"do_rotary": 1, "changes": tables(WIDTH)}, "E002", "32 pairs"),
        ({"local_window_size": 0}, "E002", "`local_window_size`"),
        ({"local_window_size": 5, "sliding_window_cache": 1}, "E002", "window of 5"),
        ({"qk_output": 1}, "E014", "`qk_output`"),
        ({"k_quant_type": "PER_TENSOR"}, "E014", "`k_quant_type`"),
        ({"kv_cache_bit_width": 8}, "E014", "`kv_cache_bit_width` is not supported"),
        ({"changes": {"k_scale": normal(1)}}, "E014", "`k_scale` is not supported"),
        ({"changes": {"values": None}}, "E002", "only one of"),
        ({"changes": {"values": normal(1, SHARED, 4, 8)}}, "E002", "the cache is"),
        ({"changes": separate(3) | {"k": normal(1, 3, 8)}}, "E002", "the key and value"),
        ({"changes": {"last": np.int32([6, 6])}}, "E002", "`seqlens_k`"),
        ({"changes": {"bias": normal(1, 2, 3, 7)}}, "E002", "broadcast"),
    ],
)
def test_the_cause_is_named(options, code, words):
    failure = refusal(call([7], 3, 4, **options)[0])
    assert failure.code == code and words in str(failure)


def decoder(attributes=""):
    """As onnxruntime-genai's builder wires it, with even the width of a head left open."""
    cache = f"float[batch, {SHARED}, past, width]"
    graph = f"""(float[batch, count, {PACKED}] x, int64[batch, total] mask,
                 {cache} "past.key", {cache} "past.value") => (y, "present.key", "present.value") {{
        lengths = ReduceSum<keepdims = 0>(mask, one)
        less = Sub(lengths, one)
        last = Cast<to = 6>(less)
        size = Shape<start = 1>(mask)
        total = Cast<to = 6>(size)
        y, "present.key", "present.value" = com.microsoft.GroupQueryAttention
            <num_heads = {HEADS}, kv_num_heads = {SHARED}, do_rotary = 1 {attributes}>
            (x, "", "", "past.key", "past.value", last, total, cos, sin)
    }}"""
    return parse(graph, 21, one=[1], **tables())


def generate(model, stream, prompts, counts, rows=0):
    """Holds a prompt that is padded on the right, and then the steps, to ONNX Runtime."""
    batch, mask = len(prompts), np.zeros((len(prompts), 0), np.int64)
    caches = [np.zeros((batch, SHARED, rows, WIDTH), "f4")] * 2
    first = np.arange(max(prompts)) < np.array(prompts)[:, None]
    for seed, real in enumerate([first, *(np.ones((batch, n), bool) for n in counts)]):
        mask = np.hstack([mask, real])
        inputs = {"x": normal(*real.shape, PACKED, seed=seed), "mask": mask}
        y, *caches = by_runtime(model, inputs | {"past.key": caches[0], "past.value": caches[1]})
        assert difference([stream(*inputs.values())[real]], [y[real]], 1e-5) is None


def test_a_prompt_and_then_steps_with_no_bounds():
    stream = nnjit.jit(model := decoder(), state=STATE)
    generate(model, stream, [15], [1, 1, 4, 1])
    generate(model, stream.stream(), [5, 2, 4], [1, 1, 1])


@pytest.mark.parametrize("dims, rows", [({}, 0), ({"past": 4}, 4)])
def test_a_window_as_state_grows_unless_its_size_is_fixed(dims, rows):
    model = decoder(", local_window_size = 3, sliding_window_cache = 1")
    generate(model, nnjit.jit(model, state=STATE, dims=dims), [6], [1, 1, 2, 1], rows or 5)


def test_a_call_that_fails_leaves_the_cache_as_it_was():
    stream, x = nnjit.jit(decoder(), state=STATE), normal(1, 3, PACKED)
    stream(x, np.ones((1, 3), np.int64))
    twin = stream.copy()
    for mask, code in (([1] * 5, "E027"), ([1] + [0] * 5, "E018")):
        with pytest.raises(nnjit.NnjitError, match=code):
            stream(-x, np.array([mask]))
    np.testing.assert_array_equal(*(each(x, np.ones((1, 6), np.int64)) for each in (stream, twin)))


@pytest.mark.parametrize("batch", [1, 2])
def test_the_cache_is_appended_to_and_read_where_it_lies(tmp_path, batch):
    onnx.save(decoder(), path := tmp_path / "decoder.onnx")
    dims = {"batch": batch, "count": (1, 4), "total": (1, 1000), "past": (0, 1000)}
    nnjit.compile(path, emit="schedule", output=tmp_path / "text", state=STATE, dims=dims)
    text = (tmp_path / "text").read_text()
    assert text.count("kernel attention") == 1
    workspace = int(re.search(r"workspace (\d+) bytes", text)[1])
    assert workspace < batch * SHARED * 1000 * WIDTH * 4 / 2
