"""Text generation with narrow weights, beside llama.cpp at the same width."""

import itertools
import multiprocessing
import statistics
import tempfile
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing
from functools import partial

import numpy as np

import nnjit
from benchmarks import greedy, language_models, llama, models, runtimes, timing
from benchmarks.greedy import PROMPT
from benchmarks.language_models import TITLES, WIDTHS
from benchmarks.table import Table, mebibytes, milliseconds, on_threads, ratio

STEPS, GREEDY_STEPS, ROUNDS = 16, 32, 5
# Which is fastest depends on the width, the threads and the number of tokens.
PEER_SETTINGS = {}, {"has_flash": False}, {"cache": "F32"}
COLUMNS = ["Prompt", "llama.cpp", "Ratio", "Token", "llama.cpp", "Ratio", "MiB", "Error"]


def _pieces() -> list[np.ndarray]:
    """The prompt, and then single tokens. They are given, so that every side does the same work."""
    tokens = language_models.prose(PROMPT + STEPS)[None]
    return np.split(tokens, range(PROMPT, PROMPT + STEPS), axis=1)


def _logits(model: greedy.Model, pieces: Sequence[np.ndarray]) -> np.ndarray:
    model.reset()
    return np.array([model(piece)[0, -1].copy() for piece in pieces])


def _turn(model: greedy.Model, pieces: Sequence[np.ndarray]) -> tuple[float, float]:
    """The seconds of the prompt, and of the median token."""
    model.reset()
    timing.wait_until_idle()
    prompt, *steps = (timing.seconds_of(partial(model, piece)) for piece in pieces)
    return prompt, statistics.median(steps)


def _weight_bytes(name: str, weights_type: str) -> int:
    bounds = {"past": (0, PROMPT + STEPS), "length": (1, PROMPT)}
    options = {"state": greedy.STATE, "dims": bounds, "weights_type": weights_type}
    with tempfile.TemporaryDirectory() as folder:
        built = nnjit.compile(models.path(name), emit="header", output=f"{folder}/m.h", **options)
    return built.weight_bytes


def check_conversion(name: str, judge: greedy.Model) -> None:
    """In float16, llama.cpp must choose the words that the ONNX file does."""
    prompt = _pieces()[0]
    with closing(llama.Llama(llama.path(name, "float16"), threads=1)) as peer:
        found, truth = (
            list(itertools.islice(greedy.following(side, prompt), GREEDY_STEPS))
            for side in (peer, judge)
        )
    if found != truth:
        raise AssertionError(f"llama.cpp's tokens differ from ONNX Runtime's for {TITLES[name]}")


def _cells(name: str, weights_type: str, threads: int, truth: np.ndarray) -> list[str]:
    pieces, file = _pieces(), llama.path(name, weights_type)
    ours = greedy.compiled(models.path(name), threads, weights_type=weights_type)
    with ExitStack() as stack:
        # Another process counts the bytes while this one compiles, and ends before the timing.
        pool = stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
        size = pool.submit(_weight_bytes, name, weights_type)
        peers = [
            stack.enter_context(closing(llama.Llama(file, threads, **settings)))
            for settings in PEER_SETTINGS
        ]
        sides = [ours, *peers]
        # This also compiles, and warms every side up.
        errors = [runtimes.rms_error(_logits(side, pieces), truth) for side in sides]
        pool.shutdown()
        turns = [[_turn(side, pieces) for side in sides] for _ in range(ROUNDS)]
    cells = []
    for own, *others in np.median(turns, axis=0).T:
        cells += [milliseconds(own), milliseconds(min(others)), ratio(own / min(others))]
    return [
        *cells,
        f"{mebibytes(size.result())} / {mebibytes(peers[0].weight_bytes)}",
        f"{errors[0]:.1e} / {min(errors[1:]):.1e}",
    ]


def _rows(
    name: str, judge: greedy.Model, threads: Sequence[int], weights_types: Sequence[str]
) -> list[list[str]]:
    truth, rows = _logits(judge, _pieces()), []
    for kind in weights_types:
        for count in threads:
            label = f"{kind} / {WIDTHS[kind].peer}, {on_threads(count)}"
            rows.append([label, *_cells(name, kind, count, truth)])
    return rows


def measure(threads: Sequence[int], weights_types: Sequence[str]) -> Table:
    name = "smollm2"
    judge = greedy.OnnxRuntime(models.path(name), threads=1)
    if "float16" in weights_types:
        check_conversion(name, judge)
    note = f"""Milliseconds for {TITLES[name]}, called from Python: a prompt of {PROMPT} tokens, and
        each of the {STEPS} after it, as the median of {ROUNDS} turns. Both sides narrow the same
        weights, the embedding too. llama.cpp is built for this processor, and each of its times is
        the best of three: with flash attention, without it, and with it on a float32 cache. It
        computes only the last logits of a prompt, where nnjit's model computes them all. The last
        columns are nnjit's / llama.cpp's: the size of the weights, and the RMS error of the logits,
        relative to ONNX Runtime's in float32. In F16, llama.cpp's greedy tokens are ONNX Runtime's
        for {GREEDY_STEPS} steps."""
    rows = _rows(name, judge, threads, weights_types)
    return Table("Narrow weights beside llama.cpp", note, ["Weights", *COLUMNS], rows)


def held_out(threads: Sequence[int]) -> Table:
    name, shape = "llama", language_models.RANDOM_LLAMA
    note = f"""The same measurement for a model of another shape: {TITLES[name]}, with
        {shape["num_hidden_layers"]} layers of width {shape["hidden_size"]}, and
        {shape["num_attention_heads"]} heads that share {shape["num_key_value_heads"]} keys."""
    rows = _rows(name, greedy.OnnxRuntime(models.path(name), threads=1), threads, ["int4"])
    return Table("Narrow weights in a second model", note, ["Weights", *COLUMNS], rows)
