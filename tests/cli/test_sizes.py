"""The commands on models whose sizes vary as the code runs."""

import json
import re

import numpy as np
import onnx
import pytest

from nnjit.runtime.jit import Loaded
from tests import needs
from tests.artifacts import onnx_model
from tests.cli.test_commands import nnjit  # noqa: F401

WEIGHTS = np.linspace(-1, 1, 12, dtype=np.float32).reshape(4, 3)
MODELS = {
    "rows": """(float[batch, seq, 4] x) => (float[batch, seq, 3] y) {
        p = MatMul(x, w) y = Softmax(p) }""",
    "batch": "(float[N, 4] x) => (float[N, 3] y) { y = MatMul(x, w) }",
    "found": """(float[n] x) => (float[kept] y) <float zero = {0}> {
        mask = Greater(x, zero) y = Compress(x, mask) }""",
    "blocks": """(float[h, w] x, float[k] b) => (float[a, 5] y) <int64[2] to = {-1, 5}> {
        s = Add(x, b) y = Reshape(s, to) }""",
    "rigid": "(float[N, 1, 3] f, float[1, 1, 8] x) => (float[1, N, 6] y) { y = Conv(x, f) }",
    "data": """(float[1] x, int64[1] count) => (float[n] y) { y = Expand(x, count) }""",
}
ROWS = "rows.onnx --dim batch=1..3 --dim seq=2..40"
FOUND = "found.onnx --dim n=1..50"


@pytest.fixture(name="command")
def _command(nnjit):  # noqa: F811
    for name, text in MODELS.items():
        weights = {"w": WEIGHTS} if "MatMul" in text else {}
        onnx.save(onnx_model(f"{name} {text}", **weights), f"{name}.onnx")
    return nnjit


def saved(*shape, name="in.npy"):
    np.save(name, x := np.random.default_rng(0).standard_normal(shape, np.float32))
    return x


def test_inspect_needs_no_bounds(command):
    report = json.loads(command("inspect rows.onnx --json").out)
    assert report["outputs"][0]["shape"] == ["batch", "seq", 3]
    assert report["sizes"][1] == {"name": "seq", "min": 1, "max": None, "found": False}
    assert (report["parameters"], report["multiply_accumulates"]) == (12, None)
    assert report["workspace_bytes"] is None
    text = command("inspect rows.onnx").out
    assert "batch×seq×3" in text and "need bounds" in text
    assert "--dim batch=1..N" in command("inspect rows.onnx --svg m.svg", status=1).err


def test_inspect_and_compile_count_at_the_bounds(command):
    report = json.loads(command(f"inspect {ROWS} --json").out)
    assert report["multiply_accumulates"] == 3 * 40 * 12
    assert [(x["min"], x["max"]) for x in report["sizes"]] == [(1, 3), (2, 40)]
    summary = command(f"compile {ROWS} --emit obj").err
    assert re.search(r"sizes +batch=1\.\.3, seq=2\.\.40", summary)
    assert re.search(rf"workspace +{report['workspace_bytes']:,} bytes.* at the most", summary)


def test_inspect_counts_an_open_batch_as_compile_takes_it(command):
    fixed, found = (
        json.loads(command(f"inspect batch.onnx --json {x}").out) for x in ("--dim N=1", "")
    )
    assert (found["layers"][0]["shapes"], found["assumed_sizes"]) == ([["N", 3]], {"N": 1})
    for key in ("multiply_accumulates", "weight_bytes", "workspace_bytes", "peak_live_bytes"):
        assert found[key] == fixed[key] is not None
    assert "are for N = 1" in command("inspect batch.onnx").out


def test_inspect_falls_back_on_fixed_shapes(command):
    report = json.loads(command("inspect rigid.onnx --json").out)
    assert (report["inputs"][0]["shape"], report["sizes"]) == ([1, 1, 3], [])


def test_a_found_size_with_no_bound_is_shown_but_not_run(command):
    (size,) = json.loads(command("inspect data.onnx --json").out)["sizes"]
    assert (size["name"], size["max"], size["found"]) == ("n", None, True)
    assert "--dim n=0..N" in command("test data.onnx", status=1).err


@pytest.mark.parametrize("machine", ["", "--cpu cortex-m4"])
def test_run_takes_any_allowed_shape(command, machine):
    if machine:
        needs.tool("qemu-system-arm")
    for shape in [(1, 2, 4), (3, 17, 4)]:
        powers = np.exp(saved(*shape) @ WEIGHTS)
        command(f"run {ROWS} --input in.npy -o out.npy {machine}")
        np.testing.assert_allclose(np.load("out.npy"), powers / powers.sum(-1)[..., None], 1e-5)
    x = saved(23)
    command(f"run {FOUND} --input in.npy -o out.npy {machine}")
    np.testing.assert_array_equal(np.load("out.npy"), x[x > 0])
    saved(1, 41, 4)
    said = command(f"run {ROWS} --input in.npy {machine}", status=1).err
    assert "E027" in said and "`seq` = 41, expected 2..40" in said


