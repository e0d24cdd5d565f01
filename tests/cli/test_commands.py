import json
import re
from xml.etree import ElementTree

import numpy as np
import onnx
import pytest

from nnjit.cli import build_parser, main
from tests import needs
from tests.artifacts import named_model, onnx_model, write_mlp

NUMBER = r"\d\.\d+e-?\d+"
TWO_BY_TWO = """two (float[N, 3] a, float[N, 3] b) => (float[N, 3] sum, float[N, 3] root) {
    sum = Add(a, b)
    root = Sqrt(a)
}"""


@pytest.fixture
def nnjit(capsys, tmp_path, monkeypatch):
    """Runs a command in a folder that has m.nnl, its input x.npy and its output y.npy."""
    monkeypatch.chdir(tmp_path)
    _, x, y = write_mlp(tmp_path, (20, 33, 16))
    np.save("x.npy", x[0])
    np.save("y.npy", y)

    def run(line, *more, status=0):
        try:
            found = main([*line.split(), *map(str, more)])
        except SystemExit as stop:
            found = stop.code
        streams = capsys.readouterr()
        assert found == status, streams.err
        return streams

    return run


@pytest.mark.parametrize("example", ["mlp", "mnist", "resnet_block"])
def test_the_nnlang_examples_pass(nnjit, example):
    folder = needs.data("nnlang") / example
    files = "--input", folder / "test_input.npy", "--expected", folder / "expected_output.npy"
    out = nnjit("test", *folder.glob("*.nnl"), *files).out
    pattern = rf"PASS: (\d+)/\1 elements within tolerance 1\.0e-5 \(max diff: {NUMBER}\)\n"
    assert re.fullmatch(pattern, out)


def test_inspect_counts_the_nnlang_classifier(nnjit):
    model = needs.data("nnlang") / "mnist" / "mnist.nnl"
    assert "693,962" in nnjit("inspect", model).out
    report = json.loads(nnjit("inspect --json", model).out)
    assert report["parameters"] == 693_962
    assert report["multiply_accumulates"] == 26 * 26 * 32 * 9 + 13 * 13 * 32 * 128 + 128 * 10


def test_compile_reports_on_stderr_what_inspect_foretells(nnjit):
    report = json.loads(nnjit("inspect m.nnl --json --target avx2").out)
    assert report["inputs"] == [{"name": "x", "dtype": "float32", "shape": [1, 20]}]
    assert [layer["shapes"] for layer in report["layers"]] == [[[1, 20]], [[1, 33]], [[1, 16]]]
    streams = nnjit("compile m.nnl --emit lib --target avx2 --weights-mode inline")
    assert streams.out == ""
    assert streams.err.startswith("wrote libm.a: static library for avx2")
    assert re.search(rf"weights +{report['weight_bytes']:,} bytes", streams.err)
    assert re.search(rf"workspace +{report['workspace_bytes']:,} bytes", streams.err)
    assert "placeholder" in nnjit("compile m.nnl --weights-mode placeholder").err


def test_a_failing_test_shows_ten_mismatches(nnjit):
    y = np.load("y.npy")
    y[0, 3:15] += 0.5
    np.save("wrong.npy", y)
    line = "test m.nnl --input x.npy --expected wrong.npy"
    *mismatches, verdict = nnjit(line, status=1).out.splitlines()
    assert len(mismatches) == 10
    pattern = r"  mismatch at \[3\]: got 0\.\d{8}, expected \d\.\d{8}, diff 5\.00e-1"
    assert re.fullmatch(pattern, mismatches[0])
    assert verdict == "FAIL: 12/16 elements exceed tolerance 1.0e-5 (max diff: 5.00e-1)"
    assert "within tolerance 6.0e-1" in nnjit(line, "--tolerance", 0.6).out
    y[0, 0] = np.nan
    np.save("wrong.npy", y)
    assert "FAIL: 1/16" in nnjit(line, "--tolerance", 0.6, status=1).out


