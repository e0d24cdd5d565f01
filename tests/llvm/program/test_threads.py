"""The pool of workers in generated code, each time in a process that has no other threads."""

import sys

import pytest

import nnjit
from tests.artifacts import Library, c_program, output_of, write_mlp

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
def has_workers():
    assert (model(x) == right).all()
    return len(workers()) == 15
assert all((model(x) == right).all() for _ in range(50))
wait_until(has_workers)

# Long enough for them to fall asleep, and then to end.
time.sleep(0.2)
assert (model(x) == right).all()
wait_until(lambda: not workers())
wait_until(has_workers)

in_child(has_workers)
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
assert len(results) == 1 and y.all() and path not in Path("/proc/self/maps").read_text()
wait_until(lambda: not workers())
"""

SIGNALS = """
model = nnjit.jit(path, threads=2)
for _ in range(100):
    model(x)
assert not signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
os.kill(os.getpid(), signal.SIGTERM)
time.sleep(0.1)
assert signal.sigwait([signal.SIGTERM]) == signal.SIGTERM
"""

C_START = """
#define _XOPEN_SOURCE 700
#include <assert.h>
#include <dirent.h>
#include <dlfcn.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/time.h>
#include <unistd.h>
#include "m.h"

float x[M_INPUT_0_SIZE], y[M_OUTPUT_0_SIZE], right[M_OUTPUT_0_SIZE];

int workers(void) {
    DIR *tasks = opendir("/proc/self/task");
    int count = 0;
    while (readdir(tasks)) count++;
    closedir(tasks);
    return count - 3; /* ".", ".." and this thread */
}
"""

STOPPING = """
void *call(void *unused) {
    for (int turn = 0; turn < 300; turn++)
        assert(m_infer(x, y) == M_OK && !memcmp(y, right, sizeof y));
    return unused;
}

int main(void) {
    pthread_t caller;
    assert(m_stop() == M_OK && m_infer(x, right) == M_OK);
    for (int turn = 0; turn < 20; turn++) {
        assert(m_stop() == M_OK && m_stop() == M_OK);
        /* A thread that has been joined stays in the list for a moment. */
        while (workers()) sched_yield();
        assert(m_infer(x, y) == M_OK && workers() == 2 && !memcmp(y, right, sizeof y));
    }
    pthread_create(&caller, NULL, call, NULL);
    for (int turn = 0; turn < 3000; turn++) assert(m_stop() == M_OK && !sched_yield());
    return pthread_join(caller, NULL);
}
"""

ENDINGS = {
    "pthread_exit": """
        int main(void) { m_infer(x, y); printf("done"); pthread_exit(NULL); }""",
    "pthread_exit before the caller": """
        void *call(void *unused) { m_infer(x, y); printf("done"); return unused; }
        int main(void) {
            pthread_t caller;
            pthread_create(&caller, NULL, call, NULL);
            pthread_exit(NULL);
        }""",
    "sigwait": """
        int main(void) {
            sigset_t set, before;
            int taken;
            m_infer(x, y);
            sigemptyset(&set);
            sigaddset(&set, SIGTERM);
            pthread_sigmask(SIG_BLOCK, &set, &before);
            kill(getpid(), SIGTERM);
            if (!sigismember(&before, SIGTERM) && !sigwait(&set, &taken)) printf("done");
        }""",
    "exit during a call": """
        void leave(int number) { printf("done"); exit(number != SIGALRM); }
        int main(void) {
            struct itimerval soon = {{0, 0}, {0, 20000}};
            signal(SIGALRM, leave);
            m_infer(x, y);
            setitimer(ITIMER_REAL, &soon, NULL);
            for (;;) m_infer(x, y);
        }""",
}

PLUGIN = """
int infer(void) { return m_infer(x, y); }
__attribute__((destructor)) static void last_words(void) { infer(); }
"""

HOST = """
int main(int count, char **words) {
    for (int turn = 0; turn < 20; turn++) {
        void *plugin = dlopen(words[count - 1], RTLD_NOW);
        int (*infer)(void);
        *(void **)&infer = dlsym(plugin, "infer");
        assert(infer() == M_OK && workers() == 2 && !dlclose(plugin));
        while (workers()) sched_yield();
    }
}
"""


@pytest.fixture
def path(tmp_path):
    return write_mlp(tmp_path, (512, 1024, 8))[0]


def test_workers_start_sleep_survive_a_fork_and_end_with_their_model(path):
    output_of(sys.executable, "-c", START + LIFE, path, env={"OPENBLAS_NUM_THREADS": "1"})


def test_a_library_may_be_closed_under_its_workers(path):
    library = nnjit.compile(path, emit="shared", output=path.with_suffix(".so"), threads=2).path
    output_of(sys.executable, "-c", START + UNLOADING, library, env={"OPENBLAS_NUM_THREADS": "1"})


def test_a_signal_that_python_waits_for_is_not_taken_by_a_worker(path):
    output_of(sys.executable, "-c", START + SIGNALS, path, env={"OPENBLAS_NUM_THREADS": "1"})


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    path = write_mlp(tmp_path_factory.mktemp("library"), (512, 1024, 8))[0]
    return nnjit.compile(path, emit="lib", output=path.with_name("libm.a"), threads=3).path


def built(folder, library, source, *inputs, flags=()):
    flags = ["-std=c99", "-pthread", f"-I{library.parent}", "-Wl,--gc-sections", *flags]
    return c_program(folder, C_START + source, *inputs, flags=flags)


def test_stop_ends_the_workers_and_the_next_call_starts_them(library, tmp_path):
    output_of(built(tmp_path, library, STOPPING, library), timeout=60)


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_program_ends_as_it_would_without_workers(library, tmp_path, ending):
    assert output_of(built(tmp_path, library, ENDINGS[ending], library), timeout=20) == b"done"


def test_a_plugin_that_links_the_library_may_be_closed(library, tmp_path):
    plugin = built(tmp_path, library, PLUGIN, library, flags=["-shared", "-fPIC"])
    plugin = plugin.rename(tmp_path / "plugin.so")
    output_of(built(tmp_path, library, HOST, "-ldl"), plugin, timeout=20)


def test_a_model_too_small_for_workers_can_still_be_stopped(tmp_path):
    assert Library(write_mlp(tmp_path)[0], tmp_path, threads=2).call("stop") == 0
