"""The C functions, the header and the executable of a model with state."""

import re
import subprocess
from dataclasses import replace
from itertools import chain

import numpy as np
import onnxruntime
import pytest

import nnjit
from nnjit import compiler, parse
from nnjit.emit.paths import KINDS, Paths
from nnjit.errors import NnjitError
from nnjit.ir.graph.evaluate import EvaluatedStream
from nnjit.ir.kernel.program import Status
from nnjit.options import Options
from nnjit.targets.boards import board_for
from tests import needs
from tests.artifacts import Library, aligned, c_program, output_of
from tests.stateful import CACHE, COUNTER, DECODER, SWAP, WORDS, fed_back
from tests.targets.machines import MACHINES, require, target_of

SWAPPED, SUMS = {"*_next": "*"}, {"total": "sum"}
BOUNDS = {"past": (0, 20), "length": (1, 8)}
RANDOM = np.random.default_rng(0)
PAIRS = list(RANDOM.standard_normal((12, 2), np.float32))
TOKENS = [RANDOM.integers(WORDS, size=(1, length)) for length in (8, 1, 1, 5, 1, 3, 1)]


def judged(model, state, frames):
    session = onnxruntime.InferenceSession(model.SerializeToString())
    return [y for (y,) in fed_back(session, state, frames)]


def assert_close(found, expected):
    for got, wanted in zip(found, expected, strict=True):
        np.testing.assert_allclose(got, wanted, rtol=1e-5, atol=1e-5, strict=True)


def built_model(model, **keywords):
    options = Options(**keywords)
    return compiler.build_model(parse.read(model, options), options), options


@pytest.mark.parametrize("machine", ["aarch64", "m4", "m55"])
def test_an_emulated_stream(machine):
    require(**MACHINES[machine])
    with compiler.emulate(*built_model(SWAP, state=SWAPPED, **MACHINES[machine])) as emulated:
        found = [*emulated.stream([[x] for x in PAIRS[:-1]]), emulated([PAIRS[-1]])]
    assert_close([y for (y,) in found], judged(SWAP, SWAPPED, PAIRS))


@pytest.mark.parametrize("machine", ["aarch64", "m4"])
def test_an_emulated_cache(machine):
    require(**MACHINES[machine])
    model, options = built_model(DECODER, state=CACHE, dims=BOUNDS, **MACHINES[machine])
    with compiler.emulate(model, options) as emulated:
        found = emulated.stream([[x] for x in TOKENS[:-1]])
        with pytest.raises(NnjitError, match=r"(?s)E027.*it is full"):
            emulated([TOKENS[0]])
        found.append(emulated([TOKENS[-1]]))
        emulated.reset()
        np.testing.assert_equal(emulated([TOKENS[0]]), found[0])
    assert_close([y for (y,) in found], judged(DECODER, CACHE, TOKENS))


def test_infer_starts_from_the_initial_values_and_null_resets_it(tmp_path):
    model, options = built_model(SWAP, state=SWAPPED)
    initial = np.float32([1.5, -2]), np.full(8, 0x41, np.uint8).view(np.float32)
    states = (replace(x, initial=y) for x, y in zip(model.states, initial, strict=True))
    model = replace(model, states=tuple(states))
    built = compiler.write(model, options, Paths(KINDS["obj"], tmp_path / "m.o", tmp_path / "m.h"))
    source = """
    #include <assert.h>
    #include <stdio.h>
    #include <string.h>
    #include "m.h"

    static _Alignas(SWAP_WORKSPACE_ALIGN) char workspace[SWAP_WORKSPACE_BYTES];
    static _Alignas(SWAP_STATE_ALIGN) char state[SWAP_STATE_BYTES];

    int main(void) {
        float x[2], y[2], again[2];
        const void *inputs[] = {x};
        void *outputs[] = {again};
        int32_t shape[1];
        assert(SWAP_SIZE_COUNT == 0 && !swap_output_shape(0, NULL, shape) && shape[0] == 2);
        memset(state, 0xFF, sizeof state);
        assert(!swap_reset(state));
        for (int step = 1; fread(x, sizeof x, 1, stdin); step++) {
            assert(!swap_infer(x, y) && !swap_call(inputs, outputs, workspace, state, NULL));
            assert(!memcmp(y, again, sizeof y) && fwrite(y, sizeof y, 1, stdout));
            assert(step % 12 || !(swap_reset(NULL) || swap_reset(state)));
        }
        return 0;
    }
    """
    program = c_program(tmp_path, source, built.path, flags=["-std=c11"])
    found = np.frombuffer(output_of(program, stdin=np.array(PAIRS * 2).tobytes()), np.float32)
    stream = EvaluatedStream(model)
    assert_close(found.reshape(-1, 2), [stream([x])[0] for x in PAIRS] * 2)


