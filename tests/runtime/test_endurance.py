"""A JIT model in a server's life: shared by threads, sent to workers, called and remade."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import nnjit
from tests.artifacts import output_of, write_mlp

# Prints the growth of resident memory, in bytes, over the repeats that follow a warm-up.
GROWTH = """
import gc, mmap, sys, numpy, nnjit
path, action, warm_up, repeats = sys.argv[1:]
model, x = nnjit.jit(path), numpy.ones((1, 4), numpy.float32)
step = {"call": lambda: model(x), "make": lambda: nnjit.jit(path)(x)}[action]
def resident_after(count):
    for _ in range(int(count)):
        step()
    gc.collect()
    return int(open("/proc/self/statm").read().split()[1]) * mmap.PAGESIZE
print(-resident_after(warm_up) + resident_after(repeats))
"""

# The only free pages above a large mapping are a few single ones, which a small section would take.
CROWDED = """
import mmap, sys, numpy, nnjit
path, x = sys.argv[1], numpy.ones((1, 512), numpy.float32)
right = nnjit.jit(path)(x)
def mapped(length):
    memory = mmap.mmap(-1, length, mmap.MAP_PRIVATE, mmap.PROT_READ)
    return numpy.frombuffer(memory, numpy.uint8)
spare, large, kept = [mapped(1) for _ in range(6)], mapped(3 * 2**30), [mapped(1)]
for count in (1, 2, 3):
    while kept[-1].ctypes.data > large.ctypes.data and len(kept) < 20_000:
        kept.append(mapped(1))
    del spare[:count]
    kept += [model := nnjit.jit(path, threads=2), mapped(1)]
    assert (model(x) == right).all()
"""


def test_code_stays_near_its_constants_beside_a_large_array(tmp_path):
    output_of(sys.executable, "-c", CROWDED, write_mlp(tmp_path, (512, 1024, 8))[0])


@pytest.mark.parametrize(
    ("action", "warm_up", "repeats"), [("call", 1000, 1_000_000), ("make", 30, 100)]
)
def test_memory_does_not_grow(tmp_path, action, warm_up, repeats):
    path, _, _ = write_mlp(tmp_path, (4, 2))
    assert int(output_of(sys.executable, "-c", GROWTH, path, action, warm_up, repeats)) < 2**20


@pytest.mark.parametrize("threads", [1, 2])
def test_eight_threads_share_one_model(tmp_path, threads):
    model = nnjit.jit(write_mlp(tmp_path, (512, 1024, 512, 8))[0], threads=threads)
    inputs = np.random.default_rng(0).standard_normal((8, 1, 512), np.float32)

    def answers(x):
        return {model(x).tobytes() for _ in range(100)}

    expected = [{model(x).tobytes()} for x in inputs]
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(answers, inputs)) == expected


def test_a_pickled_model_runs_in_a_worker(tmp_path, monkeypatch):
    path, x, y = write_mlp(tmp_path)
    with monkeypatch.context() as patch:
        patch.chdir(tmp_path)
        model = nnjit.jit(path.name)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        np.testing.assert_allclose(pool.submit(model, x).result(), y, atol=1e-5)
        with pytest.raises(nnjit.NnjitError, match="E017"):
            pool.submit(model, x[0, 1:]).result()