def test_with_no_files_the_evaluator_is_the_judge(nnjit, tmp_path):
    assert nnjit("test m.nnl").out.startswith("PASS: 16/16")
    assert "FAIL" in nnjit("test m.nnl --tolerance 0", status=1).out
    assert "placeholder" in nnjit("test m.nnl --weights-mode placeholder", status=1).err
    write_mlp(tmp_path / "other", (20, 33, 16), seed=1)
    nnjit("compile other/m.nnl --weights-mode archive")
    assert "FAIL" in nnjit("test m.nnl --weights-mode archive --archive m.hnw", status=1).out


def test_run_writes_a_file_or_shows_the_top_values(nnjit):
    y = np.load("y.npy")
    assert nnjit("run m.nnl --input x.npy -o out.npy").out == ""
    np.testing.assert_allclose(np.load("out.npy"), y, atol=1e-5)
    assert re.findall(r"\[0, (\d+)\]", nnjit("run m.nnl --input x.npy").out) == [
        str(at) for at in np.argsort(-y[0])[:5]
    ]


def test_several_tensors_with_a_size_that_the_files_settle(nnjit):
    onnx.save(onnx_model(TWO_BY_TWO), "two.onnx")
    a = np.array([[4, 9, -1], [0, 1, np.inf]], np.float32)
    np.save("a.npy", a)
    np.save("b.npy", np.ones((2, 3)))
    inputs = "two.onnx --input b=b.npy --input a=a.npy"
    nnjit(f"run {inputs} -o out.npz")
    np.testing.assert_array_equal(np.load("out.npz")["root"], [[2, 3, np.nan], [0, 1, np.inf]])
    assert "PASS: 12/12" in nnjit(f"test {inputs} --expected out.npz").out
    assert "in `sum`" in nnjit(f"test {inputs} --expected sum=a.npy", status=1).out
    assert "PASS: 30/30" in nnjit("test two.onnx --dim N=5").out


def test_bench_reports_each_kernel(nnjit):
    report = json.loads(nnjit("bench m.nnl --profile --json").out)
    assert 0 < report["min_ms"] <= report["median_ms"]
    assert [kernel["layers"] for kernel in report["kernels"]] == [["d0"], ["d1"]]
    for kernel in report["kernels"]:
        assert kernel["share_of_peak"] == pytest.approx(kernel["gflops"] / report["peak_gflops"])
    assert re.search(r"(?s)GFLOP/s.*d1.*median", nnjit("bench m.nnl --profile").out)


@pytest.mark.parametrize("archive", ["w.hnw", "w.irpa"])
def test_exported_weights_serve_in_place_of_the_models_own(nnjit, tmp_path, archive):
    nnjit(f"weights export m.nnl -o {archive}")
    (tmp_path / "m_weights").rename("gone")
    assert re.search(r"d0\.weight +float32 +\[20, 33\] +2,640", nnjit("weights list", archive).out)
    assert "4 tensors" in nnjit("weights verify", archive).out
    nnjit("inspect m.nnl")
    assert "E003" in nnjit("test m.nnl", status=1).err
    nnjit(f"test m.nnl --input x.npy --expected y.npy --weights {archive}")

    data = (tmp_path / archive).read_bytes()
    (tmp_path / archive).write_bytes(data.replace(np.load("gone/d1.bias.npy").tobytes(), bytes(64)))
    assert re.search("E036.*d1.bias", nnjit("weights verify", archive, status=1).err)


def test_a_model_to_be_quantised_exports_its_float_weights(nnjit, tmp_path):
    write_mlp(tmp_path, name="small", config='precision: "int8";')
    nnjit("weights export small.nnl -o w.hnw")
    assert nnjit("weights list w.hnw").out.count("float32") == 4


