"""MiniLM and ResNet-50 after each of ONNX Runtime's optimisers and quantisers."""

import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import onnx
from onnx import numpy_helper

import nnjit
from benchmarks import runtime_tools, runtimes
from benchmarks.coverage.verdict import Verdict, difference, judged, nudged, within_spread
from benchmarks.runtimes import Inputs

TITLE = "ONNX Runtime's tools"
NOTE = """Each name is a model and the tools that it went through, which
`benchmarks/runtime_tools.py` defines. It is compiled once, with sizes that vary, and run at three.
For the spread, each float in the file is moved."""

_TEXT_CHAINS = """
    transformer multi-head transformer+float16 saved qoperator qoperator-int8 qoperator+saved
    transformer+inferred+qoperator dynamic dynamic-uint8 dynamic+saved transformer+dynamic
    transformer+dynamic+saved 4-bit 4-bit-int8 4-bit-qdq 4-bit-hqq 4-bit-nf4 transformer+4-bit
"""
_IMAGE_CHAINS = """
    saved float16 qoperator qoperator-int8 prepared+qoperator qdq+saved dynamic dynamic-uint8
    saved+dynamic
"""
CHAINS = [
    *(f"minilm+{tools}" for tools in _TEXT_CHAINS.split()),
    *(f"resnet50+any-image+{tools}" for tools in _IMAGE_CHAINS.split()),
]


def _feeds(chain: str) -> list[Inputs]:
    random = np.random.default_rng(0)
    if not chain.startswith("minilm"):
        shapes = (1, 3, 224, 224), (2, 3, 97, 160), (1, 3, 64, 65)
        return [{"x": random.standard_normal(shape, np.float32)} for shape in shapes]
    feeds = []
    for lengths in ([3], [128], [37, 20, 5]):
        mask = (np.arange(max(lengths)) < np.array(lengths)[:, None]).astype(np.int64)
        ids, kinds = (random.integers(*span, mask.shape) * mask for span in ((1000, 30000), (0, 2)))
        feeds.append({"input_ids": ids, "attention_mask": mask, "token_type_ids": kinds})
    return feeds


def _results(file: Path, feeds: Sequence[Inputs]) -> list[np.ndarray]:
    # With a judge's settings it finds no kernel for a product of int8 activations.
    session = runtimes.onnx_runtime(file, 1, is_judge="qoperator-int8" not in file.name)
    return [y for inputs in feeds for y in session.run(None, inputs)]


def _spread(file: Path, feeds: Sequence[Inputs]) -> float:
    model, random = onnx.load(file), np.random.default_rng(0)
    for tensor in model.graph.initializer:
        # A whole number may be an exponent.
        if (x := numpy_helper.to_array(tensor)).dtype.kind == "f" and (x % 1).any():
            tensor.CopyFrom(numpy_helper.from_array(nudged(x, random), tensor.name))
    with tempfile.TemporaryDirectory() as folder:
        onnx.save(model, moved := Path(folder, file.name))
        return difference(_results(moved, feeds), _results(file, feeds))


def _error(chain: str, feeds: Sequence[Inputs]) -> float:
    file = runtime_tools.path(chain)
    compiled = nnjit.jit(file, dims=runtime_tools.bounds(chain))
    found = [y for inputs in feeds for y in compiled.run(inputs).values()]
    return difference(found, _results(file, feeds))


def verdict(chain: str) -> Verdict:
    feeds = _feeds(chain)
    first = judged(chain, "ONNX Runtime's tools", "ONNX Runtime", partial(_error, chain, feeds))
    return within_spread(first, partial(_spread, runtime_tools.path(chain), feeds))


def verdicts() -> Iterator[Verdict]:
    return map(verdict, CHAINS)