def test_the_manuals_program(tmp_path):
    built = nnjit.compile(SWAP, emit="lib", output=tmp_path / "libm.a", name="m", state=SWAPPED)
    page = (needs.ROOT / "docs/c-api.md").read_text()
    (listing,) = (x for x in re.findall(r"(?s)```c\n(.*?)```", page) if "follow" in x)
    main = """#include <stdio.h>
    int main(void) {
        float x[24], y[24];
        return !fread(x, 96, 1, stdin) || follow(x, 12, y) || !fwrite(y, 96, 1, stdout);
    }"""
    program = c_program(tmp_path, listing + main, built.path, flags=["-std=c11"])
    found = np.frombuffer(output_of(program, stdin=np.array(PAIRS).tobytes()), np.float32)
    assert_close(found.reshape(-1, 2), judged(SWAP, SWAPPED, PAIRS))


def test_a_program_with_its_own_state_keeps_no_static_one(tmp_path):
    path = tmp_path / "libm.a"
    built = nnjit.compile(COUNTER, emit="lib", output=path, state=SUMS, dims={"batch": 10**6})
    source = """#include "m.h"
    int main(void) { return counter_reset(0) + !counter_call(0, 0, 0, 0, 0); }"""
    program = c_program(tmp_path, source, path, "-Wl,--gc-sections")
    output_of(program)
    zeros = int(output_of("size", program).splitlines()[1].split()[2])
    assert zeros < 1000 and built.state_bytes == 12 * 10**6


@pytest.fixture(scope="module")
def decoder(tmp_path_factory):
    return Library(DECODER, tmp_path_factory.mktemp("decoder"), state=CACHE, dims=BOUNDS)


def test_the_state_is_checked(decoder):
    length = decoder.built.state_bytes
    memory, logits = aligned(length + decoder.built.workspace_bytes + 2048), aligned(WORDS * 4)
    state, last = memory[1024 : 1024 + length], memory[1024 + length - 8 :]
    good = {"inputs": [TOKENS[1]], "outputs": [logits]}
    good |= {"workspace": memory[1024 + length + -length % 64 :], "state": state}

    def call(**changes):
        return decoder.call("call", *(good | {"sizes": np.int32([1, -5])} | changes).values())

    assert call() == Status.SIZE, "it has not been reset"
    assert decoder.call("reset", state) == Status.OK
    before = memory.copy()
    assert call(state=None) == call(sizes=None) == Status.NULL_POINTER
    assert decoder.call("reset", None) == Status.NULL_POINTER
    assert call(state=state[4:]) == decoder.call("reset", state[4:]) == Status.MISALIGNED
    for changes in ({"inputs": [last]}, {"outputs": [memory[1028 - logits.size :]]}):
        assert call(**changes) == Status.OVERLAP
    assert call(workspace=state) == call(sizes=last) == Status.OVERLAP
    np.testing.assert_array_equal(memory, before)
    assert call(outputs=[memory[1024 - logits.size :]]) == Status.OK


def test_a_failed_call_leaves_the_state(tmp_path):
    counter = Library(COUNTER, tmp_path, state=SUMS, dims={"batch": 1})
    state, workspace = aligned(counter.built.state_bytes), aligned(counter.built.workspace_bytes)
    x, y = np.float32([1, 2, 3]), np.zeros(1, np.float32)
    counter.call("reset", state)
    for at, status, sum in [(2, 0, 3), (3, Status.INDEX_OUT_OF_RANGE, None), (1, 0, 4)]:
        before = state.copy()
        assert counter.call("call", [x, np.array(at)], [y], workspace, state, None) == status
        assert (state == before).all() if status else y == sum


