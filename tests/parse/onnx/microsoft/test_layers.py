"""ONNX Runtime's activations and norms, and the schemas that their signatures give."""

import numpy as np
import pytest

from tests.parse.onnx.models import check, normal, parse, refusal

WEIGHTS = {name: normal(20, seed=seed) for seed, name in enumerate(["gamma", "beta", "bias"])}


def model_of(node, type="float", **weights):
    outputs = ", ".join(x for x in node.partition(" =")[0].split(", ") if x != '""')
    return parse(f"({type}[2, 3, 20] x) => ({outputs}) {{ {node} }}", **weights)


@pytest.mark.parametrize(
    "node",
    [
        "y = com.microsoft.Gelu(x)",
        "y = com.microsoft.BiasGelu(x, bias)",
        "y = com.microsoft.FastGelu(x)",
        "y = com.microsoft.FastGelu(x, bias)",
        "y = com.microsoft.QuickGelu(x)",
        "y = com.microsoft.QuickGelu<alpha = 1.0>(x)",
        "y, r = SimplifiedLayerNormalization<epsilon = 0.1, stash_type = 1>(x, gamma)",
        "y, r = SimplifiedLayerNormalization<axis = 1>(x, rows)",
        "y = com.microsoft.SkipLayerNormalization(x, rows, gamma)",
        "y, m, r, s = com.microsoft.SkipLayerNormalization(x, skip, gamma, beta, bias)",
        'y, "", "", s = com.microsoft.SkipSimplifiedLayerNormalization(x, skip, gamma)',
        "y, m, r = com.microsoft.SkipSimplifiedLayerNormalization<epsilon=0.1>(x, x, gamma, bias)",
    ],
)
def test_as_in_onnx_runtime(node):
    model = model_of(node, skip=normal(2, 3, 20, seed=1), rows=normal(3, 20), **WEIGHTS)
    check(model, {"x": normal(2, 3, 20) + 1})


def test_half_precision_is_kept():
    node = 'y, "", "", s = com.microsoft.SkipSimplifiedLayerNormalization(x, x, gamma)'
    model = model_of(node, "float16", gamma=WEIGHTS["gamma"].astype("f2"))
    check(model, {"x": normal(2, 3, 20).astype("f2")}, tolerance=1e-3)


@pytest.mark.parametrize(
    "node, code, words",
    [
        ("y = com.microsoft.Frobnicate(x)", "E014", "no such operator"),
        ("y = com.microsoft.Gelu(x, x)", "E013", "at most 1"),
        ("y, z = com.microsoft.Gelu(x)", "E013", "2 outputs"),
        ("y = com.microsoft.Gelu(whole)", "E002", "`x` cannot be int64"),
        ("y = com.microsoft.FastGelu(x, half)", "E002", "`bias` is float16, expected float32"),
        ("y = com.microsoft.FastGelu(x, short)", "E002", "`bias` is float32[1]"),
        ("y = com.microsoft.QuickGelu<alpha = 1>(x)", "E013", "is int, expected float"),
        ("y = com.microsoft.QuickGelu<beta = 1.0>(x)", "E014", "`beta`"),
        ('y = com.microsoft.SkipLayerNormalization(x, "", gamma)', "E013", "`skip` is missing"),
        ("y = com.microsoft.SkipLayerNormalization(x, gamma, gamma)", "E002", "`skip`"),
        ("y = SimplifiedLayerNormalization<stash_type = 7>(x, gamma)", "E014", "`stash_type`"),
    ],
)
def test_the_cause_is_named(node, code, words):
    odd = {"whole": np.arange(3), "half": np.ones(20, "f2"), "short": normal(1)}
    failure = refusal(model_of(node, **WEIGHTS, **odd))
    assert failure.code == code and words in str(failure)
