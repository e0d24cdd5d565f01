import hashlib
import json
import random
import re
import struct
import subprocess
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

import nnjit
from nnjit import compiler, parse
from nnjit.ir.kernel.linkage import FAILURES
from nnjit.ir.kernel.program import Status
from nnjit.options import Options
from tests import needs
from tests.artifacts import Library, aligned, c_program, output_of, write_mlp

SIZES = (6, 5, 3)

# Binds each archive on stdin from a block of its exact size, and answers with statuses and outputs.
HARNESS = """
#define _POSIX_C_SOURCE 200112L
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include "m.h"
int main(void) {
    uint32_t size;
    while (fread(&size, 4, 1, stdin)) {
        struct { int32_t status; float y[3]; } answer = {0, {0}};
        float x[6] = {1, -2, 3, -4, 5, -6};
        void *archive;
        if (posix_memalign(&archive, M_ARCHIVE_ALIGN, size)) return 2;
        if (fread(archive, 1, size, stdin) != size) return 3;
        if (m_bind_trusted_weights(archive, size) == M_OK && m_infer(x, answer.y)) return 4;
        answer.status = m_bind_weights(archive, size);
        if (m_infer(x, answer.y) != (answer.status ? M_ERROR_WEIGHTS_NOT_BOUND : M_OK)) return 5;
        fwrite(&answer, sizeof answer, 1, stdout);
        free(archive);
    }
    return 0;
}
"""


def archive_of(folder, suffix, seed=0, **options):
    model, _, y = write_mlp(folder, SIZES, seed=seed)
    options |= {"weights_mode": "archive", "archive": folder / f"m{suffix}"}
    return nnjit.compile(model, emit="obj", output=folder / "m.o", **options).archive, y


@pytest.fixture(scope="module")
def shipped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shipped")
    model, x, y = write_mlp(folder, SIZES)
    return SimpleNamespace(
        model=model,
        x=x,
        y=y,
        library=Library(model, folder, weights_mode="archive"),
        executable=nnjit.compile(model, output=folder / "m", weights_mode="archive").path,
    )


def in_memory(data, offset=0):
    memory = aligned(len(data), offset)
    memory[:] = np.frombuffer(data, np.uint8)
    return memory


def in_process(model, archive):
    options = Options(weights_mode="archive", archive=archive)
    built = compiler.build_model(parse.read(model), options, needs_weights=False)
    return compiler.load(built, options)


@pytest.mark.parametrize("suffix", [".hnw", ".irpa"])
def test_retrained_weights_need_no_rebuild(tmp_path, shipped, suffix):
    archive, y = archive_of(tmp_path, suffix, seed=1)
    memory, x = in_memory(archive.read_bytes()), shipped.x
    assert shipped.library.call("bind_weights", memory, len(memory)) == Status.OK
    found = shipped.library.infer(x)
    np.testing.assert_allclose(found, y[0], atol=1e-5)
    assert not np.allclose(y, shipped.y, atol=1e-2)
    assert output_of(shipped.executable, archive, stdin=x.tobytes()) == found.tobytes()
    assert in_process(shipped.model, archive)([x])[0].tobytes() == found.tobytes()

    # The archive is used in place.
    memory[:] = 0
    assert list(shipped.library.infer(x)) == [0.5] * 3


@pytest.mark.parametrize("suffix", [".hnw", ".irpa"])
def test_a_cortex_m4_takes_retrained_weights_and_refuses_damaged_ones(tmp_path, suffix):
    needs.tool("qemu-system-arm")
    model, x, _ = write_mlp(tmp_path / "first", SIZES)
    archive, y = archive_of(tmp_path, suffix, seed=1, cpu="cortex-m4")
    options = Options(cpu="cortex-m4", weights_mode="archive", archive=archive)
    with compiler.emulate(compiler.build_model(parse.read(model), options), options) as run:
        np.testing.assert_allclose(run([x])[0], y, atol=1e-5)
        data = archive.read_bytes()
        archive.write_bytes(flipped(data, len(data.rstrip(b"\0")) - 1))
        with pytest.raises(nnjit.NnjitError, match="E036"):
            run([x])