def test_files_settle_what_has_no_bounds(command):
    saved(5, 7, 4)
    assert "float32[5, 7, 3]" in command("run rows.onnx --dim seq=1..9 --input in.npy").out


def tried(text):
    assert text.count("PASS") == text.count("with ")
    lines = re.findall("(?m)^with .*", text)
    return [tuple(map(int, re.findall(r"\d+", line))) for line in lines]


def test_test_tries_the_ends_and_awkward_sizes(command):
    least, *between, greatest = tried(command(f"test {ROWS}").out)
    assert (least, greatest) == ((1, 2), (3, 40))
    assert len(between) >= 2 and all(seq % 2 for _, seq in between)


def test_test_keeps_to_the_models_checks(command):
    sizes = tried(command("test blocks.onnx --dim h=1..9 --dim w=2..14 --dim k=1..12").out)
    assert len(sizes) > 2 and all(h * w % 5 == 0 and w == k for h, w, k in sizes)
    said = command("test blocks.onnx --dim h=1..4 --dim w=2..4 --dim k=2..4", status=1).err
    assert "error" in said and "Traceback" not in said


def test_test_notices_a_fault_at_one_size(command, monkeypatch):
    def faulty(self, inputs, call=Loaded.__call__):
        return [y + (y.shape[1] == 2) for y in call(self, inputs)]

    monkeypatch.setattr(Loaded, "__call__", faulty)
    out = command(f"test {ROWS}", status=1).out
    assert out.count("FAIL") == 1 and "PASS" in out


def test_test_compares_found_shapes(command):
    x = saved(20)
    np.save("right.npy", x[x > 0])
    np.save("short.npy", x[x > 0][1:])
    assert "PASS" in command(f"test {FOUND} --input in.npy --expected right.npy").out
    out = command(f"test {FOUND} --input in.npy --expected short.npy", status=1).out
    assert f"FAIL: `y` has shape [{(x > 0).sum()}], expected" in out
    assert len(tried(command(f"test {FOUND}").out)) == 5
    out = command(f"test {FOUND} --dim kept=0..6").out
    assert "PASS" in out and "skipped: Compress `y`: finds `kept`" in out


def test_bench_says_what_it_timed(command):
    assert "with batch = 3, seq = 40" in command(f"bench {ROWS}").out
    saved(2, 5, 4)
    report = json.loads(command(f"bench {ROWS} --input in.npy --profile --json").out)
    assert report["sizes"] == {"batch": 2, "seq": 5}
    (kernel,) = (x for x in report["kernels"] if x["kernel"] == "matmul")
    assert kernel["gflops"] * kernel["ms"] * 1e6 == pytest.approx(2 * 10 * 12)


def test_bench_counts_instructions_at_the_true_sizes(command):
    needs.tool("qemu-system-arm")
    saved(1, 4, 4)
    few, most = (
        json.loads(command(f"bench {ROWS} --cpu cortex-m4 --profile --json {x}").out)
        for x in ("--input in.npy", "")
    )
    assert sum(x["multiply_accumulates"] for x in few["kernels"] if x["kernel"] == "matmul") == 48
    assert 10 * few["instructions"] < most["instructions"]


def test_check_covers_every_size(command):
    saved(1, 2, 4)
    out = command(f"check {ROWS} --input-range 0,1").out
    assert re.search(r"sizes +batch=1\.\.3, seq=2\.\.40", out) and "[:, :, 2]" in out
    assert "bad size" not in out and "1 along axis 2" in out
    np.save("in.npy", np.ones((1, 4), np.float32))
    out = command("check batch.onnx --dim N=1..8 --around in.npy --radius 0.01").out
    assert "2, the same over the whole region" in out
    assert re.search("bad size +impossible", command(f"check {FOUND}").out)
    assert re.search("bad size +not proved", command(f"check {FOUND} --dim kept=0..6").out)


def test_import_refuses_bounds_and_marks_found_sizes(command):
    said = command("import batch.onnx --dim N=1..8", status=1).err
    assert "E019" in said and "`N` cannot have bounds" in said
    assert "W006" in command("import found.onnx --dim n=5").err


def test_an_nnl_batch_takes_bounds(command):
    assert tried(command("test m.nnl --dim batch=1..8").out)[-1] == (8,)
    np.save("in.npy", np.tile(np.load("x.npy"), (5, 1)))
    np.save("out.npy", np.tile(np.load("y.npy"), (5, 1)))
    assert "80/80" in command("test m.nnl --dim batch=1..8 --input in.npy --expected out.npy").out
    for wrong in ("batch=0..8", "rows=1..8"):
        assert "E019" in command(f"inspect m.nnl --dim {wrong}", status=1).err