def test_the_picture_has_a_box_for_each_buffer_and_names_the_peak(nnjit, tmp_path):
    write_mlp(tmp_path, (4, 16, 512, 1024, 16, 4), name="wide")
    nnjit("inspect wide.nnl --svg wide.svg")
    root = ElementTree.parse("wide.svg").getroot()
    boxes = {box[0].text.split(":")[0]: box for box in root.iterfind("{*}rect") if len(box)}
    assert sorted(boxes) == ["d0", "d1", "d2", "d3"]
    assert float(boxes["d2"].get("height")) == pytest.approx(2 * float(boxes["d1"].get("height")))
    assert "peak: d2" in root.itertext()


def test_a_fused_kernel_has_one_name_in_every_report(nnjit):
    needs.tool("qemu-system-arm")
    model = needs.ROOT / "examples" / "mnist" / "mnist.nnl"
    for flags in ("", "--cpu cortex-m4"):
        assert "conv1 +" in nnjit(f"bench --profile {flags}", model).out
    assert "fullest in conv1 +" in nnjit("inspect --svg m.svg", model).out
    assert "peak: conv1 +" in "".join(ElementTree.parse("m.svg").getroot().itertext())


def test_inspect_says_when_the_memory_limit_is_exceeded(nnjit, tmp_path):
    write_mlp(tmp_path, (16, 16), name="tight", config='memory_limit: "1KB";')
    assert "exceeded by 64 bytes" in nnjit("inspect tight.nnl").out


def test_inline_weights_are_aligned_as_the_config_says(nnjit, tmp_path):
    write_mlp(tmp_path, (16, 16), name="paged", config="align: 4096;")
    nnjit("compile paged.nnl --emit llvm")
    text = (tmp_path / "paged.ll").read_text()
    assert set(re.findall(r"(?m)^@paged\.weights.*align (\d+)", text)) == {"4096"}


def test_names_stay_text(nnjit):
    name = "[/red]:smile:</text>&\x1b[2J\x00"
    onnx.save(named_model(name), "named.onnx")
    np.save("x.npy", np.zeros(400))
    nnjit("weights export named.onnx -o w.hnw")
    for line, status in [
        ("inspect named.onnx --svg named.svg", 0),
        ("run named.onnx --input x.npy", 0),
        ("run named.onnx --input y.npy", 1),
        ("weights list w.hnw", 0),
    ]:
        assert r"[/red]:smile:</text>&\x1b[2J\x00" in "".join(nnjit(line, status=status))
    assert "</text>&" in "".join(ElementTree.parse("named.svg").getroot().itertext())


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("", 2, "COMMAND"),
        ("compile", 2, "MODEL"),
        ("compile m.nnl --emit c", 2, "--emit llvm"),
        ("compile m.nnl --emit object", 2, "did you mean `obj`"),
        ("compile m.nnl --dim 4", 2, "batch=4"),
        ("compile m.nnl --shape x=1,-2", 2, "whole number"),
        ("test m.nnl --tolerance nan", 2, "number"),
        ("compile m.nnl --target avx3", 1, "E020"),
        ("compile m.nnl --features -nonsense", 1, "E020"),
        ("compile n.nnl", 1, "did you mean `m.nnl`"),
        ("run m.nnl", 1, "--input x=FILE"),
        ("run m.nnl --input x.npy -o m.nnl", 1, "E023"),
        ("run m.nnl --input x.npy -o m_weights", 1, "is read by this job"),
        ("inspect m.nnl --svg m_weights", 1, "is read by this job"),
        ("compile m.nnl --emitt lib", 2, "did you mean `--emit`"),
        ("weights verify x.npy", 1, "E031"),
        ("weights list absent.hnw", 1, "E030"),
    ],
)
def test_mistakes(nnjit, line, status, words):
    streams = nnjit(line, status=status)
    assert streams.out == "" and words in streams.err


def test_help_fits_eighty_columns(nnjit, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    for command in ["", *re.findall(r"(?m)^    (\w+) ", build_parser().format_help())]:
        lines = nnjit(f"{command} --help").out.splitlines()
        assert lines[0].startswith(f"usage: nnjit {command}")
        assert max(map(len, lines)) <= 80