STREAMS = """
#include <assert.h>
#include <string.h>
#include "m.h"

enum { STREAMS = 8, FULL = M_SIZE_PAST_MAX, PROMPT = M_SIZE_LENGTH_MAX, WORDS = M_OUTPUT_0_DIM_2 };
static struct stream {
    _Alignas(M_STATE_ALIGN) char state[M_STATE_BYTES], before[M_STATE_BYTES];
    _Alignas(M_WORKSPACE_ALIGN) char workspace[M_WORKSPACE_BYTES];
    int64_t tokens[FULL];
    float logits[FULL][WORDS];
} alone[STREAMS], together[STREAMS], forked;

static int call(struct stream *s, const int64_t *tokens, int32_t held, int32_t length) {
    const void *inputs[] = {tokens};
    void *outputs[] = {s->logits[held % FULL]};
    int32_t sizes[M_SIZE_COUNT] = {[M_SIZE_LENGTH] = length, [M_SIZE_PAST] = -9}, shape[3];
    int status = m_call(inputs, outputs, s->workspace, s->state, sizes);
    assert(sizes[M_SIZE_PAST] == held);
    assert(status || (!m_output_shape(0, sizes, shape) && shape[1] == length));
    return status;
}

static void refuse(struct stream *s, int64_t token, int32_t held, int status) {
    memcpy(s->before, s->state, M_STATE_BYTES);
    assert(call(s, &token, held, 1) == status && !memcmp(s->before, s->state, M_STATE_BYTES));
}

static void start(struct stream *s) {
    memset(s->state, 0xFF, M_STATE_BYTES);
    assert(!m_reset(s->state) && !call(s, s->tokens, 0, PROMPT));
}

static void finish(struct stream *s) {
    for (int at = PROMPT; at < FULL; at++) {
        refuse(s, WORDS, at, M_ERROR_INDEX_OUT_OF_RANGE);
        assert(!call(s, s->tokens + at, at, 1));
    }
    refuse(s, 0, FULL, M_ERROR_SIZE);
}

#ifdef __linux__
#include <pthread.h>

static void *serve(void *s) {
    for (int round = 0; round < ROUNDS; round++) start(s), finish(s);
    return NULL;
}

static void run_together(void) {
    pthread_t threads[STREAMS];
    for (int at = 0; at < STREAMS; at++)
        assert(!pthread_create(threads + at, NULL, serve, together + at));
    for (int at = 0; at < STREAMS; at++) assert(!pthread_join(threads[at], NULL));
}
#else
void __assert_func(const char *file, int line, const char *function, const char *text) {
    (void)file, (void)line, (void)function, (void)text;
    __builtin_trap();
}

static void run_together(void) {
    for (int at = 0; at < STREAMS; at++) start(together + at);
    for (int at = 0; at < STREAMS; at++) finish(together + at);
}
#endif

__asm__(".pushsection .rodata; .balign 8; .globl given; given: .incbin \\"given\\"; .popsection");
extern const struct { int64_t tokens[STREAMS][FULL]; float logits[STREAMS][FULL][WORDS]; } given;

int main(void) {
    for (int at = 0; at < STREAMS; at++) {
        memcpy(alone[at].tokens, given.tokens[at], sizeof forked.tokens);
        together[at] = alone[at];
        start(alone + at);
        memcpy(&forked, alone + at, sizeof forked);
        finish(alone + at);
        memset(alone[at].state, 0xFF, M_STATE_BYTES);
        finish(&forked);
        assert(!memcmp(forked.logits, alone[at].logits, sizeof forked.logits));
        for (int row = 0; row < FULL; row++)
            for (int word = 0; word < WORDS; word++) {
                float error = forked.logits[row][word] - given.logits[at][row][word];
                assert(-1e-5f < error && error < 1e-5f);
            }
    }
    run_together();
    for (int at = 0; at < STREAMS; at++)
        assert(!memcmp(together[at].logits, alone[at].logits, sizeof forked.logits));
    return 0;
}
"""


def streams_library(folder, **options):
    """And the file of the tokens, with ONNX Runtime's results."""
    tokens = np.random.default_rng(0).integers(WORDS, size=(8, 1, 72))
    streams = (judged(DECODER, CACHE, np.split(x, range(64, 72), axis=1)) for x in tokens)
    (folder / "given").write_bytes(b"".join(x.tobytes() for x in chain([tokens], *streams)))
    options |= {"state": CACHE, "dims": {"past": (0, 72), "length": (1, 64)}, "name": "m"}
    return nnjit.compile(DECODER, emit="lib", output=folder / "libm.a", **options).path


