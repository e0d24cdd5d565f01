"""Each fault has its code, its place and its cause."""

import numpy as np
import pytest

from nnjit import limits
from nnjit.errors import NnjitError
from tests.parse.nnl.sources import build, chain, faults, random_weights, source

X = "layer x = Input(shape: [4]);"
TWO = f"{X} layer y = Input(shape: [2, 2]);"
DENSE = chain([4], "Dense(units: 3)", "Dense(units: 2)")


def wired(layers, connections):
    return source(f"{layers}\nconnections {{ {connections} }}")


def configured(config):
    return chain([4], "ReLU()", config=config)


def standardized(mean, std):
    return configured(f'preprocess: "standardize"; preprocess_mean: {mean}; preprocess_std: {std};')


# The code, the source, the text under the caret, and words of the message or the hint.
ERRORS = [
    ("E001", source(f"{X}\nlayer x = ReLU();"), "x = ReLU", "declared twice"),
    ("E001", wired(f"{X} layer relu = ReLU();", "x -> rellu;"), "rellu", "did you mean `relu`"),
    ("E001", source("layer a = ReLU();"), "a =", "has no input"),
    ("E001", wired(f"{X} layer a = ReLU(); layer b = Add();", "[x, a] -> b;"), "a =", "no input"),
    ("E001", wired(f"{TWO} layer a = ReLU();", "[x, y] -> a;"), "a =", "2 operands"),
    ("E001", wired(TWO, "x -> y;"), "y;", "is an Input"),
    ("E001", source(""), "m {", "no layers"),
    ("E002", chain([4, 4], "Dense(units: 1)"), "a =", "Flatten"),
    ("E002", chain([4], "Conv2D(filters: 1, kernel: 1)"), "a =", "[height, width, channels]"),
    ("E002", chain([2, 2, 1], "Conv2D(filters: 1, kernel: 3)"), "a =", "does not fit"),
    ("E002", chain([2, 2, 3], "Conv2D(filters: 2, kernel: 1, groups: 2)"), "a =", "must divide"),
    ("E002", chain([2, 2, 1], "MaxPool2D(kernel: 2, padding: 2)"), "a =", "smaller than"),
    ("E002", chain([4], "Softmax(axis: 1)"), "a =", "has no axis 1"),
    ("E004", wired(f"{TWO} layer a = Add();", "[x, y] -> a;"), "a =", "[4] and [2, 2]"),
    ("E004", chain([4], "Mul()"), "a =", "two or more"),
    ("E005", wired(f"{TWO} layer a = Concat();", "[x, y] -> a;"), "a =", "[4] and [2, 2]"),
    ("E005", wired(f"{X} layer a = Concat(axis: 3);", "[x, x] -> a;"), "a =", "has no axis 3"),
    ("E006", wired(f"{X} layer a = Add();", "[x, a] -> a;"), "a =", "a -> a"),
    ("E007", configured("preprocess_mean: 1;"), "preprocess_mean", "has no effect"),
    ("E007", configured('preprocess: "standardize"; preprocess_std: 1;'), "preprocess:", "needs"),
    ("E007", standardized([1, 2], 1), "preprocess_mean", "has 2 numbers"),
    ("E007", standardized(1, 0), "preprocess_std", "has a 0"),
    ("E007", f"model m {{ {X} }}", "m {", "`weights`"),
    ("E008", configured('precision: "float16";'), '"float16"', '"float32"'),
    ("E010", source("layer x = Input(shape: [4])\nlayer a = ReLU();"), "", "semicolon is missing"),
    ("E010", configured("batch: 2 align: 4;"), " align", "semicolon is missing"),
    ("E010", wired(X, "x -> a"), " }", "semicolon is missing"),
    ("E010", configured("io: “none”;"), "“", "curly quote"),
    ("E010", configured('io: "none”;'), '"none', "curly quote"),
    ("E010", configured("io: 'none';"), "'", "single quote"),
    ("E010", configured("io: none;"), "none", 'needs quotes: "none"'),
    ("E010", source(f"{X} Layer a = ReLU();"), "Layer", "did you mean `layer`"),
    ("E010", source(f"{X} /* open"), "/*", "never closed"),
    ("E010", source(f"{X} # note"), "#", "start with `//`"),
    ("E010", chain([4], "Softmax(axis: −1)"), "−", "dash"),
    ("E010", source("layer x = Input(shape: [[[[4]]]]);"), "[[[4", "expected a number"),
    ("E010", source("config {}"), "config", "second `config`"),
    ("E010", "", "", "the end of the file"),
    ("E011", chain([4], "Relu()"), "Relu", "did you mean `ReLU`"),
    ("E011", chain([4], "Dense(unit: 3)"), "unit", "did you mean `units`"),
    ("E011", chain([4], "Dense()"), "Dense", "needs the parameter `units`"),
    ("E011", chain([4], "Dense(units: 1, units: 2)"), "units: 2", "twice"),
    ("E011", chain([4], "Dense(units: 2.5)"), "2.5", "whole number"),
    ("E011", chain([4], "Dense(units: 1e999)"), "1e999", "whole number"),
    ("E011", chain([4], 'Dense(units: 1, activation: "ReLU")'), '"ReLU"', "did you mean `relu`"),
    ("E011", chain([4, 0], "ReLU()"), "[4, 0]", "from 1"),
    ("E011", configured("align: 48;"), "48", "power of two"),
    ("E011", configured('memory_limit: "lots";'), '"lots"', "128KB"),
    ("E011", configured("Batch: 2;"), "Batch", "did you mean `batch`"),
    ("E024", chain([1] * 17, "ReLU()"), "x =", "18 axes"),
    ("E024", chain([2**31 - 1] * 3, "ReLU()"), "x =", "bytes"),
    ("E024", chain([9, 9, 9], "Upsample(scale: 2000000000)"), "a =", "bytes"),
    ("E024", chain([2**20], "Dense(units: 1000000)"), "a =", "weight `a.weight`"),
]