def test_an_executable_finds_the_archive_beside_itself(tmp_path, shipped):
    (tmp_path / "link").symlink_to(shipped.executable)
    found = output_of("./link", stdin=shipped.x.tobytes(), cwd=tmp_path)
    np.testing.assert_allclose(np.frombuffer(found, np.float32), shipped.y[0], atol=1e-5)


def test_only_the_trusting_call_takes_a_damaged_tensor(tmp_path, shipped):
    data = archive_of(tmp_path, ".hnw")[0].read_bytes()
    damaged, call = in_memory(flipped(data, len(data) - 4)), shipped.library.call
    assert call("bind_trusted_weights", damaged, len(data)) == Status.OK
    assert call("bind_weights", damaged, len(data)) == Status.TENSOR_CHECKSUM
    assert call("infer", shipped.x, np.empty(3, np.float32)) == Status.WEIGHTS_NOT_BOUND
    assert call("bind_weights", in_memory(data, 16), len(data)) == Status.MISALIGNED


def flipped(data, at, mask=1):
    return data[:at] + bytes([data[at] ^ mask]) + data[at + 1 :]


def manifest_of(data):
    return data[80 : 80 + struct.unpack_from("<I", data, 12)[0]]


def resealed(data, manifest):
    """An .hnw file with another manifest, and the right checksum for it."""
    payload = data[-(-(80 + len(manifest_of(data))) // 64) * 64 :]
    head = data[:12] + struct.pack("<I", len(manifest)) + hashlib.sha256(manifest).digest()
    head += data[48:80] + manifest
    return head + bytes(-len(head) % 64) + payload


def edited(change):
    def edit(data):
        manifest = json.loads(manifest_of(data))
        change(manifest["tensors"])
        return resealed(data, json.dumps(manifest, separators=(",", ":")).encode())

    return edit


def swap_places(tensors):
    first, second = (x for x in tensors if "bias" in x["id"])
    first["offset"], second["offset"] = second["offset"], first["offset"]


def between_tensors(data):
    first = json.loads(manifest_of(data))["tensors"][0]
    assert first["byte_len"] % 64
    return flipped(data, -(-(80 + len(manifest_of(data))) // 64) * 64 + first["byte_len"])


DAMAGE = [
    (Status.ARCHIVE_MISSING, ".hnw", lambda data: None),
    (Status.ARCHIVE_MALFORMED, ".hnw", lambda data: b""),
    (Status.ARCHIVE_MALFORMED, ".hnw", lambda data: data[:-1]),
    (Status.ARCHIVE_MALFORMED, ".hnw", edited(lambda x: x[0].update(offset=-64))),
    (Status.ARCHIVE_MALFORMED, ".hnw", edited(lambda x: x[0].update(offset=2**64))),
    (Status.ARCHIVE_MALFORMED, ".hnw", edited(lambda x: x[0].update(encoding="zip"))),
    (Status.ARCHIVE_MALFORMED, ".irpa", lambda data: data[:500]),
    (Status.ARCHIVE_VERSION, ".hnw", lambda data: flipped(data, 7, 3)),
    (Status.ARCHIVE_VERSION, ".irpa", lambda data: flipped(data, 4)),
    (Status.ARCHIVE_CHECKSUM, ".hnw", lambda data: flipped(data, 100)),
    (Status.ARCHIVE_CHECKSUM, ".hnw", between_tensors),
    (Status.TENSOR_MISSING, ".hnw", edited(lambda x: x.pop(1))),
    (Status.TENSOR_MISSING, ".irpa", lambda data: data.replace(b"d1.bias", b"d9.bias")),
    (Status.TENSOR_TYPE, ".hnw", edited(lambda x: x[2].update(dtype="i32"))),
    (Status.TENSOR_TYPE, ".hnw", edited(lambda x: x[2]["shape"].append(1))),
    (Status.TENSOR_TYPE, ".irpa", lambda data: data.replace(b"f32", b"i32")),
    (Status.TENSOR_CHECKSUM, ".hnw", edited(lambda x: x[3].update(sha256="0" * 64))),
    (Status.TENSOR_CHECKSUM, ".irpa", lambda data: flipped(data, len(data.rstrip(b"\0")) - 1)),
]


@pytest.mark.parametrize(("status", "suffix", "damage"), DAMAGE)
def test_each_failure_has_its_own_error_everywhere(tmp_path, shipped, status, suffix, damage):
    archive, _ = archive_of(tmp_path, suffix)
    data, code = damage(archive.read_bytes()), FAILURES[status].code
    archive.unlink() if data is None else archive.write_bytes(data)

    arguments = (None, 0) if data is None else (in_memory(data + b"!"), len(data))
    assert shipped.library.call("bind_weights", *arguments) == status
    with pytest.raises(nnjit.NnjitError) as failure:
        in_process(shipped.model, archive)
    done = subprocess.run([shipped.executable, archive], input="", capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "")
    for message in (str(failure.value), done.stderr):
        assert message.startswith(f"error[{code}]") and "`m`" in message
        assert (bool(re.search(r"tensor `\w+/d", message))) == (
            status >= Status.TENSOR_MISSING
        ) or code == "E031"


def test_records_may_come_in_any_order_but_tensors_may_not_move(tmp_path, shipped):
    data = archive_of(tmp_path, ".hnw")[0].read_bytes()
    for change, status in ((list.reverse, Status.OK), (swap_places, Status.TENSOR_TYPE)):
        memory = in_memory(edited(change)(data))
        assert shipped.library.call("bind_trusted_weights", memory, len(memory)) == status


def mutants(data):
    chance = random.Random(0)
    length = len(data.rstrip(b"\0"))
    yield from (data[:end] for end in range(length))
    yield from (flipped(data, at, chance.choice([1, 64, 128, 255])) for at in range(length))
    if data.startswith(b"HNXWGT"):
        # Behind a right checksum, so that the damage reaches the code that reads JSON.
        text = manifest_of(data)
        for at in range(len(text)):
            character = bytes([chance.choice(b'"\\[]{},:09-')])
            yield resealed(data, text[:at] + character + text[at + 1 :])
            yield resealed(data, text[:at])[: 80 + at]


# Valgrind sees a read one byte too far. On 32 bits, the risk is of sums that wrap.
MACHINES = {
    "x86-64": (None, "gcc", [], "valgrind --quiet --error-exitcode=9 --partial-loads-ok=no"),
    "armv7": ("armv7-linux-gnueabihf", "arm-linux-gnueabihf-gcc", ["-static"], "qemu-arm"),
}


@pytest.mark.parametrize("machine", MACHINES)
@pytest.mark.parametrize("suffix", [".hnw", ".irpa"])
def test_any_damage_is_refused_or_harmless_and_nothing_outside_is_read(tmp_path, suffix, machine):
    triple, c_compiler, flags, runner = MACHINES[machine]
    data = archive_of(tmp_path, suffix, target_triple=triple)[0].read_bytes()
    archives = [data, *mutants(data)]
    stdin = b"".join(struct.pack("<I", len(archive)) + archive for archive in archives)
    program = c_program(tmp_path, HARNESS, tmp_path / "m.o", compiler=c_compiler, flags=flags)
    needs.tool(runner.split()[0])
    answers = list(struct.iter_unpack("<i12s", output_of(*runner.split(), program, stdin=stdin)))

    assert len(answers) == len(archives) and answers[0][0] == Status.OK
    assert {output for status, output in answers if status == Status.OK} == {answers[0][1]}
    assert Counter(status for status, _ in answers)[Status.OK] < len(answers) / 4
