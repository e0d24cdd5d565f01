"""The files that ONNX Runtime's optimisers and quantisers write, here and there."""

from functools import partial

import nnjit
from benchmarks import models, runtime_tools, runtimes
from benchmarks.table import Table, milliseconds, ratio
from benchmarks.timing import in_turns

_TEXT = {
    "transformer": "`transformers.optimizer`",
    "transformer+float16": "the same, float16",
    "saved": "saved by a session",
    "qoperator": "`quantize_static`",
    "transformer+inferred+qoperator": "optimised, `quantize_static`",
    "dynamic": "`quantize_dynamic`",
    "dynamic-uint8": "the same, uint8 weights",
    "transformer+dynamic": "optimised, `quantize_dynamic`",
    "4-bit": "4 bits",
    "4-bit-int8": "the same, `accuracy_level` 4",
    "4-bit-qdq": "4 bits, QDQ",
    "4-bit-hqq": "4 bits, HQQ",
    "transformer+4-bit": "optimised, 4 bits",
}
_IMAGE = {
    "saved": "saved by a session",
    "float16": "float16",
    "prepared+qoperator": "optimised, `quantize_static`",
    "qoperator-int8": "`quantize_static`, int8",
    "dynamic": "`quantize_dynamic`",
    "dynamic-uint8": "the same, uint8 weights",
}
CHAINS = {f"minilm+{tools}": f"MiniLM: {title}" for tools, title in _TEXT.items()}
CHAINS |= {f"resnet50+any-image+{tools}": f"ResNet-50: {title}" for tools, title in _IMAGE.items()}


def row(chain: str) -> list[str]:
    file, large = runtime_tools.path(chain), models.inputs(chain.partition("+")[0])
    small = {
        name: (x[:, :16] if x.ndim == 2 else x[..., :96, :96]).copy() for name, x in large.items()
    }
    compiled = nnjit.jit(file, dims=runtime_tools.bounds(chain))
    session, cells = runtimes.onnx_runtime(file, 1), [CHAINS[chain]]
    for inputs in (large, small):
        calls = {"nnjit": partial(compiled.run, inputs), "peer": partial(session.run, None, inputs)}
        ours, theirs = in_turns(calls).values()
        cells += milliseconds(ours), milliseconds(theirs), ratio(ours / theirs)
    return cells


def table(rows: list[list[str]]) -> Table:
    return Table(
        "After ONNX Runtime's tools, on 1 thread",
        """Milliseconds for files that its optimisers and quantisers wrote, each compiled once for
        sizes that vary. A large input is 128 tokens or 224 × 224 pixels, and a small one 16 or
        96 × 96. [Coverage](coverage.md) says how far the results agree.""",
        ["File", "Large", "ONNX Runtime", "Ratio", "Small", "ONNX Runtime", "Ratio"],
        rows,
    )


def measure() -> Table:
    return table(list(map(row, CHAINS)))