@pytest.mark.parametrize(("code", "text", "under", "words"), ERRORS, ids=[x[3] for x in ERRORS])
def test_errors(tmp_path, code, text, under, words):
    (fault,) = faults(tmp_path, text)
    assert fault.code == code and words in f"{fault.message} {fault.hint}"
    rest = text.split("\n")[fault.place.line - 1][fault.place.column - 1 :]
    assert rest.startswith(under) and bool(rest) == bool(under)


def test_independent_errors_come_together(tmp_path):
    text = chain([4], "Dense(unit: 3)", "LRN()", config="batch: 0;")
    assert [fault.place.line for fault in faults(tmp_path, text)] == [3, 5, 6]


@pytest.mark.parametrize(
    ("code", "text"),
    [
        ("W001", wired(f"{X} layer a = ReLU(); layer b = ReLU();", "x -> a;")),
        ("W002", DENSE.replace("version 0.2;", "")),
        ("W004", chain([4, 4, 1], "AvgPool2D(kernel: [2, 1])")),
    ],
)
def test_warnings(tmp_path, code, text):
    model = build(tmp_path, text)
    assert [warning.code for warning in model.warnings] == [code] and len(model.outputs) == 1


def test_every_faulty_weight_is_listed_with_its_shape(tmp_path):
    random_weights(tmp_path, build(tmp_path, DENSE))
    folder = tmp_path / "weights"
    np.save(folder / "a.weight.npy", np.zeros((3, 4), np.float32))
    (folder / "a.bias.npy").write_bytes(b"nonsense")
    (folder / "b.weight.npy").rename(folder / "B.weight.npy")
    found = faults(tmp_path, DENSE, needs_weights=True)
    assert [(x.code, x.place.line) for x in found] == [("E003", 5), ("E003", 5), ("E003", 6)]
    assert found[0].message == "weight `a.weight` has shape [3, 4], expected [4, 3]"
    assert found[0].hint == "it looks transposed; Dense weights are [inputs, units]"
    assert "[3]" in found[1].message and "not a .npy file" in found[1].message
    assert "[3, 2]" in found[2].message and "`B.weight`" in found[2].hint


def test_absent_weights_matter_only_when_they_are_needed(tmp_path):
    model = build(tmp_path, DENSE)
    assert [layer.parameters for layer in model.layers] == [0, 15, 8]
    with pytest.raises(NnjitError) as caught:
        model.payload["a.bias"].read()
    assert caught.value.code == "E003"
    first, *others = faults(tmp_path, DENSE, needs_weights=True)
    assert "no such file" in first.message and first.place.line == 3 and len(others) == 4


def test_a_model_with_no_weights_needs_no_folder(tmp_path):
    assert build(tmp_path, configured(""), needs_weights=True).outputs[0].shape == (1, 4)


@pytest.mark.parametrize(
    ("code", "options"),
    [
        ("E019", {"dims": {"n": 2}}),
        ("E019", {"shapes": {"x": (1, 5)}}),
    ],
)
def test_options_that_do_not_fit(tmp_path, code, options):
    assert faults(tmp_path, DENSE, **options)[0].code == code


def test_limits_on_the_source(tmp_path):
    names = f"[{', '.join(['x'] * 500)}]"
    for text, words in (
        (" " * (limits.SOURCE_BYTES.most + 1), "bytes of source text"),
        (source("layer a=B();" * (limits.LAYERS.most + 1)), "layers"),
        (chain([1] * limits.TOKENS.most), "words, numbers and signs"),
        (wired(X, f"{names} -> {names};"), "connections"),
    ):
        (fault,) = faults(tmp_path, text)
        assert fault.code == "E024" and words in fault.message


def test_layers_within_a_limit_add_up_to_one_error(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "NODES", limits.Limit(300, "nodes"))
    layers = "".join(f"layer {name} = LRN(size: 99);" for name in "abc")
    body = f"layer x = Input(shape: [99]); {layers} connections {{ x -> [a, b, c]; }}"
    (fault,) = faults(tmp_path, source(body))
    assert fault.code == "E024" and "301 nodes" in fault.message
