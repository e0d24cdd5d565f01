"""`--emit schedule`: the text is run as the loops that it stands for, and says what it should."""

import re

import numpy as np
import onnx.parser
import pytest

import nnjit
from nnjit import compiler, parse
from nnjit.ir.graph.sizing import sizes_of_inputs, with_sizes
from nnjit.ir.kernel.printer import program_text
from nnjit.ir.sizes import most
from nnjit.options import Options
from tests import needs
from tests.graphs import assert_close

EXAMPLES = needs.ROOT / "examples"
AVX2 = {"target": "avx2", "target_triple": "x86_64-linux-gnu"}

FUNCTIONS = {
    "inf": np.inf,
    "maximum": max,
    "largest_number": max,
    "exp_nonpositive": np.exp,
    "tanh": np.tanh,
    "negate": np.negative,
    "multiply_add": lambda a, b, c: a * b + c,
    "both": np.logical_and,
    "minimum": min,
    "cast_int8": int,
    "cast_float32": np.float32,
    "absolute": abs,
    "nearest_integer": round,
    "code4": lambda word, at: int(word) >> 8 * (at % 4) + 4 * (at // 4) & 15,
    "code8": lambda word, at: int(np.int32([word]).view(np.int8)[at]),
    "cast_int32": int,
    "cast_int64": int,
    "select": lambda condition, yes, no: yes if condition else no,
    "even_block": lambda at, count, length, unit: (
        first := at * (units := -(-length // unit)) // count,
        min((at + 1) * units // count * unit, length) - first * unit,
    ),
    "xor": np.logical_xor,
}
AS_PYTHON = {
    r"`<(\w+)>`": r"\1",
    r"^program .*": "if True:",
    r"^  (threads|found) .*": "  pass",
    r"^  given (\w+), from (\d+) to (\d+)": r"  assert \2 <= \1 <= \3",
    r"^( +)check ": r"\1assert ",
    r"^( *)(\w+): .* = size (\w+)\n((?:\1.*\n)*?)\1\2\[0\] =": r"\4\1\3 =",
    r"(kernel|in parallel,|tile of) .*": "if True:",
    r"(\w+): (\w+)\[.*\] = \w+ .*, at bytes (\d+)\.\.(\d+)": r"\1 = memory[\3:\4].view('\2')",
    r"(\w+): \w+\[.*\] = (\w+ .*)": r"\1 = named['\2']",
    r"while .*, at bytes (\d+).*": r"while memory[\1]:",
    r"for (\w+) in 0\.\.(.*?)((,| by) [^()\n]*)?:$": r"for \1 in range(\2):",
    r"(at\d*) = (.*), within 0\.\.(.*)": r"\1 = range(\3)[\2]",
    r"(\w+)\[(.*)j\] = j in 0\.\.(\d+),\n *sorted by falling (.*)": (
        r"\1[\g<2>0:][:\3] = sorted(range(\3), key=lambda j: -\4)"
    ),
    r"^( *)(\S+\[.*\] = .*) if ((?:(?! else ).)*)$": r"\1if \3: \2",
    r"\band\(": "both(",
}


def run_text(text, program, inputs):
    """Only the weights' values come from the program. The workspace starts as NaNs."""
    named = {f"constant {x.name}": tensor.read().ravel() for x, tensor in program.constants.items()}
    named |= {f"input {name}": x.ravel() for name, x in inputs.items()}
    named |= {
        f"output {x.name}": np.zeros(most(x.type.size), x.type.dtype) for x in program.outputs
    }
    types = [(x.name, x.type) for x in program.inputs]
    scope = {**FUNCTIONS, **sizes_of_inputs(types, [x.shape for x in inputs.values()])}
    memory = np.full(int(re.search(r"workspace (\d+) bytes", text)[1]), 0xFF, np.uint8)
    for pattern, python in AS_PYTHON.items():
        text = re.sub(pattern, python, text, flags=re.MULTILINE)
    exec(text, scope := scope | {"named": named, "memory": memory})
    types = {x.name: with_sizes(x.type, scope) for x in program.outputs}
    return {name: named[f"output {name}"][: x.size].reshape(x.shape) for name, x in types.items()}


def onnx_model(text, **weights):
    model = onnx.parser.parse_model(f'<ir_version: 9, opset_import: ["": 18]> g {text}')
    random = np.random.default_rng(0)
    for name, shape in weights.items():
        values = random.standard_normal(shape, np.float32) / 4
        model.graph.initializer.append(onnx.numpy_helper.from_array(values, name))
    return model


THREADED = onnx_model("(float[512, 256] x) => (float[512, 256] y) { y = Tanh(x) }")
LOOP = onnx_model("""(float[16] x) => (float[16] y, float[5, 16] z) <bool c = {1}, int64 n = {5}> {
    y, z = Loop(n, c, x) <body = b (int64 i, bool go, float[16] a) => (bool on, float[16] p,
        float[16] q) { on = Identity(go) p = Tanh(a) q = Neg(a) }> }""")
# Each has something that its text must show.
CASES = {
    "dense": (EXAMPLES / "mlp/iris.nnl", {}, r"kernel softmax: species \(Dense\)"),
    "pools in tiles": (EXAMPLES / "mnist/mnist.nnl", {}, r"for member in 0\.\.4:"),
    "winograd": (EXAMPLES / "residual/block.nnl", {}, r"= scratch patch, at bytes \d+\.\.\d+"),
    "threads": (THREADED, {"threads": 2}, r"in parallel, \d+ tasks for 2 threads:"),
    "loop": (LOOP, {}, r"while workspace .*:\n\n  kernel"),
    "narrow panel": (
        onnx_model("(float[12, 5] x) => (float[12, 53] y) { y = MatMul(x, w) }", w=(5, 53)),
        {"optimize": "size"},
        r"if n < \d+ else w\[",
    ),
    "padding": (
        onnx_model(
            """(float[1, 9, 5, 5] x) => (float[1, 9, 5, 5] y) {
                c = Conv <pads = [1, 1, 1, 1], group = 9> (x, w)
                y = MaxPool <kernel_shape = [3, 3], pads = [1, 1, 1, 1]> (c) }""",
            w=(9, 1, 3, 3),
        ),
        {},
        r"if 0 <= .* < 5 else -inf",
    ),
    "sorting": (
        onnx_model("""(float[3, 20] x) => (float[3, 4] v, int64[3, 4] i) <int64[1] k = {4}> {
            v, i = TopK(x, k) }"""),
        {},
        r"kernel sort: v \(TopK\)",
    ),
    "decoded weights": (
        onnx_model("(float[2, 72] x) => (float[2, 19] y) { y = MatMul(x, w) }", w=(72, 19)),
        {"weights_type": "int8", "strict_math": True},
        r"sum \+= x\[.*\] \* \(cast_float32\(code8\(w",
    ),
    "sums by block": (
        onnx_model("(float[2, 64] x) => (float[2, 19] y) { y = MatMul(x, w) }", w=(64, 19)),
        {"weights_type": "int4"},
        r"(?s)kernel round: .*nibble pairs, 4 terms.*sum \+= sum1 \* ",
    ),
    "sizes named as loops are": (
        onnx_model("(float[n, m, 5] x) => (float[n, m, 19] y) { y = MatMul(x, w) }", w=(5, 19)),
        {"dims": {"n": (1, 4), "m": (1, 30)}},
        r"given m, from 1 to 30",
    ),
    "formulas as strides": (
        onnx_model(
            """(float[1, 3, h, w] x) => (float[1, 4, a, b] y) {
                y = Conv <pads = [1, 1, 1, 1], strides = [2, 2]> (x, f) }""",
            f=(4, 3, 3, 3),
        ),
        {"dims": {"h": (1, 14), "w": (1, 20)}},
        r"\(m % \(\(w \+ 1\)//2\)\)",
    ),
    "even blocks": (
        onnx_model("(float[n, 64] x) => (float[n, 16] y) { y = MatMul(x, w) }", w=(64, 16)),
        {"dims": {"n": (1, 40000)}, "threads": 2},
        r"start, `<\w+>` = even_block\(b, ",
    ),
    "checks and found sizes": (
        onnx_model("""(float[n] x) => (float[kept] y, float[a, 3] z)
            <float zero = {0}, int64[2] to = {-1, 3}> {
            mask = Greater(x, zero) y = Compress(x, mask) z = Reshape(x, to) }"""),
        {"dims": {"n": (1, 23)}},
        r"(?s)found kept, from 0 to 2\d\n  check .*  # z\n.* = size kept.*check kept <= ",
    ),
}


@pytest.mark.filterwarnings("ignore:.*W012")
@pytest.mark.parametrize("case", CASES)
def test_the_text_computes_the_model(case):
    source, keywords, shown = CASES[case]
    options = Options(**AVX2, **keywords)
    model = compiler.build_model(parse.read(source), options)
    program = compiler.lower(model, compiler.target_for(model, options), options)
    text = program_text(program)
    assert re.search(shown, text)

    random = np.random.default_rng(1)
    sizes = {name: min(high * 2 // 3, 301) for name, (_, high) in options.bounds.items()}
    shapes = {x.name: with_sizes(x.shape, sizes) for x in model.inputs}
    inputs = {name: random.standard_normal(shape, np.float32) for name, shape in shapes.items()}
    found = run_text(text, program, inputs)
    for name, wanted in nnjit.evaluate(source, inputs, **keywords).items():
        assert_close(found[name], wanted)


@pytest.mark.parametrize(
    ("keywords", "instruction"),
    [(AVX2, "pairs, 2 terms"), ({"cpu": "cortex-m4"}, "smlad, 4 terms")],
)
def test_an_int8_kernel_shows_its_layer_layout_and_instruction(tmp_path, keywords, instruction):
    folder = EXAMPLES / "mnist"
    int8 = {"precision": "int8", "calibration": folder / "calibration.npy"}
    built = nnjit.compile(
        folder / "mnist.nnl", emit="schedule", output=tmp_path / "s", **int8, **keywords
    )
    head, *kernels = built.path.read_text("utf-8").split("\n\nkernel ")
    assert f"weights {built.weight_bytes} bytes, workspace {built.workspace_bytes} bytes" in head
    (kernel,) = (x for x in kernels if x.startswith("matmul: hidden (Dense)"))
    assert re.search(r"w: int8\[.*\] = constant hidden\.weight\S*\.1x256x64by\d+x\dof256", kernel)
    assert re.search(rf"tile of 1 row × \d+ vectors? of \d+, {instruction} at once:", kernel)


@pytest.mark.parametrize("kind", ["schedule", "graph"])
def test_the_file_is_named_after_the_model_and_needs_no_weights(tmp_path, monkeypatch, kind):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "iris.nnl").write_bytes((EXAMPLES / "mlp/iris.nnl").read_bytes())
    built = nnjit.compile("iris.nnl", emit=kind, weights_mode="archive")
    assert (built.header, built.archive, built.code_bytes) == (None, None, 0)
    assert {path.name for path in tmp_path.iterdir()} == {"iris.nnl", f"iris.{kind}"}
    weighted = nnjit.compile(EXAMPLES / "mlp/iris.nnl", emit=kind, output="weighted")
    assert built.path.read_bytes() == weighted.path.read_bytes()
