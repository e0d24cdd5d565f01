"""`--emit graph`: the graph as it was read, and after each pass."""

import re

import onnx.parser

import nnjit
from nnjit.ir.passes import PASSES
from tests import needs


def sections(model, folder, **options):
    text = nnjit.compile(model, emit="graph", output=folder / "g", **options).path.read_text(
        "utf-8"
    )
    return dict(re.findall(r"(?m)^# (as read|after .*)\n((?:[^#\n].*\n)*)", text))


def test_each_pass_shows_its_graph_or_that_it_changed_nothing(tmp_path):
    found = sections(needs.ROOT / "examples/mnist/mnist.onnx", tmp_path)
    titles = [title.removesuffix(": no change") for title in found]
    assert titles == ["as read", *(f"after {run.__name__}" for run in PASSES)]
    assert found["after merge_siblings: no change"] == ""
    transposes = [found[x].count("transpose(") for x in ("as read", "after cancel_transposes")]
    assert transposes[0] > transposes[1] > found["after fold_constants"].count("transpose(")


def test_a_body_stands_under_its_loop_with_numbers_of_its_own(tmp_path):
    model = onnx.parser.parse_model("""<ir_version: 9, opset_import: ["": 18]>
        g (float[16] x) => (float[16] y) <bool c = {1}, int64 n = {5}> {
            y = Loop(n, c, x) <body = b (int64 i, bool go, float[16] a) => (bool on, float[16] p) {
                on = Identity(go) p = Relu(a) }> }""")
    assert sections(model, tmp_path)["as read"].splitlines() == [
        "%0: float32[16] = input(name=x)",
        "%1: bool[0] = loop(True, %0, trips=5, carried=1)  # y",
        "    %0: int64[] = input(name=carried)",
        "    %1: float32[16] = input(name=carried)",
        "    %2: float32[16] = maximum(%1, 0.0)  # p",
        "    return True, %2",
        "%2: float32[16] = result(%1, index=0)  # y",
        "return %2",
    ]


def test_sizes_checks_and_found_sizes(tmp_path):
    model = onnx.parser.parse_model("""<ir_version: 9, opset_import: ["": 18]>
        g (float[n] x, bool[n] k) => (float[top] y, int64[1] s) <int64[2] to = {-1, 2}> {
            pairs = Reshape(x, to) y = Compress(x, k) s = Shape<end = 1>(pairs) }""")
    lines = sections(model, tmp_path, dims={"n": (2, 8)})["as read"].splitlines()
    assert lines[0] == "sizes n=2..8"
    for pattern in (
        r"check .*n//2.* == n  # pairs",
        r"size top=\d\.\.8 \(found\): %\d+  # y",
        r"%\d+: int64\[1\] = extents\(sizes=\[n//2\]\)  # s",
    ):
        assert any(re.fullmatch(pattern, line) for line in lines), pattern
