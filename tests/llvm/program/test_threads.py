"""The pool of workers in generated code, each time in a process that has no other threads."""

import sys

import pytest

import nnjit
from tests.artifacts import output_of, write_mlp

START = """
import ctypes, _ctypes, os, signal, sys, threading, time
from pathlib import Path
import numpy as np, nnjit
path, x = sys.argv[1], np.ones((1, 512), np.float32)

def workers():
    return set(os.listdir("/proc/self/task")) - {str(os.getpid())}

def wait_until(is_so):
    signal.alarm(60)
    while not is_so():
        time.sleep(0.01)

def in_child(is_right):
    if not (child := os.fork()):
        signal.alarm(60)
        os._exit(not is_right())
    assert os.waitpid(child, 0)[1] == 0
"""

LIFE = """
right = nnjit.jit(path)(x)
model = nnjit.jit(path, threads=16)
assert all((model(x) == right).all() for _ in range(50)) and len(workers()) == 15

def state(task):
    return Path(f"/proc/self/task/{task}/stat").read_text().rpartition(")")[2].split()[0]
wait_until(lambda: set(map(state, workers())) == {"S"})
assert (model(x) == right).all()

in_child(lambda: (model(x) == right).all() and len(workers()) == 15)
del model
wait_until(lambda: not workers())

# A fork, and then the end of the process, while other threads compile and call.
from nnjit.llvm import machine
model, has_begun, optimised = nnjit.jit(path, threads=2), threading.Event(), machine._optimised
def slow(*arguments):
    has_begun.set()
    time.sleep(0.2)
    return optimised(*arguments)
def call():
    while True:
        model(x)
machine._optimised = slow
threading.Thread(target=call, daemon=True).start()
(compiling := threading.Thread(target=nnjit.jit, args=[path])).start()
has_begun.wait()
in_child(lambda: (model(x) == right).all() and (nnjit.jit(path)(x) == right).all())
compiling.join()

# The same while a thread is inside llvmlite, as when it drops a model.
has_begun.clear()
def inside():
    with machine.binding.ffi.lib._lock:
        has_begun.set()
        time.sleep(0.2)
threading.Thread(target=inside).start()
has_begun.wait()
in_child(lambda: (nnjit.jit(path)(x) == right).all())
"""

UNLOADING = """
results = set()
for _ in range(20):
    library, y = ctypes.CDLL(path), np.zeros(8, np.float32)
    assert library.m_infer(x.ctypes, y.ctypes) == 0
    _ctypes.dlclose(library._handle)
    results.add(y.tobytes())
assert len(results) == 1 and y.all() and len(workers()) == 1
"""


@pytest.fixture
def path(tmp_path):
    return write_mlp(tmp_path, (512, 1024, 8))[0]


def test_workers_start_sleep_survive_a_fork_and_end_with_their_model(path):
    output_of(sys.executable, "-c", START + LIFE, path, env={"OPENBLAS_NUM_THREADS": "1"})


def test_a_library_may_be_closed_under_its_workers(path):
    library = nnjit.compile(path, emit="shared", output=path.with_suffix(".so"), threads=2).path
    output_of(sys.executable, "-c", START + UNLOADING, library, env={"OPENBLAS_NUM_THREADS": "1"})