@pytest.mark.parametrize(("machine", "threads"), [("", 1), ("", 3), ("aarch64", 2)])
def test_eight_streams_on_eight_threads(tmp_path, machine, threads):
    gcc, runner = ("aarch64-linux-gnu-gcc", ["qemu-aarch64"]) if machine else ("gcc", [])
    # With wider vectors, so small a model has no work that is worth sharing.
    target = MACHINES.get(machine, {"target": "generic"} if threads > 1 else {})
    library = streams_library(tmp_path, threads=threads, **target)
    assert (b"pthread_create" in library.read_bytes()) == (threads > 1)
    flags = ["-std=c11", "-pthread", *["-static"] * bool(machine)]
    settings = f"-DROUNDS={1 if machine else 20}", f"-Wa,-I{tmp_path}"
    output_of(*runner, c_program(tmp_path, STREAMS, library, *settings, compiler=gcc, flags=flags))


@pytest.mark.parametrize("core", ["m4", "m55"])
def test_eight_streams_in_firmware(tmp_path, core):
    """It starts as the example does, with more memory."""
    example, board = needs.ROOT / "examples/firmware", board_for(target_of(**MACHINES[core]))
    script = (example / "firmware.ld").read_text().replace("128K", "512K").replace("1K", "8K")
    ram = f"{board.ram.start}, LENGTH = {board.ram.bytes}"
    (tmp_path / "big.ld").write_text(script.replace("0x20000000, LENGTH = 16K", ram))
    parts = example / "board.c", streams_library(tmp_path, **MACHINES[core])
    settings = "-O1", "-nostartfiles", "-T", tmp_path / "big.ld", f"-Wa,-I{tmp_path}"
    flags = f"-mcpu=cortex-{core}", "-mfloat-abi=hard", "--specs=rdimon.specs"
    image = c_program(
        tmp_path, STREAMS, *parts, *settings, compiler="arm-none-eabi-gcc", flags=flags
    )
    quiet = "-nodefaults", "-display", "none", "-semihosting"
    output_of("qemu-system-arm", "-machine", board.name, *quiet, "-kernel", image, timeout=120)


def test_an_executable_is_one_stream(tmp_path):
    path = nnjit.compile(SWAP, output=tmp_path / "swap", state=SWAPPED).path
    found = np.frombuffer(output_of(path, stdin=np.array(PAIRS).tobytes()), np.float32)
    assert_close(found.reshape(-1, 2), judged(SWAP, SWAPPED, PAIRS))


def test_an_executable_writes_the_held_length_and_stops_when_full(tmp_path):
    path = nnjit.compile(DECODER, output=tmp_path / "m", state=CACHE, dims=BOUNDS).path
    stdin = b"".join(np.int32([x.size, 99]).tobytes() + x.tobytes() for x in TOKENS * 2)
    done = subprocess.run([path], input=stdin, capture_output=True)
    assert done.returncode == 1 and b"E027" in done.stderr and b"`past` = 20," in done.stderr
    words, held = np.frombuffer(done.stdout, np.int32), 0
    for x, y in zip(TOKENS, judged(DECODER, CACHE, TOKENS), strict=True):
        sizes, logits, words = np.split(words, [2, 2 + y.size])
        assert tuple(sizes) == (x.size, held)
        assert_close([logits.view(np.float32)], [y.ravel()])
        held += x.size
    assert not words.size


def test_the_header_alone_has_the_state(decoder, tmp_path):
    path = tmp_path / "m.h"
    nnjit.compile(DECODER, emit="header", output=path, name="m", state=CACHE, dims=BOUNDS)
    assert f"#define M_STATE_BYTES {decoder.built.state_bytes}\n" in path.read_text()
    assert "`past`. The call sets it to the length that the state held before" in path.read_text()


def test_the_limits_count_the_state(tmp_path):
    model, options = built_model(DECODER, state=CACHE, dims=BOUNDS)
    paths = Paths(KINDS["header"], tmp_path / "m.h", tmp_path / "m.h")
    built = compiler.write(model, options, paths)
    limit = built.weight_bytes + built.workspace_bytes + built.state_bytes - 1
    model = replace(model, settings=replace(model.settings, memory_limit=limit))
    with pytest.raises(NnjitError, match=f"{built.state_bytes:,} of state"):
        compiler.write(model, options, paths)
    dims = {"past": (0, 2**23), "length": 1}
    with pytest.raises(NnjitError, match="static memory"):
        nnjit.compile(DECODER, output=tmp_path / "m", state=CACHE, dims=dims)
